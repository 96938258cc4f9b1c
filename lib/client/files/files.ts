/** Versioned files of any size. The content is in blobs, and each version of a name is a manifest. */
import { createHash } from 'node:crypto';
import { Malformed, RingfortError, messageOf } from '../../base/errors.ts';
import { mapAhead } from '../../base/map-ahead.ts';
import type { Client } from '../api.ts';
import { chunksOf, type Content } from './chunks.ts';
import { decodeManifest, encodeManifest, type Manifest } from './manifest.ts';
import { fetchChunk, leavesUnder, storePart, storeTree, type BlobSource, type Blobs } from './tree.ts';

const CHUNKS_IN_FLIGHT = 6;

export type FileStore = Blobs & Pick<Client, 'files'>;

export interface FileVersion extends Manifest {
  name: string;
  version: number;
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

/** The versions that are kept, newest first, with an error in place of each that is no manifest. */
export async function* fileLog(store: FileStore, name: string): AsyncGenerator<FileVersion | Malformed> {
  for await (const { version, value } of store.files.history(name)) {
    let file: FileVersion | Malformed | null = null;
    try {
      if (value) file = fileVersion(name, version, value);
    } catch (error) {
      file = error as Malformed;
    }
    if (file) yield file;
  }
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

/** The content, chunk by chunk. It is whole and right only if the iteration ends without throwing. */
export async function* contentOf(blobs: BlobSource, { root, depth, sha256 }: Manifest): AsyncGenerator<Uint8Array> {
  const whole = createHash('sha256');
  const chunks = mapAhead(leavesUnder(blobs, root, depth), CHUNKS_IN_FLIGHT, (part) => fetchChunk(blobs, part));
  for await (const chunk of chunks) {
    whole.update(chunk);
    yield chunk;
  }
  if (whole.digest('hex') !== sha256) throw new Malformed('the content does not have the stated SHA-256');
}

/** `contentOf`, with the file's name in a fault. */
export async function* readFile(blobs: BlobSource, file: FileVersion): AsyncGenerator<Uint8Array> {
  try {
    yield* contentOf(blobs, file);
  } catch (error) {
    throw error instanceof Malformed ? unreadable(file, error) : error;
  }
}
