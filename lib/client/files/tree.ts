/** Builds and walks the tree of blobs over a file's chunks. */
import { EMPTY, short, type Hex } from '../../base/bytes.ts';
import { Malformed } from '../../base/errors.ts';
import type { Ring } from '../api.ts';
import { INDEX_PARTS, decodeIndex, encodeIndex, sizeOf, type Part } from './manifest.ts';

export type BlobSource = Pick<Ring, 'getBlob'>;
export type Blobs = BlobSource & Pick<Ring, 'putBlob'>;

export async function storePart(blobs: Blobs, blob: Buffer, size: number): Promise<Part> {
  return { hash: await blobs.putBlob(blob), size };
}

/** Holds one unfinished index for each level, however long the file is. */
export async function storeTree(
  blobs: Blobs,
  chunks: AsyncIterable<Part> | Iterable<Part>,
): Promise<{ root: Part; depth: number }> {
  const levels: Part[][] = [];
  async function add(depth: number, part: Part): Promise<void> {
    if ((levels[depth] ??= []).push(part) === INDEX_PARTS) await close(depth);
  }
  async function close(depth: number): Promise<void> {
    const parts = levels[depth]?.splice(0) ?? [];
    if (parts.length > 0) await add(depth + 1, await storePart(blobs, encodeIndex(parts), sizeOf(parts)));
  }

  for await (const chunk of chunks) await add(0, chunk);
  if (levels.length === 0) await add(0, await storePart(blobs, EMPTY, 0));
  for (let depth = 0; ; depth++) {
    const [root, second] = levels[depth] ?? [];
    if (root && !second && depth === levels.length - 1) return { root, depth };
    await close(depth);
  }
}

async function fetchPart(blobs: BlobSource, { hash }: Part): Promise<Uint8Array> {
  const blob = await blobs.getBlob(hash);
  if (!blob) throw new Malformed(`it names blob ${short(hash)}, which was never stored`);
  return blob;
}

export async function fetchChunk(blobs: BlobSource, part: Part): Promise<Uint8Array> {
  const chunk = await fetchPart(blobs, part);
  if (chunk.length !== part.size) throw new Malformed('a chunk does not have the size that is stated for it');
  return chunk;
}

/** With `seen`, a blob that occurs again is passed over, with all that is under it. */
export async function* leavesUnder(
  blobs: BlobSource,
  part: Part,
  depth: number,
  seen?: Set<Hex>,
): AsyncGenerator<Part> {
  if (seen?.has(part.hash)) return;
  seen?.add(part.hash);
  if (depth === 0) return yield part;
  for (const inner of decodeIndex(await fetchPart(blobs, part), part.size)) {
    yield* leavesUnder(blobs, inner, depth - 1, seen);
  }
}
