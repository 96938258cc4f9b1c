/** A seat's side of telling a uid's floor. */
import type { Hex } from '../../lib/base/bytes.ts';
import { REMEMBERED_FLOORS } from '../../lib/base/limits.ts';
import type { Scope } from '../../lib/base/ports.ts';
import type { Link } from '../../lib/net/link.ts';
import { floorCall } from '../../lib/protocol/floors.ts';
import type { Replica } from '../../lib/replica/replica.ts';
import { commonFloorOf, floorFor } from '../../lib/replica/sessions.ts';
import { naturalKey } from '../../lib/ring/keys.ts';
import { requireAccess, requireSeat } from '../../lib/seat/access.ts';
import type { NodeParts } from '../../lib/seat/context.ts';

/** The floors that this node's latest slots started from. Uids that share a tag can only make each other's look lower. */
class EarlierFloors {
  /** How many there have been. */
  count = 0;
  private readonly tags: number[] = [];
  private readonly floors: number[] = [];

  add(key: Hex, floor: number): void {
    const at = this.count++ % REMEMBERED_FLOORS;
    this.tags[at] = tagOf(key);
    this.floors[at] = floor;
  }

  /** The lowest since there were `count` of them, or 0 if that is too long ago. */
  lowestSince(count: number, key: Hex): number {
    if (this.count - count > REMEMBERED_FLOORS) return 0;
    const tag = tagOf(key);
    let lowest = Infinity;
    for (let each = count; each < this.count; each++) {
      const at = each % REMEMBERED_FLOORS;
      if (this.tags[at] === tag) lowest = Math.min(lowest, this.floors[at] as number);
    }
    return lowest;
  }
}

const tagOf = (key: Hex): number => Number.parseInt(key.slice(0, 7), 16);

export function serveFloors(
  scope: Scope,
  node: NodeParts<'chain' | 'store' | 'peers' | 'holdings'>,
  replica: Replica,
): void {
  const { chain, store, peers } = node;
  const earlier = new EarlierFloors();
  const countAtOpening = new WeakMap<Link, number>();
  peers.opened.on(scope, (link) => countAtOpening.set(link, earlier.count));
  replica.advanced.on(scope, (key, _, before) => earlier.add(key, commonFloorOf(before?.sessions)));

  peers.serve(scope, floorCall, (uid, link) => {
    const { id, credential } = link.peer;
    const key = naturalKey(chain.notary, uid);
    if (chain.current.seatOf(key, id) < 0) requireAccess(node, credential, 'read', uid.name);
    requireSeat(node, key);
    const table = replica.sessionsOf(store.head(key));
    const lowest = earlier.lowestSince(countAtOpening.get(link) ?? -Infinity, key);
    return { now: floorFor(table, id), atOpening: Math.min(table.floor, lowest) };
  });
}
