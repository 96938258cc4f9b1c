/**
 * An export as JSON Lines: a header, the entries, and an end line by which a cut shows. Entries may also stand outside
 * a header and its end, so that files made by hand, and exports joined with `cat`, are read too.
 */
import { isUtf8 } from 'node:buffer';
import { createHash } from 'node:crypto';
import * as z from 'zod';
import type { Hex } from '../../lib/base/bytes.ts';
import { assert } from '../../lib/base/errors.ts';
import { MAX_SERVICE_NAME_BYTES } from '../../lib/base/limits.ts';
import { linesOfEntry, type DatabaseEntry, type Entry } from '../../lib/client/backup/lines.ts';
import type { Pair } from '../../lib/protocol/database.ts';
import { isTable } from '../../lib/services/table.ts';
import { FORMAT_VERSION, checkJson, hexSchema } from '../text/json-forms.ts';
import { databaseStartingAt, isRowLine, loosePair, pairInKeyLine } from './database-lines.ts';
import { CELL, Fields, KEY_LINE, ROW, base64, name, nameOf, number, uint48, isPlainData, plainData } from './fields.ts';
import { ForeignKeys } from './foreign-keys.ts';
import { itemsOf } from './input.ts';
import type { Item } from './json-items.ts';
import { rowsStartingAt } from './row-lines.ts';

const FORMAT = 'ringfort-export';
/** An export keeps the first version, which release 1 reads, unless it has a large entity. */
const LARGE_VERSION = 2;
const WRITE_BYTES = 64 * 1024;

type Bytes = AsyncIterable<Uint8Array> | Iterable<Uint8Array>;

/** With where it starts, for a message. */
type Placed<T> = T & { place: string };

/** What `import --db` reads. Keys that stand on their own are followed by the revision that etcd was at, or 0. */
export type Load = DatabaseEntry | { kind: 'pair'; pair: Pair } | { kind: 'end'; revision: number };

/** The text of an export, in pieces that are worth a write. Any large entities have to come first. */
export async function* backupText(ring: Hex, entries: AsyncIterable<Entry>): AsyncGenerator<string> {
  const header = (formatVersion: number): string => `${JSON.stringify({ format: FORMAT, formatVersion, ring })}\n`;
  let text = header(FORMAT_VERSION);
  let startsLarge: boolean | undefined;
  for await (const entry of entries) {
    const isLarge = entry.kind === 'database' || entry.kind === 'rows';
    if (startsLarge === undefined && isLarge) text = header(LARGE_VERSION);
    startsLarge ??= isLarge;
    assert(!isLarge || startsLarge, 'a backup starts with its large entities');
    for await (const line of linesOfEntry(entry)) {
      text += `${JSON.stringify(line)}\n`;
      if (text.length < WRITE_BYTES) continue;
      yield text;
      text = '';
    }
  }
  yield `${text}${JSON.stringify({ end: FORMAT })}\n`;
}

/** `get --json` prints it. An import makes versions of its own. */
const version = number;
const textLine = z.strictObject({ key: name, version, value: CELL.text });
const bytesLine = z.strictObject({ key: name, version, valueBase64: base64 });
const entityLine = z.strictObject({
  service: nameOf(MAX_SERVICE_NAME_BYTES).refine((each) => !isTable(each) && !each.startsWith('$'), 'is reserved'),
  entity: name,
  stateBase64: plainData("is not a service's state"),
});
const fileLine = z.strictObject({ file: name, size: uint48, sha256: hexSchema, time: uint48 });
const chunkLine = z.strictObject({ chunkBase64: base64 });
const endLine = z.strictObject({ end: z.literal(FORMAT, `must be "${FORMAT}"`) });

/** Why `import` would refuse an entity, if it would. Seats take any service's name, and older ones any state. */
export function objectionToEntity(service: string, state: Buffer): string | undefined {
  if (!entityLine.shape.service.safeParse(service).success) return 'no service can have that name';
  return isPlainData(state) ? undefined : "its state is not a service's state";
}

async function* contentOf(path: string, lines: AsyncIterator<Item>, start: Fields): AsyncGenerator<Buffer> {
  const { file, size, sha256 } = start.as(fileLine);
  const whole = createHash('sha256');
  let read = 0;
  while (read < size) {
    const next = await lines.next();
    const fields = next.done ? undefined : new Fields(path, next.value);
    if (!fields?.has('chunkBase64')) {
      throw start.fault(`file ${JSON.stringify(file)} is cut off after ${read} of ${size} bytes; export it again`);
    }
    const chunk = fields.as(chunkLine).chunkBase64;
    read += chunk.length;
    whole.update(chunk);
    yield chunk;
  }
  if (read !== size || whole.digest('hex') !== sha256) {
    throw start.fault(
      `the content of file ${JSON.stringify(file)} does not match its size and sha256; export it again`,
    );
  }
}

