/**
 * An export as JSON Lines: a header, the entries, and an end line by which a cut shows. Entries may also stand outside
 * a header and its end, so that files made by hand, and exports joined with `cat`, are read too.
 */
import { createHash } from 'node:crypto';
import * as z from 'zod';
import type { Hex } from '../lib/bytes.ts';
import { linesOfEntry, type Entry } from '../lib/client/backup-lines.ts';
import { MAX_BACKUP_LINE_BYTES, MAX_KEY_BYTES, MAX_SERVICE_NAME_BYTES, MAX_VALUE_BYTES } from '../lib/limits.ts';
import { isTable } from '../lib/services/table.ts';
import { isText } from '../lib/wire/codec.ts';
import { unpack } from '../lib/wire/msgpack.ts';
import { badFile } from './files.ts';
import { FORMAT_VERSION, checkJson, hexSchema } from './json-forms.ts';
import { linesOf, type Line } from './text-file.ts';

const FORMAT = 'ringfort-export';
const WRITE_BYTES = 64 * 1024;
const KEY_LINE = '{"key": …, "value": …}';

/** An entry, and the line on which it starts. */
type EntryAt = Entry & { line: number };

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

const string = z.string({ error: ({ input }) => (input === undefined ? 'is missing' : 'must be a string, in quotes') });
const uint48 = z
  .int('must be a whole number')
  .min(0, 'is negative')
  .lt(2 ** 48, 'is too large');
const wellFormed = string.refine((text) => isText(text, Infinity), 'has half a surrogate pair, which is not text');

function nameOf(mostBytes: number): z.ZodType<string> {
  return wellFormed.refine((name) => name !== '' && isText(name, mostBytes), `must be 1 to ${mostBytes} bytes long`);
}

function bytesOf(text: z.ZodType<string>, encoding: BufferEncoding): z.ZodType<Buffer> {
  return text
    .transform((each) => Buffer.from(each, encoding))
    .refine(({ length }) => length <= MAX_VALUE_BYTES, `is over the limit of ${MAX_VALUE_BYTES} bytes`);
}

/** Node skips whatever it cannot decode, so a text is base64 only if it comes back the same. */
function isBase64(text: string): boolean {
  const again = Buffer.from(text, 'base64').toString('base64');
  return text === again || text === again.replace(/=?=$/, '');
}

function isState(bytes: Buffer): boolean {
  try {
    unpack(bytes);
    return true;
  } catch {
    return false;
  }
}

const name = nameOf(MAX_KEY_BYTES);
const base64 = bytesOf(string.refine(isBase64, 'is not base64'), 'base64');
const textLine = z.strictObject({ key: name, value: bytesOf(wellFormed, 'utf8') });
const bytesLine = z.strictObject({ key: name, valueBase64: base64 });
const entityLine = z.strictObject({
  service: nameOf(MAX_SERVICE_NAME_BYTES).refine((each) => !isTable(each) && !each.startsWith('$'), 'is reserved'),
  entity: name,
  stateBase64: base64.refine(isState, "is not a service's state"),
});
const fileLine = z.strictObject({ file: name, size: uint48, sha256: hexSchema, time: uint48 });
const chunkLine = z.strictObject({ chunkBase64: base64 });
const endLine = z.strictObject({ end: z.literal(FORMAT, `must be "${FORMAT}"`) });

/** One line, parsed as far as a JSON object. */
class Fields {
  readonly line: number;
  readonly place: string;
  readonly fields: object;

  constructor(path: string, { number, text }: Line) {
    this.line = number;
    this.place = `${path}: line ${number}`;
    let parsed: unknown;
    try {
      parsed = JSON.parse(text);
    } catch {
      throw this.fault(`this is not valid JSON, or is cut off; each line is one whole object, such as ${KEY_LINE}`);
    }
    if (typeof parsed !== 'object' || parsed === null || Array.isArray(parsed)) {
      throw this.fault(`this is not a JSON object; each line is one, such as ${KEY_LINE}`);
    }
    this.fields = parsed;
  }

  has(field: string): boolean {
    return Object.hasOwn(this.fields, field);
  }

  as<T>(schema: z.ZodType<T>): T {
    const { data, error } = schema.safeParse(this.fields);
    if (!error) return data;
    const [issue] = error.issues;
    if (issue?.code !== 'unrecognized_keys') throw this.fault(`"${issue?.path.join('.')}" ${issue?.message}`);
    throw this.fault(`the field ${JSON.stringify(issue.keys[0]?.slice(0, 64))} does not belong on this line`);
  }

  fault(text: string): Error {
    return badFile(this.place, text);
  }
}

async function* contentOf(path: string, lines: AsyncIterator<Line>, start: Fields): AsyncGenerator<Buffer> {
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

function entryStartingAt(path: string, lines: AsyncIterator<Line>, fields: Fields): Entry {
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

/** Throws `INVALID_ARGUMENT` at the first fault, naming its line. `path` is for that message. */
export async function* readBackup(
  bytes: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
  path: string,
): AsyncGenerator<EntryAt> {
  const lines = linesOf(bytes, path, MAX_BACKUP_LINE_BYTES);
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
    } else {
      yield { ...entryStartingAt(path, lines, last), line: last.line };
    }
  }
  if (!last) throw badFile(path, 'the file is empty');
  if (header) throw cutOff(last);
}
