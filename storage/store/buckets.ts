/** What the store knows without reading: a tally of the items for each value of a natural key's leading bits. */
import { digitAt, type Hex } from '../../lib/base/bytes.ts';
import type { Range } from '../../lib/ring/keys.ts';
import { SUMMARY_BITS, type Summary } from '../../lib/seat/store.ts';
import { Flag, type ItemHeader } from './layout.ts';

export const BUCKETS = 1 << SUMMARY_BITS;
const SPARE_BITS = 16 - SUMMARY_BITS;
const MAX_UINT32 = 2 ** 32 - 1;
const FIXED_BYTES = 19;
const SEAT_BYTES = 5;

/** Up to 8 hex digits as a 32-bit word. */
function digitsOf(key: Hex, start: number, count: number): number {
  let word = 0;
  for (let at = start; at < start + count; at++) word = (word << 4) | digitAt(key, at);
  return word;
}

export function bucketOf(key: Hex): number {
  return digitsOf(key, 0, 4) >> SPARE_BITS;
}

/** The keys of the buckets from `first` to `last`. */
export function rangeOfBuckets(first: number, last: number): Range {
  const lead = (bits: number): string => bits.toString(16).padStart(4, '0');
  return {
    first: lead(first << SPARE_BITS).padEnd(64, '0'),
    last: lead(((last + 1) << SPARE_BITS) - 1).padEnd(64, 'f'),
  };
}

/** MurmurHash3's finalizer. */
function mix(word: number): number {
  const once = Math.imul(word ^ (word >>> 16), 0x85ebca6b);
  const twice = Math.imul(once ^ (once >>> 13), 0xc2b2ae35);
  return twice ^ (twice >>> 16);
}

function wordOf(key: Hex, index: number): number {
  return digitsOf(key, 8 * index, 8);
}

export class Tally {
  items = 0;
  uids = 0;
  high = 0;
  low = 0;

  /** Counts an item in, or with a `sign` of -1 out. */
  count(key: Hex, { flags, slot }: ItemHeader, sign: 1 | -1): void {
    this.items += sign;
    if (flags & Flag.written) this.uids += sign;
    const high = mix(wordOf(key, 0) ^ mix(wordOf(key, 7) ^ slot));
    this.high ^= high;
    this.low ^= mix(wordOf(key, 1) ^ mix(high ^ Math.floor(slot / 2 ** 32)));
  }

  add(other: Tally): void {
    this.items += other.items;
    this.uids += other.uids;
    this.high ^= other.high;
    this.low ^= other.low;
  }

  equals({ items, uids, high, low }: Tally): boolean {
    return this.items === items && this.uids === uids && this.high === high && this.low === low;
  }

  toSummary(): Summary {
    const digest = Buffer.allocUnsafe(8);
    digest.writeInt32BE(this.high, 0);
    digest.writeInt32BE(this.low, 4);
    return { items: this.items, uids: this.uids, digest };
  }
}

class Bucket extends Tally {
  readonly index: number;
  /** How many items lie under each seat, so that a lookup tries only the seats in use. */
  readonly bySeat: number[];
  /** No version in this bucket's history is higher, unless this is 2^32 - 1. It saves most writes there a read. */
  private latestPast = 0;

  constructor(index: number, seats: number) {
    super();
    this.index = index;
    this.bySeat = Array.from({ length: seats }, () => 0);
  }

  mayHavePast(version: number): boolean {
    return this.latestPast >= Math.min(version, MAX_UINT32);
  }

  notePast(version: number): void {
    this.latestPast = Math.max(this.latestPast, Math.min(version, MAX_UINT32));
  }

  writeTo(target: Buffer, start: number): number {
    target.writeUInt16BE(this.index, start);
    target.writeUInt32BE(this.uids, start + 2);
    target.writeInt32BE(this.high, start + 6);
    target.writeInt32BE(this.low, start + 10);
    target.writeUInt32BE(this.latestPast, start + 14);
    let at = start + FIXED_BYTES;
    for (let seat = 0; seat < this.bySeat.length; seat++) {
      const items = this.bySeat[seat];
      if (items) at = target.writeUInt32BE(items, target.writeUInt8(seat, at));
    }
    target[start + FIXED_BYTES - 1] = (at - start - FIXED_BYTES) / SEAT_BYTES;
    return at;
  }

  readFrom(source: Buffer, start: number): number {
    this.uids = source.readUInt32BE(start + 2);
    this.high = source.readInt32BE(start + 6);
    this.low = source.readInt32BE(start + 10);
    this.latestPast = source.readUInt32BE(start + 14);
    const end = start + FIXED_BYTES + SEAT_BYTES * source.readUInt8(start + FIXED_BYTES - 1);
    this.items = 0;
    this.bySeat.fill(0);
    for (let at = start + FIXED_BYTES; at < end; at += SEAT_BYTES) {
      this.items += this.bySeat[source.readUInt8(at)] = source.readUInt32BE(at + 1);
    }
    return end;
  }
}

/** A bucket is made when it is first written to. */
export class Buckets {
  private readonly seats: number;
  private readonly all = new Map<number, Bucket>();
  private readonly changed = new Set<Bucket>();

  constructor(seats: number) {
    this.seats = seats;
  }

  of(key: Hex): Bucket | undefined {
    return this.all.get(bucketOf(key));
  }

  /** The bucket of a key, which the caller is about to change. */
  changing(key: Hex): Bucket {
    const bucket = this.at(bucketOf(key));
    this.changed.add(bucket);
    return bucket;
  }

  count(key: Hex, item: ItemHeader & { seat: number }, sign: 1 | -1): void {
    const bucket = this.changing(key);
    bucket.count(key, item, sign);
    bucket.bySeat[item.seat] = (bucket.bySeat[item.seat] ?? 0) + sign;
  }

  /** Those in use from `first` to `last`, in no particular order. */
  between(first: number, last: number): Bucket[] {
    const found: Bucket[] = [];
    if (last - first >= this.all.size) {
      for (const bucket of this.all.values()) if (bucket.index >= first && bucket.index <= last) found.push(bucket);
    } else {
      for (let index = first; index <= last; index++) {
        const bucket = this.all.get(index);
        if (bucket) found.push(bucket);
      }
    }
    return found;
  }

  /** Encodes those that changed since the last call, or all. */
  takeChanges(everything: boolean): Buffer {
    const buckets = everything ? this.all : this.changed;
    const encoded = Buffer.allocUnsafe(buckets.size * (FIXED_BYTES + SEAT_BYTES * this.seats));
    let at = 0;
    for (const bucket of buckets.values()) at = bucket.writeTo(encoded, at);
    this.changed.clear();
    return encoded.subarray(0, at);
  }

  applyChanges(encoded: Buffer): void {
    for (let at = 0; at < encoded.length;) at = this.at(encoded.readUInt16BE(at)).readFrom(encoded, at);
  }

  private at(index: number): Bucket {
    let bucket = this.all.get(index);
    if (!bucket) this.all.set(index, (bucket = new Bucket(index, this.seats)));
    return bucket;
  }
}
