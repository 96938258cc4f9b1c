/** A node's `Store`, on any `Disk`. It knows of no file and no timer, so the simulator runs it as it is. */
import { EMPTY, short, type Hex } from '../../lib/base/bytes.ts';
import { RingfortError } from '../../lib/base/errors.ts';
import type { Host, Scope } from '../../lib/base/ports.ts';
import type { Blob } from '../../lib/protocol/blob.ts';
import { oldestKept, type Head, type Version } from '../../lib/protocol/head.ts';
import type { Entry } from '../../lib/protocol/recovery.ts';
import { ringIdOf, type Genesis } from '../../lib/ring/genesis.ts';
import { contains, type Range } from '../../lib/ring/keys.ts';
import type { NamedEntry, OpenSlot, Shelf, Store, Summary } from '../../lib/seat/store.ts';
import { isLargeService } from '../../lib/services/table.ts';
import { decode, encode } from '../../lib/wire/codec.ts';
import { FieldReader, beginFields } from '../../lib/wire/fields.ts';
import { Buckets, bucketOf } from './buckets.ts';
import { StoreDamaged, type Disk } from './disk.ts';
import { Groves } from './groves.ts';
import { Items } from './items.ts';
import { Journal } from './journal.ts';
import {
  FIRST_STORE_FORMAT,
  STORE_FORMAT,
  Table,
  after,
  historyKey,
  namedKey,
  namesIn,
  naturalKeyIn,
  numberedKey,
  ownerRecord,
  under,
  type Owner,
} from './layout.ts';
import { Ranges } from './ranges.ts';
import { Records } from './records.ts';
import { Scrub } from './scrub.ts';
import { readVersion, writeVersion } from './shapes.ts';
import { Shelves } from './shelves.ts';
import { Writer } from './writer.ts';

interface StoreOptions {
  genesis: Genesis;
  /** The node's id. */
  node: Hex;
  /** The store's id. An empty disk is given it, and any other must have it. */
  store: Hex;
  /** Called once, when the store has stopped for good: with `StoreDamaged`, or with an error of the disk. */
  onFailure(error: Error): void;
  /** Whether the `store` actor also rereads everything, slowly. */
  scrub?: boolean;
}

/** An erasure waits for the disk whenever this much is unsynced. */
const ERASE_BACKLOG_BYTES = 4 * 1024 * 1024;
const SLOT_BYTES = 128;
const VERIFY_STEP_RECORDS = 8192;

/** Throws unless `found` is of the same ring and node as `wanted`. */
export function checkOwner(found: Owner, wanted: Omit<Owner, 'store'>): void {
  const advice = "put this node's own data folder back, or move this one away to rebuild from the peers";
  if (found.ring !== wanted.ring) {
    throw new RingfortError('WRONG_RING', `the store belongs to another ring, ${short(found.ring)}: ${advice}`);
  }
  if (found.node !== wanted.node) {
    throw new RingfortError('INVALID_ARGUMENT', `the store belongs to another node, ${short(found.node)}: ${advice}`);
  }
}

export class DiskStore implements Store {
  readonly id: Hex;
  private readonly disk: Disk;
  private readonly host: Host;
  private readonly history: number;
  private readonly scrubs: boolean;
  private readonly records: Records;
  private readonly buckets: Buckets;
  private readonly journal: Journal;
  private readonly writer: Writer;
  private readonly items: Items;
  private readonly ranges: Ranges;
  private readonly scrub: Scrub;
  private readonly shelves: Shelves;
  private readonly groves: Groves;
  private owner!: Owner & { format: number };
  private closing: Promise<void> | undefined;

  private constructor(disk: Disk, host: Host, options: StoreOptions) {
    const seats = 3 * options.genesis.faults + 1;
    this.id = options.store;
    this.disk = disk;
    this.host = host;
    this.history = options.genesis.history;
    this.scrubs = options.scrub ?? false;
    this.records = new Records(disk, (error) => options.onFailure(error));
    this.buckets = new Buckets(seats);
    this.journal = new Journal(this.records, this.buckets);
    this.writer = new Writer(this.records, host, (batch) => {
      this.journal.write(batch);
      return this.shelves.digest();
    });
    this.shelves = new Shelves(this.records, this.writer);
    this.groves = new Groves(this.records, this.writer);
    this.items = new Items(this.records, this.writer, this.buckets, seats);
    this.ranges = new Ranges(this.records, this.buckets, seats);
    this.scrub = new Scrub(this.records, this.buckets, this.ranges, seats);
  }

  /** Only reads. Throws `StoreDamaged` if the disk has lost a batch. */
  static async open(disk: Disk, host: Host, options: StoreOptions): Promise<DiskStore> {
    const store = new DiskStore(disk, host, options);
    await store.load({ ring: ringIdOf(options.genesis), node: options.node, store: options.store });
    return store;
  }

