/** Reads everything that a ring holds now, and writes it back. */
import { RingfortError } from '../../base/errors.ts';
import { MAX_FILE_EXPANSION } from '../../base/limits.ts';
import { mapAhead } from '../../base/map-ahead.ts';
import type { Uid } from '../../ring/keys.ts';
import { DATABASES, FILES, KEYS, hasRows } from '../../services/table.ts';
import type { Client } from '../api.ts';
import type { DatabaseContent, DatabaseItem } from '../database/dump.ts';
import { putFile, type FileStore } from '../files/files.ts';
import type { BlobSource } from '../files/tree.ts';
import { Unreadable, entryOf, gapFor } from './entry.ts';
import { describeUid, type Entry, type Gap, type RowItem, type RowsEntry } from './lines.ts';
import { entriesOfRows, restoreRows } from './rows.ts';

const ENTRIES_IN_FLIGHT = 64;
const LISTINGS_IN_FLIGHT = 8;
const DATABASE_ATTEMPTS = 3;

type Source = BlobSource &
  Pick<Client, 'eachService' | 'entities' | 'stateOf' | 'dumpDatabase' | 'readRows' | 'status'>;
type Target = FileStore & Pick<Client, 'put' | 'restore' | 'restoreDatabase' | 'restoreRows'>;

export interface Tally {
  keys: number;
  files: number;
  entities: number;
  databases: number;
  /** Of the databases. */
  rows: number;
  bytes: number;
}

export function emptyTally(): Tally {
  return { keys: 0, files: 0, entities: 0, databases: 0, rows: 0, bytes: 0 };
}

/** Passes `entries` on, and counts them in `tally` as they go by. */
export async function* counted<E extends Entry>(entries: AsyncIterable<E>, tally: Tally): AsyncGenerator<E> {
  async function* countedChunks(content: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
    for await (const chunk of content) {
      tally.bytes += chunk.length;
      yield chunk;
    }
  }
  async function* countedItems(items: DatabaseContent['items']): AsyncGenerator<DatabaseItem> {
    const { databases, rows, bytes } = tally;
    let isWhole = false;
    tally.databases++;
    for await (const item of items) {
      if ('key' in item) {
        tally.rows += Math.min(item.version, 1);
        tally.bytes += item.value.length;
      }
      isWhole = 'revision' in item;
      yield item;
    }
    if (!isWhole) Object.assign(tally, { databases, rows, bytes });
  }
  async function* countedRows(items: RowsEntry['items']): AsyncGenerator<RowItem> {
    for await (const item of items) {
      if ('key' in item) tally.bytes += item.value.length;
      else if ('isWhole' in item) tally.entities++;
      yield item;
    }
  }
  for await (const entry of entries) {
    if (entry.kind === 'database') yield { ...entry, items: countedItems(entry.items) };
    else if (entry.kind === 'rows') yield { ...entry, items: countedRows(entry.items) };
    else if (entry.kind === 'file') {
      tally.files++;
      yield { ...entry, content: countedChunks(entry.content) };
    } else {
      tally[entry.kind === 'key' ? 'keys' : 'entities']++;
      tally.bytes += (entry.kind === 'key' ? entry.value : entry.state).length;
      yield entry;
    }
  }
}

/** Tells a fault of one item, which is thrown as `Unreadable`, from one of the ring, which ends the export. */
class Triage {
  private readonly source: Source;
  private asking: Promise<boolean> | undefined;

  constructor(source: Source) {
    this.source = source;
  }

  async blame(error: unknown): Promise<Unreadable> {
    if (!(error instanceof RingfortError) || ['DENIED', 'WRONG_RING', 'CLOSED'].includes(error.code)) throw error;
    this.asking ??= this.source
      .status()
      .then(({ margin }) => margin >= 0)
      .finally(() => (this.asking = undefined));
    if (!(await this.asking)) throw error;
    return new Unreadable(`the ring is up, but reading this fails (${error.message})`);
  }

  /** Tries twice, since the ring may have been away for the first. */
  async read<T>(attempt: () => Promise<T>): Promise<T> {
    for (let isLast = false; ; isLast = true) {
      try {
        return await attempt();
      } catch (error) {
        const fault = await this.blame(error);
        if (isLast) throw fault;
      }
    }
  }

  /** A listing that fails ends in a gap. */
  async *list<T>(what: string, items: AsyncIterable<T>): AsyncGenerator<T | Gap, undefined> {
    try {
      yield* items;
    } catch (error) {
      yield gapFor(what, await this.blame(error));
    }
  }
}

