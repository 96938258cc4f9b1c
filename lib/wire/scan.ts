import { Malformed } from '../errors.ts';
import { MAX_FRAME_ITEMS, MAX_NESTING_DEPTH } from '../limits.ts';

/** Bytes that follow the type byte of each number, from float 32 (0xca) to int 64 (0xd3). */
const NUMBER_BYTES = [4, 8, 1, 2, 4, 8, 1, 2, 4, 8];

let source: Buffer = Buffer.alloc(0);
let itemsLeft = 0;

/**
 * Checks that `bytes` are exactly one msgpack value that is safe to decode: no extension types, only text as map
 * keys, and a bounded depth and number of items. No option of the decoder gives that.
 */
export function scan(bytes: Buffer): void {
  source = bytes;
  itemsLeft = MAX_FRAME_ITEMS;
  const end = skip(0, 0);
  if (end > bytes.length) throw new Malformed('msgpack is cut short');
  if (end < bytes.length) throw new Malformed('bytes follow the msgpack value');
}

/** Returns where the value that starts at `at` ends. */
function skip(at: number, depth: number): number {
  const type = source[at++];
  if (type === undefined) throw new Malformed('msgpack is cut short');
  if (--itemsLeft < 0) throw new Malformed(`msgpack holds more than ${MAX_FRAME_ITEMS} items`);
  if (type < 0x80 || type >= 0xe0) return at;
  if (type < 0x90) return skipItems(at, 2 * (type & 0x0f), true, depth);
  if (type < 0xa0) return skipItems(at, type & 0x0f, false, depth);
  if (type < 0xc0) return at + (type & 0x1f);
  switch (type) {
    case 0xc0:
    case 0xc2:
    case 0xc3:
      return at;
    case 0xc4:
    case 0xd9:
      return at + 1 + lengthAt(at, 1);
    case 0xc5:
    case 0xda:
      return at + 2 + lengthAt(at, 2);
    case 0xc6:
    case 0xdb:
      return at + 4 + lengthAt(at, 4);
    case 0xdc:
      return skipItems(at + 2, lengthAt(at, 2), false, depth);
    case 0xdd:
      return skipItems(at + 4, lengthAt(at, 4), false, depth);
    case 0xde:
      return skipItems(at + 2, 2 * lengthAt(at, 2), true, depth);
    case 0xdf:
      return skipItems(at + 4, 2 * lengthAt(at, 4), true, depth);
  }
  const numberBytes = NUMBER_BYTES[type - 0xca];
  if (numberBytes === undefined) throw new Malformed('msgpack extension types are not allowed');
  return at + numberBytes;
}

function skipItems(at: number, count: number, isMap: boolean, depth: number): number {
  if (depth >= MAX_NESTING_DEPTH) throw new Malformed(`msgpack is nested deeper than ${MAX_NESTING_DEPTH}`);
  for (let item = 0; item < count; item++) {
    if (isMap && item % 2 === 0 && !isText(source[at])) throw new Malformed('a msgpack map key is not text');
    at = skip(at, depth + 1);
  }
  return at;
}

function isText(type = 0): boolean {
  return (type >= 0xa0 && type < 0xc0) || (type >= 0xd9 && type <= 0xdb);
}

function lengthAt(at: number, width: number): number {
  if (at + width > source.length) throw new Malformed('msgpack is cut short');
  return width === 1 ? (source[at] ?? 0) : source.readUIntBE(at, width);
}
