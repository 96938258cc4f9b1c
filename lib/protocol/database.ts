/** A database's operations and their results. */
import { fromHex } from '../base/bytes.ts';
import {
  MAX_KEY_BYTES,
  MAX_PAGE_BYTES,
  MAX_PAGE_ENTRIES,
  MAX_RESULT_BYTES,
  MAX_ROW_KEY_BYTES,
  MAX_TRANSACTION_BYTES,
  MAX_TRANSACTION_PARTS,
  MAX_VISITED_ROWS,
} from '../base/limits.ts';
import { keyAfter, type Span } from '../tree/tree.ts';
import {
  bool,
  bytes,
  lazy,
  list,
  nothing,
  nullable,
  oneOf,
  record,
  text,
  uint32,
  uint48,
  variant,
  type Codec,
} from '../wire/codec.ts';
import { FieldReader, beginFields, type FieldWriter } from '../wire/fields.ts';
import { defineCall } from '../wire/message.ts';
import { publicHead, type PublicHead } from './head.ts';

/** A lease's id is 8 bytes, in hex. */
export type LeaseId = string;
export const NO_LEASE: LeaseId = '0'.repeat(16);

/** A key as it was at some revision. After a delete, its version is 0. */
export interface Pair {
  key: Buffer;
  value: Buffer;
  createRevision: number;
  modRevision: number;
  version: number;
  lease: LeaseId;
}

export function writePair(out: FieldWriter, pair: Pair): FieldWriter {
  out.uint48(pair.createRevision).uint48(pair.modRevision).uint48(pair.version).hex(pair.lease);
  return out.uint16(pair.key.length).raw(pair.key).bytes(pair.value);
}

export function readPair(from: FieldReader): Pair {
  return {
    createRevision: from.uint48(),
    modRevision: from.uint48(),
    version: from.uint48(),
    lease: from.raw(8).toString('hex'),
    key: from.raw(from.uint16()),
    value: from.bytes(),
  };
}

export const sizeOfPair = ({ key, value }: Pair): number => 40 + key.length + value.length;

/** An `end` that is empty stands for the one key `start`, and null for no end. */
export interface Keys {
  start: Buffer;
  end: Buffer | null;
}

export const isOneKey = ({ end }: Keys): boolean => end?.length === 0;

export const sizeOfKeys = ({ start, end }: Keys): number => start.length + (end?.length ?? 0);

export function spanOf(keys: Keys): Span {
  return isOneKey(keys) ? { start: keys.start, end: keyAfter(keys.start) } : keys;
}

export const COMPARED = ['version', 'createRevision', 'modRevision', 'value', 'lease', 'count'] as const;
/** `replaced` is the revision of the latest restore or drop, whatever the keys. Only `transact` asks for it. */
const TESTED = [...COMPARED, 'replaced'] as const;
export const RELATIONS = ['=', '!=', '<', '>'] as const;
export const SORTED_BY = ['key', 'version', 'createRevision', 'modRevision', 'value'] as const;

export interface Test extends Keys {
  field: (typeof TESTED)[number];
  is: (typeof RELATIONS)[number];
  number: number;
  /** For a value or a lease. */
  bytes: Buffer;
}

export interface Put {
  type: 'put';
  key: Buffer;
  /** Null keeps what the key has. */
  value: Buffer | null;
  lease: LeaseId | null;
  previous: boolean;
}

export interface Delete extends Keys {
  type: 'delete';
  previous: boolean;
}

/** A number that is 0 is off. */
export interface Read extends Keys {
  type: 'range';
  revision: number;
  limit: number;
  reverse: boolean;
  sortBy: (typeof SORTED_BY)[number];
  gives: 'rows' | 'keys' | 'nothing';
  counts: boolean;
  minModRevision: number;
  maxModRevision: number;
  minCreateRevision: number;
  maxCreateRevision: number;
}

export interface Txn {
  type: 'txn';
  compare: Test[];
  success: Action[];
  failure: Action[];
}

export type Action = Put | Delete | Read | Txn;

/** Each `revision` is the database's, once that action was done. */
export interface Changed {
  type: 'changed';
  revision: number;
  rows: number;
  previous: Pair[];
}

export interface Rows {
  type: 'found';
  revision: number;
  pairs: Pair[];
  /** Null if it was not asked for, or is too much work for one call. */
  count: number | null;
  /** Null at the end. Otherwise the next page's `start`, or in reverse its `end`; empty for a sorted range. */
  resume: Buffer | null;
}

export interface Taken {
  type: 'taken';
  revision: number;
  succeeded: boolean;
  results: Result[];
}

export type Result = Changed | Rows | Taken;

export interface Settings {
  keep: number;
  keepFor: number;
  quota: number;
}

export const DEFAULT_SETTINGS: Settings = { keep: 100_000, keepFor: 300_000, quota: 2 ** 31 };

export interface Facts extends Settings {
  exists: boolean;
  revision: number;
  compacted: number;
  keys: number;
  bytes: number;
  leases: number;
}

export interface Granted {
  id: LeaseId;
  ttl: number;
}

const key = bytes(MAX_ROW_KEY_BYTES, 1);
/** The key after the longest is a byte longer. */
const bound = bytes(MAX_ROW_KEY_BYTES + 1);
const value = bytes(MAX_TRANSACTION_BYTES);
const leaseBytes = bytes(8, 8);
const leaseId: Codec<LeaseId> = { write: fromHex, read: (raw) => leaseBytes.read(raw).toString('hex') };
const pairBytes = bytes(MAX_RESULT_BYTES);
const pairs = list<Pair>(
  {
    write: (pair) => writePair(beginFields(), pair).end(),
    read: (raw) => readPair(new FieldReader(pairBytes.read(raw))),
  },
  MAX_VISITED_ROWS,
);
export const keysFields = { start: bound, end: nullable(bound) };
const actions = lazy(() => actionList);
const results = lazy(() => resultList);

