import type { Hex } from '../base/bytes.ts';
import type { Blob } from '../protocol/blob.ts';
import type { Head, Version } from '../protocol/head.ts';
import type { Entry } from '../protocol/recovery.ts';
import type { Range, Uid } from '../ring/keys.ts';
import type { Lock } from '../ring/proofs.ts';

/** What a seat has pledged in a slot that it has not seen decided. */
export interface OpenSlot {
  slot: number;
  epoch: number;
  round: number;
  voted: Hex | null;
  lock: Lock | null;
  /** What the key stands for, if no lock's requests say so and this seat has seen a request. */
  uid?: Uid;
}

export interface NamedEntry extends Entry {
  name: string;
}

export interface Summary {
  /** Heads and blobs. */
  items: number;
  /** Heads past version 0. */
  uids: number;
  /** 8 bytes that depend on each item's key and slot, and on nothing else. It finds differences, and proves nothing. */
  digest: Buffer;
}

/** Summaries are kept for each value of a natural key's leading bits, so those of aligned ranges cost no scan. */
export const SUMMARY_BITS = 14;

/** The node's own small records. `bare` names the large entities of which release 1 has stored the head alone. */
export type Shelf = 'epochs' | 'holdings' | 'addresses' | 'evidence' | 'ages' | 'bare' | 'overruns';

/**
 * A node's durable state. Keys are natural keys. A write is seen at once by every read. Writes reach the disk in
 * order, and those made in one turn of the event loop, with no `await` between them, all or none. What is passed in or
 * returned is never changed by either side.
 */
export interface Store {
  readonly id: Hex;
  /** Written but not yet synced. */
  readonly backlogBytes: number;
  /** Settles once every write made before this call is synced, in the order of the calls; never, if the disk fails. */
  synced(): Promise<void>;

  head(key: Hex): Head | undefined;
  blob(key: Hex): Blob | undefined;
  /** Of the head or the blob, or 0 if there is neither. */
  slotOf(key: Hex): number;
  /** Stores under the replica key of `seat`, and under no other. Drops the open slot that this head has reached. */
  putHead(key: Hex, seat: number, head: Head): void;
  putBlob(key: Hex, seat: number, blob: Blob): void;

  /** A version before the head's. */
  past(key: Hex, version: number): Version | undefined;
  /** Takes the place of the version `history` before it. Does nothing if that place holds a later one. */
  putPast(key: Hex, past: Version): void;

  openSlot(key: Hex): OpenSlot | undefined;
  openSlots(): ReadonlyMap<Hex, OpenSlot>;
  putOpenSlot(key: Hex, open: OpenSlot): void;
  dropOpenSlot(key: Hex): void;

  /** The first `limit` by natural key, whichever seats they are stored under. */
  entries(range: Range, limit: number): Promise<Entry[]>;
  summary(range: Range): Promise<Summary>;
  /** The first `limit` uids of a service that have a value, start with `prefix` and follow `after`, in byte order. */
  names(service: string, prefix: string, after: string | null, limit: number): Promise<NamedEntry[]>;
  /** Of the services that have a uid with a value, the first `limit` past `after`, by length and then by bytes. */
  services(after: string | null, limit: number): Promise<string[]>;

  /**
   * Removes up to `limit` items with their history, and the range's open slots. Returns how many items it removed.
   * It asks `isWanted` after every wait, and stops if not.
   */
  erase(range: Range, limit: number, isWanted: () => boolean): Promise<number>;
  /** Moves up to `limit` items from other seats' replica keys to those of `seat`. Returns how many it moved. */
  rekey(range: Range, seat: number, limit: number): Promise<number>;

  /** A large entity's pages by id, and its steps by slot. Null removes one. */
  page(key: Hex, id: number): Buffer | undefined;
  putPage(key: Hex, id: number, page: Buffer | null): void;
  step(key: Hex, slot: number): Buffer | undefined;
  putStep(key: Hex, slot: number, step: Buffer | null): void;
  /** What each large entity has on the disk. An empty one has been erased, and its pages wait for `wipe`. */
  stocks(): ReadonlyMap<Hex, Buffer>;
  /** From the first of these on, release 1 refuses the store. */
  putStock(key: Hex, stock: Buffer): void;
  /** Removes some of what an erased entity has left. Returns whether there may be more. */
  wipe(key: Hex): Promise<boolean>;
  /** Stops the store for lacking what it should have, and returns the error to throw. */
  damaged(fault: string): Error;

  /** All of a shelf, in no particular order. */
  shelf(shelf: Shelf): ReadonlyMap<string, Buffer>;
  /** Null takes the record off the shelf. */
  shelve(shelf: Shelf, name: string, content: Buffer | null): void;
}
