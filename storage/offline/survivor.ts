/** What can still be had from one stopped node's store. It goes on past damage, and proves nothing itself. */
import { ZERO, fromHex, type Hex } from '../../lib/base/bytes.ts';
import { messageOf } from '../../lib/base/errors.ts';
import type { Host } from '../../lib/base/ports.ts';
import { decodeStock, type Checkpoint } from '../../lib/large/stock.ts';
import { blob } from '../../lib/protocol/blob.ts';
import type { Head } from '../../lib/protocol/head.ts';
import { step, type Step } from '../../lib/protocol/large.ts';
import { chainEntry, type Chain, type ChainEntry } from '../../lib/ring/chain.ts';
import { replicaKey, seatOffset, shift } from '../../lib/ring/keys.ts';
import type { Segment } from '../../lib/ring/roster.ts';
import { Holdings } from '../../lib/seat/holdings.ts';
import type { OpenSlot } from '../../lib/seat/store.ts';
import { decode } from '../../lib/wire/codec.ts';
import { FieldReader } from '../../lib/wire/fields.ts';
import type { DiskStore } from '../store/disk-store.ts';
import { StoreDamaged } from '../store/disk.ts';
import {
  Flag,
  ITEM_HEADER_BYTES,
  Table,
  after,
  decodeItemHeader,
  itemKey,
  namedKey,
  naturalKeyIn,
  numberedKey,
  seatPrefix,
  under,
  unseal,
  type DiskKey,
  type Span,
} from '../store/layout.ts';
import { readHead } from '../store/shapes.ts';
import type { StoppedStore } from './stopped-store.ts';

const PAGE_RECORDS = 64;
const LISTED_FAULTS = 10;
/** A scan that LevelDB breaks off goes on at the next key that differs in so many hex digits: table, seat, a byte. */
const SKIP_DIGITS = 6;

/** A store's word on one natural key. */
export interface Find {
  key: Hex;
  from: Survivor;
  head?: Head;
  open?: OpenSlot;
  /** Of a large entity. */
  checkpoints?: Checkpoint[];
}

export class Survivor {
  readonly folder: string;
  readonly stopped: StoppedStore;
  /** The first few. */
  readonly faults: string[] = [];
  private readonly seats: number;
  private store: DiskStore | undefined;
  private holdings: Holdings | undefined;
  private openSlots: [Hex, OpenSlot][] = [];

  constructor(folder: string, stopped: StoppedStore) {
    this.folder = folder;
    this.stopped = stopped;
    this.seats = 3 * stopped.genesis.faults + 1;
    for (const fault of stopped.faults) this.fault(fault);
  }

  fault(cause: unknown): undefined {
    const text = cause instanceof StoreDamaged ? cause.fault : messageOf(cause);
    if (this.faults.length < LISTED_FAULTS && !this.faults.includes(text)) this.faults.push(text);
  }

  epoch(epoch: number): ChainEntry | undefined {
    return this.attempt(() => {
      const content = this.get(namedKey(Table.shelves, 'epochs', String(epoch)));
      return content && decode(chainEntry, content);
    });
  }

  /** Reads the open slots and the holdings, which follow `chain`, and checks that no record has vanished. */
  async load(host: Host, chain: Chain): Promise<void> {
    try {
      this.store = await this.stopped.read(host);
      if (!this.store) return;
      this.openSlots = [...this.store.openSlots()].sort(([a], [b]) => (a < b ? -1 : 1));
      if (this.store.shelf('epochs').size > chain.current.epoch) this.fault('it has an epoch that nothing proves');
      await this.store.verify();
      this.holdings = new Holdings(this.stopped.node, chain, this.store);
    } catch (error) {
      this.fault(error);
    }
  }

  /** Whether it is an undamaged store of a ready seat. Ask once it has been read. */
  speaksFor({ range, seats }: Segment, epoch: number): boolean {
    const { store, holdings, stopped } = this;
    if (this.faults.length > 0 || !seats.some((seat) => seat.id === stopped.node && seat.store === store?.id))
      return false;
    return this.attempt(() => holdings?.isReady(range, epoch)) ?? false;
  }

