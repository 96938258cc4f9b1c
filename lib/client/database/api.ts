/** What a database offers. Every call refuses an option that it does not know. */
import type { CallOptions } from '../quorum/deadline.ts';

/** 1 to 4,096 bytes. A string stands for its UTF-8. */
export type Key = string | Uint8Array;

/** One key, all that have a prefix, or those from `start` to just before `end`. */
export type Span = Key | { prefix: Key } | { start: Key; end?: Key };

export interface Row {
  /** Bytes that are not UTF-8 show as U+FFFD. */
  key: string;
  rawKey: Uint8Array;
  value: Uint8Array;
  createRevision: number;
  modRevision: number;
  /** How many puts it has had since it was created. */
  version: number;
  lease?: string;
}

export interface PutChoices {
  /** The key goes when this lease ends. Without it, a put takes the key off its lease. */
  lease?: string;
  /** Leave the key's lease, or its value, as it is. The key has to exist. */
  keepLease?: boolean;
  keepValue?: boolean;
  /** Also return the row as it was. */
  previous?: boolean;
}

export interface Conditional {
  /** Write only if this is the key's `modRevision`, which is 0 while it is absent. */
  ifRevision?: number;
}

export interface ScanChoices {
  /** By default, the present. */
  revision?: number;
  reverse?: boolean;
  /** Every value comes back empty. */
  keysOnly?: boolean;
  minModRevision?: number;
  maxModRevision?: number;
  minCreateRevision?: number;
  maxCreateRevision?: number;
}

export interface RangeChoices extends ScanChoices {
  /** By default, one page: up to 1,024 rows or 1 MiB. A step, or a range with `sortBy`, ends with its page's bytes. */
  limit?: number;
  /** Ties stay in the order of their keys. */
  sortBy?: 'key' | 'version' | 'createRevision' | 'modRevision' | 'value';
  countOnly?: boolean;
}

export interface PutResult {
  revision: number;
  previous?: Row;
}

export interface DeleteResult {
  revision: number;
  deleted: number;
  previous?: Row[];
}

export interface RangeResult {
  /** The database's, also when the past is read. */
  revision: number;
  rows: Row[];
  /** Of the whole span, before the filters and the limit. */
  count: number;
  more: boolean;
}

/** Over a span it has to hold for every key, except for `count`. A key that is absent has numbers of 0, and no value. */
export type Comparison = { key: Span; is?: '=' | '!=' | '<' | '>' } & (
  | { value: string | Uint8Array }
  | { version: number }
  | { createRevision: number }
  | { modRevision: number }
  | { lease: string | null }
  | { count: number }
);

export type Step =
  | ({ put: Key; value?: string | Uint8Array } & PutChoices)
  | { delete: Span; previous?: boolean }
  | { get: Key; revision?: number }
  | ({ range: Span } & RangeChoices)
  | { txn: Transaction };

export interface Transaction {
  compare?: readonly Comparison[];
  success?: readonly Step[];
  failure?: readonly Step[];
}

export type StepResult = PutResult | DeleteResult | Row | undefined | RangeResult | TransactionResult;

export interface TransactionResult {
  succeeded: boolean;
  revision: number;
  /** One for each step of the branch that was taken. */
  results: StepResult[];
}

/** Reads see one revision and the transaction's own writes, whose rows have revisions of 0. Writes are buffered. */
export interface Tx {
  get(key: Key, options?: CallOptions): Promise<Row | undefined>;
  range(span: Span, options?: Pick<RangeChoices, 'limit' | 'reverse' | 'keysOnly'> & CallOptions): Promise<RangeResult>;
  put(key: Key, value: string | Uint8Array, options?: Pick<PutChoices, 'lease'>): void;
  delete(span: Span): void;
}

export interface DatabaseEvent {
  type: 'put' | 'delete';
  key: string;
  rawKey: Uint8Array;
  row?: Row;
  previous?: Row;
}

export interface Revision {
  revision: number;
  events: DatabaseEvent[];
}

export interface DatabaseWatchOptions extends CallOptions {
  /** By default, the revision at which the iteration begins. */
  afterRevision?: number;
  /** False leaves `previous` out of the events. */
  previous?: boolean;
  /** Also give an item without events now and then, to say that there were none up to its revision. */
  progress?: boolean;
}

export interface DatabaseWatch extends AsyncIterableIterator<Revision> {
  /** Asks the seats now how far the span has been quiet. */
  requestProgress(): void;
}

export interface Lease {
  /** 16 hex digits. */
  readonly id: string;
  readonly ttl: number;
  /** Aborts before the lease can run out. If another revokes it, the next renewal finds out. */
  readonly signal: AbortSignal;
  renew(options?: CallOptions): Promise<void>;
  /** Deletes its keys. It is no error if the lease has ended. */
  revoke(options?: CallOptions): Promise<void>;
  [Symbol.asyncDispose](): Promise<void>;
}

