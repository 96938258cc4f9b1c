/** What must be true of the stores once the faults have stopped and the ring has had time. */
import { short } from '../../lib/base/bytes.ts';
import { oldestKept, type Head } from '../../lib/protocol/head.ts';
import type { Roster } from '../../lib/ring/roster.ts';
import { needsRelease } from '../../lib/seat/holdings.ts';
import type { Checks } from './checks.ts';
import type { SimNode } from './node.ts';

interface Ring {
  readonly nodes: SimNode[];
  readonly roster: Roster;
  readonly checks: Checks;
  whyNotReady(nodes: SimNode[]): string | undefined;
}

/** Why some handover is not over, if one is not. */
export function whyHandingOver(world: Ring, nodes = world.nodes): string | undefined {
  for (const node of nodes) {
    if (node.hasLeft) continue;
    if (world.roster.hasDeparted(node.id)) return `${node.name} has departed, and has not handed over`;
    if (node.isUp && node.context.holdings.within().some(needsRelease)) return `${node.name} has ranges to release`;
  }
  return world.whyNotReady(nodes);
}

export function whyUnsettled(world: Ring): string | undefined {
  const why = whyHandingOver(world);
  if (why) return why;
  for (const key of world.checks.blobs) {
    const misplaced = world.nodes.find(
      (node) => world.roster.seatOf(key, node.id) >= 0 !== !!node.context.store.blob(key),
    );
    if (misplaced) return `${misplaced.name} lacks the blob ${short(key)}, or keeps it without a seat`;
  }
  for (const [key, latest] of world.checks.latest) {
    for (const node of world.nodes) {
      const fault =
        world.roster.seatOf(key, node.id) >= 0
          ? faultOfCopy(node, key, latest)
          : node.context.store.slotOf(key) > 0 && 'keeps a copy without a seat';
      if (fault) return `for ${latest.name}, ${node.name} ${fault}`;
    }
  }
  return undefined;
}

/** An open slot holds memory, disk and some quota. A mere vote in a roster slot from `excusedFrom` on does not count. */
export function whySlotIsOpen({ nodes, checks }: Ring, excusedFrom = Infinity): string | undefined {
  for (const { name, hasLeft, context } of nodes) {
    const { store } = context;
    const open = [...store.openSlots()].filter(
      ([key, { lock, slot }]) => key !== checks.chain.rosterKey || lock || slot < excusedFrom,
    );
    const key = open[0]?.[0];
    if (key && !hasLeft) return `${name} has ${open.length} left open, among them one of ${checks.nameOf(key)}`;
  }
  return undefined;
}

function faultOfCopy({ context, identity }: SimNode, key: string, { slot, version }: Head): string | undefined {
  const { store } = context;
  if (store.slotOf(key) !== slot) return `is at slot ${store.slotOf(key)}, and ${slot} was decided`;
  if (store.openSlot(key)?.lock) return 'still holds a lock';
  for (let kept = oldestKept(version, identity.genesis.history); kept < version; kept++) {
    if (!store.past(key, kept)) return `lacks version ${kept} of the history`;
  }
  return undefined;
}
