/**
 * Brings a large entity's trees up to a slot: by its row changes, or from a checkpoint where those are no longer kept.
 * Each attempt has one source. Several may run at once and share their work, so the fastest set the pace.
 */
import type { Hex } from '../base/bytes.ts';
import { Malformed, noAnswer } from '../base/errors.ts';
import { MAX_PAGE_BYTES, MAX_STEP_BYTES } from '../base/limits.ts';
import type { Scope } from '../base/ports.ts';
import { Ration } from '../base/ration.ts';
import type { Entities } from '../large/entities.ts';
import { addCheckpoint, checkpointsOf } from '../large/stock.ts';
import type { Head } from '../protocol/head.ts';
import { crownOf, pagesCall, step, stepsCall } from '../protocol/large.ts';
import type { Uid } from '../ring/keys.ts';
import type { NodeParts } from '../seat/context.ts';
import { childrenOf, heightOf, type Ref } from '../tree/page.ts';
import { hashOfPage } from '../tree/tree.ts';
import { decode, encode } from '../wire/codec.ts';
import type { Haul } from './transfer.ts';

type Parts = NodeParts<'host' | 'chain' | 'store' | 'peers' | 'holdings'>;

/** A copy waits for the disk whenever this much is unsynced. */
const BACKLOG_BYTES = 8 * MAX_PAGE_BYTES;
/** Each checkpoint that is begun leaves a trace until a later one is whole, so a source may name only so many. */
const CHECKPOINTS = { perSecond: 0.5, atOnce: 8 };

/** One checkpoint that is being copied. */
interface Copy {
  readonly head: Head;
  /** Pages that nobody has been asked for, and those that somebody has. */
  readonly due: Ref[];
  readonly asked: Set<Ref>;
  readonly rows: number;
  doneRows: number;
  bytes: number;
  sources: number;
}

export interface CopyProgress {
  uid: Uid;
  /** From 0 to 1. */
  done: number;
  bytes: number;
}

export class Copier {
  private readonly scope: Scope;
  private readonly node: Parts;
  private readonly entities: Entities;
  /** By natural key and slot. */
  private readonly copies = new Map<Hex, Map<number, Copy>>();
  private readonly begun: Ration;

  constructor(scope: Scope, node: Parts, entities: Entities) {
    this.scope = scope;
    this.node = node;
    this.entities = entities;
    this.begun = new Ration(node.host.clock, CHECKPOINTS.perSecond, CHECKPOINTS.atOnce);
  }

  /** For each entity that is being copied, the copy that has got furthest. */
  progress(): CopyProgress[] {
    return Array.from(this.copies.values(), (own) =>
      Array.from(own.values(), ({ head: { service, name }, rows, doneRows, bytes }) => ({
        uid: { service, name },
        done: doneRows / Math.max(1, rows),
        bytes,
      })).reduce((best, each) => (each.done > best.done ? each : best)),
    );
  }

  /** Returns whether the entity has reached the slot. It gives up at the source's first failure. */
  async reach(key: Hex, slot: number, haul: Pick<Haul, 'from' | 'bytes'>): Promise<boolean> {
    const { store, peers, holdings } = this.node;
    while (await store.wipe(key)) await store.synced();
    let parts: Buffer[] = [];
    for (let after = -1; holdings.holds(key) && this.slotOf(key) < slot;) {
      if (after !== this.slotOf(key)) [after, parts] = [this.slotOf(key), []];
      const preferred =
        checkpointsOf(store, key).findLast(({ isWhole, slot: at }) => !isWhole && at > after)?.slot ?? 0;
      const asked = { key, after, offset: parts.length * MAX_PAGE_BYTES, preferred };
      const answer = await peers.call(haul.from, stepsCall, asked).catch(noAnswer);
      if (!answer || !this.mayWrite(key)) return false;
      const [first, ...rest] = answer.steps;
      if (answer.checkpoint) await this.copy(key, answer.checkpoint, haul);
      else if (answer.isCut && first?.length === MAX_PAGE_BYTES && asked.offset < MAX_STEP_BYTES) {
        parts.push(first);
        continue;
      } else if (first) this.follow(key, [Buffer.concat([...parts, first]), ...rest], haul);
      if (this.slotOf(key) === after) return false;
      if (store.backlogBytes > BACKLOG_BYTES) await store.synced();
    }
    return holdings.holds(key);
  }

  private slotOf(key: Hex): number {
    return this.entities.get(key).now.slot;
  }

  /** The range may have been released during a wait. */
  private mayWrite(key: Hex): boolean {
    return this.node.holdings.holds(key) && this.node.store.stocks().get(key)?.length !== 0;
  }