function entryStartingAt(path: string, lines: AsyncIterator<Item>, fields: Fields): Entry {
  if (fields.has('key')) {
    if (fields.has('valueBase64')) {
      const { key, valueBase64 } = fields.as(bytesLine);
      return { kind: 'key', name: key, value: valueBase64 };
    }
    const { key, value } = fields.as(textLine);
    return { kind: 'key', name: key, value };
  }
  if (fields.has('rowsOf')) return rowsStartingAt(path, lines, fields);
  if (fields.has('service')) {
    const { service, entity, stateBase64 } = fields.as(entityLine);
    return { kind: 'entity', name: entity, service, state: stateBase64 };
  }
  if (fields.has('file')) {
    const { file, ...facts } = fields.as(fileLine);
    return { kind: 'file', name: file, ...facts, content: contentOf(path, lines, fields) };
  }
  if (fields.has('database')) return databaseStartingAt(path, lines, fields);
  throw stray(fields);
}

function stray(fields: Fields): Error {
  if (fields.has('chunkBase64')) return fields.fault('this chunk belongs to no file');
  if (['dataBase64', 'alarm', 'endRows'].some((field) => fields.has(field))) {
    return fields.fault('this belongs to an entity with rows whose start is missing; export it again');
  }
  if (isRowLine(fields) || fields.has('ttl') || fields.has('endDatabase')) {
    return fields.fault('this belongs to a database whose start is missing; export it again');
  }
  return fields.fault(`"key" is missing; write ${KEY_LINE}`);
}

/** The lines at which something starts. Whoever is given one reads the rest of it from `lines`. */
async function* startsIn(
  lines: AsyncIterable<Item>,
  path: string,
  foreign: ForeignKeys,
): AsyncGenerator<[Fields, Item]> {
  let header: Fields | undefined;
  let last: Fields | undefined;
  const cutOff = (at: Fields): Error =>
    at.fault(`the export that starts on line ${header?.line} is cut off here: it has no end line; export it again`);
  for await (const line of lines) {
    last = new Fields(path, line);
    if (last.has('format')) {
      if (header) throw cutOff(last);
      checkJson(last.place, last.fields, ['export'], z.object({ ring: hexSchema }), LARGE_VERSION);
      header = last;
    } else if (last.has('end')) {
      last.as(endLine);
      if (!header) throw last.fault('this ends an export whose start is missing; export it again');
      header = undefined;
    } else if (!foreign.isEnvelope(last)) yield [last, line];
  }
  foreign.end();
  if (header && last) throw cutOff(last);
}

/**
 * Reads every form that `import` takes. Throws `INVALID_ARGUMENT` at the first fault, naming its line; `path` is for
 * that message. `warn` is told, once for each kind, of what another store kept with its keys and we do not.
 */
export async function* readBackup(
  bytes: Bytes,
  path: string,
  warn: (text: string) => void = () => {},
): AsyncGenerator<Placed<Entry>> {
  const lines = itemsOf(bytes, path);
  const foreign = new ForeignKeys(CELL, warn);
  for await (const [fields, item] of startsIn(lines, path, foreign)) {
    const { place } = fields;
    const found = foreign.keyIn(fields, item);
    if (!found) yield { ...entryStartingAt(path, lines, fields), place };
    else if (isUtf8(found.key)) yield { kind: 'key', name: found.key.toString(), value: found.value, place };
    else throw fields.fault('"key" is not UTF-8 once its base64 is decoded, and only a database takes that; pass --db');
  }
}

/** Likewise for one database: keys in any of those forms, or the export of one database. */
export async function* readLoad(
  bytes: Bytes,
  path: string,
  warn: (text: string) => void = () => {},
): AsyncGenerator<Load> {
  const lines = itemsOf(bytes, path);
  const foreign = new ForeignKeys(ROW, warn);
  /** The database that the file is about, or null if it has keys. */
  let subject: string | null | undefined;
  function only(fields: Fields, what: string | null | undefined): void {
    if (subject === undefined) subject = what;
    if (what !== undefined && what === subject) return;
    throw fields.fault('--db takes keys alone, or one database alone, and this file has more; import it without --db');
  }
  for await (const [fields, item] of startsIn(lines, path, foreign)) {
    const found = foreign.keyIn(fields, item);
    if (found) {
      only(fields, null);
      yield { kind: 'pair', pair: { ...loosePair(fields, found.key, found.value), ...found.revisions } };
    } else if (fields.has('key') || fields.has('keyBase64')) {
      only(fields, null);
      if (fields.has('lease')) foreign.warnOnce(fields, 'leases are not kept, so their keys will not expire.');
      yield { kind: 'pair', pair: pairInKeyLine(fields) };
    } else {
      const entry = entryStartingAt(path, lines, fields);
      only(fields, entry.kind === 'database' ? entry.name : undefined);
      yield entry as DatabaseEntry;
    }
  }
  if (foreign.badRevision) throw foreign.badRevision.fault('"header.revision" must be above 0, and below 2^47');
  if (!subject) yield { kind: 'end', revision: foreign.revision };
}
