/** The giving side of takeOver, catch-up and release. */
import type { Hex } from '../../lib/base/bytes.ts';
import { RingfortError } from '../../lib/base/errors.ts';
import { MAX_PAGE_BYTES, MAX_PAGE_ENTRIES } from '../../lib/base/limits.ts';
import type { Scope } from '../../lib/base/ports.ts';
import type { Link } from '../../lib/net/link.ts';
import { Scans } from '../../lib/net/scans.ts';
import { oldestKept } from '../../lib/protocol/head.ts';
import {
  fetchCall,
  isReadyCall,
  listingCall,
  pastCall,
  readinessCall,
  sizeOfItem,
  summariesCall,
  type Item,
  type Listed,
  type SealedRange,
  type SeatRange,
  type Wanted,
} from '../../lib/protocol/recovery.ts';
import { fitsLevel } from '../../lib/protocol/request.ts';
import { contains, type Range } from '../../lib/ring/keys.ts';
import { requireReader } from '../../lib/seat/access.ts';
import type { NodeParts } from '../../lib/seat/context.ts';
import { readPast } from '../../lib/seat/past.ts';

/** Keeps an answer's number of msgpack items far below the frame's limit. */
const MOST_VERSIONS = 4 * MAX_PAGE_ENTRIES;

export function serveState(scope: Scope, node: NodeParts<'chain' | 'store' | 'peers' | 'holdings'>): void {
  const { chain, holdings, store, peers } = node;
  const scans = new Scans();
  const sizeOf = (item: Item): number => sizeOfItem(item, chain.current.seats);

  function requireSealed({ sealedBy }: SealedRange): void {
    if (chain.current.epoch < sealedBy) throw new RingfortError('UNAVAILABLE', 'that epoch is not adopted yet');
  }

  function requireReady(link: Link, { range, epoch }: SeatRange): void {
    if (range.first > range.last) throw new RingfortError('INVALID_ARGUMENT', 'a range cannot end before it starts');
    if (!holdings.isReady(range, epoch)) throw new RingfortError('UNAVAILABLE', 'that range is gone or not ready');
    for (const segment of chain.current.segments(range)) requireReader(node, link, segment.range.last);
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

  function itemFor({ key, slot, version }: Wanted, room: number, link: Link): Item {
    const stored = store.head(key);
    const head = stored && stored.slot > slot ? stored : null;
    const oldest = Math.max(version + 1, oldestKept(head?.version ?? 0, chain.current.genesis.history));
    const held = store.openSlot(key)?.lock;
    const lock = held && fitsLevel(peers.levelOf(link), held.batch.requests) ? held : null;
    const item = { head, blob: stored || slot > 0 ? null : (store.blob(key) ?? null), lock, past: [] };
    // A large head, its lock and its past do not fit one frame; the asker comes back for the rest.
    if (head && lock && sizeOf(item) > 2 * MAX_PAGE_BYTES) return { ...item, lock: null };
    return { ...item, past: head ? readPast(store, key, head.version - 1, oldest, room - sizeOf(item)) : [] };
  }

  peers.serve(scope, listingCall, async (asked, link) => {
    const page = await scans.run(link, () => {
      requireSealed(asked);
      requireReady(link, asked);
      return list(asked.range);
    });
    // The range may have been released meanwhile, and what a power cut could take back is not promised to anyone.
    await store.synced();
    requireReady(link, asked);
    return page;
  });

  peers.serve(scope, readinessCall, (asked, link) => {
    requireSealed(asked);
    requireReader(node, link, asked.range.first);
    const [piece] = holdings.within(asked.range);
    const tenure = piece && holdings.tenureIn(piece, asked.epoch);
    if (!tenure) throw new RingfortError('UNAVAILABLE', 'that range is gone');
    return { last: piece.range.last, unreadySince: piece.known < tenure.since ? tenure.since : null };
  });

  peers.serve(scope, fetchCall, (wanted, link) => {
    const items: Item[] = [];
    let room = MAX_PAGE_BYTES;
    let versions = 0;
    for (const each of wanted) {
      requireReader(node, link, each.key);
      const item = itemFor(each, room, link);
      room -= sizeOf(item);
      versions += item.past.length + (item.lock?.batch.requests.length ?? 0);
      if (items.length > 0 && (room < -MAX_PAGE_BYTES || versions > MOST_VERSIONS)) break;
      items.push(item);
      if (room <= 0) break;
    }
    return items;
  });

  peers.serve(scope, pastCall, ({ key, newest, oldest }, link) => {
    requireReader(node, link, key);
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
    const isReady = range.first <= range.last && holdings.isReady(range, epoch) && holdings.bareIn(range).length === 0;
    await store.synced();
    return isReady;
  });
}
