/** A file is a tree of blobs: chunks at the leaves, and indexes above them. Its manifest names the root. */
import { asBuffer, type Hex } from '../../base/bytes.ts';
import { Malformed } from '../../base/errors.ts';
import { decode, encode, hex, list, record, uint48, uintUpTo, type Codec } from '../../wire/codec.ts';
import { unpack } from '../../wire/msgpack.ts';

const MANIFEST_VERSION = 1;
export const INDEX_PARTS = 1024;
/** Enough for the largest size that a part can state. */
const DEEPEST_TREE = 4;

/** A blob, and how many of the file's bytes lie in or under it. */
export interface Part {
  hash: Hex;
  size: number;
}

export interface Manifest {
  root: Part;
  /** The levels of indexes. At 0, the root is the only chunk. */
  depth: number;
  /** Of the whole content, as `sha256sum` prints it. */
  sha256: Hex;
  /** The writer's word for when it stored this, in milliseconds since 1970. */
  time: number;
}

const part: Codec<Part> = record<Part>({ hash: hex, size: uint48 });
const index: Codec<Part[]> = list(part, INDEX_PARTS);
const stored = record<{ formatVersion: number } & Manifest>({
  formatVersion: uintUpTo(MANIFEST_VERSION),
  root: part,
  depth: uintUpTo(DEEPEST_TREE),
  sha256: hex,
  time: uint48,
});

export function sizeOf(parts: Part[]): number {
  return parts.reduce((sum, { size }) => sum + size, 0);
}

export function encodeManifest(manifest: Manifest): Buffer {
  return Buffer.from(encode(stored, { formatVersion: MANIFEST_VERSION, ...manifest }));
}

/** Throws `Malformed`. */
export function decodeManifest(value: Uint8Array): Manifest {
  const raw = unpack(asBuffer(value));
  const version: unknown = Array.isArray(raw) ? raw[0] : undefined;
  if (typeof version === 'number' && version > MANIFEST_VERSION) {
    throw new Malformed(
      `it has format version ${version}, and this release reads up to ${MANIFEST_VERSION}; upgrade Ringfort`,
    );
  }
  const { root, depth, sha256, time } = stored.read(raw);
  return { root, depth, sha256, time };
}

export function encodeIndex(parts: Part[]): Buffer {
  return Buffer.from(encode(index, parts));
}

/** Throws `Malformed`. No part is empty, so that the work of reading a tree is bounded by the size that it states. */
export function decodeIndex(blob: Uint8Array, size: number): Part[] {
  const parts = decode(index, asBuffer(blob));
  if (parts.some((each) => each.size === 0) || sizeOf(parts) !== size) {
    throw new Malformed('the sizes in an index do not add up');
  }
  return parts;
}
