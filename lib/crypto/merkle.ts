import { HASH_BYTES, type Hex } from '../base/bytes.ts';
import type { FieldWriter } from '../wire/fields.ts';
import type { Domain, Hasher } from './hash.ts';

/** A leaf of 32 bytes is the hash of one that is meant for others. */
export function isWithheld(leaf: Buffer): boolean {
  return leaf.length === HASH_BYTES;
}

/**
 * All the hashes lie in one buffer, as in a binary heap: the root is node 1, and node n has the children 2n and 2n + 1.
 * A node with no leaf under it is zero.
 */
export class MerkleTree {
  readonly height: number;
  private readonly nodes: Buffer;

  constructor(hasher: Hasher, domain: Domain, leaves: Buffer[]) {
    this.height = leaves.length > 1 ? 32 - Math.clz32(leaves.length - 1) : 0;
    let first = 1 << this.height;
    const nodes = (this.nodes = Buffer.allocUnsafe(placeOf(2 * first)).fill(0));
    let at = placeOf(first);
    for (const leaf of leaves) {
      if (isWithheld(leaf)) nodes.set(leaf, at);
      else hasher.writeHash(nodes, at, domain, leaf);
      at += HASH_BYTES;
    }
    for (let last = first + leaves.length - 1; first > 1;) {
      first >>= 1;
      last >>= 1;
      for (let node = first; node <= last; node++) hasher.writeBranch(nodes, placeOf(node), placeOf(2 * node));
    }
  }

  root(): Hex {
    return this.hashOf(1);
  }

  leafHash(index: number): Hex {
    return this.hashOf((1 << this.height) + index);
  }

  /** The sibling at each level, from the leaf up. */
  writePath(out: FieldWriter, index: number): FieldWriter {
    for (let node = (1 << this.height) + index; node > 1; node >>= 1) out.hashFrom(this.nodes, placeOf(node ^ 1));
    return out;
  }

  private hashOf(node: number): Hex {
    return this.nodes.toString('hex', placeOf(node), placeOf(node + 1));
  }
}

function placeOf(node: number): number {
  return (node - 1) * HASH_BYTES;
}
