/** Reads a whole database as it is at one revision, a page at a time. */
import { EMPTY, asBuffer } from '../../base/bytes.ts';
import { NO_LEASE, QUERIES, type Granted, type Pair, type Read, type Rows } from '../../protocol/database.ts';
import { EVERY_KEY } from '../../tree/tree.ts';
import type { CallOptions } from '../quorum/deadline.ts';
import type { Database, DatabaseEvent, DatabaseSettings, Revision } from './api.ts';
import { readOf } from './forms.ts';
import type { Line } from './line.ts';

/**
 * Of two pairs for one key the later wins, and one of version 0 is a delete. The leases follow the rows, and lack those
 * that have ended meanwhile. The revision comes last: content that ends without it was abandoned.
 */
export type DatabaseItem = Pair | Granted | { revision: number };

export interface DatabaseContent {
  settings: DatabaseSettings;
  items: AsyncIterable<DatabaseItem> | Iterable<DatabaseItem>;
}

export interface DumpOptions extends CallOptions {
  /** For a database whose history is gone sooner than it can be read. */
  follows?: boolean;
}

type Fetch = (read: Read) => Promise<Rows>;

export function deletionOf(key: Buffer): Pair {
  return { key, value: EMPTY, createRevision: 0, modRevision: 0, version: 0, lease: NO_LEASE };
}

function pairOf({ rawKey, row }: DatabaseEvent): Pair {
  if (!row) return deletionOf(asBuffer(rawKey));
  const { value, createRevision, modRevision, version, lease = NO_LEASE } = row;
  return { key: asBuffer(rawKey), value: asBuffer(value), createRevision, modRevision, version, lease };
}

/**
 * Reads each page at the latest revision, and first brings the keys before it up to that revision by a watch. So it
 * needs history only for as long as one page takes. Returns the last page's revision.
 */
async function* followed(db: Database, line: Line, fetch: Fetch, options: CallOptions): AsyncGenerator<Pair, number> {
  const ended = new AbortController();
  let changes: AsyncIterator<Revision> | undefined;
  try {
    for (let start: Buffer = EMPTY, reached = 0; ;) {
      const { revision, pairs, resume } = await fetch(readOf({ start, end: null }, {}, false));
      reached ||= revision;
      while (reached < revision) {
        const watch = (changes ??= db.watch(
          { prefix: '' },
          { afterRevision: reached, previous: false, signal: ended.signal },
        ));
        // Every revision has an event, but that of a drop or a restore, which ends the watch.
        const next = (await line.session.deadlines.within(options, () => watch.next())).value as Revision;
        for (const event of next.events) if (start.compare(event.rawKey) > 0) yield pairOf(event);
        reached = next.revision;
      }
      yield* pairs;
      if (!resume) return revision;
      start = resume;
    }
  } finally {
    ended.abort();
  }
}

/** Undefined if it does not exist. Reading the items throws `COMPACTED` if the history that they need is gone. */
export async function dumpDatabase(
  db: Database,
  line: Line,
  { follows, ...options }: DumpOptions,
): Promise<DatabaseContent | undefined> {
  const { deadlines } = line.session;
  const fetch: Fetch = (read) => deadlines.within(options, (deadline) => line.page(read, deadline));
  const facts = await deadlines.within(options, (deadline) => line.query(QUERIES.info, null, deadline));
  async function* scanned(): AsyncGenerator<Pair, number> {
    const { revision } = facts;
    for await (const { pairs } of line.pages(readOf(EVERY_KEY, { revision }, false), fetch)) yield* pairs;
    return revision;
  }
  async function* items(): AsyncGenerator<DatabaseItem> {
    const revision = yield* follows ? followed(db, line, fetch, options) : scanned();
    yield* db.leases(options);
    yield { revision };
  }
  const { exists, keep, keepFor, quota } = facts;
  return exists ? { settings: { keep, keepFor, quota }, items: items() } : undefined;
}
