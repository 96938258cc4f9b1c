/** What a database keeps in its trees, and in its head. */
import type { Hex } from '../base/bytes.ts';
import { Domain, type Hasher } from '../crypto/hash.ts';
import { DEFAULT_SETTINGS, type LeaseId, type Pair, type Settings } from '../protocol/database.ts';
import { positionOf, revisionAt, type Position } from '../protocol/events.ts';
import { FIRST_OWN_TREE, TIMERS, type Crown } from '../protocol/large.ts';
import { FieldReader, beginFields, type FieldWriter } from '../wire/fields.ts';

/** Each key that exists, with its newest change. It holds no value, so its pages may be shown to anyone. */
export const INDEX = FIRST_OWN_TREE;
/** Every change by position, with its value and a link to the key's change before it. */
export const LOG = FIRST_OWN_TREE + 1;
/** Each key whose newest change is a delete that is not compacted yet. */
export const GRAVES = FIRST_OWN_TREE + 2;
/** A lease's id and a key, for each that it holds; and the id alone, with the bytes of those keys. */
export const ATTACHED = FIRST_OWN_TREE + 3;

/** A restore builds each of these in the tree that many further on. */
export const RESTORED = [TIMERS, INDEX, LOG, GRAVES, ATTACHED];
export const STAGING = 5;
/** The log's links again for each large value that is not swept, so that the way into the past does not read it. */
export const LINKS = ATTACHED + STAGING + 1;
export const LINKED_VALUE_BYTES = 4096;

export const NOWHERE: Position = positionOf(0, 0);
export const SALT_BYTES = 8;
/** What a change costs against the quota, besides its key and its value. */
const OVERHEAD_BYTES = 128;

export const costOf = (key: Buffer, valueBytes: number): number => OVERHEAD_BYTES + key.length + valueBytes;

/** Leads to a key's newest change. */
export interface Link {
  at: Position;
  /** An earlier change, at most `STRIDE` back, which keeps the way into a busy key's past short. */
  far: Position;
  /** How many changes came before it, modulo `STRIDE`. */
  depth: number;
}

const STRIDE = 128;

export function linkAfter(before: Link | undefined, at: Position): Link {
  if (!before) return { at, far: NOWHERE, depth: 0 };
  return { at, far: before.depth === 0 ? before.at : before.far, depth: (before.depth + 1) % STRIDE };
}

/** A key at one of its changes, less its value. */
export interface Stamped {
  at: Position;
  createRevision: number;
  /** 0 for a delete. */
  version: number;
  lease: LeaseId;
}

export interface Indexed extends Link, Stamped {
  valueBytes: number;
}

export interface Logged extends Stamped {
  previous: Position;
  far: Position;
  salt: Buffer;
  key: Buffer;
  value: Buffer;
}

const shortHex = (from: FieldReader): string => from.raw(8).toString('hex');

export function writeLink({ at, far, depth }: Link): FieldWriter {
  return beginFields().hex(at).hex(far).byte(depth);
}

export function decodeLink(value: Buffer): Link {
  return { at: value.toString('hex', 0, 8), far: value.toString('hex', 8, 16), depth: value[16] as number };
}

/** The salt keeps whoever sees this hash from trying likely values. */
export function hashOfValue(hasher: Hasher, salt: Buffer, value: Buffer): Hex {
  return hasher.hash(Domain.row, salt, value);
}

export function encodeIndexed(link: Link, { createRevision, version, lease, value }: Logged, valueHash: Hex): Buffer {
  return writeLink(link).uint48(createRevision).uint48(version).hex(lease).uint32(value.length).hex(valueHash).end();
}

export function decodeIndexed(value: Buffer): Indexed {
  return {
    at: value.toString('hex', 0, 8),
    far: value.toString('hex', 8, 16),
    depth: value[16] as number,
    createRevision: value.readUIntBE(17, 6),
    version: value.readUIntBE(23, 6),
    lease: value.toString('hex', 29, 37),
    valueBytes: value.readUInt32BE(37),
  };
}

