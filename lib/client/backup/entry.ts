/** From a uid's value to its entry in a backup. The value is whatever some writer chose. */
import { Malformed } from '../../base/errors.ts';
import { MAX_VALUE_BYTES } from '../../base/limits.ts';
import type { Uid } from '../../ring/keys.ts';
import { FILES, KEYS } from '../../services/table.ts';
import { contentOf } from '../files/files.ts';
import { INDEX_PARTS, decodeManifest, type Manifest } from '../files/manifest.ts';
import { fetchChunk, leavesUnder, type BlobSource } from '../files/tree.ts';
import type { Entry, Gap } from './lines.ts';

/** A sixteenth of the shortest that `file put` cuts. */
const LEAST_MEAN_CHUNK_BYTES = 4096;

/** One item cannot be had, though others can. */
export class Unreadable extends Error {}

/** Throws `error` unless it is about one item. */
export function gapFor(what: string, error: unknown): Gap {
  if (error instanceof Unreadable || error instanceof Malformed) return { kind: 'gap', what, why: error.message };
  throw error;
}

/** Counts chunks, and throws if they are so small that fetching them would take out of all proportion. */
function chunkMeter(): (chunk: Uint8Array) => void {
  let credit = INDEX_PARTS * LEAST_MEAN_CHUNK_BYTES;
  return ({ length }) => {
    credit += length - LEAST_MEAN_CHUNK_BYTES;
    if (credit < 0) throw new Unreadable('it is made of thousands of tiny chunks; store it again with "file put"');
  };
}

/** A few blobs that name each other again and again can stand for more bytes than any disk holds. */
async function checkExpansion(blobs: BlobSource, { root, depth }: Manifest, expansion: number): Promise<void> {
  let lacking = root.size / expansion;
  if (root.size <= MAX_VALUE_BYTES) return;
  const count = chunkMeter();
  for await (const part of leavesUnder(blobs, root, depth, new Set())) {
    count(await fetchChunk(blobs, part));
    if ((lacking -= part.size) <= 0) return;
  }
  const fault = `it claims ${root.size} bytes, over ${expansion} times what is stored for it`;
  throw new Unreadable(`${fault}; if it is a sparse file, raise --max-expansion`);
}

/** Throws `Malformed`. A file's content is fetched each time that it is read, and may throw that or `Unreadable`. */
export function entryOf({ service, name }: Uid, value: Buffer, blobs: BlobSource, expansion: number): Entry {
  if (service === KEYS) return { kind: 'key', name, value };
  if (service !== FILES) return { kind: 'entity', name, service, state: value };
  const manifest = decodeManifest(value);
  async function* read(): AsyncGenerator<Uint8Array> {
    await checkExpansion(blobs, manifest, expansion);
    const count = chunkMeter();
    for await (const chunk of contentOf(blobs, manifest)) {
      count(chunk);
      yield chunk;
    }
  }
  const { root, sha256, time } = manifest;
  return { kind: 'file', name, size: root.size, sha256, time, content: { [Symbol.asyncIterator]: read } };
}
