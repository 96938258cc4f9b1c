/** Replacing a whole database: a drop, and a restore that is built beside it over many slots. */
import { fromHex, type Hex } from '../base/bytes.ts';
import { RingfortError } from '../base/errors.ts';
import { MAX_PAGE_ENTRIES, MAX_RESTORED_REVISION, MAX_ROW_KEY_BYTES, MAX_TRANSACTION_BYTES } from '../base/limits.ts';
import { NO_LEASE, timerOfLease, type Granted, type Pair, type Settings } from '../protocol/database.ts';
import { LAST_IN_REVISION, positionOf } from '../protocol/events.ts';
import { spanOfPrefix } from '../tree/tree.ts';
import { Editor, type Desk } from './editor.ts';
import { grant, ttlOf } from './leases.ts';
import { INDEX, LINKS, LOG, RESTORED, STAGING, freshStanding, type Standing, type Totals } from './records.ts';
import { tooLarge, type Work } from './work.ts';

/** Makes a revision that is the oldest kept, so every watch from before it ends. */
function replace(standing: Standing, revision: number): void {
  Object.assign(standing, freshStanding(revision + 1, revision + 1));
}

export function drop({ forest }: Desk, standing: Standing): void {
  for (const tree of RESTORED) for (const offset of [0, STAGING]) forest.clear(tree + offset);
  forest.clear(LINKS);
  if (standing.exists) replace(standing, standing.revision);
  else standing.restore = null;
}

/** It takes the place of one that was not finished. */
export function beginRestore({ forest }: Desk, standing: Standing, begun: Settings & { token: number }): void {
  for (const tree of RESTORED) forest.clear(tree + STAGING);
  standing.restore = { ...begun, revision: 0, liveBytes: 0, logBytes: 0 };
}

function restoreOf({ restore }: Standing, token: number): Totals & { token: number } {
  if (restore?.token === token) return { ...restore };
  throw new RingfortError('VERSION_MISMATCH', 'another restore or a drop has overtaken this restore');
}

export function stage(
  desk: Desk,
  standing: Standing,
  { token, leases, pairs }: { token: number; leases: Granted[]; pairs: Pair[] },
  work: Work,
  secret: Hex,
): void {
  const { forest } = desk;
  const restore = (standing.restore = restoreOf(standing, token));
  const editor = new Editor(desk, restore, work, secret, STAGING);
  if (pairs.length > MAX_PAGE_ENTRIES) throw tooLarge(`a restore is staged up to ${MAX_PAGE_ENTRIES} keys at a time`);
  for (const lease of leases) {
    work.change(timerOfLease(lease.id), 0);
    grant(desk, lease, STAGING);
  }
  for (const { key, value, createRevision, modRevision, version, lease } of pairs) {
    const number = forest.tree(LOG + STAGING).count(spanOfPrefix(fromHex(positionOf(modRevision).slice(0, 12))));
    const isSound =
      key.length > 0 &&
      key.length <= MAX_ROW_KEY_BYTES &&
      key.length + value.length <= MAX_TRANSACTION_BYTES &&
      version > 0 &&
      createRevision > 0 &&
      createRevision <= modRevision &&
      number < LAST_IN_REVISION &&
      !forest.tree(INDEX + STAGING).get(key);
    if (!isSound)
      throw new RingfortError('INVALID_ARGUMENT', 'a restored key is given twice, or could not have been written');
    if (lease !== NO_LEASE) ttlOf(forest, lease, STAGING);
    editor.place(key, value, { at: positionOf(modRevision, number), createRevision, version, lease }, undefined);
    restore.revision = Math.max(restore.revision, modRevision);
  }
}

/** Revisions go on from the highest of the database's, the backup's and its keys'. */
export function endRestore({ forest }: Desk, standing: Standing, ended: { token: number; revision: number }): void {
  const { keep, keepFor, quota, liveBytes, logBytes, revision } = restoreOf(standing, ended.token);
  const highest = Math.max(standing.revision, ended.revision, revision);
  if (highest > standing.revision && highest >= MAX_RESTORED_REVISION) {
    throw new RingfortError('INVALID_ARGUMENT', `a restored revision is below ${MAX_RESTORED_REVISION}`);
  }
  for (const tree of RESTORED) forest.move(tree + STAGING, tree);
  forest.clear(LINKS);
  replace(standing, highest);
  Object.assign(standing, { keep, keepFor, quota, liveBytes, logBytes, exists: true });
}
