/** One large entity in memory: its latest checkpoint on disk, with the pages of the slots since laid over it. */
import { short, type Hex } from '../base/bytes.ts';
import { Cache } from '../base/cache.ts';
import { LOADED_ENTITIES_BYTES, PAGE_CACHE_BYTES } from '../base/limits.ts';
import { Domain, type Hasher } from '../crypto/hash.ts';
import { standingIn, type Standing } from '../database/records.ts';
import type { Head } from '../protocol/head.ts';
import { crownOf, type Crown } from '../protocol/large.ts';
import type { Store } from '../seat/store.ts';
import { Forest, decodeChanges, treesOf, type Trees } from '../tree/forest.ts';
import type { Pages } from '../tree/page.ts';
import { pagesSince } from '../tree/versions.ts';
import type { Scale } from './scale.ts';
import { addCheckpoint, checkpointsOf, headOfCheckpoint, latestWhole, stepAt } from './stock.ts';

/** As much of a store as it takes to read an entity. */
export type TreeReader = Pick<Store, 'page' | 'step' | 'stocks' | 'damaged'>;

/** Pages on disk that were read lately, of all entities. A page never changes, so none is ever stale. */
export type PageCache = Cache<number, { key: Hex; page: Buffer }>;

/** A small page may keep a whole pooled slab alive. */
const weigh = ({ length }: Buffer): number => Math.max(length, 3072) + 256;
/** Of the pages that only recent versions need. */
const MOST_RECENT_BYTES = LOADED_ENTITIES_BYTES / 4;
const EMPTY_ENTITY_BYTES = 4096;
const VERSION_BYTES = 2048;

export function newPageCache(): PageCache {
  return new Cache(PAGE_CACHE_BYTES, ({ page }) => weigh(page));
}

/** The entity at one slot. */
export interface Edition {
  readonly slot: number;
  readonly crown: Crown;
  readonly trees: Trees;
  /** Of a database only. */
  readonly standing: Standing;
}

export class Entity {
  readonly key: Hex;
  head: Head | undefined;
  /** The latest checkpoint on this node's disk. */
  saved: { slot: number; nextId: number };
  /** What the steps since then weigh. */
  unsavedBytes = 0;
  private readonly store: TreeReader;
  private readonly hasher: Hasher;
  private readonly scale: Scale;
  private readonly cache: PageCache;
  /** Keeps entities apart in the cache, for the most part. */
  private readonly offset: number;
  /** Pages that are not on disk. */
  private readonly held = new Map<number, Buffer>();
  private heldBytes = 0;
  /** Oldest first, each with the held pages that no later one has. */
  private readonly recent: { edition: Edition; gone: number[]; goneBytes: number }[] = [];

  /** Starts from the latest checkpoint, and applies the row changes since. It never runs a service's code. */
  constructor(store: TreeReader, hasher: Hasher, scale: Scale, cache: PageCache, key: Hex) {
    this.key = key;
    this.store = store;
    this.hasher = hasher;
    this.scale = scale;
    this.cache = cache;
    this.offset = parseInt(key.slice(0, 7), 16);
    const { slot } = latestWhole(checkpointsOf(store, key));
    this.begin(headOfCheckpoint(store, key, slot));
    this.saved = { slot, nextId: this.now.crown.nextId };
    for (let next; store.stocks().get(key)?.length && (next = stepAt(store, key, this.now.slot + 1))?.changes;) {
      const forest = this.replay(next.head, next.changes);
      if (!forest)
        throw store.damaged(`the changes of slot ${next.head.slot} of entity ${short(key)} do not lead to its head`);
      this.advance(next.head, forest, next.changes.length);
      this.trim(next.head.slot);
    }
  }

  readonly pages: Pages = (id) => {
    const held = this.held.get(id);
    if (held) return held;
    const { key, cache, store } = this;
    const cached = cache.get(id + this.offset);
    if (cached?.key === key) return cached.page;
    const page = store.page(key, id);
    if (!page) throw store.damaged(`entity ${short(key)} lacks its page ${id}`);
    cache.set(id + this.offset, { key, page });
    return page;
  };

