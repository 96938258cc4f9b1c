import { EMPTY } from '../../lib/base/bytes.ts';

/** Bytes that have arrived, in one piece. They are copied, since a tiny chunk may be a view of a large buffer. */
export class Inbox {
  /** What has not been taken yet. */
  bytes: Buffer = EMPTY;
  /** Begins where `bytes` does, and has room after it. */
  private space: Buffer = EMPTY;

  add(chunk: Buffer): void {
    const { length } = this.bytes;
    if (length + chunk.length > this.space.length) {
      this.space = Buffer.allocUnsafe(2 * length + chunk.length);
      this.space.set(this.bytes);
    }
    this.space.set(chunk, length);
    this.bytes =
      length + chunk.length === this.space.length ? this.space : this.space.subarray(0, length + chunk.length);
  }

  /** What it returns is never written over. */
  take(length: number): Buffer {
    const { bytes } = this;
    const isAll = length === bytes.length;
    this.bytes = isAll ? EMPTY : bytes.subarray(length);
    this.space = isAll ? EMPTY : this.space.subarray(length);
    return isAll ? bytes : bytes.subarray(0, length);
  }
}
