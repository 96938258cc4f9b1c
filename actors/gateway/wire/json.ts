/** Messages as etcd's JSON: 64-bit numbers are strings, bytes are base64, and zeros are left out. */
import { asBuffer } from '../../../lib/base/bytes.ts';
import { MAX_GATEWAY_MESSAGE_DEPTH, MAX_GATEWAY_MESSAGE_ITEMS } from '../../../lib/base/limits.ts';
import { assign, enumName, isZero, type Field, type Message, type Sparse, type Values } from './schema.ts';

const [QUOTE, BACKSLASH, COMMA, OPEN_LIST, CLOSE_LIST, OPEN, CLOSE] = Buffer.from('"\\,[]{}');

export const isSpace = (byte: number): boolean => byte === 32 || byte === 10 || byte === 13 || byte === 9;

/** Finds the end of one object among bytes that are still arriving, and bounds it before it is parsed. */
export class JsonScanner {
  private at = 0;
  private depth = 0;
  private items = 0;
  private isInString = false;

  /** Undefined until the object is whole. Until then, each call's `bytes` begin with the last call's. */
  lengthOf(bytes: Buffer): number | undefined {
    while (this.at < bytes.length) {
      const byte = bytes[this.at++] as number;
      if (this.isInString) {
        if (byte === BACKSLASH) this.at++;
        else if (byte === QUOTE) this.isInString = false;
      } else if (this.depth === 0 && byte !== OPEN && !isSpace(byte)) throw new Error('it is not a JSON object');
      else if (byte === QUOTE) this.isInString = true;
      else if (byte === OPEN || byte === OPEN_LIST || byte === COMMA) {
        // A list is a level of its own in JSON, and not in protobuf.
        if (byte !== COMMA && ++this.depth > 2 * MAX_GATEWAY_MESSAGE_DEPTH) throw new Error('it is nested too deeply');
        if (++this.items > MAX_GATEWAY_MESSAGE_ITEMS) throw new Error('it has too many fields');
      } else if ((byte === CLOSE || byte === CLOSE_LIST) && --this.depth === 0) {
        const length = this.at;
        this.at = this.items = 0;
        return length;
      }
    }
    return undefined;
  }
}

/** `JSON.parse` would round a lease's id. */
function withLongNumbersQuoted(text: string): string {
  if (!/:\s*-?\d{16}/.test(text)) return text;
  return text.replace(/"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/gs, (token) =>
    /^-?[1-9]\d{15,}$/.test(token) ? `"${token}"` : token,
  );
}

function readInteger({ name, type }: Field, given: unknown): bigint {
  const isWhole = typeof given === 'string' ? /^-?\d{1,20}$/.test(given) : Number.isSafeInteger(given);
  const value = isWhole ? BigInt(given as string | number) : undefined;
  if (value !== undefined && value === (type === 'unsigned' ? BigInt.asUintN(64, value) : BigInt.asIntN(64, value)))
    return value;
  throw new Error(`${name} is a whole number of 64 bits`);
}

function readBase64({ name }: Field, given: unknown): Buffer {
  // The base64 command breaks its lines.
  const text = typeof given === 'string' ? given.replace(/[\r\n]/g, '') : '?';
  if (text.length % 4 === 0 && /^[A-Za-z\d+/]*={0,2}$/.test(text)) return Buffer.from(text, 'base64');
  throw new Error(`${name} is a string of base64, with its padding`);
}

function readField(field: Field, given: unknown): unknown {
  switch (field.type) {
    case 'number':
      return Number(readInteger(field, given));
    case 'signed':
    case 'unsigned':
      return readInteger(field, given);
    case 'bytes':
      return readBase64(field, given);
    case 'enum':
      return enumName(field, typeof given === 'number' ? given : field.names.indexOf(given as string));
    case 'message':
      if (typeof given !== 'object' || Array.isArray(given)) throw new Error(`${field.name} is an object`);
      return read(field.message(), (given ?? {}) as Values);
    case 'bool':
    case 'text':
      if (typeof given === (field.type === 'bool' ? 'boolean' : 'string')) return given;
      throw new Error(`${field.name} is ${field.type === 'bool' ? 'true or false' : 'a string'}`);
  }
}

/** As in etcd, a field that the message does not have is ignored. */
function read({ fields, blank }: Message<unknown>, given: Values): Values {
  const values = { ...(blank as Values) };
  for (const field of fields) {
    const value = given[field.camelName] ?? given[field.name];
    if (value === undefined || value === null) continue;
    if (field.isList && !Array.isArray(value)) throw new Error(`${field.name} is a list`);
    for (const item of field.isList ? (value as unknown[]) : [value]) assign(values, field, readField(field, item));
  }
  return values;
}

/** `bytes` have passed a `JsonScanner`. Throws if they are malformed. */
export function fromJson<T>(message: Message<T>, bytes: Buffer): T {
  return read(message, JSON.parse(withLongNumbersQuoted(bytes.toString())) as Values) as T;
}

function writeField({ type, message }: Field, value: unknown): unknown {
  if (type === 'message') return toJson(message(), value as Values);
  if (type === 'bytes') return asBuffer(value as Uint8Array).toString('base64');
  return type === 'bool' ? value : (value as string | number | bigint).toString();
}

/** For `JSON.stringify`. */
export function toJson<T>({ fields }: Message<T>, values: Sparse<T> | Values): Values {
  const json: Values = {};
  for (const field of fields) {
    const value = (values as Values)[field.name];
    if (isZero(field, value)) continue;
    json[field.name] = field.isList
      ? (value as unknown[]).map((item) => writeField(field, item))
      : writeField(field, value);
  }
  return json;
}
