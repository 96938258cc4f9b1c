/** Reads everything that a ring holds now, and writes it back. */
import type { Client } from './api.ts';
import type { Entry } from './backup-lines.ts';
import { findFile, putFile, readFile, type FileStore } from './files.ts';
import { mapAhead } from './map-ahead.ts';

const ENTRIES_IN_FLIGHT = 64;

export type BackupStore = FileStore &
  Pick<Client, 'get' | 'put' | 'list' | 'services' | 'entities' | 'stateOf' | 'restore'>;

export interface Tally {
  keys: number;
  files: number;
  entities: number;
  bytes: number;
}

export function emptyTally(): Tally {
  return { keys: 0, files: 0, entities: 0, bytes: 0 };
}

/** Passes `entries` on, and counts them in `tally` as they go by. */
export async function* counted<E extends Entry>(entries: AsyncIterable<E>, tally: Tally): AsyncGenerator<E> {
  async function* countedChunks(content: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
    for await (const chunk of content) {
      tally.bytes += chunk.length;
      yield chunk;
    }
  }
  for await (const entry of entries) {
    if (entry.kind === 'file') {
      tally.files++;
      yield { ...entry, content: countedChunks(entry.content) };
    } else {
      tally[entry.kind === 'key' ? 'keys' : 'entities']++;
      tally.bytes += (entry.kind === 'key' ? entry.value : entry.state).length;
      yield entry;
    }
  }
}

/** Leaves out what was deleted between the listing and the read. */
async function* fetched(
  names: AsyncIterable<string>,
  fetch: (name: string) => Promise<Entry | undefined>,
): AsyncGenerator<Entry> {
  for await (const entry of mapAhead(names, ENTRIES_IN_FLIGHT, fetch)) if (entry) yield entry;
}

/** The keys, files and entities whose names start with `prefix`. Each is read on its own: this is no snapshot. */
export async function* entriesOf(store: BackupStore, prefix: string): AsyncGenerator<Entry> {
  yield* fetched(store.list(prefix), async (name) => {
    const found = await store.get(name);
    return found && { kind: 'key', name, value: found.value };
  });
  yield* fetched(store.files.list(prefix), async (name) => {
    const file = await findFile(store, name);
    if (!file) return undefined;
    return {
      kind: 'file',
      name,
      size: file.root.size,
      sha256: file.sha256,
      time: file.time,
      content: readFile(store, file),
    };
  });
  for (const service of await store.services()) {
    yield* fetched(store.entities(service), async (name) => {
      const state = name.startsWith(prefix) ? await store.stateOf(service, name) : undefined;
      return state && { kind: 'entity', name, service, state };
    });
  }
}

/** Of two entries for one name, the later wins. */
export async function restoreEntries(store: BackupStore, entries: AsyncIterable<Entry>): Promise<void> {
  const writing = new Map<string, Promise<unknown>>();
  for await (const entry of entries) {
    if (entry.kind === 'file') {
      await putFile(store, entry.name, entry.content, entry.time);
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