export const valueHashIn = (indexed: Buffer): Hex => indexed.toString('hex', 41);

export function encodeLogged({ previous, far, createRevision, version, lease, salt, key, value }: Logged): Buffer {
  const out = beginFields().hex(previous).hex(far).uint48(createRevision).uint48(version).hex(lease).raw(salt);
  return out.uint16(key.length).raw(key).raw(value).end();
}

/** From a row of the log or of `LINKS`, which begin alike. */
export function decodeWaysBack(row: Buffer): Pick<Logged, 'previous' | 'far'> {
  return { previous: row.toString('hex', 0, 8), far: row.toString('hex', 8, 16) };
}

export function decodeLogged(at: Position, encoded: Buffer): Logged {
  const from = new FieldReader(encoded);
  return {
    at,
    previous: shortHex(from),
    far: shortHex(from),
    createRevision: from.uint48(),
    version: from.uint48(),
    lease: shortHex(from),
    salt: from.raw(SALT_BYTES),
    key: from.raw(from.uint16()),
    value: from.rest(),
  };
}

export function pairOf(key: Buffer, { at, createRevision, version, lease }: Stamped, value: Buffer): Pair {
  return { key, value, createRevision, modRevision: revisionAt(at), version, lease };
}

/** What the trees of a database, or of a restore, add up to. */
export interface Totals extends Settings {
  revision: number;
  /** What the quota counts: the keys that exist. */
  liveBytes: number;
  /** The same with their history. */
  logBytes: number;
}

/** The database's part of its head. */
export interface Standing extends Totals {
  exists: boolean;
  /** The oldest revision that can be read. */
  compacted: number;
  /** The revision of the latest restore or drop, or 0. */
  replaced: number;
  /** How far the log has been cleared of what that makes useless. Watches can go on from here. */
  swept: Position;
  /** A revision that is `keepFor` old, and younger ones that are on their way there. */
  aged: number;
  ageing: number[];
  restore: (Totals & { token: number }) | null;
}

export function freshStanding(revision: number, compacted: number): Standing {
  const totals = { ...DEFAULT_SETTINGS, revision, liveBytes: 0, logBytes: 0 };
  return {
    ...totals,
    exists: false,
    compacted,
    replaced: compacted,
    swept: positionOf(compacted),
    aged: 0,
    ageing: [],
    restore: null,
  };
}

function writeTotals(out: FieldWriter, { keep, keepFor, quota, revision, liveBytes, logBytes }: Totals): FieldWriter {
  return out.uint48(keep).uint48(keepFor).uint48(quota).uint48(revision).uint48(liveBytes).uint48(logBytes);
}

function readTotals(from: FieldReader): Totals {
  const settings = { keep: from.uint48(), keepFor: from.uint48(), quota: from.uint48() };
  return { ...settings, revision: from.uint48(), liveBytes: from.uint48(), logBytes: from.uint48() };
}

export function encodeStanding(standing: Standing): Buffer {
  const { exists, compacted, replaced, swept, aged, ageing, restore } = standing;
  const out = writeTotals(beginFields(), standing).byte(Number(exists)).uint48(compacted).hex(swept).uint48(aged);
  out.uint48(replaced).uint32(ageing.length);
  for (const revision of ageing) out.uint48(revision);
  return (restore ? writeTotals(out, restore).uint48(restore.token) : out).end();
}

export function standingIn({ own }: Pick<Crown, 'own'>): Standing {
  if (own.length === 0) return freshStanding(1, 0);
  const from = new FieldReader(own);
  const { keep, keepFor, quota, revision, liveBytes, logBytes } = readTotals(from);
  return {
    // Written out, since each operation copies it, and V8 copies only a plain literal quickly.
    keep,
    keepFor,
    quota,
    revision,
    liveBytes,
    logBytes,
    exists: from.byte() === 1,
    compacted: from.uint48(),
    swept: shortHex(from),
    aged: from.uint48(),
    replaced: from.uint48(),
    ageing: from.list(() => from.uint48()),
    restore: from.isAtEnd ? null : { ...readTotals(from), token: from.uint48() },
  };
}