  get now(): Edition {
    return (this.recent.at(-1) as { edition: Edition }).edition;
  }

  get weight(): number {
    return EMPTY_ENTITY_BYTES + this.heldBytes + VERSION_BYTES * this.recent.length;
  }

  /** Undefined unless that slot is a recent one. */
  at(slot: number): Edition | undefined {
    return this.recent[this.recent.length - 1 - (this.now.slot - slot)]?.edition;
  }

  /** The pages of the next slot, if these are its changes. `head` is proven. */
  replay(head: Head, changes: Buffer): Forest | undefined {
    const { hasher } = this;
    const crown = crownOf(head);
    if (hasher.hash(Domain.changes, changes) !== crown.changesHash) return undefined;
    const forest = new Forest(this.pages, this.now.crown, this.scale.pageBytes);
    forest.replay(decodeChanges(changes));
    const { roots, nextId } = forest.seal(hasher);
    const isSame = nextId === crown.nextId && crown.roots.every((root, at) => root?.hash === roots[at]?.hash);
    return isSame ? forest : undefined;
  }

  advance(head: Head, { draft }: Forest, stepBytes: number): void {
    for (const id of draft.replaced.keys()) if (!this.retire(id)) this.cache.delete(id + this.offset);
    for (const [id, page] of draft.made) {
      this.held.set(id, page);
      this.heldBytes += weigh(page);
    }
    this.unsavedBytes += stepBytes;
    this.begin(head);
    this.trim(head.slot - this.scale.recentSlots);
  }

  /** Makes the present slot a checkpoint. Recent versions stay as far back as the one before. */
  save(store: Store): void {
    const { key, held } = this;
    const { slot, crown } = this.now;
    const ids = [...pagesSince(this.pages, crown, this.saved.nextId)].filter((id) => id >= this.saved.nextId);
    let bytes = this.unsavedBytes;
    for (const id of ids.sort((a, b) => a - b)) {
      const page = this.release(id) as Buffer;
      store.putPage(key, id, page);
      this.cache.set(id + this.offset, { key, page });
      bytes += page.length;
    }
    addCheckpoint(store, key, { slot, isWhole: true, bytes });
    // What a cleared tree had is left over.
    const before = this.recent.at(-2);
    if (before) before.gone = [...held.keys()];
    else for (const id of held.keys()) this.release(id);
    this.trim(this.saved.slot);
    this.saved = { slot, nextId: crown.nextId };
    this.unsavedBytes = 0;
  }

  /** Lets go of the versions before a slot, and of more while they weigh too much. */
  trim(oldestSlot: number): void {
    const { recent } = this;
    let bytes = recent.reduce((sum, { goneBytes }) => sum + goneBytes, 0);
    for (let first; recent.length > 1 && (first = recent[0]); recent.shift()) {
      if (first.edition.slot >= oldestSlot && bytes <= MOST_RECENT_BYTES) return;
      for (const id of first.gone) this.release(id);
      bytes -= first.goneBytes;
    }
  }

  private begin(head: Head | undefined): void {
    const crown = crownOf(head);
    let standing: Standing | undefined;
    const edition = {
      slot: head?.slot ?? 0,
      crown,
      trees: treesOf(this.pages, crown),
      get standing(): Standing {
        return (standing ??= standingIn(crown));
      },
    };
    this.head = head;
    this.recent.push({ edition, gone: [], goneBytes: 0 });
  }

  /** Returns whether it was a held page. */
  private retire(id: number): boolean {
    const page = this.held.get(id);
    const last = this.recent.at(-1);
    if (!page || !last) return false;
    last.gone.push(id);
    last.goneBytes += weigh(page);
    return true;
  }

  private release(id: number): Buffer | undefined {
    const page = this.held.get(id);
    if (page && this.held.delete(id)) this.heldBytes -= weigh(page);
    return page;
  }
}
