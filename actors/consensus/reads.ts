/** A seat's side of reading. */
import type { Hex } from '../../lib/base/bytes.ts';
import { RingfortError } from '../../lib/base/errors.ts';
import { MAX_HELD_READ_BYTES } from '../../lib/base/limits.ts';
import type { Scope } from '../../lib/base/ports.ts';
import { beginningOf } from '../../lib/large/beginning.ts';
import type { Link } from '../../lib/net/link.ts';
import { Turns } from '../../lib/net/turns.ts';
import { beginningCall, readAtCall, type SlotAnswer } from '../../lib/protocol/large.ts';
import { outcomeCall, readCall, type Answer, type Query } from '../../lib/protocol/reads.ts';
import { missingService } from '../../lib/protocol/request.ts';
import type { Fetcher } from '../../lib/recovery/fetcher.ts';
import type { Asked, Outcomes } from '../../lib/replica/outcomes.ts';
import type { Replica } from '../../lib/replica/replica.ts';
import { naturalKey } from '../../lib/ring/keys.ts';
import { NOT_SERVING, requireAccess, requireSeat } from '../../lib/seat/access.ts';
import type { NodeParts } from '../../lib/seat/context.ts';
import { DATABASES, isLargeService, isUsers } from '../../lib/services/table.ts';
import { gatherQueries } from './gather.ts';

const HOLD_MS = 2000;
/** A slot that others have is usually on its way here too. */
const PULL_AFTER_MS = 100;
/** What a held read costs, besides its arguments. */
const HELD_READ_BYTES = 1024;

export function serveReads(
  scope: Scope,
  node: NodeParts<'host' | 'keys' | 'chain' | 'store' | 'peers' | 'holdings'>,
  { replica, outcomes, fetcher }: { replica: Replica; outcomes: Outcomes; fetcher: Fetcher },
): void {
  const { chain, store, host } = node;
  const held = new Map<Hex, Set<() => void>>();
  const turns = new Turns(scope, host.clock);
  const gathered = gatherQueries(scope, node, outcomes, turns);
  let heldBytes = 0;

  function answer(outcome: Buffer, since: number): Answer {
    host.meter.count('operations', 'read');
    host.meter.time('operation', host.clock.elapsed() - since, 'read');
    return { epoch: chain.current.epoch, outcome };
  }

  function advanceOf(key: Hex, ms: number): Promise<void> {
    return new Promise((resolve) => {
      const waiting = held.get(key) ?? new Set();
      const release = (): void => {
        cancel();
        waiting.delete(release);
        if (waiting.size === 0) held.delete(key);
        resolve();
      };
      const cancel = scope.after(ms, release);
      held.set(key, waiting.add(release));
    });
  }

  /** A lock may already be a decision that a client was told of, so the state before it must not be read. */
  function afterLock<T>(key: Hex, query: Query, give: () => T | Promise<T>): T | Promise<T> {
    const open = store.openSlot(key);
    return open?.lock ? answerAfter(key, open.slot, query, give) : give();
  }

  async function answerAfter<T>(key: Hex, slot: number, query: Query, give: () => T | Promise<T>): Promise<T> {
    const { epoch } = chain.current;
    const until = host.clock.elapsed() + HOLD_MS;
    const cost = HELD_READ_BYTES + query.args.length;
    // Anyone can name a slot that never comes.
    const room = MAX_HELD_READ_BYTES / (store.openSlot(key)?.slot === slot ? 1 : 2);
    if (heldBytes + cost > room) throw new RingfortError('UNAVAILABLE', 'too many reads are waiting');
    heldBytes += cost;
    do await advanceOf(key, until - host.clock.elapsed());
    while (
      scope.alive &&
      chain.current.epoch === epoch &&
      store.slotOf(key) < slot &&
      host.clock.elapsed() + 1 < until
    );
    heldBytes -= cost;
    if (chain.current.epoch !== epoch) throw new RingfortError('UNAVAILABLE', NOT_SERVING);
    if (store.slotOf(key) < slot) throw new RingfortError('UNAVAILABLE', 'an update of that key is undecided');
    return give();
  }

  const releaseAll = (waiting: Set<() => void> | undefined): void => waiting?.forEach((release) => release());
  replica.advanced.on(scope, (key) => releaseAll(held.get(key)));
  chain.adopted.on(scope, () => held.forEach(releaseAll));
  scope.onStop(() => held.forEach(releaseAll));

  /** A large entity's queries are dear, so they may have to wait. A later state of the same epoch is as good. */
  function inTurn<T>(query: Query, link: Link, give: () => T): T | Promise<T> {
    if (!isLargeService(query.service)) return give();
    const { epoch } = chain.current;
    return turns.run(link, HELD_READ_BYTES + query.args.length, () => {
      if (chain.current.epoch !== epoch) throw new RingfortError('UNAVAILABLE', NOT_SERVING);
      return give();
    });
  }

  function ask<T>(asked: Asked, finish: (outcome: Buffer) => T): T | Promise<T> {
    const { query, asker } = asked;
    return isUsers(query.service)
      ? gathered(asked, HELD_READ_BYTES + query.args.length, finish)
      : inTurn(query, asker, () => finish(outcomes.answer(asked)));
  }

  /** Returns the natural key. */
  function admit(query: Query, link: Link): Hex {
    requireAccess(node, link.peer.credential, 'read', query.name);
    const key = naturalKey(chain.notary, query);
    requireSeat(node, key);
    if (query.service === DATABASES || replica.services.canRun(query.service, query)) return key;
    throw new RingfortError('SERVICE_ERROR', missingService(node.keys.id, query.service));
  }

  node.peers.serve(scope, beginningCall, (uid, { peer }) => {
    const key = naturalKey(chain.notary, uid);
    requireAccess(node, peer.credential, 'write', uid.name);
    requireSeat(node, key);
    return beginningOf(node, key);
  });

  node.peers.serve(scope, outcomeCall, (query, asker) =>
    inTurn(query, asker, () => outcomes.whole({ key: admit(query, asker), query, slot: null, asker }, query.hash)),
  );

  node.peers.serve(scope, readCall, (query, link) => {
    const since = host.clock.elapsed();
    const key = admit(query, link);
    return afterLock(key, query, () =>
      ask({ key, query, slot: null, asker: link }, (outcome) => answer(outcome, since)),
    );
  });

  node.peers.serve(scope, readAtCall, ({ slot, ...query }, link) => {
    const since = host.clock.elapsed();
    const key = admit(query, link);
    if (!isLargeService(query.service))
      throw new RingfortError('INVALID_ARGUMENT', 'only a large entity is read at a slot');
    const finish = (outcome: Buffer): SlotAnswer => {
      const { epoch } = answer(outcome, since);
      return { epoch, slot: slot ?? store.slotOf(key), outcome };
    };
    const give = (): SlotAnswer | Promise<SlotAnswer> => ask({ key, query, slot, asker: link }, finish);
    if (slot === null) return afterLock(key, query, give);
    if (slot <= store.slotOf(key)) return give();
    const cancel = scope.after(PULL_AFTER_MS, () => {
      for (const { id } of chain.current.seatsOf(key)) if (id !== node.keys.id) scope.run(() => fetcher.pull(key, id));
    });
    return answerAfter(key, slot, query, give).finally(cancel);
  });
}
