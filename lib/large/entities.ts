/** The large entities on this node: which are in memory, and the only ways that one moves on. */
import type { Execution } from '../agreement/ledger.ts';
import { short, type Hex } from '../base/bytes.ts';
import { assert } from '../base/errors.ts';
import { LOADED_ENTITIES_BYTES } from '../base/limits.ts';
import { Signal } from '../base/signal.ts';
import type { Step } from '../protocol/large.ts';
import { isProven, type Head } from '../protocol/head.ts';
import { TREE_FORMAT, step } from '../protocol/large.ts';
import type { Query } from '../protocol/reads.ts';
import type { Request } from '../protocol/request.ts';
import type { Replica } from '../replica/replica.ts';
import { slotDigest } from '../ring/proofs.ts';
import type { NodeParts } from '../seat/context.ts';
import { isLargeService } from '../services/table.ts';
import { untimed } from '../services/time-limit.ts';
import type { Change, Forest } from '../tree/forest.ts';
import { encode } from '../wire/codec.ts';
import { engineOf, type Engine } from './engine.ts';
import { Entity, newPageCache } from './entity.ts';
import { executeSlot } from './execute.ts';
import type { Scale } from './scale.ts';
import { addCheckpoint, checkpointsOf, putCheckpoints } from './stock.ts';

type Parts = NodeParts<'chain' | 'store'>;

export class Entities {
  readonly scale: Scale;
  /** An entity has moved on: by one slot with these changes, or without any, to a checkpoint that was copied. */
  readonly moved = new Signal<[entity: Entity, changes: Change[] | undefined, isFetched: boolean]>();
  private readonly node: Parts;
  private readonly replica: Pick<Replica, 'advance' | 'services'>;
  private readonly cache = newPageCache();
  /** The one that was used longest ago comes first. */
  private readonly loaded = new Map<Hex, { entity: Entity; weight: number }>();
  private loadedBytes = 0;
  private latest: Entity | undefined;

  constructor(node: Parts, replica: Pick<Replica, 'advance' | 'services'>, scale: Scale) {
    this.node = node;
    this.replica = replica;
    this.scale = scale;
  }

  /** One that was never written is empty. Not to be kept across a wait. */
  get(key: Hex): Entity {
    const { store, chain } = this.node;
    const known = this.loaded.get(key)?.entity;
    const isCurrent = (entity: Entity): boolean =>
      entity.now.slot === store.slotOf(key) || store.shelf('bare').has(key);
    if (known && isCurrent(known)) return known === this.latest ? known : this.keep(known);
    this.unload(key);
    const entity = new Entity(store, chain.notary, this.scale, this.cache, key);
    if (!isCurrent(entity)) throw store.damaged(`the steps of entity ${short(key)} do not reach its head`);
    return entity.head ? this.keep(entity) : entity;
  }

  execute(key: Hex, requests: Request[], timed = untimed): Execution {
    const { notary } = this.node.chain;
    const { head: before, pages } = this.get(key);
    const engine = this.engineOf((requests[0] as Request).service);
    const { head, stateHash, forest, changes } = timed((each) =>
      executeSlot(notary, this.scale, key, before, pages, requests, engine, each),
    );
    const { slot, previous, batchHash } = head;
    return {
      digest: slotDigest(notary, { key, slot }, previous, batchHash, stateHash),
      batch: { requests: requests.map(({ bytes }) => bytes), previous, stateHash },
      apply: (certificate) => this.advance(key, { head: { ...head, certificate }, changes }, forest, false),
    };
  }

  /** Applies a step from anyone, if it is the next and is proven. */
  follow(key: Hex, next: Step): boolean {
    const entity = this.get(key);
    const { head, changes } = next;
    if (!changes || head.slot !== entity.now.slot + 1 || !this.isProven(key, head)) return false;
    const forest = entity.replay(head, changes);
    if (forest) this.advance(key, next, forest, true);
    return forest !== undefined;
  }

  isProven(key: Hex, head: Head): boolean {
    return isLargeService(head.service) && isProven(this.node.chain, key, head) && head.value?.[0] === TREE_FORMAT;
  }

  /** Moves to a checkpoint whose pages have all been stored. */
  install(key: Hex, head: Head, bytes: number): void {
    const { store, chain } = this.node;
    addCheckpoint(store, key, { slot: head.slot, isWhole: true, bytes });
    this.unload(key);
    this.announce(this.keep(new Entity(store, chain.notary, this.scale, this.cache, key)), undefined, true);
  }

  /** Returns what gives a query's outcome, if the slot is the latest or a recent one. */
  prepare(key: Hex, query: Query, slot: number | null, caller: Hex): (() => Buffer) | undefined {
    const entity = this.get(key);
    const edition = slot === null ? entity.now : entity.at(slot);
    return edition && (() => this.engineOf(query.service).query(edition, query, caller));
  }

  /** Writes out what only memory has, so that the entity costs nothing to load again, and lets go of it. */
  putAway(key: Hex): void {
    const entity = this.loaded.get(key)?.entity;
    this.unload(key);
    const { store } = this.node;
    if (entity && entity.saved.slot < entity.now.slot && store.stocks().get(key)?.length) entity.save(store);
  }

  private engineOf(service: string): Engine {
    return engineOf(service, this.replica.services, this.node.chain.current.genesis.authority);
  }

  /** The step goes to disk in the write that erases the lock. Its pages can wait for a checkpoint. */
  private advance(key: Hex, next: Step, forest: Forest, isFetched: boolean): void {
    const { store } = this.node;
    const { head } = next;
    const entity = this.get(key);
    assert(head.slot === entity.now.slot + 1, 'a step follows the slot before it');
    const encoded = encode(step, next);
    if (!store.stocks().get(key)?.length) putCheckpoints(store, key, checkpointsOf(store, key));
    store.putStep(key, head.slot, encoded);
    entity.advance(head, forest, encoded.length);
    if (entity.now.crown.checkpointSlot === head.slot) entity.save(store);
    this.announce(this.keep(entity), forest.changes, isFetched);
  }

  private announce(entity: Entity, changes: Change[] | undefined, isFetched: boolean): void {
    const { store } = this.node;
    const { key, head } = entity;
    // Behind a head that release 1 stored without its trees.
    if (!head || head.slot < store.slotOf(key)) return;
    store.shelve('bare', key, null);
    if (head.slot > store.slotOf(key)) this.replica.advance(key, head);
    this.moved.emit(entity, changes, isFetched);
  }

  private keep(entity: Entity): Entity {
    const { key, weight } = entity;
    this.unload(key);
    this.loaded.set(key, { entity, weight });
    this.loadedBytes += weight;
    this.latest = entity;
    for (const oldest of this.loaded.keys()) {
      if (this.loadedBytes <= LOADED_ENTITIES_BYTES || oldest === key) break;
      this.putAway(oldest);
    }
    return entity;
  }

  private unload(key: Hex): void {
    this.loadedBytes -= this.loaded.get(key)?.weight ?? 0;
    this.loaded.delete(key);
  }
}
