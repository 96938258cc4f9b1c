/** History goes by itself, a little in each slot. Timers say how old it is, and bring an idle database further slots. */
import { fromHex } from '../base/bytes.ts';
import { MAX_PAGE_BYTES } from '../base/limits.ts';
import { positionOf, revisionAt } from '../protocol/events.ts';
import { TIMERS } from '../protocol/large.ts';
import { encodeTimer } from '../protocol/timers.ts';
import type { Forest } from '../tree/forest.ts';
import type { Desk } from './editor.ts';
import { GRAVES, LINKS, LOG, NOWHERE, costOf, decodeLink, decodeLogged, type Standing } from './records.ts';
import { compactedRevision, futureRevision } from './view.ts';

const AGE_TIMER = Buffer.of(1);
const SWEEP_TIMER = Buffer.of(2);
/** `keepFor` is timed in this many parts, so history is kept for up to one part longer. */
const AGE_PARTS = 4;
const SWEEP_PAUSE_MS = 20;
const LEAST_SWEPT_ROWS = 64;
export const MOST_SWEPT_ROWS = 2048;
const MOST_SWEPT_BYTES = 4 * MAX_PAGE_BYTES;

export function compactTo(standing: Standing, revision: number): void {
  if (revision > standing.revision) throw futureRevision(revision, standing.revision);
  if (revision <= standing.compacted) throw compactedRevision(revision, standing.compacted);
  standing.compacted = revision;
}

export function timerRanOut(standing: Standing, id: Buffer): void {
  if (!id.equals(AGE_TIMER) || standing.ageing.length < AGE_PARTS) return;
  [standing.aged, ...standing.ageing] = standing.ageing as [number, ...number[]];
}

/** For when `keepFor` changes. */
export function forgetAges({ forest }: Desk, standing: Standing): void {
  Object.assign(standing, { aged: 0, ageing: [] });
  if (forest.tree(TIMERS).get(AGE_TIMER)) forest.delete(TIMERS, AGE_TIMER);
}

/**
 * Ends a slot that has changed so many rows. It clears only what was there when the slot began, as `before`, so a
 * watch that keeps up never finds its events gone.
 */
export function tidy(desk: Desk, standing: Standing, before: Standing, changedRows: number): void {
  const { forest, slot } = desk;
  const arm = (id: Buffer, ms: number): boolean => {
    if (forest.tree(TIMERS).get(id)) return false;
    forest.put(TIMERS, id, encodeTimer({ slot, ms }));
    return true;
  };
  sweep(forest, standing, before, Math.min(LEAST_SWEPT_ROWS + 2 * changedRows, 2 * MOST_SWEPT_ROWS));
  const { revision, keep, keepFor, aged } = standing;
  const surplus = revision - keep;
  standing.compacted = Math.max(standing.compacted, keepFor === 0 ? surplus : Math.min(surplus, aged));
  if (standing.compacted < surplus && arm(AGE_TIMER, Math.ceil(keepFor / AGE_PARTS))) {
    standing.ageing = [...standing.ageing, revision];
  }
  if (standing.swept < positionOf(isOverQuota(standing) ? revision : standing.compacted))
    arm(SWEEP_TIMER, SWEEP_PAUSE_MS);
}

const isOverQuota = ({ logBytes, liveBytes, quota }: Standing): boolean => logBytes > Math.max(quota, liveBytes);

/** Each change that is compacted makes the one before it useless, and a delete also itself. */
function sweep(forest: Forest, standing: Standing, before: Standing, mostRows: number): void {
  const erase = (at: Buffer): number => {
    const found = forest.tree(LOG).get(at);
    if (!found) return 0;
    const { key, value } = decodeLogged(NOWHERE, found);
    standing.logBytes -= costOf(key, value.length);
    forest.delete(LOG, at);
    return found.length;
  };
  for (let rows = 0, bytes = 0; rows < mostRows && bytes < MOST_SWEPT_BYTES; rows++) {
    const end = positionOf(
      isOverQuota(standing) ? before.revision : Math.max(before.compacted, revisionAt(standing.swept)),
    );
    if (standing.swept >= end) return;
    const [next] = forest.tree(LOG).rows({ start: fromHex(`${standing.swept}00`), end: fromHex(`${end}00`) });
    standing.swept = next ? next[0].toString('hex') : end;
    standing.compacted = Math.max(standing.compacted, revisionAt(standing.swept));
    if (!next) return;
    const { at, previous, version, key } = decodeLogged(standing.swept, next[1]);
    bytes += next[1].length + (previous === NOWHERE ? 0 : erase(fromHex(previous)));
    if (forest.tree(LINKS).get(next[0])) forest.delete(LINKS, next[0]);
    if (version > 0) continue;
    erase(next[0]);
    const grave = forest.tree(GRAVES).get(key);
    if (grave && decodeLink(grave).at === at) forest.delete(GRAVES, key);
  }
}
