/** Checksummed records on a disk, with the writes that have not reached it laid over them. */
import { fromHex } from '../../lib/base/bytes.ts';
import { RingfortError, isStackOverflow, messageOf } from '../../lib/base/errors.ts';
import { StoreDamaged, StoreHalted, type Change, type Disk, type Snapshot } from './disk.ts';
import { after, describeKey, seal, unseal, type DiskKey, type Span } from './layout.ts';

/** Makes a record's content when it is needed, which it never is if a later write replaces it first. */
export type Content = () => Buffer[];
export type Row = [key: DiskKey, content: Buffer];
type Overlay = Map<DiskKey, Content | null>;

const PAGE_ROWS = 512;
/** Roughly what an unwritten record takes besides its content. */
const RECORD_OVERHEAD_BYTES = 128;

function overlaid(content: Content | null): Buffer | undefined {
  return content ? Buffer.concat(content()) : undefined;
}

export class Records {
  /** Set by the first error of the disk. From then on nothing is written or acknowledged. */
  failure: Error | undefined;
  closed = false;
  private readonly disk: Disk;
  private readonly onFailure: (error: Error) => void;
  private waiting: Overlay = new Map();
  private writing: Overlay = new Map();

  constructor(disk: Disk, onFailure: (error: Error) => void) {
    this.disk = disk;
    this.onFailure = onFailure;
  }

  get(key: DiskKey): Buffer | undefined {
    this.checkUsable();
    let content = this.waiting.get(key);
    if (content === undefined) content = this.writing.get(key);
    if (content !== undefined) return overlaid(content);
    try {
      const diskKey = fromHex(key);
      const value = this.disk.get(diskKey);
      return value && unseal(diskKey, value);
    } catch (error) {
      // A service's endless recursion can end in here.
      throw isStackOverflow(error) ? error : this.fail(error);
    }
  }

  /** Reads a record that others say is there. */
  require(key: DiskKey): Buffer {
    const content = this.get(key);
    if (!content) throw this.fail(new StoreDamaged(`the ${describeKey(key)} is missing`));
    return content;
  }

  /** Null deletes. Returns roughly the memory that the write holds, besides its content. */
  set(key: DiskKey, content: Content | null): number {
    this.waiting.set(key, content);
    return key.length + RECORD_OVERHEAD_BYTES;
  }

  /** Writes all that is waiting, as one batch. */
  async write(batch: number): Promise<void> {
    const changes: Change[] = [];
    for (const [key, content] of this.waiting) changes.push(content ? seal(key, content()) : [fromHex(key), null]);
    this.writing = this.waiting;
    this.waiting = new Map();
    await this.disk.write(changes, batch);
    this.writing = new Map();
  }

  /** Runs `read` on the records of one table as they are now, whatever is written while it runs. */
  async view<T>(table: DiskKey, read: (view: View) => Promise<T>): Promise<T> {
    this.checkUsable();
    const overlay: Overlay = new Map();
    for (const layer of [this.writing, this.waiting]) {
      for (const [key, content] of layer) if (key.startsWith(table)) overlay.set(key, content);
    }
    const snapshot = this.disk.snapshot();
    try {
      return await read(new View(snapshot, overlay, (error) => this.fail(error)));
    } finally {
      await snapshot.close();
      this.checkUsable();
    }
  }

  /** What is held in memory may have come from the damaged part, so it is withheld too. */
  checkUsable(): void {
    if (this.failure instanceof StoreDamaged) throw this.failure;
    if (this.closed) throw new RingfortError('CLOSED', 'the store is closed');
  }

  /** Stops the store for an error of its disk, and returns the error to throw. */
  fail(cause: unknown): Error {
    if (this.closed) return new RingfortError('CLOSED', 'the store is closed', { cause });
    if (this.failure) return this.failure;
    const advice = 'nothing acknowledged is lost; free some space or mend the disk, and start the node again';
    const isExplained = cause instanceof StoreDamaged || cause instanceof StoreHalted;
    const failure = isExplained ? cause : new Error(`the disk failed (${messageOf(cause)}): ${advice}`, { cause });
    this.failure = failure;
    if (failure instanceof StoreDamaged) this.disk.condemn();
    // Not from inside the read that found it, whose caller `onFailure` may well stop.
    queueMicrotask(() => this.onFailure(failure));
    return failure;
  }
}

export class View {
  private readonly snapshot: Snapshot;
  private readonly overlay: Overlay;
  private readonly fail: (cause: unknown) => Error;
  /** Whether a scan also looks up each record, which takes other parts of LevelDB's files than scanning does. */
  thorough = false;

  constructor(snapshot: Snapshot, overlay: Overlay, fail: (cause: unknown) => Error) {
    this.snapshot = snapshot;
    this.overlay = overlay;
    this.fail = fail;
  }

  /** The first `limit` rows of a span, some at a time, in key order. No page is empty. */
  async *pages({ from, to }: Span, limit = Infinity): AsyncGenerator<Row[], undefined> {
    for (let start = from, left = limit; start < to && left > 0;) {
      const { rows, more } = await this.read(start, to, Math.min(left, PAGE_ROWS));
      const end = more ? after((rows.at(-1) as Row)[0]) : to;
      const page = this.overlay.size > 0 ? this.overlayOn(rows, start, end).slice(0, left) : rows;
      if (page.length > 0) yield page;
      left -= page.length;
      start = end;
    }
  }

  async rows(span: Span, limit = Infinity): Promise<Row[]> {
    const rows: Row[] = [];
    for await (const page of this.pages(span, limit)) rows.push(...page);
    return rows;
  }

  private async read(from: DiskKey, to: DiskKey, limit: number): Promise<{ rows: Row[]; more: boolean }> {
    try {
      const { records, more } = await this.snapshot.scan(fromHex(from), fromHex(to), limit);
      const rows = records.map(([key, value]): Row => [key.toString('hex'), unseal(key, value)]);
      const lost = this.thorough && records.find(([key, value]) => !this.snapshot.get(key)?.equals(value));
      if (lost) throw new StoreDamaged(`a lookup misses the ${describeKey(lost[0].toString('hex'))}`);
      return { rows, more };
    } catch (error) {
      throw this.fail(error);
    }
  }

  private overlayOn(rows: Row[], from: DiskKey, to: DiskKey): Row[] {
    const merged = rows.filter(([key]) => !this.overlay.has(key));
    for (const [key, content] of this.overlay) {
      if (content && key >= from && key < to) merged.push([key, Buffer.concat(content())]);
    }
    return merged.sort(([a], [b]) => (a < b ? -1 : 1));
  }
}
