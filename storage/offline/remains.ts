/**
 * What all the stores together have of one large entity. A page has the same id at every seat, so each may come from
 * any store. Every page is checked against the hash that leads down from a proven head.
 */
import { setImmediate as pause } from 'node:timers/promises';
import { short, type Hex } from '../../lib/base/bytes.ts';
import { Entity, newPageCache, type TreeReader } from '../../lib/large/entity.ts';
import type { Scale } from '../../lib/large/scale.ts';
import { encodeStock } from '../../lib/large/stock.ts';
import { isProven, type Head } from '../../lib/protocol/head.ts';
import { crownOf, step } from '../../lib/protocol/large.ts';
import type { Chain } from '../../lib/ring/chain.ts';
import { childrenOf, heightOf, rowsOf, type Pages, type Ref, type Row } from '../../lib/tree/page.ts';
import { hashOfPage } from '../../lib/tree/tree.ts';
import { encode } from '../../lib/wire/codec.ts';
import type { Find, Survivor } from './survivor.ts';

const PAGES_BETWEEN_PAUSES = 1024;

class PageLost extends Error {}

/** Undefined if `read` needs a page that no store has. */
export function unlessLost<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    if (error instanceof PageLost) return undefined;
    throw error;
  }
}

/** In order, the rows of a tree whose pages are left. */
export function* rowsLeft(pages: Pages, root: Ref | null | undefined): Generator<Row, undefined> {
  const page = root && unlessLost(() => pages(root.id));
  if (page && heightOf(page) === 0) yield* rowsOf(page);
  else if (page) for (const child of childrenOf(page)) yield* rowsLeft(pages, child);
}

export interface Rebuilt {
  entity: Entity;
  /** No page is lost. */
  isWhole: boolean;
}

export function countOf(items: Iterable<unknown>): number {
  let count = 0;
  for (const _ of items) count++;
  return count;
}

/** What a backup would keep of an entity: how many items it should have, and how many have their pages. */
export interface Contents {
  exists(entity: Entity): boolean;
  size(entity: Entity): number;
  left(entity: Entity): number;
}

export class Remains {
  private readonly key: Hex;
  private readonly survivors: Survivor[];
  private readonly finds: Find[];
  private readonly chain: Chain;
  private readonly scale: Scale;
  /** Of each store's steps, in order. */
  private readonly slots: number[][];

  private constructor(key: Hex, survivors: Survivor[], finds: Find[], chain: Chain, scale: Scale, slots: number[][]) {
    this.key = key;
    this.survivors = survivors;
    this.finds = finds;
    this.chain = chain;
    this.scale = scale;
    this.slots = slots;
  }

  static async of(key: Hex, survivors: Survivor[], finds: Find[], chain: Chain, scale: Scale): Promise<Remains> {
    const slots = await Promise.all(survivors.map((survivor) => survivor.slotsOfSteps(key)));
    return new Remains(key, survivors, finds, chain, scale, slots);
  }

  /** The latest head that is proven, whether or not its pages are left. */
  newest(): Head | undefined {
    for (const slot of descending([...this.slots.flat(), ...this.finds.flatMap(({ head }) => head?.slot ?? [])])) {
      const head = this.headAt(slot);
      if (head) return head;
    }
    return undefined;
  }

  /** The latest state that has all its items, or else the one with the most of them left. */
  async best(contents: Contents, newest: Head | undefined): Promise<Rebuilt | undefined> {
    let best: { state: Rebuilt; lost: number; merit: number } | undefined;
    for await (const state of this.states()) {
      const { entity, isWhole } = state;
      const isNewest = entity.now.slot >= (newest?.slot ?? 0);
      if (!isNewest && !contents.exists(entity)) continue;
      const lost = isWhole ? 0 : contents.size(entity) - contents.left(entity);
      if (isNewest && lost === 0) return state;
      const merit = lost === 0 ? entity.now.slot : contents.size(entity) - lost;
      const isBetter = !best || ((lost === 0) === (best.lost === 0) ? merit > best.merit : lost === 0);
      if (isBetter && merit > 0) best = { state, lost, merit };
    }
    return best?.state;
  }

