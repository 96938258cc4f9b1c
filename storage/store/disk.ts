/** What the store needs of a disk: an ordered map with atomic, synced writes. */

/** A key with its value, or with null to delete it. */
export type Change = [key: Buffer, value: Buffer | null];

export interface Page {
  records: [key: Buffer, value: Buffer][];
  /** Whether others may follow. If so, `records` is not empty. */
  more: boolean;
}

/** The disk as it was at one moment. */
export interface Snapshot {
  get(key: Buffer): Buffer | undefined;
  /** Up to `limit` records in key order, from `from` to just before `to`. */
  scan(from: Buffer, to: Buffer, limit: number): Promise<Page>;
  close(): Promise<void>;
}

/** Any of these may throw `StoreDamaged`. */
export interface Disk {
  /** A batch number that the disk is known to have reached. It is kept apart from the records. */
  readonly highWater: number;
  get(key: Buffer): Buffer | undefined;
  snapshot(): Snapshot;
  /** All or none. Settles once they are synced and `highWater` is `batch`. One write at a time. */
  write(changes: Change[], batch: number): Promise<void>;
  /** Durably notes that these records must never be used again. */
  condemn(): void;
  close(): Promise<void>;
}

/** The store is not what was written. The next start sets it aside and opens an empty one. */
export class StoreDamaged extends Error {
  override readonly name = 'StoreDamaged';
  readonly fault: string;

  constructor(fault: string, options?: { cause?: unknown }) {
    super(`the store is damaged: ${fault}; start the node again, and it rebuilds from its peers`, options);
    this.fault = fault;
  }
}

/** The store cannot go on, and neither its records nor the disk are to blame. The message says what to do. */
export class StoreHalted extends Error {
  override readonly name = 'StoreHalted';
}
