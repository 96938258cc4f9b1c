/** What nodes ask each other to move state. Every answer is a claim until its proof has been checked. */
import type { Hex } from '../base/bytes.ts';
import { MAX_FETCH_ITEMS, MAX_PAGE_ENTRIES, MAX_SUMMARIES } from '../base/limits.ts';
import { range, type Range } from '../ring/keys.ts';
import { lock, type Lock } from '../ring/proofs.ts';
import type { Rank } from '../ring/statement.ts';
import { bool, bytes, hex, list, nullable, record, uint32, uint48 } from '../wire/codec.ts';
import { defineCall } from '../wire/message.ts';
import { blob, type Blob } from './blob.ts';
import { head, sizeOfVersion, version, type Head, type Version } from './head.ts';

/** A range, asked of a node as a ready seat of `epoch`. */
export interface SeatRange {
  range: Range;
  epoch: number;
}

/** The same, of a node that has adopted `sealedBy` or a later epoch, and so votes in no earlier one. */
export interface SealedRange extends SeatRange {
  sealedBy: number;
}

/** How a seat stood for the start of a range, up to `last`. */
interface Readiness {
  last: Hex;
  /** Null if it was ready. Or else the epoch in which it gained the seat, since when it has cast no vote. */
  unreadySince: number | null;
}

/** A head or a blob, by natural key. */
export interface Entry {
  key: Hex;
  slot: number;
}

export interface Listed extends Entry {
  /** The rank of a lock on the slot after `slot`. */
  lock: Rank | null;
}

export interface Item {
  head: Head | null;
  blob: Blob | null;
  /** On the slot after the head's. */
  lock: Lock | null;
  /** Versions before the head's, newest first, as far as the page had room. */
  past: Version[];
}

export interface Wanted {
  key: Hex;
  /** What the asker has. */
  slot: number;
  version: number;
}

interface VersionSpan {
  key: Hex;
  newest: number;
  oldest: number;
}

/** What a certificate or a lock's proof takes for each seat, roughly. */
const PROOF_BYTES_PER_SEAT = 256;

export function sizeOfItem({ head, blob, lock, past }: Item, seats: number): number {
  let size = PROOF_BYTES_PER_SEAT * seats * (lock ? 2 : 1) + (blob?.content.length ?? 0);
  if (head) size += sizeOfVersion(head) + head.sessions.length + head.name.length;
  for (const request of lock?.batch.requests ?? []) size += request.length;
  for (const each of past) size += sizeOfVersion(each);
  return size;
}

const seatRange = { range, epoch: uint32 };
const sealedRange = record<SealedRange>({ ...seatRange, sealedBy: uint32 });
const versions = list(version, MAX_PAGE_ENTRIES);
const listed = record<Listed>({
  key: hex,
  slot: uint48,
  lock: nullable(record<Rank>({ epoch: uint32, round: uint32 })),
});

/** A range's first page, in order; a full one may have more behind it. */
export const listingCall = defineCall('listing', 'nodes', sealedRange, list(listed, MAX_PAGE_ENTRIES));

/** For a seat that gives no listing. One that has released the range refuses this too. */
export const readinessCall = defineCall(
  'readiness',
  'nodes',
  sealedRange,
  record<Readiness>({ last: hex, unreadySince: nullable(uint32) }),
);

/** Answers as many of the first keys as fit a page, and at least one. */
export const fetchCall = defineCall(
  'fetch',
  'nodes',
  list(record<Wanted>({ key: hex, slot: uint48, version: uint48 }), MAX_FETCH_ITEMS),
  list(
    record<Item>({ head: nullable(head), blob: nullable(blob), lock: nullable(lock), past: versions }),
    MAX_FETCH_ITEMS,
  ),
);

export const pastCall = defineCall(
  'past',
  'nodes',
  record<VersionSpan>({ key: hex, newest: uint48, oldest: uint48 }),
  versions,
);

export const summariesCall = defineCall(
  'summaries',
  'nodes',
  record<{ epoch: number; ranges: Range[] }>({ epoch: uint32, ranges: list(range, MAX_SUMMARIES) }),
  list(record<{ items: number; digest: Buffer }>({ items: uint48, digest: bytes(8) }), MAX_SUMMARIES),
);

export const isReadyCall = defineCall('isReady', 'nodes', record<SeatRange>(seatRange), bool);
