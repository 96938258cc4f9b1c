/** Frees a large entity's old checkpoints and steps, once neither a read nor another seat's copy needs them. */
import { short, type Hex } from '../base/bytes.ts';
import { LEAST_PINNED_BYTES, SLOT_BYTES } from '../base/limits.ts';
import type { Scope } from '../base/ports.ts';
import type { Entities } from '../large/entities.ts';
import {
  addCheckpoint,
  checkpointsOf,
  headOfCheckpoint,
  latestWhole,
  putCheckpoints,
  type Checkpoint,
} from '../large/stock.ts';
import { crownOf, type Crown } from '../protocol/large.ts';
import type { NodeParts } from '../seat/context.ts';
import type { Pages } from '../tree/page.ts';
import { pagesLeftBehind } from '../tree/versions.ts';

type Parts = NodeParts<'host' | 'store' | 'holdings'>;

/** A copy that has asked for nothing for this long has stopped. */
const PIN_MS = 90_000;
/** An entity that has not moved for this long keeps its present state alone. */
const IDLE_MS = 30_000;
const WORK_BETWEEN_PAUSES = 1024;

export class Reaper {
  private readonly node: Parts;
  private readonly entities: Entities;
  /** The entities that may have something to free, with when each last moved. */
  private readonly movedAt = new Map<Hex, number>();
  /** By natural key and peer. */
  private readonly pins = new Map<Hex, Map<Hex, { slot: number; until: number }>>();

  constructor(scope: Scope, node: Parts, entities: Entities) {
    const { clock } = node.host;
    this.node = node;
    this.entities = entities;
    for (const key of node.store.stocks().keys()) this.movedAt.set(key, clock.elapsed());
    entities.moved.on(scope, ({ key }) => this.movedAt.set(key, clock.elapsed()));
  }

  get isIdle(): boolean {
    return this.movedAt.size === 0;
  }

  /** Keeps what a peer needs to go on from a slot. */
  pin(key: Hex, peer: Hex, slot: number): void {
    const now = this.node.host.clock.elapsed();
    this.pins.set(key, (this.pins.get(key) ?? new Map()).set(peer, { slot, until: now + PIN_MS }));
    if (!this.movedAt.has(key)) this.movedAt.set(key, now - IDLE_MS);
  }

  /** Goes over every entity once. */
  async pass(scope: Scope): Promise<void> {
    const { store, host } = this.node;
    for (const [key, movedAt] of Array.from(this.movedAt)) {
      while (await store.wipe(key)) await store.synced();
      const isIdle = (): boolean => this.movedAt.get(key) === movedAt && host.clock.elapsed() - movedAt >= IDLE_MS;
      if (isIdle() && store.stocks().has(key)) {
        if (!store.shelf('bare').has(key) && latestWhole(checkpointsOf(store, key)).slot < store.slotOf(key))
          this.entities.get(key);
        this.entities.putAway(key);
        await scope.sleep(0);
      }
      while (scope.alive && (await this.freeOldest(scope, key, isIdle())));
      if (isIdle() && !this.pins.has(key)) this.movedAt.delete(key);
    }
  }

  /** The checkpoint before the latest stays for recent reads, and for seats that are a little behind. */
  private keptFrom(key: Hex, checkpoints: Checkpoint[], isIdle: boolean): number {
    const { store, host } = this.node;
    const whole = checkpoints.filter(({ isWhole }) => isWhole);
    const own = (whole.at(isIdle ? -1 : -2) ?? (whole[0] as Checkpoint)).slot;
    const pins = this.pins.get(key) ?? new Map<Hex, { slot: number; until: number }>();
    for (const [peer, { until }] of pins) if (until < host.clock.elapsed()) pins.delete(peer);
    if (pins.size === 0) this.pins.delete(key);
    const pinned = Math.min(...Array.from(pins.values(), ({ slot }) => slot));
    const kept = checkpoints.slice(1).reduce((sum, { bytes }) => sum + bytes, 0);
    const isTooMuch = kept > LEAST_PINNED_BYTES && kept > 4 * crownOf(store.head(key)).bytes;
    return isTooMuch ? own : Math.min(own, pinned);
  }

  /** Returns whether it has freed one. */
  private async freeOldest(scope: Scope, key: Hex, isIdle: boolean): Promise<boolean> {
    const { store, holdings } = this.node;
    const checkpoints = checkpointsOf(store, key);
    const [oldest, next] = checkpoints;
    const heir = checkpoints.slice(1).find(({ isWhole }) => isWhole);
    if (!oldest || !next || this.keptFrom(key, checkpoints, isIdle) < (heir?.slot ?? Infinity) || !heir) return false;
    // From here on nobody is offered it, also after a crash.
    if (oldest.isWhole) addCheckpoint(store, key, { ...oldest, isWhole: false });
    const isStillDue = (): boolean => holdings.holds(key) && checkpointsOf(store, key)[0]?.slot === oldest.slot;
    const [older, newer] = [oldest, heir].map(({ slot }) => crownOf(headOfCheckpoint(store, key, slot))) as [
      Crown,
      Crown,
    ];
    const pages: Pages = (id) => {
      const page = store.page(key, id);
      if (!page) throw store.damaged(`entity ${short(key)} lacks its page ${id}`);
      return page;
    };
    let work = 0;
    for (const id of pagesLeftBehind((each) => store.page(key, each), older, newer, pages)) {
      if (id !== undefined) store.putPage(key, id, null);
      if (++work % WORK_BETWEEN_PAUSES > 0) continue;
      await (store.backlogBytes > SLOT_BYTES ? store.synced() : scope.sleep(0));
      if (!isStillDue() || !store.stocks().get(key)?.length) return false;
    }
    // Further on than one checkpoint's worth lies only the gap before one that was copied.
    const end = Math.min(next.slot, oldest.slot + this.entities.scale.checkpointSlots);
    for (let slot = Math.max(1, oldest.slot); slot < end; slot++) store.putStep(key, slot, null);
    putCheckpoints(store, key, checkpointsOf(store, key).slice(1));
    return true;
  }
}
