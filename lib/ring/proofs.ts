/** Locks and certificates: statements of enough seats, in a form that anyone can check. */
import type { Hex } from '../base/bytes.ts';
import { Malformed } from '../base/errors.ts';
import { MAX_BATCH_REQUESTS, MAX_REQUEST_BYTES, MAX_SEATS } from '../base/limits.ts';
import { Domain, type Hasher } from '../crypto/hash.ts';
import type { Notary } from '../crypto/notary.ts';
import { MAX_PROOF_BYTES, checkProof, readProof, type Proof } from '../crypto/sheet.ts';
import { bytes, hex, list, oneOf, record, uint32, uintUpTo, type Codec } from '../wire/codec.ts';
import { FieldReader } from '../wire/fields.ts';
import type { Roster } from './roster.ts';
import { encodeStatement, type Claim, type Rank } from './statement.ts';

export interface Signer {
  seat: number;
  proof: Proof;
}

/** The seats that made one and the same statement in one round. */
export interface Quorum extends Rank {
  /** Each one's seat and proof, packed: nearly every quorum is only ever stored, and never looked into. */
  signers: Buffer;
}

/** The requests of one slot in the order of their execution, the digest they follow, and the state they lead to. */
export interface Batch {
  requests: Buffer[];
  previous: Hex;
  stateHash: Hex;
}

/** Shows that a batch won a round's vote. */
export interface Lock {
  batch: Batch;
  provenBy: 'vote' | 'commit';
  quorum: Quorum;
}

export const seatNumber: Codec<number> = uintUpTo(MAX_SEATS - 1);

/** None, unless the bytes are whole signers. */
export function unpackSigners(packed: Buffer): Signer[] {
  const signers: Signer[] = [];
  try {
    for (const from = new FieldReader(packed); !from.isAtEnd;)
      signers.push({ seat: from.byte(), proof: readProof(from) });
  } catch (error) {
    if (error instanceof Malformed) return [];
    throw error;
  }
  return signers;
}

export const quorum: Codec<Quorum> = record<Quorum>({
  epoch: uint32,
  round: uint32,
  signers: bytes(MAX_SEATS * (1 + MAX_PROOF_BYTES)),
});

export const batch: Codec<Batch> = record<Batch>({
  requests: list(bytes(MAX_REQUEST_BYTES), MAX_BATCH_REQUESTS),
  previous: hex,
  stateHash: hex,
});

export const lock: Codec<Lock> = record<Lock>({ batch, provenBy: oneOf(['vote', 'commit']), quorum });

/** Which decision a statement or a proof is about. */
export interface Subject {
  key: Hex;
  slot: number;
}

/** The rosters that a proof can be checked against. */
export interface Epochs {
  readonly notary: Notary;
  at(epoch: number): Roster | undefined;
}

export function batchHashOf(hasher: Hasher, requestHashes: Hex[]): Hex {
  return hasher.hash(Domain.batch, ...requestHashes);
}

/** What seats sign. It names the state and all that led to it, so one certificate proves both. */
export function slotDigest(hasher: Hasher, { key, slot }: Subject, previous: Hex, batchHash: Hex, stateHash: Hex): Hex {
  return hasher.hash(Domain.slot, key, slot, previous, batchHash, stateHash);
}

export function digestOfBatch(hasher: Hasher, subject: Subject, { requests, previous, stateHash }: Batch): Hex {
  const hashes = requests.map((body) => hasher.hash(Domain.request, body));
  return slotDigest(hasher, subject, previous, batchHashOf(hasher, hashes), stateHash);
}

function isSignedBy(
  epochs: Epochs,
  kind: 'vote' | 'commit',
  { key, slot }: Subject,
  digest: Hex,
  { epoch, round, signers: packed }: Quorum,
  enough: (roster: Roster) => number,
): boolean {
  const roster = epochs.at(epoch);
  const signers = unpackSigners(packed);
  if (!roster || new Set(signers.map(({ seat }) => seat)).size !== signers.length) return false;
  if (signers.length < enough(roster)) return false;
  const seats = roster.seatsOf(key);
  const leaf = encodeStatement({ kind, key, slot, epoch, round, digest, lockedAt: null });
  const leafHash = epochs.notary.hash(Domain.statement, leaf);
  return signers.every((signer) => {
    const member = seats[signer.seat];
    return member !== undefined && checkProof(epochs.notary, member.id, leafHash, signer.proof);
  });
}

/** Whether 2f+1 seats committed `digest` in one round. */
export function isCertified(epochs: Epochs, subject: Subject, digest: Hex, certificate: Quorum): boolean {
  return isSignedBy(epochs, 'commit', subject, digest, certificate, (roster) => roster.quorum);
}

export function claimOfLock(hasher: Hasher, subject: Subject, held: Lock): Claim {
  return { epoch: held.quorum.epoch, round: held.quorum.round, digest: digestOfBatch(hasher, subject, held.batch) };
}

/** What a lock proves, if it does: by 2f+1 votes, or by f+1 commits, one of which rests on such votes. */
export function checkLock(epochs: Epochs, subject: Subject, held: Lock): Claim | undefined {
  const claim = claimOfLock(epochs.notary, subject, held);
  const enough = (roster: Roster): number => (held.provenBy === 'vote' ? roster.quorum : roster.faults + 1);
  return isSignedBy(epochs, held.provenBy, subject, claim.digest, held.quorum, enough) ? claim : undefined;
}
