/** Counts timers on this node's monotonic clock, and tallies which seats say that each has run out. */
import type { Hex } from '../base/bytes.ts';
import { noAnswer } from '../base/errors.ts';
import { MAX_BATCH_REQUESTS, MAX_PAGE_ENTRIES, MAX_WAITING_REQUESTS_PER_CREDENTIAL } from '../base/limits.ts';
import type { Scope } from '../base/ports.ts';
import { Signal } from '../base/signal.ts';
import type { Due } from '../protocol/timers.ts';
import type { Head } from '../protocol/head.ts';
import { TIMERS, crownOf } from '../protocol/large.ts';
import type { Request } from '../protocol/request.ts';
import { ages, agesCall, decodeTimer, dueNotice, expiryOf, type Age, type Timer } from '../protocol/timers.ts';
import type { Uid } from '../ring/keys.ts';
import type { Member } from '../ring/seats.ts';
import type { NodeParts } from '../seat/context.ts';
import type { Change } from '../tree/forest.ts';
import { EVERY_KEY } from '../tree/tree.ts';
import { decode, encode } from '../wire/codec.ts';
import type { Entities } from './entities.ts';
import type { Entity } from './entity.ts';

type Parts = NodeParts<'host' | 'keys' | 'chain' | 'store' | 'peers' | 'holdings'>;

/** What a timer still gets after a restart, so that its holder can find the ring again. */
const GRACE_MS = 3000;
const REPEAT_MS = 500;
/** Ages are saved sixteen times in the life of the shortest timer that needs them, within these bounds. */
const SAVE_MS = { least: 500, most: 60_000 };
const ASK_AGES_MS = 2000;
/** At one time. All expiries share one signer's room in the queues, and some is left for an entity that comes later. */
const MOST_OFFERED = { each: 2 * MAX_BATCH_REQUESTS, inAll: MAX_WAITING_REQUESTS_PER_CREDENTIAL / 2 };

interface Running extends Due, Timer {
  /** By `clock.elapsed()`, no sooner than its slot was decided. */
  setAt: number;
  dueAt: number;
  /** The seats that have said in `Clockwork.epoch` that it is due. */
  heard: Set<Hex> | undefined;
  saidAt: number;
  offeredAt: number;
}

/** One entity's timers. */
interface Clockwork {
  readonly key: Hex;
  readonly uid: Uid;
  readonly running: Map<string, Running>;
  /** Those that some seat says are due. */
  readonly pending: Set<Running>;
  timersFrom: number;
  epoch: number;
  /** Nothing else falls due before this. */
  nextAt: number;
  saveAt: number;
  /** Infinity, unless this node came to its timers late and has yet to hear how old they are. */
  askAt: number;
}

const nameOf = (id: Buffer): string => id.toString('latin1');

/** It outlives the actor that drives it. */
export class Timers {
  /** There is something new to count. */
  readonly changed = new Signal();
  private readonly node: Parts;
  private readonly entities: Entities;
  private readonly all = new Map<Hex, Clockwork>();
  private readonly startedAt: number;

  constructor(scope: Scope, node: Parts, entities: Entities) {
    this.node = node;
    this.entities = entities;
    this.startedAt = node.host.clock.elapsed();
    entities.moved.on(scope, (entity, changes, isFetched) => this.follow(entity, changes, isFetched));
  }

  get isIdle(): boolean {
    return this.all.size === 0;
  }

  /** Takes up the timers that an entity has on disk. */
  resume(key: Hex): void {
    const { store } = this.node;
    if (this.all.has(key) || store.shelf('bare').has(key)) return;
    if (crownOf(store.head(key)).roots[TIMERS]) this.load(this.entities.get(key), true);
  }

  /** Of f+1 seats one is correct, and its count began after the holder's. */
  mayExpire(key: Hex, due: Due): boolean {
    return (this.find(this.clockworkOf(key), due)?.heard?.size ?? 0) > this.node.chain.current.faults;
  }

  timeLeft(key: Hex, id: Buffer): number | null {
    const timer = this.all.get(key)?.running.get(nameOf(id));
    return timer ? Math.max(0, Math.floor(timer.dueAt - this.node.host.clock.elapsed())) : null;
  }

  hear(key: Hex, from: Hex, epoch: number, dues: Due[]): void {
    const clockwork = this.clockworkOf(key);
    if (epoch !== clockwork?.epoch || this.node.chain.current.seatOf(key, from) < 0) return;
    for (const due of dues) {
      const timer = this.find(clockwork, due);
      if (timer) clockwork.pending.add(timer);
      if (timer) (timer.heard ??= new Set()).add(from);
    }
  }

