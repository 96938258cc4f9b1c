/**
 * Content-defined chunking with a gear hash, as in FastCDC. A cut depends only on the 32 bytes before it, so after an
 * insertion the later cuts fall where they did, and those chunks are the blobs that are already stored.
 */
import { MAX_VALUE_BYTES } from '../../base/limits.ts';
import { sha256 } from '../../crypto/hash.ts';

const SHORTEST_CHUNK_BYTES = 64 * 1024;
/** One position in 2^17 is a cut, so a chunk has about 192 KiB. */
const CUT_BITS = 17;
const WINDOW_BYTES = 32;
const GEAR = Int32Array.from({ length: 256 }, (_, byte) =>
  Number.parseInt(sha256(Uint8Array.of(byte)).slice(0, 8), 16),
);

export type Content = AsyncIterable<Uint8Array> | Iterable<Uint8Array>;

/** The length of the first chunk of `bytes`. */
function firstCut(bytes: Buffer): number {
  let hash = 0;
  for (let at = SHORTEST_CHUNK_BYTES - WINDOW_BYTES; at < bytes.length; at++) {
    hash = ((hash << 1) + (GEAR[bytes[at] as number] as number)) | 0;
    if (hash >>> (32 - CUT_BITS) === 0 && at >= SHORTEST_CHUNK_BYTES) return at + 1;
  }
  return bytes.length;
}

/** The same chunks however `content` is split. None is empty, and each is a copy that fits in a blob. */
export async function* chunksOf(content: Content): AsyncGenerator<Buffer> {
  const held = Buffer.allocUnsafe(2 * MAX_VALUE_BYTES);
  let length = 0;
  function* cutWhileHolding(least: number): Generator<Buffer> {
    let start = 0;
    while (length - start >= least) {
      const end = start + firstCut(held.subarray(start, Math.min(length, start + MAX_VALUE_BYTES)));
      yield Buffer.from(held.subarray(start, end));
      start = end;
    }
    held.copyWithin(0, start, length);
    length -= start;
  }
  for await (const piece of content) {
    for (let at = 0; at < piece.length;) {
      const part = piece.subarray(at, at + held.length - length);
      held.set(part, length);
      length += part.length;
      at += part.length;
      if (length === held.length) yield* cutWhileHolding(MAX_VALUE_BYTES);
    }
  }
  yield* cutWhileHolding(1);
}