export interface LeaseOptions extends CallOptions {
  /** In milliseconds, from 1,000. */
  ttl: number;
  /** By default, the client renews it until it is revoked. */
  renew?: boolean;
  /** Up to 16 hex digits. By default, a random one. */
  id?: string;
}

export interface LeaseInfo {
  id: string;
  ttl: number;
  /** In milliseconds, by a count that lies between two correct seats'. */
  remaining: number;
  revision: number;
  keys?: Uint8Array[];
}

export interface Lock {
  /** The row that stands for it. A transaction can be made to depend on `{ key, createRevision: token }`. */
  readonly key: string;
  /** Higher than that of every earlier holder. */
  readonly token: number;
  /** Aborts as soon as the lock may be another's. */
  readonly signal: AbortSignal;
  release(options?: CallOptions): Promise<void>;
  [Symbol.asyncDispose](): Promise<void>;
}

export interface LockOptions extends CallOptions {
  /** By default, 10,000 ms. */
  ttl?: number;
}

export interface DatabaseSettings {
  /** History is kept for at least this many revisions, and for at least `keepFor` milliseconds. */
  keep: number;
  keepFor: number;
  /** In bytes. */
  quota: number;
}

export interface DatabaseInfo extends DatabaseSettings {
  revision: number;
  /** The oldest revision that can be read, or 0 if none has been compacted. */
  compacted: number;
  keys: number;
  /** Keys and values with their history, and 128 for each. */
  bytes: number;
  leases: number;
}

/** A proof of a row, or of its absence, that can be checked with the ring switched off. It is plain JSON. */
export interface RowReceipt {
  format: 'ringfort-row-receipt';
  formatVersion: number;
  ring: string;
  database: string;
  revision: number;
  keyBase64: string;
  /** Null if the key was absent. */
  valueBase64: string | null;
  proof: string;
}

/**
 * What a valid receipt of a database proves. It shares no field with the table's, so that a program which expects the
 * one is never satisfied by the other.
 */
export interface ProvenRow {
  database: string;
  revision: number;
  rawKey: Uint8Array;
  /** Undefined if the key was absent. */
  row: Row | undefined;
}

export interface Database {
  readonly name: string;
  put(
    key: Key,
    value: string | Uint8Array | undefined,
    options?: PutChoices & Conditional & CallOptions,
  ): Promise<PutResult>;
  get(key: Key, options?: { revision?: number } & CallOptions): Promise<Row | undefined>;
  delete(span: Span, options?: { previous?: boolean } & Conditional & CallOptions): Promise<DeleteResult>;
  /** With `onePage`, it ends with its first page of rows even below `limit`, which bounds its bytes. */
  range(span: Span, options?: RangeChoices & { onePage?: boolean } & CallOptions): Promise<RangeResult>;
  /** Any number of rows, all at one revision. */
  scan(span: Span, options?: ScanChoices & CallOptions): AsyncIterableIterator<Row>;
  txn(transaction: Transaction & CallOptions, options?: CallOptions): Promise<TransactionResult>;
  /** Runs `work` again after a conflict, so it should have no other effects. `timeout` is for all its runs. */
  transact<T>(work: (tx: Tx) => Promise<T> | T, options?: CallOptions): Promise<T>;
  /** One item for each revision that touches the span, until `signal` aborts or the loop is left. `timeout` is for its start. */
  watch(span: Span, options?: DatabaseWatchOptions): DatabaseWatch;
  lease(terms: LeaseOptions, options?: CallOptions): Promise<Lease>;
  /** Grants one that the client neither renews nor keeps track of. */
  grantLease(terms: Omit<LeaseOptions, 'renew'>, options?: CallOptions): Promise<{ id: string; revision: number }>;
  renewLease(id: string, options?: CallOptions): Promise<{ revision: number; ttl: number }>;
  revokeLease(id: string, options?: CallOptions): Promise<{ revision: number }>;
  inspectLease(id: string, options?: { keys?: boolean } & CallOptions): Promise<LeaseInfo>;
  leases(options?: CallOptions): AsyncIterableIterator<{ id: string; ttl: number }>;
  /** First come, first served. It waits until `signal` aborts, or `timeout` has passed if one is given. */
  lock(name: string, options?: LockOptions): Promise<Lock>;
  receipt(key: Key, options?: CallOptions): Promise<RowReceipt>;
  info(options?: CallOptions): Promise<DatabaseInfo>;
  configure(settings: Partial<DatabaseSettings> & CallOptions, options?: CallOptions): Promise<DatabaseInfo>;
  compact(revision: number, options?: CallOptions): Promise<{ revision: number }>;
  drop(options?: CallOptions): Promise<{ revision: number }>;
}
