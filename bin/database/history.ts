/** A key's past in a database. Each row leads to the one before it, but only a watch tells when a key was deleted. */
import { RingfortError } from '../../lib/base/errors.ts';
import type { Database, Row } from '../../lib/client/database/api.ts';
import { DEFAULT_TIMEOUT_MS } from '../../lib/client/quorum/deadline.ts';
import { codeOf } from '../../storage/text/files.ts';

/** Compaction eats the oldest end while this reads, so deletes are looked for from the newest end, in stretches. */
const STRETCH_REVISIONS = 8192;

export interface Change {
  revision: number;
  rawKey: Uint8Array;
  /** Undefined for a delete. */
  row?: Row;
}

interface Pace {
  timeout: number;
  stretch: number;
}

const isCompacted = (error: unknown): error is RingfortError => codeOf(error) === 'COMPACTED';

/** Newest first, as far as they are kept. */
export async function* changesOf(
  db: Database,
  key: Buffer,
  { timeout = DEFAULT_TIMEOUT_MS, stretch = STRETCH_REVISIONS }: Partial<Pace>,
): AsyncGenerator<Change> {
  const present = await db.range(key);
  let [row] = present.rows;
  let deletes: AsyncGenerator<number, undefined> | undefined;
  try {
    for (let top = present.revision; ; row = await db.get(key, { revision: top })) {
      const revision =
        row?.modRevision ?? (await (deletes ??= deletesUpTo(db, key, top, { timeout, stretch })).next()).value;
      if (revision === undefined) return;
      yield { revision, rawKey: key, row };
      top = revision - 1;
      if (top === 0) return;
    }
  } catch (error) {
    if (!isCompacted(error)) throw error;
  }
}

/** Their revisions, newest first. */
async function* deletesUpTo(db: Database, key: Buffer, top: number, pace: Pace): AsyncGenerator<number, undefined> {
  let oldest = Math.max((await db.info()).compacted, 1);
  for (let through = top; through > oldest;) {
    const after = Math.max(oldest, through - pace.stretch);
    try {
      yield* (await deletesBetween(db, key, [after, through], pace.timeout)).reverse();
      through = after;
    } catch (error) {
      if (!isCompacted(error)) throw error;
      oldest = Math.max(error.compacted ?? 0, after + 1);
    }
  }
}

async function deletesBetween(
  db: Database,
  key: Buffer,
  [afterRevision, through]: [number, number],
  timeout: number,
): Promise<number[]> {
  // A watch by itself would wait out an unreachable ring.
  const silence = new AbortController();
  const timer = setTimeout(() => silence.abort(), timeout);
  const watch = db.watch(key, { afterRevision, previous: false, progress: true, signal: silence.signal });
  const found: number[] = [];
  try {
    for await (const { revision, events } of watch) {
      if (revision <= through && events[0]?.type === 'delete') found.push(revision);
      if (revision >= through) return found;
      timer.refresh();
      if (events.length === 0) watch.requestProgress();
    }
  } finally {
    clearTimeout(timer);
  }
  throw new RingfortError(
    'UNAVAILABLE',
    `the ring is unavailable; gave up after ${timeout} ms: too few seats answered`,
  );
}
