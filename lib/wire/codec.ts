/** Shapes of what we send and store. A record has names in the code, and is a plain array in msgpack. */
import { HASH_BYTES, copyOf, fromHex, type Hex } from '../base/bytes.ts';
import { Malformed } from '../base/errors.ts';
import { pack, unpack } from './msgpack.ts';

export interface Codec<T> {
  /** To what msgpack can pack. */
  write(value: T): unknown;
  /** From what msgpack unpacked, whoever wrote it. Throws `Malformed`. The result shares no bytes with `raw`. */
  read(raw: unknown): T;
}

export function encode<T>(codec: Codec<T>, value: T): Buffer {
  return pack(codec.write(value));
}

export function decode<T>(codec: Codec<T>, encoded: Buffer): T {
  return codec.read(unpack(encoded));
}

function expected(shape: string): never {
  throw new Malformed(`expected ${shape}`);
}

const same = <T>(value: T): T => value;

export function uintUpTo(most: number): Codec<number> {
  return {
    write: same,
    read: (raw) =>
      typeof raw === 'number' && Number.isInteger(raw) && raw >= 0 && raw <= most
        ? raw
        : expected(`a whole number up to ${most}`),
  };
}

export const uint32: Codec<number> = uintUpTo(2 ** 32 - 1);
export const uint48: Codec<number> = uintUpTo(2 ** 48 - 1);

export const bool: Codec<boolean> = {
  write: same,
  read: (raw) => (typeof raw === 'boolean' ? raw : expected('true or false')),
};

export const nothing: Codec<null> = { write: same, read: (raw) => (raw === null ? raw : expected('nil')) };

export const hex: Codec<Hex> = {
  write: fromHex,
  read: (raw) => (Buffer.isBuffer(raw) && raw.length === HASH_BYTES ? raw.toString('hex') : expected('32 bytes')),
};

export function bytes(most: number, least = 0): Codec<Buffer> {
  return {
    write: same,
    read(raw) {
      if (!Buffer.isBuffer(raw) || raw.length < least || raw.length > most) expected(`${least} to ${most} bytes`);
      return copyOf(raw);
    },
  };
}

export const signature: Codec<Buffer> = bytes(64, 64);

/** Whether `value` is at most `mostBytes` of UTF-8. A lone surrogate has no UTF-8 form. */
export function isText(value: unknown, mostBytes: number): value is string {
  if (typeof value !== 'string' || /\p{Surrogate}/u.test(value)) return false;
  return 3 * value.length <= mostBytes || Buffer.byteLength(value) <= mostBytes;
}

export function text(mostBytes: number): Codec<string> {
  return { write: same, read: (raw) => (isText(raw, mostBytes) ? raw : expected(`text of up to ${mostBytes} bytes`)) };
}

/** One of `names`, written as its index: add new names at the end. */
export function oneOf<const T extends string>(names: readonly T[]): Codec<T> {
  return {
    write: (name) => names.indexOf(name),
    read: (raw) => (typeof raw === 'number' ? names[raw] : undefined) ?? expected(`one of ${names.join(', ')}`),
  };
}

export function nullable<T>(codec: Codec<T>): Codec<T | null> {
  return {
    write: (value) => (value === null ? null : codec.write(value)),
    read: (raw) => (raw === null ? null : codec.read(raw)),
  };
}

export function list<T>(item: Codec<T>, most: number): Codec<T[]> {
  return {
    write: (values) => values.map((value) => item.write(value)),
    read: (raw) =>
      Array.isArray(raw) && raw.length <= most ? raw.map((each) => item.read(each)) : expected(`up to ${most} items`),
  };
}

/** The fields in the order given, which is part of the format. */
export function record<T extends object>(fields: { [Name in keyof T]-?: Codec<T[Name]> }): Codec<T> {
  const names = Object.keys(fields) as (keyof T)[];
  const parts = names.map((name) => ({ name, codec: fields[name] as Codec<T[keyof T]> }));
  const blank = Object.fromEntries(names.map((name) => [name, null]));
  return {
    write: (value) => parts.map(({ name, codec }) => codec.write(value[name])),
    read(raw) {
      if (!Array.isArray(raw) || raw.length !== parts.length) expected(`the fields ${names.join(', ')}`);
      const value = { ...blank } as T;
      let at = 0;
      for (const { name, codec } of parts) value[name] = codec.read(raw[at++]);
      return value;
    },
  };
}

/** One of several records, after the index of its `type`: add new ones at the end. */
export function variant<T extends { type: string }>(kinds: {
  [Type in T['type']]: Codec<Omit<Extract<T, { type: Type }>, 'type'>>;
}): Codec<T> {
  const type = oneOf(Object.keys(kinds) as T['type'][]);
  return {
    write: (value) => [type.write(value.type), (kinds[value.type as T['type']] as Codec<unknown>).write(value)],
    read(raw) {
      if (!Array.isArray(raw) || raw.length !== 2) expected('a kind and its fields');
      const name = type.read(raw[0]);
      const value = kinds[name].read(raw[1]) as unknown as T;
      value.type = name;
      return value;
    },
  };
}

/** For a shape that holds itself. */
export function lazy<T>(codec: () => Codec<T>): Codec<T> {
  return { write: (value) => codec().write(value), read: (raw) => codec().read(raw) };
}
