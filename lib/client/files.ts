/** Versioned files of any size. The content is in blobs, and each version of a name is a manifest. */
import { createHash } from 'node:crypto';
import { EMPTY, short } from '../bytes.ts';
import { Malformed, RingfortError, messageOf } from '../errors.ts';
import type { Client } from './api.ts';
import { chunksOf, type Content } from './files-chunks.ts';
import {
  INDEX_PARTS,
  decodeIndex,
  decodeManifest,
  encodeIndex,
  encodeManifest,
  sizeOf,
  type Manifest,
  type Part,
} from './files-manifest.ts';
import { mapAhead } from './map-ahead.ts';

const CHUNKS_IN_FLIGHT = 6;

export type FileStore = Pick<Client, 'files' | 'putBlob' | 'getBlob'>;

export interface FileVersion extends Manifest {
  name: string;
  version: number;
}

async function storePart(store: FileStore, blob: Buffer, size: number): Promise<Part> {
  return { hash: await store.putBlob(blob), size };
}

/** Holds one unfinished index for each level, however long the file is. */
async function storeTree(store: FileStore, chunks: AsyncIterable<Part>): Promise<{ root: Part; depth: number }> {
  const levels: Part[][] = [];
  async function add(depth: number, part: Part): Promise<void> {
    if ((levels[depth] ??= []).push(part) === INDEX_PARTS) await close(depth);
  }
  async function close(depth: number): Promise<void> {
    const parts = levels[depth]?.splice(0) ?? [];
    if (parts.length > 0) await add(depth + 1, await storePart(store, encodeIndex(parts), sizeOf(parts)));
  }

  for await (const chunk of chunks) await add(0, chunk);
  if (levels.length === 0) await add(0, await storePart(store, EMPTY, 0));
  for (let depth = 0; ; depth++) {
    const [root, second] = levels[depth] ?? [];
    if (root && !second && depth === levels.length - 1) return { root, depth };
    await close(depth);
  }
}

/** The name is written last, so that a put that is interrupted leaves the previous version whole. */
export async function putFile(store: FileStore, name: string, content: Content, time: number): Promise<FileVersion> {
  // A name that is not allowed should fail before the content travels.
  await store.files.get(name);
  const whole = createHash('sha256');
  const chunks = mapAhead(chunksOf(content), CHUNKS_IN_FLIGHT, (chunk) => {
    whole.update(chunk);
    return storePart(store, chunk, chunk.length);
  });
  const tree = await storeTree(store, chunks).catch((error: unknown) => {
    // Whether one blob arrived is of no interest: the file is certainly as it was.
    if (!(error instanceof RingfortError) || error.code !== 'OUTCOME_UNKNOWN') throw error;
    const cause = `file ${JSON.stringify(name)} is unchanged: too few nodes took its content in time`;
    throw new RingfortError('UNAVAILABLE', cause, { cause: error });
  });
  const manifest = { ...tree, sha256: whole.digest('hex'), time };
  const { version } = await store.files.put(name, encodeManifest(manifest));
  return { name, version, ...manifest };
}

function unreadable({ name, version }: { name: string; version: number }, error: unknown): Malformed {
  return new Malformed(`cannot read version ${version} of file ${JSON.stringify(name)}: ${messageOf(error)}`);
}

function fileVersion(name: string, version: number, value: Uint8Array): FileVersion {
  try {
    return { name, version, ...decodeManifest(value) };
  } catch (error) {
    throw unreadable({ name, version }, error);
  }
}

/** The versions that are kept, newest first. */
export async function* fileLog(store: FileStore, name: string): AsyncGenerator<FileVersion> {
  for await (const { version, value } of store.files.history(name)) if (value) yield fileVersion(name, version, value);
}

/** The latest version, unless another is `wanted`. Throws `COMPACTED` for one that is no longer kept. */
export async function findFile(store: FileStore, name: string, wanted?: number): Promise<FileVersion | undefined> {
  const latest = await store.files.get(name);
  if (!latest || (wanted ?? 0) > latest.version) return undefined;
  if (wanted === undefined || wanted === latest.version) return fileVersion(name, latest.version, latest.value);
  let oldest = latest.version;
  for await (const { version, value } of store.files.history(name)) {
    if (version === wanted) return value && fileVersion(name, version, value);
    oldest = version;
  }
  const fault = `version ${wanted} of file ${JSON.stringify(name)} is no longer kept; the oldest is ${oldest}`;
  throw new RingfortError('COMPACTED', fault);
}

async function fetchPart(store: FileStore, { hash }: Part): Promise<Uint8Array> {
  const blob = await store.getBlob(hash);
  if (!blob) throw new Malformed(`it names blob ${short(hash)}, which was never stored`);
  return blob;
}

async function* leavesUnder(store: FileStore, part: Part, depth: number): AsyncGenerator<Part> {
  if (depth === 0) return yield part;
  for (const inner of decodeIndex(await fetchPart(store, part), part.size)) yield* leavesUnder(store, inner, depth - 1);
}

/** The content, chunk by chunk. It is whole and right only if the iteration ends without throwing. */
export async function* readFile(store: FileStore, file: FileVersion): AsyncGenerator<Uint8Array> {
  const whole = createHash('sha256');
  const chunks = mapAhead(leavesUnder(store, file.root, file.depth), CHUNKS_IN_FLIGHT, async (part) => {
    const chunk = await fetchPart(store, part);
    if (chunk.length !== part.size) throw new Malformed('a chunk does not have the size that is stated for it');
    return chunk;
  });
  try {
    for await (const chunk of chunks) {
      whole.update(chunk);
      yield chunk;
    }
    if (whole.digest('hex') !== file.sha256) throw new Malformed('the content does not have the stated SHA-256');
  } catch (error) {
    throw error instanceof Malformed ? unreadable(file, error) : error;
  }
}
