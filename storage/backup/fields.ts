/** The fields of what `import` reads, and the words for a fault in one. */
import * as z from 'zod';
import { fromBase64 } from '../../lib/base/bytes.ts';
import { MAX_KEY_BYTES, MAX_ROW_KEY_BYTES, MAX_TRANSACTION_BYTES, MAX_VALUE_BYTES } from '../../lib/base/limits.ts';
import { isText } from '../../lib/wire/codec.ts';
import { unpack } from '../../lib/wire/msgpack.ts';
import { badFile } from '../text/files.ts';
import type { Item } from './json-items.ts';

export const KEY_LINE = '{"key": …, "value": …}';

const string: z.ZodString = z.string({
  error: ({ input }) => (input === undefined ? 'is missing' : 'must be a string, in quotes'),
});
export const uint48: z.ZodType<number> = z
  .int('must be a whole number')
  .min(0, 'is negative')
  .lt(2 ** 48, 'is too large');
export const wellFormed: z.ZodString = string.refine(
  (text) => isText(text, Infinity),
  'has half a surrogate pair, which is not text',
);

export function nameOf(mostBytes: number): z.ZodType<string> {
  return wellFormed.refine((name) => name !== '' && isText(name, mostBytes), `must be 1 to ${mostBytes} bytes long`);
}

export function bytesOf(text: z.ZodType<string>, encoding: BufferEncoding, most = MAX_VALUE_BYTES): z.ZodType<Buffer> {
  return text
    .transform((each) => Buffer.from(each, encoding))
    .refine(({ length }) => length <= most, `is over the limit of ${most} bytes`);
}

/** One that is not kept. It may have 64 bits, for which some tools put it in quotes. */
export const number: z.ZodType<number | undefined> = z
  .union([z.number(), z.string().regex(/^-?\d+$/, 'must be a number')], 'must be a number')
  .transform(Number)
  .optional();
export const name: z.ZodType<string> = nameOf(MAX_KEY_BYTES);
const base64Text = string.refine(fromBase64, 'is not base64');
export const base64: z.ZodType<Buffer> = bytesOf(base64Text, 'base64');

export function isPlainData(bytes: Buffer): boolean {
  try {
    unpack(bytes);
    return true;
  } catch {
    return false;
  }
}

export const plainData = (fault: string): z.ZodType<Buffer> => base64.refine(isPlainData, fault);

/** How keys and values are read. */
export type Forms = Record<'textKey' | 'base64Key' | 'text' | 'base64', z.ZodType<Buffer>>;

function formsOf(keyBytes: number, valueBytes: number): Forms {
  const key = (bytes: z.ZodType<Buffer>): z.ZodType<Buffer> =>
    bytes.refine(({ length }) => length > 0 && length <= keyBytes, `must be 1 to ${keyBytes} bytes long`);
  return {
    textKey: key(bytesOf(wellFormed, 'utf8', Infinity)),
    base64Key: key(bytesOf(base64Text, 'base64', Infinity)),
    text: bytesOf(wellFormed, 'utf8', valueBytes),
    base64: bytesOf(base64Text, 'base64', valueBytes),
  };
}

/** Of the table, and of a database. */
export const CELL: Forms = formsOf(MAX_KEY_BYTES, MAX_VALUE_BYTES);
export const ROW: Forms = formsOf(MAX_ROW_KEY_BYTES, MAX_TRANSACTION_BYTES);

/** One line or item, parsed as far as a JSON object. */
export class Fields {
  readonly line: number;
  readonly place: string;
  readonly fields: object;

  constructor(path: string, { number, text, index }: Item) {
    this.line = number;
    this.place = `${path}: line ${number}${index === undefined ? '' : `, item ${index}`}`;
    const each = `each ${index === undefined ? 'line' : 'item'}`;
    let parsed: unknown;
    try {
      parsed = JSON.parse(text);
    } catch {
      throw this.fault(`this is not valid JSON, or is cut off; ${each} is one whole object, such as ${KEY_LINE}`);
    }
    if (typeof parsed !== 'object' || parsed === null || Array.isArray(parsed)) {
      throw this.fault(`this is not a JSON object; ${each} is one, such as ${KEY_LINE}`);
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
    throw this.fault(`the field ${JSON.stringify(issue.keys[0]?.slice(0, 64))} does not belong here`);
  }

  fault(text: string): Error {
    return badFile(this.place, text);
  }
}
