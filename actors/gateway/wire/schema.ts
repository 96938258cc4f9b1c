/** Describes a message once, for protobuf, for JSON and for the compiler. */

export interface Kind<T> {
  readonly type: 'number' | 'signed' | 'unsigned' | 'bool' | 'bytes' | 'text' | 'enum' | 'message';
  /** What a field holds when it is not sent. */
  readonly zero: T;
  readonly isList?: boolean;
  /** An enum's, by number. */
  readonly names?: readonly string[];
  readonly message?: () => Message<unknown>;
}

export interface Field extends Required<Kind<unknown>> {
  readonly name: string;
  readonly camelName: string;
  readonly number: number;
  /** The other fields of its `oneof`. */
  readonly rivals: readonly Field[];
}

export type Values = Record<string, unknown>;

export interface Message<T> {
  readonly fields: readonly Field[];
  readonly byNumber: ReadonlyMap<number, Field>;
  readonly blank: T;
}

export type Of<M> = M extends Message<infer T> ? T : never;

/** What is sent may leave out any field. */
export type Sparse<T> = T extends Uint8Array | string | number | bigint | boolean | undefined
  ? T
  : T extends readonly (infer Item)[]
    ? readonly Sparse<Item>[]
    : { [Name in keyof T]?: Sparse<T[Name]> };

/** A 64-bit quantity. It loses precision above 2^53, where no revision, count or time lies. */
export const int: Kind<number> = { type: 'number', zero: 0 };
/** 64-bit ids, which have to be exact. */
export const id: Kind<bigint> = { type: 'signed', zero: 0n };
export const unsignedId: Kind<bigint> = { type: 'unsigned', zero: 0n };
export const bool: Kind<boolean> = { type: 'bool', zero: false };
export const bytes: Kind<Uint8Array> = { type: 'bytes', zero: Buffer.alloc(0) };
export const text: Kind<string> = { type: 'text', zero: '' };

export function oneOf<const Names extends readonly [string, ...string[]]>(...names: Names): Kind<Names[number]> {
  return { type: 'enum', zero: names[0], names };
}

export function nested<T>(message: () => Message<T>): Kind<T | undefined> {
  return { type: 'message', zero: undefined, message };
}

export function list<T>(kind: Kind<T | undefined>): Kind<readonly T[]> {
  return { ...kind, zero: Object.freeze([]), isList: true };
}

/** At most one of the fields that are named `exclusive` is set. */
export function message<T>(
  shape: { [Name in keyof T]: [number, Kind<T[Name]>] },
  exclusive: NoInfer<keyof T>[] = [],
): Message<T> {
  const fields = Object.entries(shape as Record<string, [number, Kind<unknown>]>).map(([name, [number, kind]]) => {
    const { type, zero, isList = false, names = [], message = () => NOTHING } = kind;
    const camelName = name.replace(/_(.)/g, (_, letter: string) => letter.toUpperCase());
    return { name, camelName, number, type, zero, isList, names, message, rivals: [] as Field[] };
  });
  const union = fields.filter(({ name }) => exclusive.includes(name as keyof T));
  for (const field of union) field.rivals = union.filter((other) => other !== field);
  return {
    fields,
    byNumber: new Map(fields.map((field) => [field.number, field])),
    blank: Object.fromEntries(fields.map(({ name, zero }) => [name, zero])) as T,
  };
}

export const NOTHING: Message<object> = message({});

/** Gives a field of a message that is being read its value, or its next item. */
export function assign(values: Values, { name, isList, zero, rivals }: Field, value: unknown): void {
  for (const rival of rivals) values[rival.name] = rival.zero;
  if (!isList) values[name] = value;
  else if (values[name] === zero) values[name] = [value];
  else (values[name] as unknown[]).push(value);
}

/** Neither format sends a field that holds its zero. */
export function isZero({ zero, isList, type }: Field, value: unknown): boolean {
  if (value === undefined || value === zero) return true;
  return (isList || type === 'bytes') && (value as ArrayLike<unknown>).length === 0;
}

export function enumName({ name, names }: Field, number: number): string {
  const found = names[number];
  if (found === undefined) throw new Error(`${name} is one of ${names.join(', ')}`);
  return found;
}
