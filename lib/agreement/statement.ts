/** What a seat signs. */
import { ZERO, type Hex } from '../bytes.ts';
import { Malformed } from '../errors.ts';

const KINDS = ['vote', 'commit', 'roundChange'] as const;

/** One attempt at a slot. Ranks are ordered by epoch, then by round. */
export interface Rank {
  readonly epoch: number;
  readonly round: number;
}

/** Says that a digest was locked at a rank. It counts only with its proof. */
export interface Claim extends Rank {
  readonly digest: Hex;
}

export interface Statement extends Rank {
  readonly kind: (typeof KINDS)[number];
  readonly key: Hex;
  readonly slot: number;
  /** What is voted for or committed. In a round change, the digest of the seat's lock, or zero. */
  readonly digest: Hex;
  /** In a round change, the rank of the seat's lock. */
  readonly lockedAt: Rank | null;
}

const PLAIN_BYTES = 79;
const WITH_LOCK_BYTES = PLAIN_BYTES + 8;
export const MAX_STATEMENT_BYTES = WITH_LOCK_BYTES;

/** Negative if `a` is lower. Having no lock ranks below every lock. */
export function compareRanks(a: Rank | null, b: Rank | null): number {
  if (!a || !b) return Number(a !== null) - Number(b !== null);
  return a.epoch - b.epoch || a.round - b.round;
}

export function claimOf({ lockedAt, digest }: Statement): Claim | null {
  return lockedAt && { epoch: lockedAt.epoch, round: lockedAt.round, digest };
}

/** A fixed layout, since whoever checks a proof has to arrive at the very bytes that were signed. */
export function encodeStatement({ kind, key, slot, epoch, round, digest, lockedAt }: Statement): Buffer {
  const leaf = Buffer.allocUnsafe(lockedAt ? WITH_LOCK_BYTES : PLAIN_BYTES);
  leaf[0] = KINDS.indexOf(kind);
  leaf.write(key, 1, 'hex');
  leaf.writeUIntBE(slot, 33, 6);
  leaf.writeUInt32BE(epoch, 39);
  leaf.writeUInt32BE(round, 43);
  leaf.write(digest, 47, 'hex');
  if (lockedAt) {
    leaf.writeUInt32BE(lockedAt.epoch, PLAIN_BYTES);
    leaf.writeUInt32BE(lockedAt.round, PLAIN_BYTES + 4);
  }
  return leaf;
}

export function decodeStatement(leaf: Buffer): Statement {
  const kind = KINDS[leaf[0] ?? -1];
  const locked = kind === 'roundChange' && leaf.length === WITH_LOCK_BYTES;
  if (!kind || (!locked && leaf.length !== PLAIN_BYTES)) throw new Malformed('expected a statement');
  const digest = leaf.toString('hex', 47, PLAIN_BYTES);
  if (kind === 'roundChange' && !locked && digest !== ZERO) throw new Malformed('a lock is named without its rank');
  return {
    kind,
    key: leaf.toString('hex', 1, 33),
    slot: leaf.readUIntBE(33, 6),
    epoch: leaf.readUInt32BE(39),
    round: leaf.readUInt32BE(43),
    digest,
    lockedAt: locked ? { epoch: leaf.readUInt32BE(PLAIN_BYTES), round: leaf.readUInt32BE(PLAIN_BYTES + 4) } : null,
  };
}
