/** What a connected client offers. */
import type { Hex } from '../base/bytes.ts';
import type { RowContent } from '../protocol/rows.ts';
import type { AnyService, ServiceProxy } from '../services/define.ts';
import type { Database } from './database/api.ts';
import type { DatabaseContent, DumpOptions } from './database/dump.ts';
import type { RestoreOptions } from './database/restore.ts';
import type { CallOptions } from './quorum/deadline.ts';

export interface WriteOptions extends CallOptions {
  /** Write only if this is the key's version. 0 means that the key is absent now. */
  ifVersion?: number;
}

export interface WatchOptions extends CallOptions {
  /** Start with the version after this one. By default, with the next change. */
  afterVersion?: number;
  /**
   * What to do if the key has not reached `afterVersion`, as after an import into a new ring. By default, `wait` until
   * it has passed it, and miss the changes until then. `fail` throws `VERSION_MISMATCH`.
   */
  ifAhead?: 'wait' | 'fail';
}

export interface Found {
  value: Uint8Array;
  version: number;
}

export interface KeyVersion {
  version: number;
  /** Undefined for a delete. */
  value: Uint8Array | undefined;
}

export interface Table {
  put(key: string, value: string | Uint8Array, options?: WriteOptions): Promise<{ version: number }>;
  get(key: string, options?: CallOptions): Promise<Found | undefined>;
  delete(key: string, options?: WriteOptions): Promise<{ deleted: boolean; version: number }>;
  /** The versions that are kept, newest first. */
  history(key: string, options?: CallOptions): AsyncIterableIterator<KeyVersion>;
  /** Each version in order, until `signal` aborts or the loop is left. */
  watch(key: string, options?: WatchOptions): AsyncIterableIterator<KeyVersion>;
  /** In UTF-8 byte order. Not a snapshot. */
  list(prefix?: string, options?: CallOptions): AsyncIterableIterator<string>;
}

export type NodeState = 'ready' | 'joining' | 'catching-up' | 'taking-over' | 'releasing' | 'down';

export interface NodeStatus {
  id: string;
  address: string | null;
  position: string;
  up: boolean;
  /** How many users' uids it says it stores; 0 if it is down. */
  replicas: number;
  state: NodeState;
  /** While it takes over or catches up: how far it is, from 0 to 1, and how many items it has fetched. */
  progress: { done: number; fetched: number } | null;
  /** Only while it copies databases: how far each is, from 0 to 1, and the bytes that it has fetched. */
  copies?: { database: string; done: number; bytes: number }[];
  /** It signed two conflicting votes, and this client has checked both. */
  caughtLying: boolean;
  /** Only if it says that its code for some services has given other results than the ring's, since it started. */
  differingServices?: string[];
  /** Only while it is down: why this client got no answer from it. The words are for people. */
  reason?: string;
}

export interface DatabaseStatus {
  name: string;
  revision: number;
  keys: number;
  /** With its history, as in `info`. */
  bytes: number;
  /** Without its history, which is what the quota counts. */
  liveBytes: number;
  quota: number;
}

export interface Status {
  epoch: number;
  faults: number;
  /** Every member is up and ready, and nothing waits to be released. */
  settled: boolean;
  /** How many more failures the weakest range can take. Below 0, some range has no quorum. */
  margin: number;
  /** In the order of their positions. */
  nodes: NodeStatus[];
  /** The 64 largest that this client may read, largest first, as far as f+1 seats of each vouch for it. */
  databases: DatabaseStatus[];
  /** Only if there are more than those. */
  moreDatabases?: true;
}

export interface SeatStatus {
  seat: number;
  replicaKey: string;
  node: string;
  address: string | null;
  /** The seat's own word: 0 for nothing, null for no answer. */
  version: number | null;
}

export interface KeyLocation {
  naturalKey: string;
  seats: SeatStatus[];
}

/** A proof of a key's value and version that can be checked with the ring switched off. It is plain JSON. */
export interface Receipt {
  format: 'ringfort-receipt';
  formatVersion: number;
  ring: string;
  key: string;
  version: number;
  valueBase64: string;
  proof: string;
}

/** What a valid receipt proves. */
export interface Proven {
  key: string;
  version: number;
  value: Uint8Array;
}

export interface Ring extends Table {
  /** The hash of the ring's genesis. */
  readonly id: string;
  /** The id of this client's credential, which a service with rows gets as `caller`. */
  readonly caller: string;
  /** Returns the SHA-256 of the bytes, in hex. */
  putBlob(bytes: Uint8Array, options?: CallOptions): Promise<string>;
  getBlob(hash: string, options?: CallOptions): Promise<Uint8Array | undefined>;
  /** `options` apply to each call through the proxy. */
  service<S extends AnyService>(definition: S, name: string, options?: CallOptions): ServiceProxy<S>;
  /** Undefined if the key is absent. */
  receipt(key: string, options?: CallOptions): Promise<Receipt | undefined>;
  /** It exists from its first write, and reads as empty at revision 1 until then. */
  database(name: string): Database;
  /** Their names, in UTF-8 byte order. */
  databases(options?: CallOptions): AsyncIterableIterator<string>;
  status(options?: CallOptions): Promise<Status>;
  locate(key: string, options?: CallOptions): Promise<KeyLocation>;
  close(): Promise<void>;
}

/** The client as the command line uses it. The package exports only `Ring`. */
export interface Client extends Ring {
  /** A second table, in which each file's name maps to the manifests of its versions. */
  readonly files: Table;
  /** The users' services that hold state or are loaded, by their names on the ring, not sorted. It ends by throwing if release 1 had too many. */
  eachService(options?: CallOptions): AsyncIterableIterator<string>;
  /** The entities of a service or a table that have a state, and some for which only a read can tell. */
  entities(service: string, options?: CallOptions): AsyncIterableIterator<string>;
  /** An entity's encoded state. */
  stateOf(service: string, name: string, options?: CallOptions): Promise<Buffer | undefined>;
  restore(service: string, name: string, state: Buffer, options?: CallOptions): Promise<void>;
  /** Each seat's `version` is the revision that it claims. */
  locateDatabase(name: string, options?: CallOptions): Promise<KeyLocation>;
  /** Undefined if it does not exist. */
  dumpDatabase(name: string, options?: DumpOptions): Promise<DatabaseContent | undefined>;
  /** Returns its revision afterwards, unless the content was abandoned. */
  restoreDatabase(name: string, content: DatabaseContent, options?: RestoreOptions): Promise<number | undefined>;
  /** Calls an update or a query of a service of either kind. */
  call(service: string, name: string, method: string, args: unknown[], options?: CallOptions): Promise<unknown>;
  /** For the admin. Undefined if it was never written. Writes go on while its items are read. */
  readRows(service: string, name: string, options?: CallOptions): Promise<RowContent | undefined>;
  /** For the admin. Callers see the old rows until the last slot, and then the new ones whole. */
  restoreRows(service: string, name: string, content: RowContent, options?: CallOptions): Promise<void>;
  /** Returns the epoch that records the change. `leave` takes the node's own identity, the others the admin's. */
  changeRoster(type: 'leave' | 'remove' | 'revoke', subject: Hex, options?: CallOptions): Promise<number>;
  /** Returns once every seat of the ranges that a former member held is ready. */
  handedOver(node: Hex, options?: CallOptions): Promise<void>;
}