  /** Spawns the `store` actor. Until then, writes are only seen. */
  startWriter(scope: Scope): void {
    this.host.meter.gauge('store_backlog_bytes', () => this.backlogBytes);
    scope.spawn('store', (actor) => {
      this.writer.run(actor);
      if (this.scrubs) this.scrub.start(actor);
    });
  }

  /** Like `synced`, but needs no actor, and rejects if the disk fails. */
  async flush(): Promise<void> {
    await this.writer.drain();
    if (this.records.failure) throw this.records.failure;
  }

  /** Checks every record and every summary. Throws `StoreDamaged`. */
  verify(): Promise<void> {
    return this.scrub.pass(VERIFY_STEP_RECORDS, () => Promise.resolve());
  }

  /** Syncs what was written, unless the disk has failed, and lets go of it. */
  close(): Promise<void> {
    return (this.closing ??= this.writer.drain().then(() => {
      this.records.closed = true;
      return this.disk.close();
    }));
  }

  /** Stops the store for good, as an error of its disk does. */
  halt(cause: Error): void {
    this.records.fail(cause);
  }

  get backlogBytes(): number {
    return this.writer.backlogBytes;
  }

  synced(): Promise<void> {
    return this.writer.synced();
  }

  head(key: Hex): Head | undefined {
    return this.items.head(key);
  }

  blob(key: Hex): Blob | undefined {
    return this.items.blob(key);
  }

  slotOf(key: Hex): number {
    return this.items.slotOf(key);
  }

  putHead(key: Hex, seat: number, head: Head): void {
    this.items.putHead(key, seat, head);
    const open = this.journal.openSlots.get(key);
    if (open && open.slot <= head.slot) this.dropOpenSlot(key);
  }

  putBlob(key: Hex, seat: number, blob: Blob): void {
    this.items.putBlob(key, seat, blob);
  }

  past(key: Hex, version: number): Version | undefined {
    const held = this.inPlaceOf(key, version);
    return held?.version === version ? held : undefined;
  }

  putPast(key: Hex, past: Version): void {
    const { version } = past;
    const mayBeLater = this.buckets.of(key)?.mayHavePast(version + this.history);
    if (mayBeLater && (this.inPlaceOf(key, version)?.version ?? 0) > version) return;
    this.buckets.changing(key).notePast(version);
    const bytes = past.value?.length ?? 0;
    this.writer.put(historyKey(key, version, this.history), bytes, () => [writeVersion(beginFields(), past).end()]);
  }

  openSlot(key: Hex): OpenSlot | undefined {
    return this.journal.openSlots.get(key);
  }

  openSlots(): ReadonlyMap<Hex, OpenSlot> {
    return this.journal.openSlots;
  }

  putOpenSlot(key: Hex, open: OpenSlot): void {
    this.journal.setOpenSlot(key, open);
    this.writer.touch(open.lock?.batch.requests.reduce((sum, body) => sum + body.length, SLOT_BYTES) ?? SLOT_BYTES);
  }

  dropOpenSlot(key: Hex): void {
    if (!this.journal.openSlots.has(key)) return;
    this.journal.setOpenSlot(key, undefined);
    this.writer.touch(SLOT_BYTES);
  }

  async entries(range: Range, limit: number): Promise<Entry[]> {
    this.records.checkUsable();
    return (await this.ranges.list(range, limit)).map(({ key, slot }) => ({ key, slot }));
  }

  async summary(range: Range): Promise<Summary> {
    this.records.checkUsable();
    return (await this.ranges.tally(range)).toSummary();
  }

  async names(service: string, prefix: string, afterName: string | null, limit: number): Promise<NamedEntry[]> {
    const { from, to } = under(namedKey(Table.names, service, prefix));
    const resumed = afterName === null ? from : after(namedKey(Table.names, service, afterName));
    const span = { from: resumed > from ? resumed : from, to };
    const rows = await this.records.view(Table.names, (view) => view.rows(span, limit));
    return rows.map(([nameKey, content]) => {
      const key = content.toString('hex');
      return { key, slot: this.slotOf(key), name: namesIn(nameKey).name };
    });
  }

  services(afterService: string | null, limit: number): Promise<string[]> {
    return this.records.view(Table.names, async (view) => {
      const services: string[] = [];
      for (let last = afterService; services.length < limit; services.push(last)) {
        const span = under(Table.names);
        if (last !== null) span.from = under(namedKey(Table.names, last, '')).to;
        const [row] = await view.rows(span, 1);
        if (!row) break;
        last = namesIn(row[0]).group;
      }
      return services.sort();
    });
  }

