/** Reading an entity with rows out whole while it is written to, and replacing it. */
import { RingfortError, messageOf } from '../base/errors.ts';
import {
  MAX_ALARMS,
  MAX_CLOCK_LEAD_MS,
  MAX_LEASE_MS,
  MAX_PAGE_BYTES,
  MAX_PAGE_ENTRIES,
  SESSION_LIFE_MS,
} from '../base/limits.ts';
import type { Desk } from '../database/editor.ts';
import { TIMERS } from '../protocol/large.ts';
import { SNAPSHOT_MS, type Saved, type SavedAlarm, type SavedPage } from '../protocol/rows.ts';
import { decodeTimer, encodeTimer } from '../protocol/timers.ts';
import type { Forest, Trees } from '../tree/forest.ts';
import type { Row } from '../tree/page.ts';
import { spanOfPrefix, type Span, type Tree } from '../tree/tree.ts';
import { unpack } from '../wire/msgpack.ts';
import {
  ALARM,
  FORMER,
  ROW,
  ROWS,
  SNAPSHOT_TIMER,
  STAGING,
  alarmTimeIn,
  encodeAlarm,
  keyOf,
  nameIn,
  treeOf,
  type Standing,
} from './records.ts';

/** How much more `now` can have moved than time has. */
const MOST_SKEW_MS = MAX_CLOCK_LEAD_MS + SESSION_LIFE_MS;

const invalid = (fault: string): RingfortError => new RingfortError('INVALID_ARGUMENT', fault);

function checkToken(given: number, held: number, what: string): void {
  if (given === held && given > 0) return;
  throw new RingfortError('VERSION_MISMATCH', `this ${what} has lapsed, or another has overtaken it`);
}

/** To be called with what a row or an alarm is before each change of it. */
export function noteFormer(forest: Forest, { snapshot }: Standing, key: Buffer, value: Buffer | undefined): void {
  if (snapshot === 0 || forest.tree(FORMER).get(key)) return;
  forest.put(FORMER, key, value ? Buffer.concat([Buffer.of(1), value]) : Buffer.of(0));
}

/** It takes the place of any other. */
export function takeSnapshot(desk: Desk, standing: Standing, token: number): void {
  desk.forest.clear(FORMER);
  standing.snapshot = token;
  standing.snapshotAt = standing.now;
  keepSnapshot(desk, standing, token);
}

export function keepSnapshot({ forest, slot }: Desk, standing: Standing, token: number): void {
  checkToken(token, standing.snapshot, 'export');
  forest.put(TIMERS, SNAPSHOT_TIMER, encodeTimer({ slot, ms: SNAPSHOT_MS }));
}

export function endSnapshot({ forest }: Desk, standing: Standing): void {
  if (forest.tree(TIMERS).get(SNAPSHOT_TIMER)) forest.delete(TIMERS, SNAPSHOT_TIMER);
  forest.clear(FORMER);
  standing.snapshot = standing.snapshotAt = 0;
}

/** What it has waited already counts, as far as `now` proves it. */
export function savedAlarm(key: Buffer, value: Buffer, now: number): SavedAlarm {
  const at = alarmTimeIn(value);
  return { alarm: nameIn(key), ms: Math.min(decodeTimer(value).ms, Math.max(0, at - now + MOST_SKEW_MS)), at };
}

/** The first rows of a span, and where they end. Two such lots fit a page. */
function someOf(tree: Tree, span: Span): { rows: Row[]; end: Buffer | null } {
  const rows: Row[] = [];
  let bytes = 0;
  for (const row of tree.rows(span)) {
    bytes += row[0].length + row[1].length;
    const isFull = rows.length === MAX_PAGE_ENTRIES / 2 || (rows.length > 0 && bytes > MAX_PAGE_BYTES / 4);
    if (isFull) return { rows, end: row[0] };
    rows.push(row);
  }
  return { rows, end: span.end };
}

/** Alarms and then rows from `start` on, as they were when the snapshot was taken, or with token 0 as they are. */
export function pageOf(trees: Trees, standing: Standing, token: number, start: Buffer): SavedPage {
  if (token > 0) checkToken(token, standing.snapshot, 'export');
  const now = token > 0 ? standing.snapshotAt : standing.now;
  const page: SavedPage = { exists: standing.exists, now, alarms: [], rows: [], next: null };
  for (let kind = start[0] ?? ALARM; kind <= ROW && !page.next; kind++) {
    const all = spanOfPrefix(Buffer.of(kind));
    const span = { start: kind === start[0] ? start : all.start, end: all.end };
    const present = someOf(trees.tree(treeOf(kind)), span);
    const former = token > 0 ? someOf(trees.tree(FORMER), { ...span, end: present.end }) : { ...present, rows: [] };
    const end = former.end as Buffer;
    const changed = new Set(former.rows.map(([key]) => nameIn(key)));
    const rows = [
      ...present.rows.filter(([key]) => key.compare(end) < 0 && !changed.has(nameIn(key))),
      ...former.rows.flatMap(([key, value]): Row[] => (value[0] === 1 ? [[key, value.subarray(1)]] : [])),
    ];
    for (const [key, value] of rows.sort(([a], [b]) => a.compare(b))) {
      if (kind === ROW) page.rows.push({ key: nameIn(key), value });
      else page.alarms.push(savedAlarm(key, value, now));
    }
    if (end !== all.end) page.next = end;
  }
  return page;
}

/** It takes the place of one that was not finished. */
export function beginRestore({ forest }: Desk, standing: Standing, token: number): void {
  for (const tree of [TIMERS, ROWS]) forest.clear(tree + STAGING);
  standing.restore = token;
  standing.restoreBytes = 0;
}

export function cancelRestore(desk: Desk, standing: Standing, token: number): void {
  if (token === standing.restore) beginRestore(desk, standing, 0);
}

export function stage({ forest, slot }: Desk, standing: Standing, staged: Saved & { token: number }): void {
  checkToken(staged.token, standing.restore, 'restore');
  const add = (kind: number, name: string, value: Buffer): void => {
    const [tree, key] = [treeOf(kind) + STAGING, keyOf(kind, name)];
    if (forest.tree(tree).get(key)) throw invalid(`${JSON.stringify(name)} is given twice`);
    forest.put(tree, key, value);
    standing.restoreBytes += key.length + value.length;
  };
  for (const { alarm, ms, at } of staged.alarms) {
    if (ms > MAX_LEASE_MS || forest.tree(TIMERS + STAGING).size >= MAX_ALARMS) {
      throw invalid(`an entity has up to ${MAX_ALARMS} alarms, of up to ${MAX_LEASE_MS} ms`);
    }
    add(ALARM, alarm, encodeAlarm({ slot, ms }, at));
  }
  for (const { key, value } of staged.rows) {
    try {
      unpack(value);
    } catch (error) {
      throw invalid(`the row ${JSON.stringify(key)} is not plain data: ${messageOf(error)}`);
    }
    add(ROW, key, value);
  }
}

export function endRestore(desk: Desk, standing: Standing, { token, now }: { token: number; now: number }): void {
  checkToken(token, standing.restore, 'restore');
  endSnapshot(desk, standing);
  for (const tree of [TIMERS, ROWS]) desk.forest.move(tree + STAGING, tree);
  const { restoreBytes: bytes } = standing;
  Object.assign(standing, { exists: true, now: Math.max(standing.now, now), bytes, restore: 0, restoreBytes: 0 });
}
