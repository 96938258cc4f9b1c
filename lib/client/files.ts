/** Versioned files of any size. The content is in blobs, and each version of a name is a manifest. */
import { createHash } from 'node:crypto';
import { Malformed, RingfortError, messageOf } from '../errors.ts';
import type { Client } from './api.ts';
import { chunksOf, type Content } from './files-chunks.ts';
import { decodeManifest, encodeManifest, type Manifest } from './files-manifest.ts';
import { fetchPart, leavesUnder, storePart, storeTree, type Blobs } from './files-tree.ts';
import { mapAhead } from './map-ahead.ts';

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