  /** It waits for the disk on the way, and stops short once `isWanted` says no. */
  async erase(range: Range, limit: number, isWanted: () => boolean): Promise<number> {
    for (const key of this.journal.openSlots.keys()) if (contains(range, key)) this.dropOpenSlot(key);
    const found = await this.ranges.list(range, limit);
    for (const [done, { key, slot }] of found.entries()) {
      if (!isWanted()) return done;
      // What was written since this call began stays.
      if (this.slotOf(key) !== slot) continue;
      this.eraseTrees(key);
      const latest = this.items.remove(key)?.version ?? 0;
      for (let version = oldestKept(latest - 1, this.history); version < latest; version++) {
        this.writer.delete(historyKey(key, version, this.history));
      }
      if (this.backlogBytes > ERASE_BACKLOG_BYTES) await this.synced();
    }
    if (found.length === limit) return limit;
    await this.eraseStrayHistory(range, isWanted);
    // A copy that was cut short has no head.
    for (const key of [...this.groves.stocks.keys()].filter((each) => contains(range, each))) {
      if (isWanted() && this.slotOf(key) === 0) this.eraseTrees(key);
      while (await this.wipe(key)) await this.synced();
    }
    return found.length;
  }

  async rekey(range: Range, seat: number, limit: number): Promise<number> {
    const found = await this.ranges.list(range, limit, seat);
    for (const { key } of found) this.items.move(key, seat);
    return found.length;
  }

  page(key: Hex, id: number): Buffer | undefined {
    return this.groves.get(Table.pages, key, id);
  }

  putPage(key: Hex, id: number, page: Buffer | null): void {
    this.groves.put(Table.pages, key, id, page);
  }

  step(key: Hex, slot: number): Buffer | undefined {
    return this.groves.get(Table.steps, key, slot);
  }

  putStep(key: Hex, slot: number, step: Buffer | null): void {
    this.groves.put(Table.steps, key, slot, step);
  }

  stocks(): ReadonlyMap<Hex, Buffer> {
    return this.groves.stocks;
  }

  putStock(key: Hex, stock: Buffer): void {
    if (this.owner.format < STORE_FORMAT) this.putOwner({ ...this.owner, format: STORE_FORMAT });
    this.groves.putStock(key, stock);
  }

  wipe(key: Hex): Promise<boolean> {
    return this.groves.wipe(key);
  }

  damaged(fault: string): Error {
    return this.records.fail(new StoreDamaged(fault));
  }

  shelf(shelf: Shelf): ReadonlyMap<string, Buffer> {
    return this.shelves.named(shelf);
  }

  shelve(shelf: Shelf, name: string, content: Buffer | null): void {
    this.shelves.set(shelf, name, content);
  }

  private async load(owner: Owner): Promise<void> {
    const lastBatch = await this.writer.load(this.disk.highWater);
    if (lastBatch === 0) return this.putOwner({ ...owner, format: FIRST_STORE_FORMAT });
    // The first batch wrote this, so it also shows that the log has its beginning.
    const found = (this.owner = decode(ownerRecord, this.records.require(Table.owner)));
    if (found.format > STORE_FORMAT) {
      const versions = `format version ${found.format}, and this release reads up to ${STORE_FORMAT}`;
      throw new RingfortError('INVALID_ARGUMENT', `the store has ${versions}; upgrade Ringfort`);
    }
    checkOwner(found, owner);
    if (found.store !== owner.store) throw new StoreDamaged(`its records are those of store ${short(found.store)}`);
    await this.journal.load(lastBatch);
    await this.shelves.load(this.records.require(numberedKey(Table.batch, lastBatch)));
    await this.groves.load();
    if (found.format > FIRST_STORE_FORMAT) return;
    for (const service of (await this.services(null, Infinity)).filter(isLargeService)) {
      for (const { key } of await this.names(service, '', null, Infinity)) this.shelve('bare', key, EMPTY);
    }
  }

  private putOwner(owner: Owner & { format: number }): void {
    this.owner = owner;
    this.writer.put(Table.owner, 0, () => [encode(ownerRecord, owner)]);
  }

  private eraseTrees(key: Hex): void {
    if (this.groves.stocks.has(key)) this.groves.putStock(key, EMPTY);
    for (const shelf of ['ages', 'bare']) this.shelves.set(shelf, key, null);
  }

  private inPlaceOf(key: Hex, version: number): Version | undefined {
    const content = this.records.get(historyKey(key, version, this.history));
    return content && readVersion(new FieldReader(content));
  }

  /** History whose head never came, as after a takeOver that was cut short. */
  private async eraseStrayHistory({ first, last }: Range, isWanted: () => boolean): Promise<void> {
    if (this.buckets.between(bucketOf(first), bucketOf(last)).length === 0) return;
    await this.records.view(Table.history, async (view) => {
      for await (const page of view.pages({ from: Table.history + first, to: under(Table.history + last).to })) {
        if (!isWanted()) return;
        for (const [key] of page) if (this.slotOf(naturalKeyIn(key)) === 0) this.writer.delete(key);
        if (this.backlogBytes > ERASE_BACKLOG_BYTES) await this.synced();
      }
    });
  }
}
