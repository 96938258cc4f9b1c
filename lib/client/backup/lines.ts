/** What a backup holds, and its lines of JSON. */
import { isUtf8 } from 'node:buffer';
import { asBuffer, type Hex } from '../../base/bytes.ts';
import { MAX_VALUE_BYTES } from '../../base/limits.ts';
import { NO_LEASE, type Pair } from '../../protocol/database.ts';
import type { SavedAlarm, SavedRow } from '../../protocol/rows.ts';
import type { Uid } from '../../ring/keys.ts';
import { DATABASES, FILES, KEYS, declaredName } from '../../services/table.ts';
import type { DatabaseContent } from '../database/dump.ts';

/** Its items have to be read to their end before the next entry is. */
export interface DatabaseEntry extends DatabaseContent {
  kind: 'database';
  name: string;
}

/** The last says that all before it is the whole entity. Without that, the export was abandoned. */
export type RowItem = SavedAlarm | SavedRow | { isWhole: true };

/** Likewise. */
export interface RowsEntry {
  kind: 'rows';
  service: string;
  name: string;
  now: number;
  items: AsyncIterable<RowItem> | Iterable<RowItem>;
}

export type Entry =
  | RowsEntry
  | DatabaseEntry
  | { kind: 'key'; name: string; value: Uint8Array }
  | { kind: 'entity'; name: string; service: string; state: Buffer }
  // `content` has to be read to its end before the next entry is.
  | { kind: 'file'; name: string; size: number; sha256: Hex; time: number; content: AsyncIterable<Uint8Array> };

/** What a backup has to do without. */
export interface Gap {
  kind: 'gap';
  what: string;
  why: string;
}

export function describeUid({ service, name }: Uid): string {
  if (service === KEYS) return `key ${JSON.stringify(name)}`;
  if (service === FILES) return `file ${JSON.stringify(name)}`;
  if (service === DATABASES) return `database ${JSON.stringify(name)}`;
  return `entity ${JSON.stringify(name)} of service ${JSON.stringify(declaredName(service))}`;
}

function base64(bytes: Uint8Array): string {
  return asBuffer(bytes).toString('base64');
}

/** A value in JSON: as text if it is UTF-8, which gives the same bytes back. */
export function valueFields(value: Uint8Array): { value: string } | { valueBase64: string } {
  return isUtf8(value) ? { value: asBuffer(value).toString() } : { valueBase64: base64(value) };
}

function lineOfPair({ key, value, createRevision, modRevision, version, lease }: Pair): object {
  const row = isUtf8(key) ? { row: key.toString() } : { rowBase64: base64(key) };
  if (version === 0) return { ...row, deleted: true };
  // As text it might take six characters for a byte, and be too long for a line.
  const held = key.length + value.length > MAX_VALUE_BYTES ? { valueBase64: base64(value) } : valueFields(value);
  return Object.assign(row, held, { createRevision, modRevision, version }, lease !== NO_LEASE && { lease });
}

async function* linesOfDatabase({ name, settings, items }: DatabaseEntry): AsyncGenerator<object> {
  let end: object = { abandoned: true };
  yield { database: name, ...settings };
  for await (const item of items) {
    if ('revision' in item) end = item;
    else yield 'key' in item ? lineOfPair(item) : { lease: item.id, ttl: item.ttl };
  }
  yield { endDatabase: name, ...end };
}

async function* linesOfRows({ service, name, now, items }: RowsEntry): AsyncGenerator<object> {
  let isWhole = false;
  yield { service, rowsOf: name, now };
  for await (const item of items) {
    if ('isWhole' in item) isWhole = true;
    else yield 'key' in item ? { row: item.key, dataBase64: base64(item.value) } : item;
  }
  yield { endRows: name, ...(!isWhole && { abandoned: true }) };
}

export async function* linesOfEntry(entry: Entry): AsyncGenerator<object> {
  const { kind, name } = entry;
  if (kind === 'key') yield { key: name, ...valueFields(entry.value) };
  else if (kind === 'database') yield* linesOfDatabase(entry);
  else if (kind === 'rows') yield* linesOfRows(entry);
  else if (kind === 'entity') yield { service: entry.service, entity: name, stateBase64: base64(entry.state) };
  else {
    yield { file: name, size: entry.size, sha256: entry.sha256, time: entry.time };
    for await (const chunk of entry.content) if (chunk.length > 0) yield { chunkBase64: base64(chunk) };
  }
}