/** Several listings are begun at once, since there may be thousands of services with an entity each. */
async function* uidsOf(
  source: Source,
  triage: Triage,
  prefix: string,
  services: AsyncIterable<string | Gap>,
): AsyncGenerator<Uid | Gap> {
  async function* uidsIn(service: string): AsyncGenerator<Uid> {
    for await (const name of source.entities(service)) if (name.startsWith(prefix)) yield { service, name };
  }
  const begun = mapAhead(services, LISTINGS_IN_FLIGHT, async (service) => {
    if (typeof service !== 'string') return { first: service, rest: [] };
    const rest = triage.list(`any further names of service ${JSON.stringify(service)}`, uidsIn(service));
    return { first: (await rest.next()).value, rest };
  });
  for await (const { first, rest } of begun) {
    if (first) yield first;
    yield* rest;
  }
}

/** An attempt that fails is left in the backup as abandoned, since what was written cannot be taken back. */
export async function* entriesOfDatabase(
  source: Source,
  name: string,
  triage = new Triage(source),
): AsyncGenerator<Entry | Gap> {
  let failure: Unreadable | undefined;
  async function* guarded(items: DatabaseContent['items']): AsyncGenerator<DatabaseItem> {
    try {
      yield* items;
    } catch (error) {
      failure =
        error instanceof RingfortError && error.code === 'COMPACTED'
          ? new Unreadable('its history goes sooner than a page can be read; configure a longer keepFor or more quota')
          : await triage.blame(error);
    }
  }
  try {
    for (let attempt = 1; ; attempt++) {
      const content = await triage.read(() => source.dumpDatabase(name, { follows: attempt > 1 }));
      failure = undefined as Unreadable | undefined;
      if (content) yield { kind: 'database', name, settings: content.settings, items: guarded(content.items) };
      if (!failure) return;
      if (attempt === DATABASE_ATTEMPTS) throw failure;
    }
  } catch (error) {
    yield gapFor(describeUid({ service: DATABASES, name }), error);
  }
}

/** All whose names start with `prefix`, the large entities first. Each is read on its own: this is no snapshot of the ring. */
export async function* entriesOf(
  source: Source,
  prefix: string,
  expansion = MAX_FILE_EXPANSION,
): AsyncGenerator<Entry | Gap> {
  const triage = new Triage(source);
  for await (const name of triage.list('any further databases', source.entities(DATABASES))) {
    if (typeof name !== 'string') yield name;
    else if (name.startsWith(prefix)) yield* entriesOfDatabase(source, name, triage);
  }
  // The services are listed twice, since there may be too many to keep. A listing that fails is named once.
  let cutShort: Gap | undefined;
  async function* withRows(): AsyncGenerator<string> {
    for await (const service of triage.list('any further services', source.eachService())) {
      if (typeof service !== 'string') cutShort = service;
      else if (hasRows(service)) yield service;
    }
  }
  async function* others(): AsyncGenerator<string | Gap> {
    yield* [KEYS, FILES];
    for await (const service of triage.list('any further services', source.eachService())) {
      if (typeof service !== 'string') cutShort = service;
      else if (!hasRows(service)) yield service;
    }
    if (cutShort) yield cutShort;
  }
  for await (const uid of uidsOf(source, triage, prefix, withRows())) {
    if ('kind' in uid) yield uid;
    else yield* entriesOfRows(source, triage, uid);
  }
  const blobs: BlobSource = { getBlob: (hash) => triage.read(() => source.getBlob(hash)) };
  const entries = mapAhead(uidsOf(source, triage, prefix, others()), ENTRIES_IN_FLIGHT, async (uid) => {
    if ('kind' in uid) return uid;
    try {
      const value = await triage.read(() => source.stateOf(uid.service, uid.name));
      // It may have been deleted since it was listed.
      return value && entryOf(uid, value, blobs, expansion);
    } catch (error) {
      return gapFor(describeUid(uid), error);
    }
  });
  for await (const entry of entries) if (entry) yield entry;
}

/** Of two entries for one name, the later wins. */
export async function restoreEntries(store: Target, entries: AsyncIterable<Entry>): Promise<void> {
  const writing = new Map<string, Promise<unknown>>();
  for await (const entry of entries) {
    if (entry.kind === 'file') {
      await putFile(store, entry.name, entry.content, entry.time);
      continue;
    }
    if (entry.kind === 'database') {
      await store.restoreDatabase(entry.name, entry);
      continue;
    }
    if (entry.kind === 'rows') {
      await restoreRows(store, entry);
      continue;
    }
    const uid = `${entry.kind === 'key' ? '' : entry.service}/${entry.name}`;
    for (const [oldest, write] of writing) {
      if (!writing.has(uid) && writing.size < ENTRIES_IN_FLIGHT) break;
      await write;
      writing.delete(oldest);
    }
    const write =
      entry.kind === 'key' ? store.put(entry.name, entry.value) : store.restore(entry.service, entry.name, entry.state);
    // A failure is thrown when its turn comes, and must not count as unhandled until then.
    write.catch(() => {});
    writing.set(uid, write);
  }
  await Promise.all(writing.values());
}
