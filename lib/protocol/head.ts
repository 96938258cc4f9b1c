/** The state of one uid, and how it is proven. */
import { ZERO, type Hex } from '../base/bytes.ts';
import { MAX_KEY_BYTES, MAX_SERVICE_NAME_BYTES, MAX_SESSION_TABLE_BYTES, MAX_VALUE_BYTES } from '../base/limits.ts';
import { Domain, type Hasher } from '../crypto/hash.ts';
import { naturalKey, type Uid } from '../ring/keys.ts';
import { isCertified, quorum, slotDigest, type Epochs, type Quorum } from '../ring/proofs.ts';
import { bytes, hex, nullable, record, text, uint48, type Codec } from '../wire/codec.ts';

/** One version of a uid. Each names the hash of the one before, so the newest proves them all. */
export interface Version {
  version: number;
  /** The hash of the version before. */
  parent: Hex;
  /** Null after a delete, and in version 0. */
  value: Buffer | null;
}

interface Decided extends Uid, Version {
  slot: number;
  /** The digest of the slot before. */
  previous: Hex;
  batchHash: Hex;
  certificate: Quorum;
}

/** A uid after its latest decided slot, as seats keep it. */
export interface Head extends Decided {
  /** The encoded session table. */
  sessions: Buffer;
}

/** A head as clients get it: other clients' results are left out. */
export interface PublicHead extends Decided {
  sessionsHash: Hex;
}

export const NEVER_WRITTEN: Version = { version: 0, parent: ZERO, value: null };

export const uidFields = { service: text(MAX_SERVICE_NAME_BYTES), name: text(MAX_KEY_BYTES) };
const versionFields = { version: uint48, parent: hex, value: nullable(bytes(MAX_VALUE_BYTES)) };
const decidedFields = {
  ...uidFields,
  ...versionFields,
  slot: uint48,
  previous: hex,
  batchHash: hex,
  certificate: quorum,
};

export const version: Codec<Version> = record<Version>(versionFields);
export const head: Codec<Head> = record<Head>({ ...decidedFields, sessions: bytes(MAX_SESSION_TABLE_BYTES) });
export const publicHead: Codec<PublicHead> = record<PublicHead>({ ...decidedFields, sessionsHash: hex });

export function hashOfVersion(hasher: Hasher, { version, parent, value }: Version): Hex {
  return value ? hasher.hash(Domain.version, version, parent, value) : hasher.hash(Domain.version, version, parent);
}

export function hashOfSessions(hasher: Hasher, sessions: Buffer): Hex {
  return hasher.hash(Domain.sessions, sessions);
}

export function stateHashOf(hasher: Hasher, versionHash: Hex, sessionsHash: Hex): Hex {
  return hasher.hash(Domain.state, versionHash, sessionsHash);
}

export function toPublic(hasher: Hasher, { sessions, ...decided }: Head): PublicHead {
  return { ...decided, sessionsHash: hashOfSessions(hasher, sessions) };
}

export function digestOfHead(
  hasher: Hasher,
  key: Hex,
  held: Head | PublicHead,
  versionHash = hashOfVersion(hasher, held),
): Hex {
  const sessionsHash = 'sessions' in held ? hashOfSessions(hasher, held.sessions) : held.sessionsHash;
  const stateHash = stateHashOf(hasher, versionHash, sessionsHash);
  return slotDigest(hasher, { key, slot: held.slot }, held.previous, held.batchHash, stateHash);
}

/** Whether this was the state of `key` at some time. Fails for a certificate of an epoch that we have not adopted. */
export function isProven(epochs: Epochs, key: Hex, held: Head | PublicHead): boolean {
  if (naturalKey(epochs.notary, held) !== key) return false;
  return isCertified(epochs, { key, slot: held.slot }, digestOfHead(epochs.notary, key, held), held.certificate);
}

/** The oldest version that seats keep while `latest` is the newest. */
export function oldestKept(latest: number, history: number): number {
  return Math.max(1, latest - history + 1);
}

/** What a version takes on the wire besides its value, at most. */
const VERSION_BYTES = 64;

export function sizeOfVersion({ value }: Version): number {
  return VERSION_BYTES + (value?.length ?? 0);
}
