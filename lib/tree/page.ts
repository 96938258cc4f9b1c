/**
 * A page is used as the bytes that are hashed and stored: its height, its number of rows, where each row starts, and
 * the rows, each a key after its length and then a value. A leaf has height 0. A branch's values name its children.
 */
import { HASH_BYTES, writeHex, type Hex } from '../base/bytes.ts';

export type Row = [key: Buffer, value: Buffer];

/** Names a page. Ids count up over a tree's life, so a page that is older than a version has an id below its next. */
export interface Ref {
  readonly id: number;
  /** Of the leaves below it. */
  readonly rows: number;
  readonly hash: Hex;
}

/** Gives the page that has an id. */
export type Pages = (id: number) => Buffer;

const HEADER_BYTES = 3;
/** A row's start, and its key's length. */
const ROW_BYTES = 4;
const NUMBER_BYTES = 6;
export const REF_BYTES = 2 * NUMBER_BYTES + HASH_BYTES;

const uint16At = (page: Buffer, at: number): number => ((page[at] as number) << 8) | (page[at + 1] as number);

function setUint16(page: Buffer, at: number, value: number): void {
  page[at] = value >>> 8;
  page[at + 1] = value;
}

export const heightOf = (page: Buffer): number => page[0] as number;
export const rowsIn = (page: Buffer): number => uint16At(page, 1);

/** The last row ends with the page, so it alone can be of any size. */
function startOf(page: Buffer, row: number): number {
  const rows = rowsIn(page);
  return row < rows ? HEADER_BYTES + 2 * rows + uint16At(page, HEADER_BYTES + 2 * row) : page.length;
}

export function valueStartOf(page: Buffer, row: number): number {
  const start = startOf(page, row);
  return start + 2 + uint16At(page, start);
}

export const keyAt = (page: Buffer, row: number): Buffer =>
  page.subarray(startOf(page, row) + 2, valueStartOf(page, row));
export const valueAt = (page: Buffer, row: number): Buffer =>
  page.subarray(valueStartOf(page, row), startOf(page, row + 1));

/** Negative if the row's key comes before `key`. */
export function compareAt(page: Buffer, row: number, key: Buffer): number {
  const start = startOf(page, row) + 2;
  const length = uint16At(page, start - 2);
  const shared = Math.min(length, key.length);
  for (let at = 0; at < shared; at++) {
    const difference = (page[start + at] as number) - (key[at] as number);
    if (difference !== 0) return difference;
  }
  return length - key.length;
}

/** The first row from `low` on whose key is not before `key`. */
export function rowFor(page: Buffer, key: Buffer, low = 0): number {
  for (let high = rowsIn(page); low < high;) {
    const middle = (low + high) >>> 1;
    if (compareAt(page, middle, key) < 0) low = middle + 1;
    else high = middle;
  }
  return low;
}

export function hasKeyAt(page: Buffer, row: number, key: Buffer): boolean {
  return row < rowsIn(page) && compareAt(page, row, key) === 0;
}

/** The child that `key` belongs under. A branch's first key means nothing. */
export function childFor(branch: Buffer, key: Buffer): number {
  const row = rowFor(branch, key, 1);
  return hasKeyAt(branch, row, key) ? row : row - 1;
}

export const idAt = (branch: Buffer, row: number): number => branch.readUIntBE(valueStartOf(branch, row), NUMBER_BYTES);

export function rowsUnder(branch: Buffer, row: number): number {
  return branch.readUIntBE(valueStartOf(branch, row) + NUMBER_BYTES, NUMBER_BYTES);
}

export const hashStartOf = (branch: Buffer, row: number): number => valueStartOf(branch, row) + 2 * NUMBER_BYTES;

export function refAt(branch: Buffer, row: number): Ref {
  return decodeRef(branch, valueStartOf(branch, row));
}

export function decodeRef(source: Buffer, at = 0): Ref {
  return {
    id: source.readUIntBE(at, NUMBER_BYTES),
    rows: source.readUIntBE(at + NUMBER_BYTES, NUMBER_BYTES),
    hash: source.toString('hex', at + 2 * NUMBER_BYTES, at + REF_BYTES),
  };
}

export function childrenOf(page: Buffer): Ref[] {
  return Array.from({ length: heightOf(page) === 0 ? 0 : rowsIn(page) }, (_, row) => refAt(page, row));
}

/** Leaves the hash as it is. */
export function pointAt(target: Buffer, at: number, id: number, rows: number): void {
  target.writeUIntBE(rows, target.writeUIntBE(id, at, NUMBER_BYTES), NUMBER_BYTES);
}

export function encodeRef({ id, rows, hash }: Ref): Buffer {
  const value = Buffer.allocUnsafe(REF_BYTES);
  pointAt(value, 0, id, rows);
  writeHex(value, 2 * NUMBER_BYTES, hash);
  return value;
}

export const sizeOfRow = (key: Buffer, value: Buffer): number => ROW_BYTES + key.length + value.length;

export function sizeOfPage(rows: Row[]): number {
  return rows.reduce((sum, [key, value]) => sum + sizeOfRow(key, value), HEADER_BYTES);
}

export function rowsOf(page: Buffer): Row[] {
  return Array.from({ length: rowsIn(page) }, (_, row) => [keyAt(page, row), valueAt(page, row)]);
}

/** Returns where the row ends. */
function writeRow(page: Buffer, at: number, key: Buffer, value: Buffer): number {
  setUint16(page, at, key.length);
  page.set(key, at + 2);
  page.set(value, at + 2 + key.length);
  return at + 2 + key.length + value.length;
}

export function pageOf(height: number, rows: Row[]): Buffer {
  const page = Buffer.allocUnsafe(sizeOfPage(rows));
  const base = HEADER_BYTES + 2 * rows.length;
  page[0] = height;
  setUint16(page, 1, rows.length);
  let at = base;
  for (const [row, [key, value]] of rows.entries()) {
    setUint16(page, HEADER_BYTES + 2 * row, at - base);
    at = writeRow(page, at, key, value);
  }
  return page;
}

/** A new page, in which `removed` rows from `row` on give way to `added`. It must have room. */
export function spliced(page: Buffer, row: number, removed: number, added: Row | undefined): Buffer {
  const rows = rowsIn(page);
  const [base, from, to] = [HEADER_BYTES + 2 * rows, startOf(page, row), startOf(page, row + removed)];
  const count = added ? 1 : 0;
  const growth = (added ? 2 + added[0].length + added[1].length : 0) - (to - from);
  const shift = 2 * (count - removed);
  const made = Buffer.allocUnsafe(page.length + growth + shift);
  const starts = HEADER_BYTES + 2 * row;
  for (let at = 0; at < starts; at++) made[at] = page[at] as number;
  setUint16(made, 1, rows + count - removed);
  for (let at = starts + 2 * removed; at < base; at += 2) setUint16(made, at + shift, uint16At(page, at) + growth);
  page.copy(made, base + shift, base, from);
  page.copy(made, to + growth + shift, to);
  if (added) {
    setUint16(made, starts, from - base);
    writeRow(made, from + shift, ...added);
  }
  return made;
}
