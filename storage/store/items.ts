/** Heads and blobs, each under the replica key of one seat, with the buckets and the name index kept in step. */
import { fromHex, type Hex } from '../../lib/base/bytes.ts';
import { Cache } from '../../lib/base/cache.ts';
import { HEAD_CACHE_BYTES } from '../../lib/base/limits.ts';
import { BLOB_SLOT, blob as blobCodec, type Blob } from '../../lib/protocol/blob.ts';
import type { Head } from '../../lib/protocol/head.ts';
import { decode, encode } from '../../lib/wire/codec.ts';
import { FieldReader, beginFields } from '../../lib/wire/fields.ts';
import type { Buckets } from './buckets.ts';
import { StoreDamaged } from './disk.ts';
import {
  Flag,
  INLINE_BYTES,
  ITEM_HEADER_BYTES,
  Table,
  decodeItemHeader,
  encodeItemHeader,
  itemKey,
  namedKey,
  type DiskKey,
  type ItemHeader,
} from './layout.ts';
import type { Records } from './records.ts';
import { readHead, writeHead } from './shapes.ts';
import type { Writer } from './writer.ts';

interface Item extends ItemHeader {
  readonly seat: number;
  readonly diskKey: DiskKey;
  /** Absent for a blob, and for a head that nobody has asked for. */
  readonly head: Head | undefined;
}

/** Enough for the uids that are busy. The rest goes to the disk's own cache, where a head takes a quarter as much. */
export const DECODED_CACHE_BYTES = HEAD_CACHE_BYTES / 6;
/** Heap that a cache entry takes: its key, its place in the map and its `Item`. */
const ENTRY_BYTES = 384;
/** A decoded head's objects, and its share of the pooled slabs that its small buffers keep alive. */
const HEAD_BYTES = 2048;
/** Roughly what a record has besides its value and sessions. */
const PROOF_BYTES = 1024;

function bulkOf({ value, sessions }: Head): number {
  return (value?.length ?? 0) + sessions.length;
}

function weigh(item: Item | null): number {
  const head = item?.head;
  if (!head) return ENTRY_BYTES;
  return ENTRY_BYTES + HEAD_BYTES + head.certificate.signers.length + head.name.length + bulkOf(head);
}

export class Items {
  private readonly records: Records;
  private readonly writer: Writer;
  private readonly buckets: Buckets;
  private readonly seats: number;
  /** Null stands for a key that is known to be absent. */
  private readonly cache = new Cache<Hex, Item | null>(DECODED_CACHE_BYTES, weigh);

  constructor(records: Records, writer: Writer, buckets: Buckets, seats: number) {
    this.records = records;
    this.writer = writer;
    this.buckets = buckets;
    this.seats = seats;
  }

  slotOf(key: Hex): number {
    return this.find(key, false)?.slot ?? 0;
  }

  head(key: Hex): Head | undefined {
    return this.find(key, true)?.head;
  }

  blob(key: Hex): Blob | undefined {
    const item = this.find(key, false);
    if (!item || !(item.flags & Flag.blob)) return undefined;
    return decode(blobCodec, this.bodyOf(key, item, this.records.require(item.diskKey)));
  }

  putHead(key: Hex, seat: number, head: Head): void {
    const old = this.find(key, false);
    const flags = (head.version > 0 ? Flag.written : 0) | (head.value ? Flag.hasValue : 0);
    if (((old?.flags ?? 0) ^ flags) & Flag.hasValue) {
      const nameKey = namedKey(Table.names, head.service, head.name);
      if (head.value) this.writer.put(nameKey, 0, () => [fromHex(key)]);
      else this.writer.delete(nameKey);
    }
    this.put(key, old, { seat, flags, slot: head.slot, head }, bulkOf(head), () =>
      writeHead(beginFields(), head).end(),
    );
  }

  putBlob(key: Hex, seat: number, blob: Blob): void {
    const item = { seat, flags: Flag.blob, slot: BLOB_SLOT, head: undefined };
    this.put(key, this.find(key, false), item, blob.content.length, () => encode(blobCodec, blob));
  }

  /** Returns the head, if it was one. */
  remove(key: Hex): Head | undefined {
    const item = this.find(key, true);
    if (!item) return undefined;
    this.writer.delete(item.diskKey);
    if (item.flags & Flag.outOfLine) this.writer.delete(Table.bodies + key);
    if (item.head?.value) this.writer.delete(namedKey(Table.names, item.head.service, item.head.name));
    this.buckets.count(key, item, -1);
    this.cache.delete(key);
    return item.head;
  }

  move(key: Hex, seat: number): void {
    const old = this.find(key, false);
    if (!old || old.seat === seat) return;
    const content = this.records.require(old.diskKey);
    const item = { ...old, seat, diskKey: itemKey(key, seat, this.seats) };
    this.writer.put(item.diskKey, content.length, () => [content]);
    this.replace(key, old, item);
  }

  private put(key: Hex, old: Item | null, fresh: Omit<Item, 'diskKey'>, bulk: number, body: () => Buffer): void {
    const { seat, slot, head } = fresh;
    const diskKey = old?.seat === seat ? old.diskKey : itemKey(key, seat, this.seats);
    const isLarge = bulk > INLINE_BYTES;
    const item = { flags: fresh.flags | (isLarge ? Flag.outOfLine : 0), slot, seat, diskKey, head };
    this.writer.put(isLarge ? Table.bodies + key : diskKey, bulk + PROOF_BYTES, () => [encodeItemHeader(item), body()]);
    if (isLarge) this.writer.put(diskKey, 0, () => [encodeItemHeader(item)]);
    else if (old && old.flags & Flag.outOfLine) this.writer.delete(Table.bodies + key);
    this.replace(key, old, item);
  }

  private replace(key: Hex, old: Item | null, item: Item): void {
    if (old) this.buckets.count(key, old, -1);
    if (old && old.seat !== item.seat) this.writer.delete(old.diskKey);
    this.buckets.count(key, item, 1);
    this.cache.set(key, item);
  }

  private find(key: Hex, withHead: boolean): Item | null {
    this.records.checkUsable();
    const known = this.cache.get(key);
    if (known === null || (known && (!withHead || known.head || known.flags & Flag.blob))) return known;
    const item = this.read(key, withHead);
    this.cache.set(key, item);
    return item;
  }

  /** Tries every seat that has anything in the key's bucket: a range that is being re-keyed lies under several. */
  private read(key: Hex, withHead: boolean): Item | null {
    const bySeat = this.buckets.of(key)?.bySeat ?? [];
    for (let seat = 0; seat < bySeat.length; seat++) {
      if (!bySeat[seat]) continue;
      const diskKey = itemKey(key, seat, this.seats);
      const content = this.records.get(diskKey);
      if (!content) continue;
      const header = decodeItemHeader(content);
      const isWanted = withHead && !(header.flags & Flag.blob);
      const head = isWanted ? readHead(new FieldReader(this.bodyOf(key, header, content))) : undefined;
      return { flags: header.flags, slot: header.slot, seat, diskKey, head };
    }
    return null;
  }

  private bodyOf(key: Hex, { flags, slot }: ItemHeader, content: Buffer): Buffer {
    if (!(flags & Flag.outOfLine)) return content.subarray(ITEM_HEADER_BYTES);
    const body = this.records.require(Table.bodies + key);
    if (decodeItemHeader(body).slot === slot) return body.subarray(ITEM_HEADER_BYTES);
    throw this.records.fail(new StoreDamaged(`the body of item ${key} is not that of slot ${slot}`));
  }
}
