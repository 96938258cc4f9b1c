/** A sheet is everything that one party says in one tick, under one signature: that of its Merkle root. */
import { HASH_BYTES, fromHex, type Hex } from '../base/bytes.ts';
import { MAX_REQUEST_BYTES, MAX_SHEET_LEAVES, MAX_SMALL_REQUEST_BYTES } from '../base/limits.ts';
import type { KeyPair } from '../base/ports.ts';
import { bytes, list, record, signature, uintUpTo, type Codec } from '../wire/codec.ts';
import { FieldReader, beginFields, type FieldWriter } from '../wire/fields.ts';
import { Domain } from './hash.ts';
import { MerkleTree } from './merkle.ts';
import type { Notary } from './notary.ts';

const SIGNATURE_BYTES = 64;
const MAX_HEIGHT = Math.log2(MAX_SHEET_LEAVES);
export const MAX_PROOF_BYTES = 2 + HASH_BYTES * MAX_HEIGHT + SIGNATURE_BYTES;

/** Shows anyone that one leaf was signed. */
export interface Proof {
  index: number;
  /** The sibling at each level, from the leaf up. */
  path: Buffer;
  signature: Buffer;
}

export const proof: Codec<Proof> = record<Proof>({
  index: uintUpTo(MAX_SHEET_LEAVES - 1),
  path: bytes(HASH_BYTES * MAX_HEIGHT),
  signature,
});

export function readProof(from: FieldReader): Proof {
  return { index: from.byte(), path: from.raw(HASH_BYTES * from.byte()), signature: from.raw(SIGNATURE_BYTES) };
}

/** A sheet as one receiver gets it. A leaf of 32 bytes is the hash of one that is meant for others. */
export interface SheetCopy {
  signature: Buffer;
  leaves: Buffer[];
}

export const sheetCopy: Codec<SheetCopy> = record<SheetCopy>({
  signature,
  leaves: list(bytes(MAX_REQUEST_BYTES, HASH_BYTES), MAX_SHEET_LEAVES),
});

export class Sheet {
  readonly signer: Hex;
  private readonly notary: Notary;
  private readonly domain: Domain;
  private copy: SheetCopy;
  private hashed: MerkleTree | undefined;
  private genuine: boolean | undefined;

  /** Nothing is hashed or checked until it is needed: a statement that arrives after its quorum never is. */
  constructor(notary: Notary, domain: Domain, signer: Hex, copy: SheetCopy) {
    this.notary = notary;
    this.domain = domain;
    this.signer = signer;
    this.copy = copy;
  }

  static sign(notary: Notary, domain: Domain, keys: KeyPair, leaves: Buffer[]): Sheet {
    const sheet = new Sheet(notary, domain, keys.id, { signature: Buffer.alloc(0), leaves });
    sheet.copy.signature = notary.sign(keys, sheet.digest());
    sheet.genuine = true;
    return sheet;
  }

  isGenuine(): boolean {
    return (this.genuine ??= this.notary.verify(this.signer, this.digest(), this.copy.signature));
  }

  /** Keeps only what proofs need, so that one small request cannot hold a large sheet in memory. */
  dropLeaves(): void {
    this.tree();
    this.copy = { signature: this.copy.signature, leaves: [] };
  }

  hashAt(index: number): Hex {
    return this.tree().leafHash(index);
  }

  proofAt(index: number): Proof {
    return readProof(new FieldReader(this.writeProofAt(beginFields(), index).end()));
  }

  /** What `readProof` reads, without making the proof first. */
  writeProofAt(out: FieldWriter, index: number): FieldWriter {
    const tree = this.tree();
    return tree.writePath(out.byte(index).byte(tree.height), index).raw(this.copy.signature);
  }

  /** Gives each receiver but `except` the leaves whose audience it is in. Those that get them all share one copy. */
  copiesFor(audiences: (readonly { id: Hex }[])[], except?: Hex): { to: Hex[]; copy: SheetCopy }[] {
    const counts = new Map<Hex, number>();
    for (const audience of audiences) for (const { id } of audience) counts.set(id, (counts.get(id) ?? 0) + 1);
    const whole = { to: [] as Hex[], copy: this.copy };
    const copies = [whole];
    for (const [id, count] of counts) {
      if (id === except) continue;
      if (count === audiences.length) whole.to.push(id);
      else {
        const leaves = this.copy.leaves.map((leaf, index) =>
          audiences[index]?.some((member) => member.id === id) ? leaf : fromHex(this.hashAt(index)),
        );
        copies.push({ to: [id], copy: { signature: this.copy.signature, leaves } });
      }
    }
    return copies.filter(({ to }) => to.length > 0);
  }

  private digest(): Hex {
    return this.notary.hash(Domain.sheet, this.tree().root());
  }

  private tree(): MerkleTree {
    return (this.hashed ??= new MerkleTree(this.notary, this.domain, this.copy.leaves));
  }
}

export function checkProof(notary: Notary, signer: Hex, leafHash: Hex, { index, path, signature }: Proof): boolean {
  const height = path.length / HASH_BYTES;
  if (!Number.isInteger(height) || height > MAX_HEIGHT || index >> height !== 0) return false;
  let node = leafHash;
  for (let level = 0; level < height; level++) {
    const sibling = path.toString('hex', level * HASH_BYTES, (level + 1) * HASH_BYTES);
    node = (index >> level) & 1 ? notary.hash(Domain.branch, sibling, node) : notary.hash(Domain.branch, node, sibling);
  }
  return notary.verify(signer, notary.hash(Domain.sheet, node), signature);
}

/** Splits what one tick has to say into as few sheets as hold it. */
export function intoSheets<T>(items: T[], bytesOf: (item: T) => number): T[][] {
  const sheets: T[][] = [];
  let sheet: T[] = [];
  let size = 0;
  for (const item of items) {
    if (sheets.length === 0 || sheet.length === MAX_SHEET_LEAVES || size + bytesOf(item) > MAX_SMALL_REQUEST_BYTES) {
      sheets.push((sheet = []));
      size = 0;
    }
    sheet.push(item);
    size += bytesOf(item);
  }
  return sheets;
}
