/** What a seat signs. */
import { ZERO, type Hex } from '../base/bytes.ts';
import { Malformed } from '../base/errors.ts';
import { FieldReader, beginFields } from '../wire/fields.ts';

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
export const MAX_STATEMENT_BYTES = PLAIN_BYTES + 8;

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
  const out = beginFields().byte(KINDS.indexOf(kind)).hex(key).uint48(slot).uint32(epoch).uint32(round).hex(digest);
  return (lockedAt ? out.uint32(lockedAt.epoch).uint32(lockedAt.round) : out).end();
}

export function decodeStatement(leaf: Buffer): Statement {
  const from = new FieldReader(leaf);
  const kind = KINDS[from.byte()];
  const locked = kind === 'roundChange' && leaf.length === MAX_STATEMENT_BYTES;
  if (!kind || (!locked && leaf.length !== PLAIN_BYTES)) throw new Malformed('expected a statement');
  const statement = {
    kind,
    key: from.hex(),
    slot: from.uint48(),
    epoch: from.uint32(),
    round: from.uint32(),
    digest: from.hex(),
    lockedAt: locked ? { epoch: from.uint32(), round: from.uint32() } : null,
  };
  if (kind === 'roundChange' && !locked && statement.digest !== ZERO) {
    throw new Malformed('a lock is named without its rank');
  }
  return statement;
}
