import type { Change, Disk, Snapshot } from '../../storage/store/disk.ts';

/**
 * A disk in memory, which outlives the stores that are opened on it:
 * `await DiskStore.open(disk, host, { genesis, node, store, onFailure })`. Reads wait for nothing but microtasks.
 */
export class MemoryDisk implements Disk {
  highWater = 0;
  condemned = false;
  /** What is synced, by key in hex. */
  records = new Map<string, Buffer>();
  private readonly schedule: (complete: (error?: Error) => void) => void;
  private unsynced: Change[] | undefined;
  private snapshots = 0;

  /** A write is synced when `schedule` calls `complete`, or fails if that is given an error. */
  constructor(schedule: (complete: (error?: Error) => void) => void = queueMicrotask) {
    this.schedule = schedule;
  }

  get(key: Buffer) {
    return this.records.get(key.toString('hex'));
  }

  snapshot(): Snapshot {
    const { records } = this;
    this.snapshots++;
    return {
      get: (key) => records.get(key.toString('hex')),
      scan: async (from, to, limit) => {
        const [start, end] = [from.toString('hex'), to.toString('hex')];
        const keys = [...records.keys()].filter((key) => key >= start && key < end).sort();
        return {
          records: keys.slice(0, limit).map((key) => [Buffer.from(key, 'hex'), records.get(key)!]),
          more: keys.length > limit,
        };
      },
      close: async () => {
        this.snapshots--;
      },
    };
  }

  write(changes: Change[], batch: number) {
    if (this.unsynced) throw new Error('two writes are in flight at once');
    this.unsynced = changes;
    const { schedule } = this;
    return new Promise<void>((resolve, reject) => {
      schedule((error) => {
        if (this.unsynced !== changes) return;
        this.unsynced = undefined;
        if (error) return reject(error);
        this.apply(changes);
        this.highWater = batch;
        resolve();
      });
    });
  }

  /** The write in flight is never acknowledged. It is lost, unless it `landed` just before the cut. */
  powerCut({ landed = false } = {}) {
    if (landed && this.unsynced) this.apply(this.unsynced);
    this.unsynced = undefined;
  }

  condemn() {
    this.condemned = true;
  }

  async close() {}

  private apply(changes: Change[]) {
    if (this.snapshots > 0) this.records = new Map(this.records);
    for (const [key, value] of changes) {
      if (value) this.records.set(key.toString('hex'), value);
      else this.records.delete(key.toString('hex'));
    }
  }
}
