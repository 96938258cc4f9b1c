/** A seat's side of reading. */
import type { Hex } from '../../lib/base/bytes.ts';
import { RingfortError } from '../../lib/base/errors.ts';
import { MAX_HELD_READ_BYTES } from '../../lib/base/limits.ts';
import type { Scope } from '../../lib/base/ports.ts';
import type { Link } from '../../lib/net/link.ts';
import { outcomeCall, readCall, type Answer, type Query } from '../../lib/protocol/reads.ts';
import type { Outcomes } from '../../lib/replica/outcomes.ts';
import type { Replica } from '../../lib/replica/replica.ts';
import { naturalKey } from '../../lib/ring/keys.ts';
import { NOT_SERVING, requireAccess, requireSeat } from '../../lib/seat/access.ts';
import type { NodeParts } from '../../lib/seat/context.ts';
import { missingService } from './uid-ledger.ts';

const HOLD_MS = 2000;
/** What a held read costs, besides its arguments. */
const HELD_READ_BYTES = 1024;

export function serveReads(
  scope: Scope,
  node: NodeParts<'host' | 'keys' | 'chain' | 'store' | 'peers' | 'holdings'>,
  replica: Replica,
  outcomes: Outcomes,
): void {
  const { chain, store, host } = node;
  const held = new Map<Hex, Set<() => void>>();
  let heldBytes = 0;

  function answer(key: Hex, query: Query, link: Link, since: number): Answer {
    const outcome = outcomes.answer(key, query, link);
    host.meter.count('operations', 'read');
    host.meter.time('operation', host.clock.elapsed() - since, 'read');
    return { epoch: chain.current.epoch, outcome };
  }

  function advanceOf(key: Hex): Promise<void> {
    return new Promise((resolve) => {
      const waiting = held.get(key) ?? new Set();
      const release = (): void => {
        cancel();
        waiting.delete(release);
        if (waiting.size === 0) held.delete(key);
        resolve();
      };
      const cancel = scope.after(HOLD_MS, release);
      held.set(key, waiting.add(release));
    });
  }

  /** A lock may already be a decision that a client was told of, so the state before it must not be read. */
  async function answerAfter(key: Hex, lockedSlot: number, query: Query, link: Link, since: number): Promise<Answer> {
    const { epoch } = chain.current;
    const cost = HELD_READ_BYTES + query.args.length;
    if (heldBytes + cost > MAX_HELD_READ_BYTES) throw new RingfortError('UNAVAILABLE', 'too many reads are waiting');
    heldBytes += cost;
    await advanceOf(key);
    heldBytes -= cost;
    if (chain.current.epoch !== epoch) throw new RingfortError('UNAVAILABLE', NOT_SERVING);
    if (store.slotOf(key) < lockedSlot) throw new RingfortError('UNAVAILABLE', 'an update of that key is undecided');
    return answer(key, query, link, since);
  }

  const releaseAll = (waiting: Set<() => void> | undefined): void => waiting?.forEach((release) => release());
  replica.advanced.on(scope, (key) => releaseAll(held.get(key)));
  chain.adopted.on(scope, () => held.forEach(releaseAll));
  scope.onStop(() => held.forEach(releaseAll));

  /** Returns the natural key. */
  function admit(query: Query, link: Link): Hex {
    requireAccess(node, link.peer.credential, 'read', query.name);
    const key = naturalKey(chain.notary, query);
    requireSeat(node, key);
    if (replica.services.canRun(query.service, query)) return key;
    throw new RingfortError('SERVICE_ERROR', missingService(node.keys.id, query.service));
  }

  node.peers.serve(scope, outcomeCall, (asked, link) => outcomes.whole(admit(asked, link), asked, asked.hash));

  node.peers.serve(scope, readCall, (query, link) => {
    const since = host.clock.elapsed();
    const key = admit(query, link);
    const open = store.openSlot(key);
    return open?.lock ? answerAfter(key, open.slot, query, link, since) : answer(key, query, link, since);
  });
}