  blob(key: Hex): Buffer | undefined {
    for (let seat = 0; seat < this.seats; seat++) {
      const found = this.attempt(() => {
        const content = this.get(itemKey(key, seat, this.seats));
        return content && decode(blob, this.bodyOf(key, content)).content;
      });
      if (found) return found;
    }
    return undefined;
  }

  page(key: Hex, id: number): Buffer | undefined {
    return this.attempt(() => this.get(numberedKey(Table.pages + key, id)));
  }

  step(key: Hex, slot: number): Step | undefined {
    return this.attempt(() => {
      const content = this.get(numberedKey(Table.steps + key, slot));
      return content && decode(step, content);
    });
  }

  async slotsOfSteps(key: Hex): Promise<number[]> {
    const slots: number[] = [];
    const { length } = fromHex(numberedKey(Table.steps + key, 0));
    for await (const [found] of this.records(under(Table.steps + key))) {
      if (found.length === length) slots.push(found.readUIntBE(length - 6, 6));
    }
    return slots;
  }

  /** Its open slots, its stocks, and the heads under each seat. Each stream is in the order of the natural keys. */
  streams(): (Iterator<Find, undefined> | AsyncIterator<Find, undefined>)[] {
    const open = this.openSlots.map(([key, each]): Find => ({ key, from: this, open: each }));
    return [open.values(), this.stocks(), ...Array.from({ length: this.seats }, (_, seat) => this.headsUnder(seat))];
  }

  private async *stocks(): AsyncGenerator<Find, undefined> {
    for await (const [diskKey, value] of this.records(under(Table.stocks))) {
      const stock = this.attempt(() => unseal(diskKey, value));
      const checkpoints = stock?.length ? this.attempt(() => decodeStock(stock)) : undefined;
      if (checkpoints) yield { key: naturalKeyIn(diskKey.toString('hex')), from: this, checkpoints };
    }
  }

  private async *headsUnder(seat: number): AsyncGenerator<Find, undefined> {
    const prefix = seatPrefix(seat);
    const start = prefix + replicaKey(ZERO, seat, this.seats);
    for (const span of [
      { from: start, to: under(prefix).to },
      { from: prefix, to: start },
    ]) {
      for await (const [diskKey, value] of this.records(span)) {
        const find = this.attempt(() => {
          const content = unseal(diskKey, value);
          if (decodeItemHeader(content).flags & Flag.blob) return undefined;
          const key = shift(diskKey.toString('hex').slice(prefix.length), -seatOffset(seat, this.seats));
          return { key, from: this, head: readHead(new FieldReader(this.bodyOf(key, content))) };
        });
        if (find) yield find;
      }
    }
  }

  private async *records({ from, to }: Span): AsyncGenerator<[key: Buffer, value: Buffer]> {
    const snapshot = this.stopped.disk?.snapshot();
    if (!snapshot) return;
    try {
      for (let start = from, limit = PAGE_RECORDS; start < to;) {
        const page = await snapshot
          .scan(fromHex(start), fromHex(to), limit)
          .catch((error: unknown) => this.fault(error));
        if (page) yield* page.records;
        if (page && !page.more) return;
        // A damaged key may be out of order, and must not send the scan back.
        const next = after(page?.records.at(-1)?.[0].toString('hex') ?? '');
        if (next > start) start = next;
        else if (limit > 1) limit = 1;
        else start = under(start.padEnd(SKIP_DIGITS, '0').slice(0, SKIP_DIGITS)).to;
      }
    } finally {
      await snapshot.close();
    }
  }

  private get(key: DiskKey): Buffer | undefined {
    const value = this.stopped.disk?.get(fromHex(key));
    return value && unseal(fromHex(key), value);
  }

  private bodyOf(key: Hex, content: Buffer): Buffer {
    const body = decodeItemHeader(content).flags & Flag.outOfLine ? this.get(Table.bodies + key) : content;
    if (!body) throw new StoreDamaged(`the body of item ${key} is missing`);
    return body.subarray(ITEM_HEADER_BYTES);
  }

  /** A hostile record can have a right checksum, and then makes its decoder throw anything. */
  private attempt<T>(read: () => T): T | undefined {
    try {
      return read();
    } catch (error) {
      return this.fault(error);
    }
  }
}