const action: Codec<Action> = variant<Action>({
  put: record({ key, value: nullable(value), lease: nullable(leaseId), previous: bool }),
  delete: record({ ...keysFields, previous: bool }),
  range: record({
    ...keysFields,
    revision: uint48,
    limit: uint48,
    reverse: bool,
    sortBy: oneOf(SORTED_BY),
    gives: oneOf(['rows', 'keys', 'nothing']),
    counts: bool,
    minModRevision: uint48,
    maxModRevision: uint48,
    minCreateRevision: uint48,
    maxCreateRevision: uint48,
  }),
  txn: record({
    compare: list(
      record<Test>({ ...keysFields, field: oneOf(TESTED), is: oneOf(RELATIONS), number: uint48, bytes: value }),
      MAX_TRANSACTION_PARTS,
    ),
    success: actions,
    failure: actions,
  }),
});
const actionList: Codec<Action[]> = list(action, MAX_TRANSACTION_PARTS);

const result: Codec<Result> = variant<Result>({
  changed: record({ revision: uint48, rows: uint32, previous: pairs }),
  found: record({ revision: uint48, pairs, count: nullable(uint48), resume: nullable(bound) }),
  taken: record({ revision: uint48, succeeded: bool, results }),
});
const resultList: Codec<Result[]> = list(result, MAX_TRANSACTION_PARTS);

const settingsFields = { keep: uint48, keepFor: uint48, quota: uint48 };
const granted = record<Granted>({ id: leaseId, ttl: uint48 });
const facts = record<Facts>({
  ...settingsFields,
  exists: bool,
  revision: uint48,
  compacted: uint48,
  keys: uint48,
  bytes: uint48,
  leases: uint48,
});
type Unless<T> = { [Name in keyof T]: T[Name] | null };

export interface Method<Args, Returned> {
  readonly name: string;
  readonly args: Codec<Args>;
  readonly result: Codec<Returned>;
}

export const method = <A, R>(name: string, args: Codec<A>, result: Codec<R>): Method<A, R> => ({ name, args, result });

export const LEASE_PAGE_KEYS = MAX_PAGE_BYTES / MAX_ROW_KEY_BYTES;

/** Those that change nothing. */
export const QUERIES = {
  /** Any action that neither puts nor deletes. */
  read: method('read', action, result),
  info: method('info', nothing, facts),
  /** A lease with a page of its keys from `start` on, if that is given. */
  lease: method(
    'lease',
    record<{ id: LeaseId; start: Buffer | null }>({ id: leaseId, start: nullable(bound) }),
    record<{ revision: number; ttl: number; keys: Buffer[] }>({
      revision: uint48,
      ttl: uint48,
      keys: list(key, MAX_PAGE_ENTRIES),
    }),
  ),
  /** A page of those after an id. */
  leases: method('leases', leaseId, list(granted, MAX_PAGE_ENTRIES)),
};

/** Where the result is a bare number, it is the database's revision afterwards. */
export const UPDATES = {
  write: method('write', action, result),
  grant: method('grant', granted, uint48),
  renew: method('renew', leaseId, record<{ revision: number; ttl: number }>({ revision: uint48, ttl: uint48 })),
  revoke: method('revoke', leaseId, uint48),
  compact: method('compact', uint48, uint48),
  configure: method(
    'configure',
    record<Unless<Settings>>({ keep: nullable(uint48), keepFor: nullable(uint48), quota: nullable(uint48) }),
    facts,
  ),
  drop: method('drop', nothing, uint48),
  /** A restore is staged over many slots under a token of its own, and then takes the database's place in one. */
  beginRestore: method(
    'beginRestore',
    record<Settings & { token: number }>({ ...settingsFields, token: uint48 }),
    uint48,
  ),
  stage: method(
    'stage',
    record<{ token: number; leases: Granted[]; pairs: Pair[] }>({
      token: uint48,
      leases: list(granted, MAX_PAGE_ENTRIES),
      pairs,
    }),
    uint48,
  ),
  cancelRestore: method('cancelRestore', uint48, uint48),
  endRestore: method(
    'endRestore',
    record<{ token: number; revision: number; ifEmpty: boolean }>({ token: uint48, revision: uint48, ifEmpty: bool }),
    uint48,
  ),
};

/** They take a credential without a prefix. */
export const PRIVILEGED = new Set(
  [UPDATES.configure, UPDATES.drop, UPDATES.beginRestore, UPDATES.stage, UPDATES.cancelRestore, UPDATES.endRestore].map(
    ({ name }) => name,
  ),
);

export const UNPRIVILEGED = 'configuring, dropping or restoring a database takes a credential without a prefix';

export function timerOfLease(id: LeaseId): Buffer {
  return fromHex(`00${id}`);
}

/** What a seat shows for a row, or for its absence, in its latest state. */
export interface RowProof {
  head: PublicHead;
  path: Buffer[];
  /** Both empty if there is no row. */
  salt: Buffer;
  value: Buffer;
}

export const rowProofFields = { path: list(bytes(MAX_PAGE_BYTES), 256), salt: bytes(8), value };

export const proofCall = defineCall(
  'proof',
  'anyone',
  record<{ name: string; key: Buffer }>({ name: text(MAX_KEY_BYTES), key }),
  nullable(record<RowProof>({ head: publicHead, ...rowProofFields })),
);
