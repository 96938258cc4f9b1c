/**
 * msgpackr writes our msgpack. Reading it is our own, since it comes from anyone: exactly one value, no extension types,
 * only text as map keys, and a bounded depth and number of items. No option of msgpackr gives that, and without its
 * optional addon it drops a leading U+FEFF from long text.
 *
 * Seats hash what comes of a request's arguments, so neither a result nor the words or order of the errors may change.
 */
import { isUtf8 } from 'node:buffer';
// The package's main entry would also load its addon, which only reads.
import { Packr } from 'msgpackr/pack';
import { EMPTY } from '../base/bytes.ts';
import { Malformed } from '../base/errors.ts';
import { MAX_FRAME_ITEMS, MAX_NESTING_DEPTH } from '../base/limits.ts';

const packer = new Packr({ useRecords: false, variableMapSize: true, encodeUndefinedAsNil: true });

/** Standard msgpack. The result is a slice of a shared buffer that it keeps alive: copy it to keep it for long. */
export function pack(value: unknown): Buffer {
  return packer.pack(value);
}

/** After code was stopped from outside, perhaps while msgpackr was moving from one buffer to the next. */
export function renewPacker(): void {
  packer.useBuffer(Buffer.allocUnsafeSlow(8192));
}

/** Bytes that follow the type byte of each number, from float 32 (0xca) to int 64 (0xd3). */
const NUMBER_BYTES = [4, 8, 1, 2, 4, 8, 1, 2, 4, 8];
const LARGEST_EXACT = 2n ** 53n;
/** Up to here, a loop is quicker than a call into `Buffer.toString`. */
const SHORT_TEXT_BYTES = 12;

let source: Buffer = EMPTY;
let at = 0;
let itemsLeft = 0;
let loss: string | undefined;

/** Binaries in the result are views of `bytes`. Throws `Malformed`. */
export function unpack(bytes: Buffer): unknown {
  source = bytes;
  at = 0;
  itemsLeft = MAX_FRAME_ITEMS;
  loss = undefined;
  try {
    const value = read(0);
    if (at > bytes.length) throw new Malformed('msgpack is cut short');
    if (at < bytes.length) throw new Malformed('bytes follow the msgpack value');
    return value;
  } finally {
    source = EMPTY;
  }
}

/** The same, but what `unpack` would read as something else is `Malformed` too. */
export function unpackExactly(bytes: Buffer): unknown {
  const value = unpack(bytes);
  if (loss !== undefined) throw new Malformed(loss);
  return value;
}

/** What `unpack` would read as something else, if anything. What it refuses is not misread. */
export function misreadIn(bytes: Buffer): string | undefined {
  try {
    unpack(bytes);
    return loss;
  } catch {
    return undefined;
  }
}

/** It may leave `at` past the end, which the next read or `unpack` notices. */
function read(depth: number): unknown {
  const type = source[at++];
  if (type === undefined) throw new Malformed('msgpack is cut short');
  if (--itemsLeft < 0) throw new Malformed(`msgpack holds more than ${MAX_FRAME_ITEMS} items`);
  if (type < 0x80) return type;
  if (type < 0x90) return readMap(type & 0x0f, depth);
  if (type < 0xa0) return readList(type & 0x0f, depth);
  if (type < 0xc0) return readText(type & 0x1f);
  if (type >= 0xe0) return type - 0x100;
  if (type === 0xc0) return null;
  if (type === 0xc2 || type === 0xc3) return type === 0xc3;
  if (type >= 0xc4 && type <= 0xc6) return readBytes(readLength(1 << (type - 0xc4)));
  if (type >= 0xde) return readMap(readLength(2 << (type - 0xde)), depth);
  if (type >= 0xdc) return readList(readLength(2 << (type - 0xdc)), depth);
  if (type >= 0xd9) return readText(readLength(1 << (type - 0xd9)));
  return readNumber(type);
}

function readLength(width: number): number {
  if (at + width > source.length) throw new Malformed('msgpack is cut short');
  at += width;
  return width === 1 ? (source[at - 1] as number) : source.readUIntBE(at - width, width);
}

function readBytes(length: number): Buffer {
  return source.subarray(at, (at += length));
}

/** A leading U+FEFF is a character like any other. */
function readText(length: number): string {
  const start = at;
  at += length;
  if (at > source.length) return '';
  if (length <= SHORT_TEXT_BYTES) {
    let ascii = '';
    for (let next = start; next < at && (source[next] as number) < 0x80; next++) {
      ascii += String.fromCharCode(source[next] as number);
    }
    if (ascii.length === length) return ascii;
  }
  const text = source.toString('utf8', start, at);
  if (text.includes('\ufffd') && !isUtf8(source.subarray(start, at))) loss = 'some text is not UTF-8';
  return text;
}

function readNumber(type: number): number | bigint {
  const width = NUMBER_BYTES[type - 0xca];
  if (width === undefined) throw new Malformed('msgpack extension types are not allowed');
  const start = at;
  at += width;
  if (at > source.length) return 0;
  if (type === 0xca) return source.readFloatBE(start);
  if (type === 0xcb) return source.readDoubleBE(start);
  const isSigned = type >= 0xd0;
  if (width < 8) return isSigned ? source.readIntBE(start, width) : source.readUIntBE(start, width);
  // Other languages write large integers as 64-bit, where msgpackr writes floats: read both as numbers when exact.
  const large = isSigned ? source.readBigInt64BE(start) : source.readBigUInt64BE(start);
  return large >= -LARGEST_EXACT && large <= LARGEST_EXACT ? Number(large) : large;
}

function checkDepth(depth: number): void {
  if (depth >= MAX_NESTING_DEPTH) throw new Malformed(`msgpack is nested deeper than ${MAX_NESTING_DEPTH}`);
}

function readList(count: number, depth: number): unknown[] {
  checkDepth(depth);
  // A long list's count is only a claim, so no room is made for it. Most lists are records, and quicker with room.
  const items: unknown[] = count < 16 ? Array<unknown>(count) : [];
  for (let item = 0; item < count; item++) items[item] = read(depth + 1);
  return items;
}

function readMap(count: number, depth: number): Record<string, unknown> {
  checkDepth(depth);
  const map: Record<string, unknown> = {};
  for (let entry = 0; entry < count; entry++) {
    if (!isText(source[at])) throw new Malformed('a msgpack map key is not text');
    const key = read(depth + 1) as string;
    if (key === '__proto__') loss = 'a property cannot be named __proto__';
    map[key === '__proto__' ? '__proto_' : key] = read(depth + 1);
  }
  return map;
}

function isText(type = 0): boolean {
  return (type >= 0xa0 && type < 0xc0) || (type >= 0xd9 && type <= 0xdb);
}
