/**
 * Plain binary records, for what is written or read several times for each update. Making a `Buffer` costs more than
 * hashing one, and msgpack needs one for every hash and signature.
 */
import { HASH_BYTES, copyBytes, writeHex, type Hex } from '../base/bytes.ts';
import { Malformed } from '../base/errors.ts';

const SLAB_BYTES = 16 * 1024;
const ABSENT = 0xffffffff;

/** Numbers are unsigned and big-endian. Bytes follow their length in 4 bytes, and text in 2. */
export class FieldWriter {
  private slab = Buffer.allocUnsafeSlow(SLAB_BYTES);
  private start = 0;
  private at = 0;

  begin(): this {
    this.at = this.start;
    return this;
  }

  /** The record is a view of a slab that it shares with its neighbours. */
  end(): Buffer {
    const record = this.slab.subarray(this.start, this.at);
    // A small record that is kept for long must not hold a large one's slab.
    if (this.slab.length > SLAB_BYTES) {
      this.slab = Buffer.allocUnsafeSlow(SLAB_BYTES);
      this.at = 0;
    }
    this.start = this.at;
    return record;
  }

  byte(value: number): this {
    this.reserve(1);
    this.slab[this.at++] = value;
    return this;
  }

  uint16(value: number): this {
    return this.byte(value >>> 8).byte(value);
  }

  uint32(value: number): this {
    return this.uint16(value >>> 16).uint16(value);
  }

  uint48(value: number): this {
    return this.uint16(Math.floor(value / 2 ** 32)).uint32(value);
  }

  hex(value: Hex): this {
    this.reserve(value.length >> 1);
    this.at = writeHex(this.slab, this.at, value);
    return this;
  }

  hashFrom(source: Buffer, from: number): this {
    this.reserve(HASH_BYTES);
    this.at = copyBytes(source, from, HASH_BYTES, this.slab, this.at);
    return this;
  }

  raw(bytes: Buffer): this {
    this.reserve(bytes.length);
    this.slab.set(bytes, this.at);
    this.at += bytes.length;
    return this;
  }

  bytes(bytes: Buffer | null): this {
    return bytes ? this.uint32(bytes.length).raw(bytes) : this.uint32(ABSENT);
  }

  text(value: string): this {
    this.reserve(2 + 3 * value.length);
    const length = this.slab.write(value, this.at + 2);
    this.uint16(length).at += length;
    return this;
  }

  private reserve(bytes: number): void {
    if (this.at + bytes <= this.slab.length) return;
    const used = this.at - this.start;
    const slab = Buffer.allocUnsafeSlow(Math.max(SLAB_BYTES, 2 * used + bytes + 1024));
    this.slab.copy(slab, 0, this.start, this.at);
    this.slab = slab;
    this.start = 0;
    this.at = used;
  }
}

const shared = new FieldWriter();

/** Starts a record. It must be ended before another is begun. */
export function beginFields(): FieldWriter {
  return shared.begin();
}

/** Throws `Malformed` past the end. The bytes that it returns are views of its source. */
export class FieldReader {
  private readonly source: Buffer;
  private at = 0;

  constructor(source: Buffer) {
    this.source = source;
  }

  get isAtEnd(): boolean {
    return this.at === this.source.length;
  }

  byte(): number {
    return this.source[this.skip(1)] as number;
  }

  uint16(): number {
    return this.byte() * 2 ** 8 + this.byte();
  }

  uint32(): number {
    return this.uint16() * 2 ** 16 + this.uint16();
  }

  uint48(): number {
    return this.uint16() * 2 ** 32 + this.uint32();
  }

  hex(): Hex {
    return this.source.toString('hex', this.skip(HASH_BYTES), this.at);
  }

  raw(length: number): Buffer {
    return this.source.subarray(this.skip(length), this.at);
  }

  bytes(): Buffer {
    return this.raw(this.uint32());
  }

  rest(): Buffer {
    return this.raw(this.source.length - this.at);
  }

  bytesOrNull(): Buffer | null {
    const length = this.uint32();
    return length === ABSENT ? null : this.raw(length);
  }

  text(): string {
    return this.source.toString('utf8', this.skip(this.uint16()), this.at);
  }

  /** A count in 4 bytes, and that many items. */
  list<T>(readItem: (reader: this) => T): T[] {
    const items: T[] = [];
    for (let left = this.uint32(); left > 0; left--) items.push(readItem(this));
    return items;
  }

  /** Returns where the skipped bytes start. */
  private skip(length: number): number {
    const start = this.at;
    this.at += length;
    if (this.at > this.source.length) throw new Malformed('a record is cut short');
    return start;
  }
}
