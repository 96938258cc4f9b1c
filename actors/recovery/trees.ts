/** What large entities need done now and then: freeing, the scrub, and trees for heads that release 1 stored bare. */
import { short, type Hex } from '../../lib/base/bytes.ts';
import type { Scope } from '../../lib/base/ports.ts';
import { Domain } from '../../lib/crypto/hash.ts';
import type { Entities } from '../../lib/large/entities.ts';
import { checkpointsOf, headOfCheckpoint, latestWhole, stepAt } from '../../lib/large/stock.ts';
import { crownOf } from '../../lib/protocol/large.ts';
import type { Copier } from '../../lib/recovery/copier.ts';
import type { Reaper } from '../../lib/recovery/reaper.ts';
import type { Member } from '../../lib/ring/seats.ts';
import type { NodeParts } from '../../lib/seat/context.ts';
import type { NamedEntry } from '../../lib/seat/store.ts';
import { DATABASES } from '../../lib/services/table.ts';
import { checksOf } from '../../lib/tree/versions.ts';

type Parts = NodeParts<'keys' | 'chain' | 'store' | 'holdings'>;

const REAP_MS = 250;
const BARE_RETRY_MS = 1000;
const SCRUB = { firstAfterMs: 90_000, everyMs: 3_600_000, pages: 128, pauseMs: 250 };

export function tendTrees(scope: Scope, node: Parts, { entities, reaper, copier }: TreeTools): void {
  const { store, holdings } = node;
  scope.run(async () => {
    for (;;) {
      await (reaper.isIdle ? entities.moved.next(scope, 60_000) : scope.sleep(REAP_MS));
      await reaper.pass(scope);
    }
  });
  scope.run(async () => {
    for (let pause = SCRUB.firstAfterMs; ; pause = SCRUB.everyMs) {
      await scope.sleep(pause);
      await scrubNames(scope, node);
      for (const key of Array.from(store.stocks().keys())) await scrub(scope, node, key);
    }
  });
  for (const key of store.shelf('bare').keys()) scope.run(() => clothe(key));

  /** The seats that decided the head may be the only ones that have its trees. */
  function sourcesOf(key: Hex): Member[] {
    const { chain } = node;
    const deciding = chain.at(store.head(key)?.certificate.epoch ?? 0) ?? chain.current;
    return holdings.holds(key) ? [...chain.current.seatsOf(key), ...deciding.seatsOf(key)] : [];
  }

  /** Each source is asked on its own. */
  async function clothe(key: Hex): Promise<void> {
    const asking = new Set<Hex>();
    while (store.shelf('bare').has(key)) {
      for (const { id } of sourcesOf(key)) {
        if (id === node.keys.id || asking.has(id)) continue;
        asking.add(id);
        scope.run(async () => {
          await copier.reach(key, store.slotOf(key), { from: id, bytes: 0 });
          asking.delete(id);
        });
      }
      await entities.moved.next(scope, BARE_RETRY_MS);
      await scope.sleep(REAP_MS);
    }
    holdings.changed.emit();
  }
}

export interface TreeTools {
  entities: Entities;
  copier: Copier;
  reaper: Reaper;
}

/** Without its stock, nothing would lead the scrub to a database's pages. */
async function scrubNames(scope: Scope, { store }: Parts): Promise<void> {
  for (let after: string | null | undefined = null; after !== undefined; await scope.sleep(SCRUB.pauseMs)) {
    const named: NamedEntry[] = await store.names(DATABASES, '', after, SCRUB.pages);
    for (const { key } of named) {
      const isAccounted = store.stocks().get(key)?.length || store.shelf('bare').has(key) || store.slotOf(key) === 0;
      if (!isAccounted) return void store.damaged(`entity ${short(key)} lacks its list of checkpoints`);
    }
    after = named[SCRUB.pages - 1]?.name;
  }
}

/** A running node has their pages in memory, and would miss the steps only at its next start. */
function faultInSteps({ store, chain }: Parts, key: Hex): string | undefined {
  if (store.shelf('bare').has(key) || !store.stocks().get(key)?.length) return undefined;
  for (let slot = store.slotOf(key); slot > latestWhole(checkpointsOf(store, key)).slot; slot--) {
    const { head, changes } = stepAt(store, key, slot) ?? {};
    if (!changes) return `the step of slot ${slot} is missing`;
    if (chain.notary.hash(Domain.changes, changes) !== crownOf(head).changesHash) {
      return `the changes of slot ${slot} do not match their hash`;
    }
  }
  return undefined;
}

/**
 * Checks the steps since the latest checkpoint, and then that checkpoint's pages against their hashes, slowly. A busy
 * entity moves on meanwhile, so each part goes on from the same place in whichever checkpoint is the latest then.
 */
async function scrub(scope: Scope, node: Parts, key: Hex): Promise<void> {
  const { store, chain } = node;
  const inSteps = faultInSteps(node, key);
  if (inSteps) return void store.damaged(`in entity ${short(key)}, ${inSteps}`);
  for (
    let place: number[] | undefined = [];
    place && store.stocks().get(key)?.length;
    await scope.sleep(SCRUB.pauseMs)
  ) {
    const crown = crownOf(headOfCheckpoint(store, key, latestWhole(checkpointsOf(store, key)).slot));
    let left = SCRUB.pages;
    const from: number[] = place;
    place = undefined;
    for (const { fault, at } of checksOf(chain.notary, (id) => store.page(key, id), crown, from)) {
      if (fault) return void store.damaged(`in entity ${short(key)}, ${fault}`);
      if (--left > 0) continue;
      place = at;
      break;
    }
  }
}