  private follow(key: Hex, steps: Buffer[], haul: Pick<Haul, 'bytes'>): void {
    try {
      for (const encoded of steps) {
        const next = decode(step, encoded);
        if (next.head.slot <= this.slotOf(key)) continue;
        if (!this.entities.follow(key, next)) return;
        haul.bytes += encoded.length;
      }
    } catch (error) {
      if (!(error instanceof Malformed)) throw error;
    }
  }

  private async copy(key: Hex, head: Head, haul: Pick<Haul, 'from' | 'bytes'>): Promise<void> {
    const { store, peers } = this.node;
    const { slot } = head;
    const isListed = (): boolean => checkpointsOf(store, key).some((each) => each.slot === slot);
    if (slot <= this.slotOf(key) || !this.entities.isProven(key, head)) return;
    if (!isListed()) {
      if (!this.begun.take(haul.from + key)) return;
      // What an earlier copy had stored has been erased.
      this.forget(key, slot);
      store.putStep(key, slot, encode(step, { head, changes: null }));
      addCheckpoint(store, key, { slot, isWhole: false, bytes: 0 });
    }
    const copy = this.join(key, head);
    const isCurrent = (): boolean => this.copies.get(key)?.get(slot) === copy;
    const isWanted = (): boolean => isCurrent() && this.mayWrite(key) && this.slotOf(key) < slot && isListed();
    try {
      while (isWanted()) {
        if (copy.due.length + copy.asked.size === 0) return this.entities.install(key, head, copy.bytes);
        const refs = this.take(key, copy);
        const ids = refs.map(({ id }) => id);
        const pages =
          refs.length > 0 ? await peers.call(haul.from, pagesCall, { key, checkpoint: slot, ids }).catch(noAnswer) : [];
        const bytes = isWanted() ? this.keep(key, copy, refs, pages ?? []) : 0;
        for (const ref of refs) if (copy.asked.delete(ref)) copy.due.push(ref);
        if (refs.length > 0 && bytes === 0) return;
        haul.bytes += bytes;
        await (store.backlogBytes > BACKLOG_BYTES ? store.synced() : this.scope.sleep(0));
      }
    } finally {
      if (--copy.sources === 0 && isCurrent()) this.forget(key, slot);
    }
  }

  private forget(key: Hex, slot: number): void {
    this.copies.get(key)?.delete(slot);
    if (this.copies.get(key)?.size === 0) this.copies.delete(key);
  }

  private join(key: Hex, head: Head): Copy {
    const own = this.copies.get(key) ?? new Map<number, Copy>();
    const due = crownOf(head).roots.filter((root) => root !== null);
    const rows = due.reduce((sum, root) => sum + root.rows, 0);
    const copy = own.get(head.slot) ?? { head, due, asked: new Set<Ref>(), rows, doneRows: 0, bytes: 0, sources: 0 };
    this.copies.set(key, own.set(head.slot, copy));
    copy.sources++;
    return copy;
  }

  /** The next pages that the disk lacks. When none is left, those that another source may be holding up. */
  private take(key: Hex, copy: Copy): Ref[] {
    const { fetchPages } = this.entities.scale;
    if (copy.due.length === 0) return [...copy.asked].slice(0, fetchPages);
    const { nextId } = this.entities.get(key).saved;
    const refs: Ref[] = [];
    for (let ref, looks = 2 * fetchPages; looks-- > 0 && refs.length < fetchPages && (ref = copy.due.pop());) {
      // A page that is older than our own checkpoint is part of it, with all that lies below.
      const page = ref.id < nextId ? null : this.node.store.page(key, ref.id);
      if (page === undefined) refs.push(ref);
      else this.descend(copy, ref, page);
    }
    for (const ref of refs) copy.asked.add(ref);
    return refs;
  }

  /** Stores pages up to the first that fails its check. Returns their bytes. */
  private keep(key: Hex, copy: Copy, refs: Ref[], pages: Buffer[]): number {
    const { store, chain } = this.node;
    let bytes = 0;
    for (const [at, ref] of refs.entries()) {
      const page = pages[at];
      if (!page || hashOfPage(chain.notary, page) !== ref.hash) break;
      bytes += page.length;
      // If not, another source has brought it, or has failed to and made it due again. Then `take` finds it on the disk.
      const isAwaited = copy.asked.delete(ref);
      if (!isAwaited && store.page(key, ref.id)) continue;
      store.putPage(key, ref.id, page);
      copy.bytes += page.length;
      if (isAwaited) this.descend(copy, ref, page);
    }
    return bytes;
  }

  private descend(copy: Copy, ref: Ref, page: Buffer | null): void {
    if (page && heightOf(page) > 0) copy.due.push(...childrenOf(page));
    else copy.doneRows += ref.rows;
  }
}
