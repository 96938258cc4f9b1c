/** Which natural keys this node holds or has held, in which epochs, and whether it is ready for them. */
import type { Hex } from '../base/bytes.ts';
import { MAX_FRAME_ITEMS, MAX_TENURES_PER_RANGE } from '../base/limits.ts';
import { Signal } from '../base/signal.ts';
import type { Chain } from '../ring/chain.ts';
import { EVERYTHING, contains, firstAtOrAfter, overlap, range, shift, type Range } from '../ring/keys.ts';
import type { Roster, Segment } from '../ring/roster.ts';
import { bool, decode, encode, list, nullable, record, uint32 } from '../wire/codec.ts';
import type { Store } from './store.ts';

/** An unbroken run of epochs in a seat: from `since` up to but not including `until`. */
export interface Tenure {
  readonly since: number;
  readonly until: number | null;
}

export interface Holding {
  readonly range: Range;
  /** Oldest first. None, if the range is not held. */
  readonly tenures: Tenure[];
  /** This node has taken over whatever may have been decided before this epoch. */
  readonly known: number;
  /** Released, with data still to be erased. */
  readonly erasing: boolean;
}

const holding = record<Holding>({
  range,
  tenures: list(record<Tenure>({ since: uint32, until: nullable(uint32) }), MAX_TENURES_PER_RANGE),
  known: uint32,
  erasing: bool,
});

const saved = record<{ next: number; pieces: Holding[] }>({ next: uint32, pieces: list(holding, MAX_FRAME_ITEMS) });

const NOT_HELD = { tenures: [], known: 0, erasing: false };

export function isSeated({ tenures }: Holding): boolean {
  return tenures.at(-1)?.until === null;
}

/** A seat that is lost before it was taken over stays as it is: its successor reads what it would have read. */
export function needsTakeOver(piece: Holding): boolean {
  return isSeated(piece) && piece.known < (piece.tenures.at(-1) as Tenure).since;
}

export function needsRelease(piece: Holding): boolean {
  return piece.erasing || (piece.tenures.length > 0 && !isSeated(piece));
}

export class Holdings {
  /** A range has become ready, or has been released. */
  readonly changed = new Signal();
  private readonly id: Hex;
  private readonly chain: Chain;
  private readonly store: Store;
  /** They cover the whole key space, in order. */
  private pieces: Holding[] = [{ range: EVERYTHING, ...NOT_HELD }];
  /** The first epoch that `pieces` does not reflect. */
  private next = 0;

  constructor(id: Hex, chain: Chain, store: Store) {
    this.id = id;
    this.chain = chain;
    this.store = store;
    const stored = store.shelf('holdings').get('ranges');
    if (stored) ({ next: this.next, pieces: this.pieces } = decode(saved, stored));
  }

  /** A node that lost its store is in the roster still, but is not the one that the roster means. */
  isMember(roster: Roster = this.chain.current): boolean {
    return roster.member(this.id)?.store === this.store.id;
  }

  /** Whether this node may vote on a key and answer for it now. The roster's state is the chain, so it is always ready. */
  isServing(key: Hex): boolean {
    if (key === this.chain.rosterKey) return this.isMember() && this.chain.current.seatOf(key, this.id) >= 0;
    const piece = this.at(key);
    return isSeated(piece) && !needsTakeOver(piece) && !this.store.shelf('bare').has(key);
  }

  /** The large entities of which this node has a seat and a head, but not the trees. */
  bareIn(within: Range): Hex[] {
    return [...this.store.shelf('bare').keys()].filter((key) => contains(within, key) && isSeated(this.at(key)));
  }

  holds(key: Hex): boolean {
    return this.at(key).tenures.length > 0;
  }

  /** Whether this node can speak for all of a range as a seat of `epoch`. */
  isReady(within: Range, epoch: number): boolean {
    return this.within(within).every((piece) => piece.known >= (this.tenureIn(piece, epoch)?.since ?? Infinity));
  }

  tenureIn({ tenures }: Holding, epoch: number): Tenure | undefined {
    return tenures.find(({ since, until }) => since <= epoch && epoch < (until ?? this.next));
  }

