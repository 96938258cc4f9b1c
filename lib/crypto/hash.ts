import { createHash, hash } from 'node:crypto';
import { HASH_BYTES, copyBytes, writeHex, type Hex } from '../base/bytes.ts';

/** What a hash is of. Its first byte says so, so that no hash or signature can stand in for another kind. */
export const Domain = {
  genesis: 1,
  credential: 2,
  handshake: 3,
  address: 4,
  uid: 5,
  request: 6,
  statement: 7,
  branch: 8,
  sheet: 9,
  batch: 10,
  version: 11,
  sessions: 12,
  state: 13,
  slot: 14,
  change: 15,
  blobKey: 16,
  blob: 17,
  checkedSignature: 18,
  outcome: 19,
  page: 20,
  changes: 21,
  row: 22,
  salt: 23,
} as const;

export type Domain = (typeof Domain)[keyof typeof Domain];

/** A string is a `Hex` and stands for its 32 bytes; a number is 6 bytes; a buffer follows its length in 4. */
export type Part = Hex | number | Buffer;

const PREFIX_BYTES = 1 + HASH_BYTES;
const SCRATCH_BYTES = 4096;

export function sha256(bytes: Uint8Array): Hex {
  return hash('sha256', bytes, 'hex');
}

/** SHA-256 of a domain, the ring's id and some parts. */
export class Hasher {
  readonly ring: Hex;
  private readonly scratch = Buffer.alloc(SCRATCH_BYTES);
  /** Views of `scratch` by length: making one costs a third as much as the hash. */
  private readonly views: Buffer[] = [];

  constructor(ring: Hex) {
    this.ring = ring;
    this.scratch.write(ring, 1, 'hex');
  }

  hash(domain: Domain, ...parts: Part[]): Hex {
    const { scratch } = this;
    scratch[0] = domain;
    let at = PREFIX_BYTES;
    for (const part of parts) {
      if (at + HASH_BYTES + (typeof part === 'object' ? part.length : 0) > SCRATCH_BYTES) return this.hashLong(parts);
      at = writeStart(scratch, at, part);
      if (typeof part === 'object') {
        scratch.set(part, at);
        at += part.length;
      }
    }
    return sha256(this.scratchUpTo(at));
  }

  /** Puts `hash(domain, content)` into `target` as bytes, which spares a Merkle tree the way through hex and back. */
  writeHash(target: Buffer, at: number, domain: Domain, content: Buffer): void {
    const { scratch } = this;
    const start = writeStart(scratch, PREFIX_BYTES, content);
    if (start + content.length > SCRATCH_BYTES) return void writeHex(target, at, this.hash(domain, content));
    scratch[0] = domain;
    scratch.set(content, start);
    this.writeDigest(target, at, start + content.length);
  }

  /** Likewise `hash(Domain.branch, left, right)`, of the two hashes that lie in `nodes` from `children` on. */
  writeBranch(nodes: Buffer, at: number, children: number): void {
    this.scratch[0] = Domain.branch;
    this.writeDigest(nodes, at, copyBytes(nodes, children, 2 * HASH_BYTES, this.scratch, PREFIX_BYTES));
  }

  /** A string is the cheapest thing that Node will return. */
  private writeDigest(target: Buffer, at: number, length: number): void {
    const digest = hash('sha256', this.scratchUpTo(length), 'binary');
    for (let from = 0; from < HASH_BYTES; from++) target[at + from] = digest.charCodeAt(from);
  }

  private scratchUpTo(length: number): Buffer {
    return (this.views[length] ??= this.scratch.subarray(0, length));
  }

  private hashLong(parts: Part[]): Hex {
    const stream = createHash('sha256').update(this.scratch.subarray(0, PREFIX_BYTES));
    const start = Buffer.allocUnsafe(HASH_BYTES);
    for (const part of parts) {
      stream.update(start.subarray(0, writeStart(start, 0, part)));
      if (typeof part === 'object') stream.update(part);
    }
    return stream.digest('hex');
  }
}

/** Writes all of a part but a buffer's content, and returns where it ends. */
function writeStart(target: Buffer, at: number, part: Part): number {
  if (typeof part === 'string') return writeHex(target, at, part);
  return typeof part === 'number' ? target.writeUIntBE(part, at, 6) : target.writeUInt32BE(part.length, at);
}
