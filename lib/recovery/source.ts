/** The giving side of takeOver, catch-up and release. */
import type { Hex } from '../bytes.ts';
import { RingfortError } from '../errors.ts';
import { MAX_PAGE_BYTES, MAX_PAGE_ENTRIES } from '../limits.ts';
import type { Link } from '../net/link.ts';
import { Scans } from '../net/scans.ts';
import type { NodeContext } from '../node.ts';
import type { Scope } from '../ports.ts';
import { oldestKept } from '../replica/head.ts';
import { readPast } from '../replica/past.ts';
import { EVERYTHING, contains, overlap, type Range } from '../ring/keys.ts';
import type { Roster } from '../ring/roster.ts';
import { fetchCall, isReadyCall, listingCall, pastCall, sizeOfItem, summariesCall } from './calls.ts';
import type { Item, Listed, SeatRange, Wanted } from './calls.ts';

/** How long after a newcomer's last page former seats may still read. */
const HANDOVER_MS = 30_000;
/** Keeps an answer's number of msgpack items far below the frame's limit. */
const MOST_VERSIONS = 4 * MAX_PAGE_ENTRIES;

export function serveState(scope: Scope, node: NodeContext): void {
  const { chain, holdings, store, peers, host } = node;
  const scans = new Scans();
  const sizeOf = (item: Item): number => sizeOfItem(item, chain.current.seats);
  /** What newcomers have been listing lately, by the end of the segment. */
  const handovers = new Map<Hex, { range: Range; at: number }>();

  /**
   * A seat reads its keys. A former seat may have to finish a takeOver for the sake of the next holder, so it reads
   * while one is going on; after that, a node that was removed learns nothing new.
   */
  function requireReader({ peer }: Link, key: Hex): void {
    if (chain.current.seatOf(key, peer.id) >= 0) return;
    const isHandingOver =
      !holdings.isServing(key) || [...handovers.values()].some((each) => isRecent(each) && contains(each.range, key));
    for (let epoch = chain.current.epoch - 1; isHandingOver && epoch >= 0; epoch--) {
      if ((chain.at(epoch)?.seatOf(key, peer.id) ?? -1) >= 0) return;
    }
    throw new RingfortError('DENIED', 'only its seats may read a range');
  }

  function isRecent({ at }: { at: number }): boolean {
    return host.clock.elapsed() - at < HANDOVER_MS;
  }

  function noteHandover({ peer }: Link, { range, epoch }: SeatRange): void {
    for (const [end, handover] of handovers) if (!isRecent(handover)) handovers.delete(end);
    const storeIn = (roster: Roster | undefined): Hex | undefined =>
      roster?.seatsOf(range.last).find(({ id }) => id === peer.id)?.store;
    const now = storeIn(chain.current);
    if (now === undefined || now === storeIn(chain.at(epoch))) return;
    for (const segment of chain.current.segments(EVERYTHING)) {
      if (overlap(segment.range, range))
        handovers.set(segment.range.last, { range: segment.range, at: host.clock.elapsed() });
    }
  }

  function requireReady(link: Link, { range, epoch }: SeatRange): void {
    if (range.first > range.last) throw new RingfortError('INVALID_ARGUMENT', 'a range cannot end before it starts');
    if (!holdings.isReady(range, epoch)) throw new RingfortError('UNAVAILABLE', 'that range is gone or not ready');
    for (const segment of chain.current.segments(range)) requireReader(link, segment.range.last);
  }

  async function list(range: Range): Promise<Listed[]> {
    // Locks first: one that goes while the heads are being read has become a head.
    const locks = [...store.openSlots()].filter(
      ([key, { lock }]) => lock && key !== chain.rosterKey && contains(range, key),
    );
    const entries = await store.entries(range, MAX_PAGE_ENTRIES);
    const byKey = new Map(entries.map(({ key, slot }): [Hex, Listed] => [key, { key, slot, lock: null }]));
    for (const [key, { slot, lock }] of locks) {
      if (!lock || (byKey.get(key)?.slot ?? 0) >= slot) continue;
      byKey.set(key, { key, slot: slot - 1, lock: { epoch: lock.quorum.epoch, round: lock.quorum.round } });
    }
    return [...byKey.values()].sort((a, b) => (a.key < b.key ? -1 : 1)).slice(0, MAX_PAGE_ENTRIES);
  }

  function itemFor({ key, slot, version }: Wanted, room: number): Item {
    const stored = store.head(key);
    const head = stored && stored.slot > slot ? stored : null;
    const oldest = Math.max(version + 1, oldestKept(head?.version ?? 0, chain.current.genesis.history));
    const lock = store.openSlot(key)?.lock ?? null;
    const item = { head, blob: stored || slot > 0 ? null : (store.blob(key) ?? null), lock, past: [] };
    // A large head, its lock and its past do not fit one frame; the asker comes back for the rest.
    if (head && lock && sizeOf(item) > 2 * MAX_PAGE_BYTES) return { ...item, lock: null };
    return { ...item, past: head ? readPast(store, key, head.version - 1, oldest, room - sizeOf(item)) : [] };
  }

  peers.serve(scope, listingCall, (asked, link) =>
    scans.run(link, async () => {
      if (chain.current.epoch < asked.sealedBy) throw new RingfortError('UNAVAILABLE', 'that epoch is not adopted yet');
      requireReady(link, asked);
      noteHandover(link, asked);
      const page = await list(asked.range);
      // The range may have been released meanwhile, and what a power cut could take back is not promised to anyone.
      await store.synced();
      requireReady(link, asked);
      return page;
    }),
  );

  peers.serve(scope, fetchCall, (wanted, link) => {
    const items: Item[] = [];
    let room = MAX_PAGE_BYTES;
    let versions = 0;
    for (const each of wanted) {
      requireReader(link, each.key);
      const item = itemFor(each, room);
      room -= sizeOf(item);
      versions += item.past.length + (item.lock?.batch.requests.length ?? 0);
      if (items.length > 0 && (room < -MAX_PAGE_BYTES || versions > MOST_VERSIONS)) break;
      items.push(item);
      if (room <= 0) break;
    }
    return items;
  });

  peers.serve(scope, pastCall, ({ key, newest, oldest }, link) => {
    requireReader(link, key);
    return readPast(store, key, newest, oldest);
  });

  peers.serve(scope, summariesCall, ({ epoch, ranges }, link) =>
    scans.run(link, async () => {
      if (epoch !== chain.current.epoch) throw new RingfortError('UNAVAILABLE', 'this node is in another epoch');
      for (const range of ranges) requireReady(link, { range, epoch });
      return Promise.all(ranges.map((range) => store.summary(range)));
    }),
  );

  peers.serve(scope, isReadyCall, async ({ range, epoch }) => {
    const isReady = range.first <= range.last && holdings.isReady(range, epoch);
    await store.synced();
    return isReady;
  });
}
