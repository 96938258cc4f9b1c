/**
 * An export as JSON Lines: a header, the entries, and an end line by which a cut shows. Entries may also stand outside
 * a header and its end, so that files made by hand, and exports joined with `cat`, are read too.
 */
import { createHash } from 'node:crypto';
import * as z from 'zod';
import type { Hex } from '../../lib/base/bytes.ts';
import { MAX_SERVICE_NAME_BYTES } from '../../lib/base/limits.ts';
import { linesOfEntry, type Entry } from '../../lib/client/backup/lines.ts';
import { isTable } from '../../lib/services/table.ts';
import { unpack } from '../../lib/wire/msgpack.ts';
import { FORMAT_VERSION, checkJson, hexSchema } from '../text/json-forms.ts';
import { Fields, KEY_LINE, base64, bytesOf, name, nameOf, number, uint48, wellFormed } from './fields.ts';
import { ForeignKeys } from './foreign-keys.ts';
import { itemsOf } from './input.ts';
import type { Item } from './json-items.ts';

const FORMAT = 'ringfort-export';
const WRITE_BYTES = 64 * 1024;

/** An entry, and where it starts, for a message. */
type EntryAt = Entry & { place: string };

/** The text of an export, in pieces that are worth a write. */
export async function* backupText(ring: Hex, entries: AsyncIterable<Entry>): AsyncGenerator<string> {
  let text = `${JSON.stringify({ format: FORMAT, formatVersion: FORMAT_VERSION, ring })}\n`;
  for await (const entry of entries) {
    for await (const line of linesOfEntry(entry)) {
      text += `${JSON.stringify(line)}\n`;
      if (text.length < WRITE_BYTES) continue;
      yield text;
      text = '';
    }
  }
  yield `${text}${JSON.stringify({ end: FORMAT })}\n`;
}

function isState(bytes: Buffer): boolean {
  try {
    unpack(bytes);
    return true;
  } catch {
    return false;
  }
}

/** `get --json` prints it. An import makes versions of its own. */
const version = number;
const textLine = z.strictObject({ key: name, version, value: bytesOf(wellFormed, 'utf8') });
const bytesLine = z.strictObject({ key: name, version, valueBase64: base64 });
const entityLine = z.strictObject({
  service: nameOf(MAX_SERVICE_NAME_BYTES).refine((each) => !isTable(each) && !each.startsWith('$'), 'is reserved'),
  entity: name,
  stateBase64: base64.refine(isState, "is not a service's state"),
});
const fileLine = z.strictObject({ file: name, size: uint48, sha256: hexSchema, time: uint48 });
const chunkLine = z.strictObject({ chunkBase64: base64 });
const endLine = z.strictObject({ end: z.literal(FORMAT, `must be "${FORMAT}"`) });

/** Why `import` would refuse an entity, if it would. Seats take any service's name, and older ones any state. */
export function objectionToEntity(service: string, state: Buffer): string | undefined {
  if (!entityLine.shape.service.safeParse(service).success) return 'no service can have that name';
  return isState(state) ? undefined : "its state is not a service's state";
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
  if (fields.has('service')) {
    const { service, entity, stateBase64 } = fields.as(entityLine);
    return { kind: 'entity', name: entity, service, state: stateBase64 };
  }
  if (fields.has('file')) {
    const { file, ...facts } = fields.as(fileLine);
    return { kind: 'file', name: file, ...facts, content: contentOf(path, lines, fields) };
  }
  throw fields.fault(
    fields.has('chunkBase64') ? 'this chunk belongs to no file' : `"key" is missing; write ${KEY_LINE}`,
  );
}

/**
 * Reads every form that `import` takes. Throws `INVALID_ARGUMENT` at the first fault, naming its line; `path` is for
 * that message. `warn` is told, once for each kind, of what another store kept with its keys and we do not.
 */
export async function* readBackup(
  bytes: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
  path: string,
  warn: (text: string) => void = () => {},
): AsyncGenerator<EntryAt> {
  const lines = itemsOf(bytes, path);
  const foreign = new ForeignKeys(warn);
  let header: Fields | undefined;
  let last: Fields | undefined;
  const cutOff = (at: Fields): Error =>
    at.fault(`the export that starts on line ${header?.line} is cut off here: it has no end line; export it again`);
  for await (const line of lines) {
    last = new Fields(path, line);
    if (last.has('format')) {
      if (header) throw cutOff(last);
      checkJson(last.place, last.fields, ['export'], z.object({ ring: hexSchema }));
      header = last;
    } else if (last.has('end')) {
      last.as(endLine);
      if (!header) throw last.fault('this ends an export whose start is missing; export it again');
      header = undefined;
    } else if (!foreign.isEnvelope(last)) {
      yield { ...(foreign.keyIn(last, line) ?? entryStartingAt(path, lines, last)), place: last.place };
    }
  }
  foreign.end();
  if (header && last) throw cutOff(last);
}