  /**
   * Says what has run out, and gives `offer` the expiries that 2f+1 seats have called for. Of those, f+1 are correct and
   * have told every seat, so no correct seat goes on objecting.
   */
  tick(offer: (key: Hex, expiry: Request) => void, run: Scope['run']): void {
    const { chain, holdings, store, host } = this.node;
    const now = host.clock.elapsed();
    let busy = 0;
    for (const clockwork of this.all.values()) if (hasDue(clockwork, now)) busy++;
    const share = Math.min(MOST_OFFERED.each, Math.ceil(MOST_OFFERED.inAll / busy));
    for (const key of this.all.keys()) {
      const clockwork = this.clockworkOf(key) as Clockwork;
      if (Math.min(clockwork.nextAt, clockwork.saveAt, clockwork.askAt) > now && clockwork.pending.size === 0) continue;
      // A range that was released may come back before it is erased.
      if (!store.stocks().get(key)?.length) this.all.delete(key);
      if (!holdings.isServing(key)) continue;
      if (clockwork.saveAt <= now) this.save(clockwork, now);
      if (clockwork.askAt <= now) run(() => this.askAges(clockwork));
      this.sayDue(clockwork, now);
      let offered = 0;
      for (const timer of clockwork.pending) {
        if ((timer.heard?.size ?? 0) < chain.current.quorum) continue;
        if (offered++ === share) break;
        if (now - timer.offeredAt < REPEAT_MS) continue;
        timer.offeredAt = now;
        offer(key, expiryOf(chain.notary, clockwork.uid, timer));
      }
    }
  }

  /** Few enough to send and to save. A timer between two of them counts as the younger. */
  agesOf(key: Hex): Age[] {
    const clockwork = this.all.get(key);
    if (!clockwork) return [];
    const now = this.node.host.clock.elapsed();
    const all = Array.from(clockwork.running.values(), ({ slot, setAt }) => ({
      slot: Math.max(slot, clockwork.timersFrom),
      ms: Math.floor(now - setAt),
    }));
    const thinned: Age[] = [];
    for (const age of all.sort((a, b) => b.slot - a.slot || b.ms - a.ms)) {
      if (age.ms - (thinned.at(-1)?.ms ?? 0) > Math.max(SAVE_MS.least / 2, age.ms / 16)) thinned.push(age);
    }
    return thinned.reverse();
  }

  /** Tallies count the seats of one epoch. */
  private clockworkOf(key: Hex): Clockwork | undefined {
    const clockwork = this.all.get(key);
    const { epoch } = this.node.chain.current;
    if (!clockwork || clockwork.epoch === epoch) return clockwork;
    for (const timer of clockwork.pending) Object.assign(timer, { heard: undefined, saidAt: -Infinity });
    clockwork.epoch = epoch;
    return clockwork;
  }

  private find(clockwork: Clockwork | undefined, { id, slot }: Due): Running | undefined {
    const timer = clockwork?.running.get(nameOf(id));
    return timer?.slot === slot ? timer : undefined;
  }

  private follow(entity: Entity, changes: Change[] | undefined, isFetched: boolean): void {
    const { key, now: edition } = entity;
    const clockwork = this.all.get(key);
    if (!edition.crown.roots[TIMERS]) return this.forget(key);
    if (!clockwork || !changes || clockwork.timersFrom !== edition.crown.timersFrom)
      return this.load(entity, isFetched);
    const now = this.node.host.clock.elapsed();
    for (const change of changes) {
      if (change.tree !== TIMERS || change.type !== 'set') continue;
      const old = clockwork.running.get(nameOf(change.key));
      if (old) clockwork.pending.delete(old);
      if (change.value) this.start(clockwork, change.key, decodeTimer(change.value), now);
      else clockwork.running.delete(nameOf(change.key));
      if (isFetched) clockwork.askAt = Math.min(clockwork.askAt, now + ASK_AGES_MS);
    }
  }

  private load({ key, head, now: { trees, crown } }: Entity, isLate: boolean): void {
    const { store, chain, host } = this.node;
    const now = host.clock.elapsed();
    const before = this.all.get(key);
    const { service, name } = head as Head;
    const { timersFrom } = crown;
    const times = { nextAt: Infinity, saveAt: Infinity, askAt: isLate ? now : Infinity };
    const parts = { running: new Map<string, Running>(), pending: new Set<Running>() };
    const clockwork = { key, uid: { service, name }, timersFrom, epoch: chain.current.epoch, ...parts, ...times };
    for (const [id, value] of trees.tree(TIMERS).rows(EVERY_KEY)) {
      const timer = decodeTimer(value);
      const known = before?.timersFrom === timersFrom ? this.find(before, { id, slot: timer.slot }) : undefined;
      this.start(clockwork, id, timer, known?.setAt ?? now);
    }
    const saved = store.shelf('ages').get(key);
    if (saved) this.backdate(clockwork, [decode(ages, saved)], 0);
    this.all.set(key, clockwork);
    this.changed.emit();
  }

