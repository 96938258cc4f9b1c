/** Group commit. Its state lies outside the actor that drives it, so a crash of that actor loses nothing. */
import type { Cancel, Host, Scope } from '../../lib/base/ports.ts';
import { StoreDamaged } from './disk.ts';
import { Table, numberIn, numberedKey, under, type DiskKey } from './layout.ts';
import type { Content, Records } from './records.ts';

/** How long a write that nobody waits for may stay unwritten. */
const LINGER_MS = 20;

class Batch {
  bytes = 0;
  isAwaited = false;
  acknowledge: () => void = () => {};
  readonly synced = new Promise<void>((resolve) => (this.acknowledge = resolve));
}

export class Writer {
  private readonly records: Records;
  private readonly host: Host;
  private readonly completeBatch: (batch: number) => Buffer;
  private last = 0;
  private next: Batch | undefined;
  private inFlight: Batch | undefined;
  private landing: Promise<void> = Promise.resolve();
  private actor: Scope | undefined;
  private isDue = false;
  private cancelLinger: Cancel | undefined;

  /** `completeBatch` adds the records that are made once for each batch, and returns the content of its own. */
  constructor(records: Records, host: Host, completeBatch: (batch: number) => Buffer) {
    this.records = records;
    this.host = host;
    this.completeBatch = completeBatch;
  }

  get backlogBytes(): number {
    return (this.next?.bytes ?? 0) + (this.inFlight?.bytes ?? 0);
  }

  /** Each batch puts its number and deletes the one before, so one that went missing leaves two. Returns the last. */
  async load(highWater: number): Promise<number> {
    const [first, second] = await this.records.view(Table.batch, (view) => view.rows(under(Table.batch), 2));
    this.last = first ? numberIn(first[0]) : 0;
    if (second) throw new StoreDamaged(`batch ${this.last + 1} is missing from the middle of the log`);
    if (this.last < highWater) throw new StoreDamaged(`it ends at batch ${this.last}, and had reached ${highWater}`);
    return this.last;
  }

  /** One life of the `store` actor. */
  run(actor: Scope): void {
    this.actor = actor;
    this.isDue = false;
    this.cancelLinger = undefined;
    this.schedule();
  }

  put(key: DiskKey, bytes: number, content: Content): void {
    this.touch(bytes + this.records.set(key, content));
  }

  delete(key: DiskKey): void {
    this.touch(this.records.set(key, null));
  }

  /** Notes that the next batch has this much more to write. */
  touch(bytes: number): void {
    if (!this.next) {
      this.next = new Batch();
      this.schedule();
    }
    this.next.bytes += bytes;
  }

  synced(): Promise<void> {
    if (this.records.failure) return new Promise(() => {});
    if (this.next && !this.next.isAwaited) {
      this.next.isAwaited = true;
      this.schedule();
    }
    return (this.next ?? this.inFlight)?.synced ?? Promise.resolve();
  }

  /** Writes out all that was written so far, with or without the actor. It settles after a failure too. */
  async drain(): Promise<void> {
    await this.landing;
    this.flush();
    await this.landing;
  }

  private schedule(): void {
    const { actor, next } = this;
    if (!actor?.alive || !next || this.inFlight || this.isDue) return;
    if (next.isAwaited) {
      this.isDue = true;
      actor.soon(() => {
        this.isDue = false;
        this.flush();
      });
    } else {
      this.cancelLinger ??= actor.after(LINGER_MS, () => {
        this.cancelLinger = undefined;
        this.flush();
      });
    }
  }

  private flush(): void {
    const batch = this.next;
    if (!batch || this.inFlight || this.records.failure || this.records.closed) return;
    this.cancelLinger?.();
    this.cancelLinger = undefined;
    this.next = undefined;
    this.inFlight = batch;
    this.landing = this.write(batch);
  }

  private async write(batch: Batch): Promise<void> {
    const { records, host } = this;
    const began = host.clock.elapsed();
    try {
      records.set(numberedKey(Table.batch, this.last), null);
      const content = this.completeBatch(++this.last);
      records.set(numberedKey(Table.batch, this.last), () => [content]);
      await records.write(this.last);
    } catch (error) {
      records.fail(error);
    }
    // After one failed write, LevelDB acknowledges others and then loses them.
    if (records.failure) return;
    this.inFlight = undefined;
    batch.acknowledge();
    host.meter.time('sync', host.clock.elapsed() - began);
    this.schedule();
  }
}
