/**
 * Open slots and buckets live in memory and change with every update. A record for each would cost more than the
 * update itself, so each batch has one record with all its changes. Now and then a checkpoint takes their place.
 */
import { EMPTY, HASH_BYTES, type Hex } from '../../lib/base/bytes.ts';
import type { OpenSlot } from '../../lib/seat/store.ts';
import { FieldReader, FieldWriter, beginFields } from '../../lib/wire/fields.ts';
import type { Buckets } from './buckets.ts';
import { StoreDamaged } from './disk.ts';
import { INLINE_BYTES, Table, numberIn, numberedKey, under } from './layout.ts';
import type { Records } from './records.ts';
import { readOpenSlot, writeOpenSlot } from './shapes.ts';

/** A checkpoint follows this many records, or this many times the bytes of the last checkpoint. */
const CHECKPOINT_RECORDS = 2048;
const CHECKPOINT_GROWTH = 8;
const CHECKPOINT_LEAST_BYTES = 1024 * 1024;

const HEADER_BYTES = 5;
const SLOT_HEADER_BYTES = HASH_BYTES + 2;
/** In place of a length: the open slot is in a record of its own. A length of 0 drops it. */
const OUT_OF_LINE = 0xffff;

/** Its own, since each open slot is written on the side first. */
const recordWriter = new FieldWriter();

export class Journal {
  readonly openSlots = new Map<Hex, OpenSlot>();
  private readonly records: Records;
  private readonly buckets: Buckets;
  private readonly changed = new Set<Hex>();
  private readonly outOfLine = new Set<Hex>();
  /** The batch of the last checkpoint, or 0 before the first. */
  private checkpoint = 0;
  private checkpointBytes = 0;
  private bytes = 0;

  constructor(records: Records, buckets: Buckets) {
    this.records = records;
    this.buckets = buckets;
  }

  /** Replays the records, which must run without a gap from a checkpoint to `lastBatch`. */
  async load(lastBatch: number): Promise<void> {
    const latest = new Map<Hex, Buffer | undefined>();
    let reached = 0;
    await this.records.view(Table.journal, async (view) => {
      for await (const page of view.pages(under(Table.journal))) {
        for (const [key, content] of page) {
          const batch = numberIn(key);
          const follows = content[0] === 1 ? reached === 0 : reached > 0 && batch === reached + 1;
          if (!follows) throw new StoreDamaged(`the journal has a gap before batch ${batch}`);
          this.account(batch, content[0] === 1, content.length);
          this.replay(content, latest);
          reached = batch;
        }
      }
    });
    if (reached !== lastBatch) throw new StoreDamaged(`the journal ends at batch ${reached}, not at ${lastBatch}`);
    for (const [key, encoded] of latest) {
      if (!encoded) this.outOfLine.add(key);
      this.openSlots.set(key, readOpenSlot(new FieldReader(encoded ?? this.records.require(Table.openSlots + key))));
    }
  }

  setOpenSlot(key: Hex, open: OpenSlot | undefined): void {
    if (open) this.openSlots.set(key, open);
    else this.openSlots.delete(key);
    this.changed.add(key);
  }

  /** Adds this batch's record to what is waiting to be written. */
  write(batch: number): void {
    const isCheckpoint =
      this.checkpoint === 0 ||
      batch - this.checkpoint >= CHECKPOINT_RECORDS ||
      this.bytes > Math.max(CHECKPOINT_LEAST_BYTES, CHECKPOINT_GROWTH * this.checkpointBytes);
    if (isCheckpoint) {
      for (let old = this.checkpoint; old < batch; old++) this.records.set(numberedKey(Table.journal, old), null);
    }
    const buckets = this.buckets.takeChanges(isCheckpoint);
    const out = recordWriter.begin().byte(Number(isCheckpoint)).bytes(buckets);
    for (const key of isCheckpoint ? new Set([...this.changed, ...this.openSlots.keys()]) : this.changed) {
      const encoded = this.place(key);
      out
        .hex(key)
        .uint16(encoded?.length ?? OUT_OF_LINE)
        .raw(encoded ?? EMPTY);
    }
    const content = out.end();
    this.changed.clear();
    this.records.set(numberedKey(Table.journal, batch), () => [content]);
    this.account(batch, isCheckpoint, content.length);
  }

  /** What the journal is to hold for an open slot, or nothing if that goes out of line. */
  private place(key: Hex): Buffer | undefined {
    if (this.outOfLine.has(key) && !this.changed.has(key)) return undefined;
    const open = this.openSlots.get(key);
    const encoded = open ? writeOpenSlot(beginFields(), open).end() : EMPTY;
    if (encoded.length <= INLINE_BYTES) {
      if (this.outOfLine.delete(key)) this.records.set(Table.openSlots + key, null);
      return encoded;
    }
    this.outOfLine.add(key);
    this.records.set(Table.openSlots + key, () => [encoded]);
    return undefined;
  }

  private replay(content: Buffer, latest: Map<Hex, Buffer | undefined>): void {
    let at = HEADER_BYTES + content.readUInt32BE(1);
    this.buckets.applyChanges(content.subarray(HEADER_BYTES, at));
    while (at < content.length) {
      const key = content.toString('hex', at, at + HASH_BYTES);
      const length = content.readUInt16BE(at + HASH_BYTES);
      at += SLOT_HEADER_BYTES;
      if (length === 0) latest.delete(key);
      else latest.set(key, length === OUT_OF_LINE ? undefined : content.subarray(at, (at += length)));
    }
  }

  private account(batch: number, isCheckpoint: boolean, bytes: number): void {
    if (isCheckpoint) {
      this.checkpoint = batch;
      this.checkpointBytes = bytes;
      this.bytes = 0;
    }
    this.bytes += bytes;
  }
}
