/**
 * The latest records, in one buffer outside the heap, so that the garbage collector has nothing to copy or to leave
 * lying. A read from LevelDB costs far more than its own time: every hundred or so set off a compaction.
 */

const SEGMENTS = 16;
/** Each place starts with its size and its record's length. */
const HEADER_BYTES = 4;
/** A head's size varies from slot to slot. With some slack it usually keeps its place. */
const SLACK_BYTES = 128;
const MAX_RECORD_BYTES = 16 * 1024;
/** The heap that a key takes is charged to the buffer, by leaving that much of the capacity unallocated. */
const BUFFER_SHARE = 7 / 8;

export class RecordCache {
  private readonly bytes: Buffer;
  private readonly segmentBytes: number;
  private readonly places = new Map<string, number>();
  private readonly keysBySegment: string[][] = Array.from({ length: SEGMENTS }, () => []);
  private segment = 0;
  private end = 0;

  constructor(capacityBytes: number) {
    this.segmentBytes = Math.floor((capacityBytes * BUFFER_SHARE) / SEGMENTS);
    this.bytes = Buffer.allocUnsafeSlow(SEGMENTS * this.segmentBytes);
  }

  /** A copy. */
  get(key: string): Buffer | undefined {
    const place = this.places.get(key);
    if (place === undefined) return undefined;
    const value = Buffer.allocUnsafe(this.bytes.readUInt16BE(place + 2));
    this.bytes.copy(value, 0, place + HEADER_BYTES, place + HEADER_BYTES + value.length);
    return value;
  }

  /** Null forgets the key. */
  set(key: string, value: Buffer | null): void {
    if (!value || value.length > MAX_RECORD_BYTES) {
      this.places.delete(key);
      return;
    }
    let place = this.places.get(key);
    if (place === undefined || this.bytes.readUInt16BE(place) < value.length) {
      place = this.claim(key, value.length + SLACK_BYTES);
    }
    this.bytes.writeUInt16BE(value.length, place + 2);
    this.bytes.set(value, place + HEADER_BYTES);
  }

  private claim(key: string, size: number): number {
    if (this.end + HEADER_BYTES + size > (this.segment + 1) * this.segmentBytes) this.reuseOldestSegment();
    const place = this.end;
    this.end += HEADER_BYTES + size;
    this.bytes.writeUInt16BE(size, place);
    this.places.set(key, place);
    this.keysBySegment[this.segment]?.push(key);
    return place;
  }

  private reuseOldestSegment(): void {
    this.segment = (this.segment + 1) % SEGMENTS;
    this.end = this.segment * this.segmentBytes;
    for (const key of this.keysBySegment[this.segment]?.splice(0) ?? []) {
      const place = this.places.get(key) ?? -1;
      if (Math.floor(place / this.segmentBytes) === this.segment) this.places.delete(key);
    }
  }
}
