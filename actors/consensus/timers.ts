/**
 * The `timers` actor: it says which of the large entities' timers have run out, and queues their expiries.
 *
 * Messages: `due`, `ages` and `timeLeft`.
 * Children: none.
 * Survives its crash: every count and tally, which `Timers` holds.
 */
import type { Hex } from '../../lib/base/bytes.ts';
import type { Scope } from '../../lib/base/ports.ts';
import type { Timers } from '../../lib/large/timers.ts';
import type { Request } from '../../lib/protocol/request.ts';
import { agesCall, dueNotice, timeLeftCall } from '../../lib/protocol/timers.ts';
import type { Fetcher } from '../../lib/recovery/fetcher.ts';
import { naturalKey } from '../../lib/ring/keys.ts';
import { requireReader, requireSeat, requireSight } from '../../lib/seat/access.ts';
import type { NodeParts } from '../../lib/seat/context.ts';

const TICK_MS = 25;

export function startTimers(
  scope: Scope,
  node: NodeParts<'chain' | 'store' | 'peers' | 'holdings'>,
  timers: Timers,
  fetcher: Fetcher,
  offer: (key: Hex, expiry: Request) => void,
): void {
  const { chain, store, peers } = node;
  peers.listen(scope, dueNotice, ({ key, epoch, timers: due }, { peer }) => {
    timers.hear(key, peer.id, epoch, due);
    // An expiry may need the word of this seat, which has missed the slot that set the timer.
    const isFellow = node.holdings.isServing(key) && chain.current.seatOf(key, peer.id) >= 0;
    if (isFellow && Math.max(...due.map(({ slot }) => slot)) > store.slotOf(key))
      scope.run(() => fetcher.pull(key, peer.id));
  });
  peers.serve(scope, agesCall, (key, link) => {
    requireReader(node, link, key);
    requireSeat(node, key);
    return timers.agesOf(key);
  });
  peers.serve(scope, timeLeftCall, ({ id, ...uid }, link) => {
    const key = naturalKey(chain.notary, uid);
    requireSight(node, link.peer.credential, uid);
    requireSeat(node, key);
    return { epoch: chain.current.epoch, ms: timers.timeLeft(key, id) };
  });
  scope.run(async () => {
    for (const key of Array.from(store.stocks().keys())) {
      timers.resume(key);
      await scope.sleep(0);
    }
  });
  scope.run(async () => {
    for (;;) {
      await (timers.isIdle ? timers.changed.next(scope, 60_000) : scope.sleep(TICK_MS));
      timers.tick(offer, (task) => scope.run(task));
    }
  });
}