  /** The seat whose replica key a record goes under. What is held without a seat goes under the first. */
  placeOf(key: Hex): number {
    return Math.max(0, this.chain.current.seatOf(key, this.id));
  }

  /** The pieces that a range touches, each cut down to it. */
  within(range: Range = EVERYTHING): Holding[] {
    const pieces = this.all();
    const indexOf = (key: Hex): number => firstAtOrAfter(pieces, key, (piece) => piece.range.last);
    if (range.first > range.last) return [];
    return pieces
      .slice(indexOf(range.first), indexOf(range.last) + 1)
      .map(({ range: own, tenures, known, erasing }) => ({
        range: overlap(own, range) as Range,
        tenures,
        known,
        erasing,
      }));
  }

  /** The segments of the current epoch in which this node has a seat. */
  segments(): Segment[] {
    return this.all().flatMap((piece) => (isSeated(piece) ? this.chain.current.segments(piece.range) : []));
  }

  markKnown(range: Range, epoch: number): void {
    this.change(range, (piece) => (piece.tenures.length > 0 && piece.known < epoch ? { known: epoch } : {}));
  }

  /** From now on the answer for a range that we have no seat in is "gone". */
  markReleased(range: Range): void {
    this.change(range, (piece) => (needsRelease(piece) ? { ...NOT_HELD, erasing: true } : {}));
  }

  markErased(range: Range): void {
    this.change(range, () => ({ erasing: false }));
  }

  private at(key: Hex): Holding {
    const pieces = this.all();
    return pieces[firstAtOrAfter(pieces, key, (piece) => piece.range.last)] as Holding;
  }

  /** Follows the chain on first use, so that nobody can see a new epoch together with the old holdings. */
  private all(): Holding[] {
    if (this.next > this.chain.current.epoch) return this.pieces;
    // One by one: a seat that was lost and won back has a gap, and must be taken over anew.
    for (; this.next <= this.chain.current.epoch; this.next++) this.enter(this.chain.at(this.next) as Roster);
    this.save();
    return this.pieces;
  }

  private enter(roster: Roster): void {
    const isMember = this.isMember(roster);
    const { epoch } = roster;
    this.pieces = joined(
      this.pieces.flatMap((piece) =>
        roster.segments(piece.range).map(({ range, seats }) => {
          const hasSeat = isMember && seats.some(({ id }) => id === this.id);
          if (hasSeat === isSeated(piece)) return { ...piece, range };
          const tenures = hasSeat
            ? [...piece.tenures, { since: epoch, until: null }].slice(-MAX_TENURES_PER_RANGE)
            : piece.tenures.map(({ since, until }) => ({ since, until: until ?? epoch }));
          return { range, tenures, known: piece.known, erasing: false };
        }),
      ),
    );
  }

  private change(range: Range, changesOf: (piece: Holding) => Partial<Holding>): void {
    this.pieces = joined(
      this.all().flatMap((piece) => {
        const shared = overlap(piece.range, range);
        if (!shared) return piece;
        const { first, last } = piece.range;
        const before = first < shared.first ? [{ ...piece, range: { first, last: shift(shared.first, -1n) } }] : [];
        const after = shared.last < last ? [{ ...piece, range: { first: shift(shared.last, 1n), last } }] : [];
        return [...before, { ...piece, ...changesOf(piece), range: shared }, ...after];
      }),
    );
    this.save();
    this.changed.emit();
  }

  private save(): void {
    this.store.shelve('holdings', 'ranges', Buffer.from(encode(saved, { next: this.next, pieces: this.pieces })));
  }
}

/** Makes one piece of neighbours that differ in nothing but their range. */
function joined(pieces: Holding[]): Holding[] {
  const result: Holding[] = [];
  for (const piece of pieces) {
    const last = result.at(-1);
    const isAlike =
      last?.known === piece.known &&
      last.erasing === piece.erasing &&
      last.tenures.length === piece.tenures.length &&
      last.tenures.every(
        ({ since, until }, at) => piece.tenures[at]?.since === since && piece.tenures[at].until === until,
      );
    if (isAlike) result[result.length - 1] = { ...last, range: { first: last.range.first, last: piece.range.last } };
    else result.push(piece);
  }
  return result;
}