  private forget(key: Hex): void {
    if (this.all.delete(key)) this.node.store.shelve('ages', key, null);
  }

  private start(clockwork: Clockwork, id: Buffer, { slot, ms }: Timer, setAt: number): void {
    const own = Buffer.from(id);
    const timer = { id: own, slot, ms, setAt, dueAt: 0, heard: undefined, saidAt: -Infinity, offeredAt: -Infinity };
    clockwork.running.set(nameOf(id), timer);
    this.countFrom(clockwork, timer, setAt);
    if (ms > GRACE_MS) clockwork.saveAt = Math.min(clockwork.saveAt, setAt + savingGap(ms));
  }

  private countFrom(clockwork: Clockwork, timer: Running, setAt: number): void {
    timer.setAt = setAt;
    timer.dueAt = Math.max(setAt + timer.ms, this.startedAt + Math.min(timer.ms, GRACE_MS));
    clockwork.nextAt = Math.min(clockwork.nextAt, timer.dueAt);
  }

  /** Gives each timer the age that is left when the `liars` highest claims are passed over. */
  private backdate(clockwork: Clockwork, claims: Age[][], liars: number): void {
    const now = this.node.host.clock.elapsed();
    const bySlot = new Map<number, number>();
    for (const timer of clockwork.running.values()) {
      const slot = Math.max(timer.slot, clockwork.timersFrom);
      const claimed = (): number[] => claims.map((each) => each.find((age) => age.slot >= slot)?.ms ?? 0);
      const ms = bySlot.get(slot) ?? claimed().sort((a, b) => b - a)[liars] ?? 0;
      bySlot.set(slot, ms);
      if (now - ms < timer.setAt) this.countFrom(clockwork, timer, now - ms);
    }
  }

  private async askAges(clockwork: Clockwork): Promise<void> {
    const { chain, peers, keys, host } = this.node;
    const { current } = chain;
    const claims: Age[][] = [];
    clockwork.askAt = Infinity;
    const ask = async ({ id }: Member): Promise<void> => {
      const claim = id === keys.id ? undefined : await peers.call(id, agesCall, clockwork.key).catch(noAnswer);
      if (claim && chain.current === current && claims.push(claim) > current.faults)
        this.backdate(clockwork, claims, current.faults);
    };
    await Promise.all(current.seatsOf(clockwork.key).map(ask));
    if (claims.length < 2 * current.faults) clockwork.askAt = host.clock.elapsed() + ASK_AGES_MS;
  }

  private save(clockwork: Clockwork, now: number): void {
    let shortest = Infinity;
    for (const { ms } of clockwork.running.values()) if (ms > GRACE_MS) shortest = Math.min(shortest, ms);
    clockwork.saveAt = shortest === Infinity ? Infinity : now + savingGap(shortest);
    this.node.store.shelve('ages', clockwork.key, Buffer.from(encode(ages, this.agesOf(clockwork.key))));
  }

  private sayDue(clockwork: Clockwork, now: number): void {
    const { chain, peers, keys } = this.node;
    const { key, epoch, running, pending } = clockwork;
    if (clockwork.nextAt <= now) {
      clockwork.nextAt = Infinity;
      for (const timer of running.values()) {
        if (timer.dueAt <= now) pending.add(timer);
        else clockwork.nextAt = Math.min(clockwork.nextAt, timer.dueAt);
      }
    }
    // However many are due, they must not fill the links: a page at a time, and on average a page for each repeat.
    const over = [...pending].filter(({ dueAt }) => dueAt <= now);
    const gapMs = REPEAT_MS * Math.ceil(over.length / MAX_PAGE_ENTRIES);
    const due = over.filter(({ saidAt }) => now - saidAt >= gapMs).slice(0, MAX_PAGE_ENTRIES);
    const others = chain.current.seatsOf(key).flatMap(({ id }) => (id === keys.id ? [] : id));
    for (const timer of due) {
      timer.saidAt = now;
      (timer.heard ??= new Set()).add(keys.id);
    }
    if (due.length > 0) peers.send(others, dueNotice, { key, epoch, timers: due });
  }
}

/** By this seat's own count: a liar can make any timer pending. */
function hasDue({ nextAt, pending }: Clockwork, now: number): boolean {
  for (const { dueAt } of pending) if (dueAt <= now) return true;
  return nextAt <= now;
}

function savingGap(ms: number): number {
  return Math.min(Math.max(ms / 16, SAVE_MS.least), SAVE_MS.most);
}
