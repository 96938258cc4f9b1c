/** Replacing a whole database: a drop, and a restore that is built beside it over many slots. */
import { fromHex, type Hex } from '../base/bytes.ts';
import { RingfortError } from '../base/errors.ts';
import {
  LEAST_LEASE_MS,
  MAX_LEASES,
  MAX_PAGE_ENTRIES,
  MAX_RESTORED_REVISION,
  MAX_ROW_KEY_BYTES,
  MAX_TRANSACTION_BYTES,
} from '../base/limits.ts';
import { NO_LEASE, timerOfLease, type Granted, type Pair, type Settings } from '../protocol/database.ts';
import { LAST_IN_REVISION, positionOf, type Position } from '../protocol/events.ts';
import { TIMERS } from '../protocol/large.ts';
import { encodeTimer } from '../protocol/timers.ts';
import { Editor, type Desk } from './editor.ts';
import { checkLease, countLeases, ttlOf } from './leases.ts';
import {
  ATTACHED,
  INDEX,
  LINKS,
  LOG,
  RESTORED,
  STAGING,
  decodeIndexed,
  freshStanding,
  type Standing,
  type Totals,
} from './records.ts';
import { tooLarge, type Work } from './work.ts';

/** A backup's leases are listed after its rows, so it may have more than a database can at one time. */
const MOST_STAGED_LEASES = 2 * MAX_LEASES;

/** Makes a revision that is the oldest kept, so every watch from before it ends. */
function replace(standing: Standing, revision: number): void {
  Object.assign(standing, freshStanding(revision + 1, revision + 1));
}

function clearStaging({ forest }: Desk, standing: Standing): void {
  for (const tree of RESTORED) forest.clear(tree + STAGING);
  standing.restore = null;
}

export function drop(desk: Desk, standing: Standing): void {
  for (const tree of [...RESTORED, LINKS]) desk.forest.clear(tree);
  clearStaging(desk, standing);
  if (standing.exists) replace(standing, standing.revision);
}

/** It takes the place of one that was not finished. */
export function beginRestore(desk: Desk, standing: Standing, begun: Settings & { token: number }): void {
  clearStaging(desk, standing);
  standing.restore = { ...begun, revision: 0, liveBytes: 0, logBytes: 0 };
}

export function cancelRestore(desk: Desk, standing: Standing, token: number): void {
  if (standing.restore?.token === token) clearStaging(desk, standing);
}

function restoreOf({ restore }: Standing, token: number): Totals & { token: number } {
  if (restore?.token === token) return { ...restore };
  throw new RingfortError('VERSION_MISMATCH', 'another restore or a drop has overtaken this restore');
}

function stageLease({ forest, slot }: Desk, lease: Granted): void {
  checkLease(lease);
  forest.put(TIMERS + STAGING, timerOfLease(lease.id), encodeTimer({ slot, ms: lease.ttl }));
  if (forest.tree(TIMERS + STAGING).size <= MOST_STAGED_LEASES) return;
  throw new RingfortError('NO_SPACE', `a restore has up to ${MOST_STAGED_LEASES} leases`);
}

/** After those that the revision has so far. */
function freePosition({ forest }: Desk, revision: number): Position {
  const span = { start: fromHex(positionOf(revision, 0)), end: fromHex(positionOf(revision)) };
  const [last] = forest.tree(LOG + STAGING).rows(span, true);
  const number = last ? last[0].readUInt16BE(6) + 1 : 0;
  if (number < LAST_IN_REVISION) return positionOf(revision, number);
  throw new RingfortError('TOO_LARGE', `up to ${LAST_IN_REVISION} restored keys can have one modRevision`);
}

function unstage({ forest }: Desk, editor: Editor, key: Buffer): void {
  const found = forest.tree(INDEX + STAGING).get(key);
  if (!found) return;
  const old = decodeIndexed(found);
  editor.unplace(key, old);
  if (old.lease === NO_LEASE || forest.tree(ATTACHED + STAGING).get(fromHex(old.lease))) return;
  if (ttlOf(forest, old.lease, STAGING) === LEAST_LEASE_MS) forest.delete(TIMERS + STAGING, timerOfLease(old.lease));
}

function stagePair(desk: Desk, editor: Editor, pair: Pair): void {
  const { key, value, createRevision, modRevision, version, lease } = pair;
  const isSound =
    key.length > 0 &&
    key.length <= MAX_ROW_KEY_BYTES &&
    key.length + value.length <= MAX_TRANSACTION_BYTES &&
    createRevision > 0 &&
    createRevision <= modRevision &&
    Math.max(modRevision, version) < MAX_RESTORED_REVISION;
  if (!isSound) throw new RingfortError('INVALID_ARGUMENT', 'a restored key could not have been written');
  // Unless its ttl follows, the lease ended while the backup was being made.
  if (lease !== NO_LEASE && !desk.forest.tree(TIMERS + STAGING).get(timerOfLease(lease))) {
    stageLease(desk, { id: lease, ttl: LEAST_LEASE_MS });
  }
  editor.place(key, value, { at: freePosition(desk, modRevision), createRevision, version, lease }, undefined);
}

/**
 * Of two pairs for one key the later wins, and one of version 0 is a delete. The quota does not apply: a database may
 * hold more than one that was lowered, and has to come back all the same.
 */
export function stage(
  desk: Desk,
  standing: Standing,
  { token, leases, pairs }: { token: number; leases: Granted[]; pairs: Pair[] },
  work: Work,
  secret: Hex,
): void {
  const restore = (standing.restore = restoreOf(standing, token));
  const editor = new Editor(desk, restore, work, secret, STAGING);
  if (pairs.length > MAX_PAGE_ENTRIES) throw tooLarge(`a restore is staged up to ${MAX_PAGE_ENTRIES} keys at a time`);
  for (const pair of pairs) {
    work.visit(pair.key.length);
    unstage(desk, editor, pair.key);
    if (pair.version === 0) continue;
    stagePair(desk, editor, pair);
    restore.revision = Math.max(restore.revision, pair.modRevision);
  }
  for (const lease of leases) {
    work.change(timerOfLease(lease.id), 0);
    stageLease(desk, lease);
  }
}

/** Revisions go on from the highest of the database's, the backup's and its keys'. */
export function endRestore(
  { forest }: Desk,
  standing: Standing,
  ended: { token: number; revision: number; ifEmpty: boolean },
): void {
  const { keep, keepFor, quota, liveBytes, logBytes, revision } = restoreOf(standing, ended.token);
  if (ended.ifEmpty && forest.tree(INDEX).size + countLeases(forest) > 0) {
    throw new RingfortError('VERSION_MISMATCH', 'the database is no longer empty');
  }
  const highest = Math.max(standing.revision, ended.revision, revision);
  if (highest > standing.revision && highest >= MAX_RESTORED_REVISION) {
    throw new RingfortError('INVALID_ARGUMENT', `a restored revision is below ${MAX_RESTORED_REVISION}`);
  }
  for (const tree of RESTORED) forest.move(tree + STAGING, tree);
  forest.clear(LINKS);
  replace(standing, highest);
  Object.assign(standing, { keep, keepFor, quota, liveBytes, logBytes, exists: true });
}
