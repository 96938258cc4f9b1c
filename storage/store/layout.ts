/** The keys and records of the store, as docs/disk-format.md gives them. */
import { crc32 } from 'node:zlib';
import { HASH_BYTES, writeHex, type Hex } from '../../lib/base/bytes.ts';
import { replicaKey } from '../../lib/ring/keys.ts';
import { hex, record, uint32, type Codec } from '../../lib/wire/codec.ts';
import { StoreDamaged } from './disk.ts';

/** A key on disk, in hex. Such strings sort as the keys do. */
export type DiskKey = string;

/** The first byte of a key. Those that change with every batch lie together, so that compacting them is cheap. */
export const Table = {
  owner: '01',
  shelves: '02',
  bodies: '03',
  names: '04',
  history: '05',
  items: '06',
  openSlots: '07',
  journal: '08',
  batch: '09',
  stocks: '0a',
  pages: '0b',
  steps: '0c',
} as const;

/** Keys from `from` to just before `to`. */
export interface Span {
  from: DiskKey;
  to: DiskKey;
}

/** A head, blob or open slot with more than this is kept in a record of its own. */
export const INLINE_BYTES = 8192;
const CHECKSUM_BYTES = 4;

/** Whose store this is. */
export interface Owner {
  ring: Hex;
  node: Hex;
  store: Hex;
}

/** A store keeps the first format, which release 1 opens, until it holds a tree. */
export const FIRST_STORE_FORMAT = 1;
export const STORE_FORMAT = 2;
export const ownerRecord: Codec<Owner & { format: number }> = record({
  format: uint32,
  ring: hex,
  node: hex,
  store: hex,
});

function digits(value: number, bytes: number): string {
  return value.toString(16).padStart(2 * bytes, '0');
}

function textToKey(text: string): DiskKey {
  return Buffer.from(text).toString('hex');
}

function keyToText(key: DiskKey): string {
  return Buffer.from(key, 'hex').toString();
}

/** The very next key. */
export function after(key: DiskKey): DiskKey {
  return `${key}00`;
}

/** All keys that start with `prefix`. */
export function under(prefix: DiskKey): Span {
  const kept = prefix.replace(/^((?:..)*?)(?:ff)*$/, '$1');
  return { from: prefix, to: kept.slice(0, -2) + digits(parseInt(kept.slice(-2), 16) + 1, 1) };
}

export function seatPrefix(seat: number): DiskKey {
  return Table.items + digits(seat, 1);
}

export function itemKey(key: Hex, seat: number, seats: number): DiskKey {
  return seatPrefix(seat) + replicaKey(key, seat, seats);
}

export function historyKey(key: Hex, version: number, history: number): DiskKey {
  return Table.history + key + digits(version % history, 2);
}

export function numberedKey(table: DiskKey, batch: number): DiskKey {
  return table + digits(batch, 6);
}

export function numberIn(key: DiskKey): number {
  return parseInt(key.slice(2), 16);
}

/** In the bodies, history and open slots tables. */
export function naturalKeyIn(key: DiskKey): Hex {
  return key.slice(2, 2 + 2 * HASH_BYTES);
}

/** A name within a group: a uid's within its service, a record's within its shelf. */
export function namedKey(table: DiskKey, group: string, name: string): DiskKey {
  return table + digits(Buffer.byteLength(group), 1) + textToKey(group + name);
}

export function namesIn(key: DiskKey): { group: string; name: string } {
  const end = 4 + 2 * parseInt(key.slice(2, 4), 16);
  return { group: keyToText(key.slice(4, end)), name: keyToText(key.slice(end)) };
}

export function tableOf(key: DiskKey): string {
  return Object.entries(Table).find(([, prefix]) => key.startsWith(prefix))?.[0] ?? 'unknown';
}

export function describeKey(key: DiskKey): string {
  return `${tableOf(key)} record ${key.slice(0, 24)}`;
}

/** The key and the value that go to disk. The value is `parts` and then a CRC-32 of the key and `parts`. */
export function seal(key: DiskKey, parts: Buffer[]): [key: Buffer, value: Buffer] {
  const keyBytes = key.length / 2;
  let end = keyBytes;
  for (const part of parts) end += part.length;
  const whole = Buffer.allocUnsafe(end + CHECKSUM_BYTES);
  let at = writeHex(whole, 0, key);
  for (const part of parts) {
    whole.set(part, at);
    at += part.length;
  }
  whole.writeUInt32BE(crc32(whole.subarray(0, end)), end);
  return [whole.subarray(0, keyBytes), whole.subarray(keyBytes)];
}

/** The content of a value that was read from disk. */
export function unseal(key: Buffer, value: Buffer): Buffer {
  const content = value.subarray(0, -CHECKSUM_BYTES);
  // An empty buffer would reset the running checksum.
  const checksum = content.length > 0 ? crc32(content, crc32(key)) : crc32(key);
  if (value.length < CHECKSUM_BYTES || value.readUInt32BE(content.length) !== checksum) {
    throw new StoreDamaged(`the ${describeKey(key.toString('hex'))} fails its checksum`);
  }
  return content;
}

export const Flag = { blob: 1, written: 2, hasValue: 4, outOfLine: 8 } as const;

/** What an item's record starts with. The encoded head or blob follows, unless it is out of line. */
export interface ItemHeader {
  flags: number;
  slot: number;
}

export const ITEM_HEADER_BYTES = 7;

export function encodeItemHeader({ flags, slot }: ItemHeader): Buffer {
  const header = Buffer.allocUnsafe(ITEM_HEADER_BYTES);
  header[0] = flags;
  header.writeUIntBE(slot, 1, 6);
  return header;
}

export function decodeItemHeader(content: Buffer): ItemHeader {
  return { flags: content.readUInt8(0), slot: content.readUIntBE(1, 6) };
}
