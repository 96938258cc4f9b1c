/** The key space: 2^256 points on a circle. */
import { ZERO, digitAt, type Hex } from '../base/bytes.ts';
import { Domain, type Hasher } from '../crypto/hash.ts';
import { hex, record, type Codec } from '../wire/codec.ts';

export const KEY_SPACE = 1n << 256n;
export const LAST_KEY: Hex = 'f'.repeat(64);

/** One entity of one service. */
export interface Uid {
  service: string;
  name: string;
}

/** Natural keys from `first` to `last`, both included. A range never wraps. */
export interface Range {
  first: Hex;
  last: Hex;
}

export const range: Codec<Range> = record<Range>({ first: hex, last: hex });

export const EVERYTHING: Range = { first: ZERO, last: LAST_KEY };

export function toNumber(key: Hex): bigint {
  return BigInt(`0x${key}`);
}

/** Wraps around the circle, in both directions. */
export function toKey(point: bigint): Hex {
  return BigInt.asUintN(256, point).toString(16).padStart(64, '0');
}

export function shift(key: Hex, by: bigint): Hex {
  return toKey(toNumber(key) + by);
}

export function naturalKey(hasher: Hasher, { service, name }: Uid): Hex {
  return hasher.hash(Domain.uid, Buffer.from(service), Buffer.from(name));
}

export function seatOffset(seat: number, seats: number): bigint {
  return (BigInt(seat) * KEY_SPACE) / BigInt(seats);
}

export function replicaKey(key: Hex, seat: number, seats: number): Hex {
  if (seat === 0) return key;
  // With 4 or 16 seats, only the first digit moves.
  if (16 % seats === 0) return ((digitAt(key, 0) + (seat * 16) / seats) % 16).toString(16) + key.slice(1);
  return shift(key, seatOffset(seat, seats));
}

export function contains({ first, last }: Range, key: Hex): boolean {
  return first <= key && key <= last;
}

export function overlap(a: Range, b: Range): Range | undefined {
  const first = a.first > b.first ? a.first : b.first;
  const last = a.last < b.last ? a.last : b.last;
  return first <= last ? { first, last } : undefined;
}

export function widthOf({ first, last }: Range): bigint {
  return toNumber(last) - toNumber(first) + 1n;
}

/** The part of the key space that a range covers, from 0 to 1. */
export function shareOf(range: Range): number {
  return Number(widthOf(range)) / Number(KEY_SPACE);
}

/** The index of the first of `sorted` whose key is at or past `key`, or its length if there is none. */
export function firstAtOrAfter<T>(sorted: readonly T[], key: Hex, keyOf: (item: T) => Hex): number {
  let low = 0;
  let high = sorted.length;
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (keyOf(sorted[middle] as T) < key) low = middle + 1;
    else high = middle;
  }
  return low;
}
