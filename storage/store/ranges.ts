/** Reads the items of a range of natural keys, whichever seats they lie under. */
import { ZERO, type Hex } from '../../lib/base/bytes.ts';
import { LAST_KEY, overlap, replicaKey, seatOffset, shift, type Range } from '../../lib/ring/keys.ts';
import { Tally, bucketOf, rangeOfBuckets, type Buckets } from './buckets.ts';
import { Table, after, decodeItemHeader, seatPrefix, type ItemHeader, type Span } from './layout.ts';
import type { Records, View } from './records.ts';

export interface Listed extends ItemHeader {
  key: Hex;
}

/** A part of a range, under one seat. */
interface Stretch {
  seat: number;
  range: Range;
}

export class Ranges {
  private readonly records: Records;
  private readonly buckets: Buckets;
  private readonly seats: number;

  constructor(records: Records, buckets: Buckets, seats: number) {
    this.records = records;
    this.buckets = buckets;
    this.seats = seats;
  }

  /** The first `limit` items by natural key, leaving out those under `exceptSeat`. */
  async list(range: Range, limit: number, exceptSeat?: number): Promise<Listed[]> {
    const stretches = this.stretchesOf(range).filter(({ seat }) => seat !== exceptSeat);
    if (stretches.length === 0) return [];
    return this.records.view(Table.items, async (view) => {
      let found: Listed[] = [];
      for (const { seat, range: part } of stretches) {
        const wanted = overlap(part, { first: ZERO, last: found[limit - 1]?.key ?? LAST_KEY });
        if (wanted) await this.visit(view, { seat, range: wanted }, limit, (item) => found.push(item));
        found = found.sort((a, b) => (a.key < b.key ? -1 : 1)).slice(0, limit);
      }
      return found;
    });
  }

  /** Whole buckets are added up, and only the two ends are scanned. */
  async tally(range: Range): Promise<Tally> {
    const tally = new Tally();
    const stretches: Stretch[] = [];
    const [first, last] = [bucketOf(range.first), bucketOf(range.last)];
    for (const bucket of this.buckets.between(first, last)) {
      const whole =
        bucket.index === first || bucket.index === last ? rangeOfBuckets(bucket.index, bucket.index) : range;
      const part = overlap(whole, range);
      if (part?.first === whole.first && part.last === whole.last) tally.add(bucket);
      else if (part) stretches.push(...this.stretchesOf(part));
    }
    if (stretches.length === 0) return tally;
    return this.records.view(Table.items, async (view) => {
      for (const stretch of stretches)
        await this.visit(view, stretch, Infinity, (item) => tally.count(item.key, item, 1));
      return tally;
    });
  }

  /** Shows `see` the first `limit` items of a stretch, by natural key. */
  async visit(view: View, stretch: Stretch, limit: number, see: (item: Listed) => void): Promise<void> {
    const back = -seatOffset(stretch.seat, this.seats);
    const prefixLength = seatPrefix(stretch.seat).length;
    let left = limit;
    for (const span of this.spansOf(stretch)) {
      for await (const page of view.pages(span, left)) {
        for (const [key, content] of page)
          see({ key: shift(key.slice(prefixLength), back), ...decodeItemHeader(content) });
        left -= page.length;
      }
    }
  }

  /** Each seat's part starts at its first bucket in use, so that a scan need not wade through what was just erased. */
  private stretchesOf(range: Range): Stretch[] {
    const buckets = this.buckets.between(bucketOf(range.first), bucketOf(range.last));
    const stretches: Stretch[] = [];
    for (let seat = 0; seat < this.seats; seat++) {
      let [first, last] = [Infinity, -1];
      for (const { index, bySeat } of buckets) {
        if (!bySeat[seat]) continue;
        first = Math.min(first, index);
        last = Math.max(last, index);
      }
      const part = last < 0 ? undefined : overlap(range, rangeOfBuckets(first, last));
      if (part) stretches.push({ seat, range: part });
    }
    return stretches;
  }

  /** One span, or two where the replica keys wrap around. */
  private spansOf({ seat, range }: Stretch): Span[] {
    const span = (from: Hex, to: Hex): Span => ({ from: seatPrefix(seat) + from, to: after(seatPrefix(seat) + to) });
    const first = replicaKey(range.first, seat, this.seats);
    const last = replicaKey(range.last, seat, this.seats);
    return first <= last ? [span(first, last)] : [span(first, LAST_KEY), span(ZERO, last)];
  }
}