  /** Each checkpoint, taken as far as the steps lead: the latest first, down to the first that lacks no page. */
  private async *states(): AsyncGenerator<Rebuilt> {
    const listed = this.finds.flatMap(({ checkpoints = [] }) => checkpoints.map(({ slot }) => slot));
    // A store's first step is that of a checkpoint, which helps where the list of them is damaged.
    for (const slot of descending([0, ...listed, ...this.slots.flatMap(([first]) => first ?? [])])) {
      const head = slot === 0 ? undefined : this.headAt(slot);
      if (slot > 0 && !head) continue;
      const { page, isWhole } = await this.gather(head);
      const entity = this.entityAt(head, page);
      while (unlessLost(() => this.follow(entity))) await pause();
      yield { entity, isWhole };
      if (isWhole) return;
    }
  }

  private headAt(slot: number): Head | undefined {
    for (const from of this.survivors) {
      const held = this.finds.filter((find) => find.from === from && find.head?.slot === slot);
      for (const head of [...held.map((find) => find.head), from.step(this.key, slot)?.head]) {
        if (head && this.proves(from, head, slot)) return head;
      }
    }
    return undefined;
  }

  private proves(from: Survivor, head: Head, slot: number): boolean {
    if (head.slot === slot && isProven(this.chain, this.key, head)) return true;
    from.fault(`the certificate of slot ${slot} of entity ${short(this.key)} does not prove its state`);
    return false;
  }

  /** Finds a sound copy of each page of a checkpoint. It remembers only those for which the first copy will not do. */
  private async gather(
    head: Head | undefined,
  ): Promise<{ page: (id: number) => Buffer | undefined; isWhole: boolean }> {
    const { key } = this;
    const holders = this.finds
      .filter(({ checkpoints }) => checkpoints?.some(({ slot, isWhole }) => isWhole && slot === head?.slot))
      .map(({ from }) => from);
    const sources = [...new Set([...holders, ...this.survivors])];
    const elsewhere = new Map<number, Survivor | null>();
    let isWhole = true;
    const soundCopy = ({ id, hash }: Ref): Buffer | undefined => {
      let hasWrongCopy = false;
      for (const from of sources) {
        const page = from.page(key, id);
        if (page && hashOfPage(this.chain.notary, page) === hash) {
          if (hasWrongCopy) elsewhere.set(id, from);
          return page;
        }
        hasWrongCopy ||= page !== undefined;
        const fault = page ? 'does not match its hash' : holders.includes(from) && 'is missing';
        if (fault) from.fault(`in entity ${short(key)}, page ${id} ${fault}`);
      }
      elsewhere.set(id, null);
      isWhole = false;
      return undefined;
    };
    const due = crownOf(head).roots.filter((root) => root !== null);
    for (let ref, seen = 1; (ref = due.pop()); seen++) {
      const page = soundCopy(ref);
      if (page) due.push(...childrenOf(page));
      if (seen % PAGES_BETWEEN_PAUSES === 0) await pause();
    }
    const page = (id: number): Buffer | undefined => {
      if (elsewhere.has(id)) return elsewhere.get(id)?.page(key, id);
      for (const from of sources) {
        const found = from.page(key, id);
        if (found) return found;
      }
      return undefined;
    };
    return { page, isWhole };
  }

  private entityAt(head: Head | undefined, page: (id: number) => Buffer | undefined): Entity {
    const stocks = new Map([[this.key, encodeStock([{ slot: head?.slot ?? 0, isWhole: true, bytes: 0 }])]]);
    const reader: TreeReader = {
      page: (_, id) => page(id),
      step: (_, slot) => (slot === head?.slot ? encode(step, { head, changes: null }) : undefined),
      stocks: () => stocks,
      damaged: (fault) => new PageLost(fault),
    };
    return new Entity(reader, this.chain.notary, this.scale, newPageCache(), this.key);
  }

  /** Returns whether some store had the next step. */
  private follow(entity: Entity): boolean {
    const slot = entity.now.slot + 1;
    for (const from of this.survivors) {
      const { head, changes } = from.step(this.key, slot) ?? {};
      if (!head || !changes || !this.proves(from, head, slot)) continue;
      const forest = entity.replay(head, changes);
      if (forest) {
        entity.advance(head, forest, changes.length);
        entity.trim(slot);
        return true;
      }
      from.fault(`the changes of slot ${slot} of entity ${short(this.key)} do not lead to its head`);
    }
    return false;
  }
}

function descending(slots: number[]): number[] {
  return [...new Set(slots)].sort((a, b) => b - a);
}
