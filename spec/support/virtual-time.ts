/** Time, actors and chance for simulations. One seed gives one run, and an idle hour costs nothing. */
import { hash } from 'node:crypto';
import type { Cancel, Host, Log, Mailbox, Meter, Random, Receive, Scope, Signatures } from '../../lib/base/ports.ts';

const START_OF_TIME = Date.UTC(2030, 0, 1);
const RESTART_MS = 50;
/** Node reports unhandled rejections, and mocha its timeouts, only when the real event loop turns. */
const EVENTS_PER_REAL_TURN = 8192;

/** The sfc32 generator. */
export class SeededRandom implements Random {
  private readonly state: Uint32Array;

  constructor(seed: number) {
    this.state = Uint32Array.of(0x9e3779b9, seed / 2 ** 32, seed, 1);
    for (let warmUp = 0; warmUp < 16; warmUp++) this.fraction();
  }

  fraction(): number {
    const { state } = this;
    const b = state[1]!;
    const c = state[2]!;
    const result = (state[0]! + b + state[3]!++) >>> 0;
    state[0] = b ^ (b >>> 9);
    state[1] = c + (c << 3);
    state[2] = ((c << 21) | (c >>> 11)) + result;
    return result / 2 ** 32;
  }

  bytes(length: number): Buffer {
    const bytes = Buffer.allocUnsafe(length);
    for (let at = 0; at < length; at++) bytes[at] = this.below(256);
    return bytes;
  }

  below(limit: number): number {
    return Math.floor(this.fraction() * limit);
  }

  chance(probability: number): boolean {
    return this.fraction() < probability;
  }

  pick<T>(items: readonly T[]): T {
    return items[this.below(items.length)]!;
  }

  shuffled<T>(items: readonly T[]): T[] {
    const result = [...items];
    for (let at = result.length - 1; at > 0; at--) {
      const other = this.below(at + 1);
      [result[at], result[other]] = [result[other]!, result[at]!];
    }
    return result;
  }
}

/** A signature is its signer and its digest side by side. Anyone could forge one, so a simulated liar must not. */
export const fakeSignatures: Signatures = {
  keyPair: (seed) => ({ id: hash('sha256', seed, 'hex'), secret: seed }),
  sign: (keys, digest) => Buffer.from(keys.id + digest, 'hex'),
  verify: (signer, digest, signature) => signature.toString('hex') === signer + digest,
};

const ignore = () => {};
export const silentLog: Log = { debug: ignore, info: ignore, warn: ignore, error: ignore };
export const silentMeter: Meter = { count: ignore, time: ignore, gauge: ignore };

interface Event {
  /** Undefined once cancelled. */
  action: (() => void) | undefined;
}

export class VirtualTime {
  /** For the hosts that are made from now on. */
  signatures = fakeSignatures;
  /** Whole milliseconds since the simulation began. */
  now = 0;
  /** How many events have run. */
  events = 0;
  readonly random: SeededRandom;
  /** The events of each millisecond in the order they were planned, and a heap of those milliseconds. */
  private readonly due = new Map<number, Event[]>();
  private readonly heap: number[] = [];
  private cursor = 0;
  private failure: { error: unknown } | undefined;

  constructor(seed: number) {
    this.random = new SeededRandom(seed);
  }

  /** `skewMs` is how far its clock is ahead, and may be changed later. */
  host({ skewMs = 0, ...parts }: Partial<Host> & { skewMs?: number } = {}): Host & { skewMs: number } {
    const host = {
      skewMs,
      clock: { now: (): number => START_OF_TIME + this.now + host.skewMs, elapsed: () => this.now },
      random: this.random,
      log: silentLog,
      meter: silentMeter,
      signatures: this.signatures,
      ...parts,
    };
    return host;
  }

  /** A process. Unless `onCrash` is given, an exception in any of its actors fails the run. */
  start(onCrash: (error: unknown, kind: string) => void = (error) => this.fail(error)): VirtualProcess {
    return new VirtualProcess(this, onCrash);
  }

  after(ms: number, action: () => void): Event {
    const at = this.now + Math.max(0, Math.ceil(ms));
    const event = { action };
    const events = this.due.get(at);
    if (events) events.push(event);
    else {
      this.due.set(at, [event]);
      this.push(at);
    }
    return event;
  }

  /** Makes the current run reject. */
  fail(error: unknown): void {
    this.failure ??= { error };
  }

  async run(ms: number): Promise<void> {
    await this.runUntil(() => false, ms);
  }

  /** Runs until `done`, which is asked before each event, or for `limitMs`. Returns whether it was done. */
  runUntil(done: () => boolean, limitMs: number): Promise<boolean> {
    const end = this.now + limitMs;
    return new Promise((resolve, reject) => {
      // A tick that is queued from a microtask runs only when no microtask is left.
      const queueTick = () => process.nextTick(step);
      const drained = Promise.resolve();
      const step = (): void => {
        try {
          if (this.failure) throw this.failure.error;
          if (done()) return resolve(true);
          const action = this.next(end);
          if (!action) return resolve(false);
          action();
          if (++this.events % EVENTS_PER_REAL_TURN === 0) setImmediate(step);
          else void drained.then(queueTick);
        } catch (error) {
          this.failure = undefined;
          reject(error);
        }
      };
      void drained.then(queueTick);
    });
  }

  /** Runs until `promise` settles, and settles like it. */
  async settle<T>(promise: Promise<T>, limitMs = 600_000): Promise<T> {
    let settled = false;
    const note = () => (settled = true);
    promise.then(note, note);
    if (await this.runUntil(() => settled, limitMs)) return promise;
    throw new Error(`a promise had not settled after ${limitMs} ms of virtual time`);
  }

  /** Moves on to the next event, or to `end` if there is none before. */
  private next(end: number): (() => void) | undefined {
    for (let at = this.heap[0]; at !== undefined && at <= end; at = this.heap[0]) {
      const events = this.due.get(at)!;
      this.now = at;
      while (this.cursor < events.length) {
        const { action } = events[this.cursor++]!;
        if (action) return action;
      }
      this.cursor = 0;
      this.due.delete(at);
      this.pop();
    }
    this.now = end;
    return undefined;
  }

  private push(value: number): void {
    const { heap } = this;
    let at = heap.length;
    for (; at > 0 && heap[(at - 1) >> 1]! > value; at = (at - 1) >> 1) heap[at] = heap[(at - 1) >> 1]!;
    heap[at] = value;
  }

  private pop(): void {
    const { heap } = this;
    const value = heap.pop()!;
    if (heap.length === 0) return;
    let at = 0;
    for (let child = 1; child < heap.length; child = 2 * at + 1) {
      if (child + 1 < heap.length && heap[child + 1]! < heap[child]!) child++;
      if (heap[child]! >= value) break;
      heap[at] = heap[child]!;
      at = child;
    }
    heap[at] = value;
  }
}

/** A tree of supervised actors that can be killed or frozen as one. */
export class VirtualProcess {
  readonly time: VirtualTime;
  readonly onCrash: (error: unknown, kind: string) => void;
  readonly root: Scope;
  private readonly top: Actor<never>;
  /** What fell due while it was frozen. */
  private held: (() => void)[] | undefined;

  constructor(time: VirtualTime, onCrash: (error: unknown, kind: string) => void) {
    this.time = time;
    this.onCrash = onCrash;
    this.top = new Actor(this, 'root', undefined, ignore);
    this.root = this.top.life;
  }

  stop(): void {
    this.top.stop();
  }

  /** Ends the present life of each actor of a kind, as an exception would. Returns how many there were. */
  crash(kind: string): number {
    const found = this.top.find(kind);
    for (const actor of found) actor.restart();
    return found.length;
  }

  /** Like SIGSTOP. */
  freeze(): void {
    this.held ??= [];
  }

  thaw(): void {
    const held = this.held ?? [];
    this.held = undefined;
    for (const action of held) this.time.after(0, action);
  }

  /** Keeps `action` for later if the process is frozen, and says so. */
  holds(action: () => void): boolean {
    this.held?.push(action);
    return this.held !== undefined;
  }
}

class Actor<M> implements Mailbox<M> {
  readonly process: VirtualProcess;
  life!: Life;
  private readonly kind: string;
  private readonly parent: Life | undefined;
  private readonly start: (scope: Scope) => Receive<M> | void;
  private receive: Receive<M> | void = undefined;
  private queue: M[] = [];
  private stopped = false;

  constructor(
    process: VirtualProcess,
    kind: string,
    parent: Life | undefined,
    start: (scope: Scope) => Receive<M> | void,
  ) {
    this.process = process;
    this.kind = kind;
    this.parent = parent;
    this.start = start;
    parent?.children.add(this);
    this.begin();
  }

  send(message: M): void {
    if (!this.stopped && this.queue.push(message) === 1) this.planDelivery();
  }

  stop(): void {
    this.stopped = true;
    this.queue = [];
    this.parent?.children.delete(this);
    this.life.end();
  }

  find(kind: string): Actor<any>[] {
    if (this.kind === kind) return this.life.alive ? [this] : [];
    return [...this.life.children].flatMap((child) => child.find(kind));
  }

  crashed(error: unknown): void {
    this.process.onCrash(error, this.kind);
    this.restart();
  }

  restart(): void {
    if (!this.life.alive) return;
    this.life.end();
    this.parent?.after(RESTART_MS, () => this.stopped || this.begin());
  }

  private begin(): void {
    const waiting = this.queue.length > 0;
    this.life = new Life(this);
    this.receive = undefined;
    this.life.guard(() => (this.receive = this.start(this.life)));
    if (waiting) this.planDelivery();
  }

  private planDelivery(): void {
    this.life.soon(() => {
      const messages = this.queue;
      this.queue = [];
      if (messages.length > 0) this.receive?.(messages);
    });
  }
}

class Life implements Scope {
  alive = true;
  readonly children = new Set<Actor<any>>();
  private readonly actor: Actor<any>;
  private readonly cleanUps = new Set<() => void>();

  constructor(actor: Actor<any>) {
    this.actor = actor;
  }

  after(ms: number, action: () => void): Cancel {
    const { process } = this.actor;
    // It has no name, because tsx spends more on naming a closure than all the rest costs.
    const event = process.time.after(ms, () => {
      if (event.action && this.alive && !process.holds(event.action)) this.guard(action);
    });
    return () => (event.action = undefined);
  }

  soon(action: () => void): void {
    this.after(0, action);
  }

  sleep(ms: number): Promise<void> {
    return new Promise((resolve) => this.after(ms, resolve));
  }

  run(task: () => Promise<void>): void {
    this.guard(() => void task().catch((error) => this.crash(error)));
  }

  spawn<M = never>(kind: string, start: (scope: Scope) => Receive<M> | void): Mailbox<M> {
    return this.alive ? new Actor(this.actor.process, kind, this, start) : { send: ignore, stop: ignore };
  }

  onStop(cleanUp: () => void): Cancel {
    const own = () => cleanUp();
    if (this.alive) this.cleanUps.add(own);
    else cleanUp();
    return () => this.cleanUps.delete(own);
  }

  stop(): void {
    if (this.alive) this.actor.stop();
  }

  guard(action: () => unknown): void {
    if (!this.alive) return;
    try {
      action();
    } catch (error) {
      this.crash(error);
    }
  }

  end(): void {
    if (!this.alive) return;
    this.alive = false;
    for (const child of [...this.children].reverse()) child.stop();
    for (const cleanUp of [...this.cleanUps].reverse()) cleanUp();
    this.cleanUps.clear();
  }

  private crash(error: unknown): void {
    if (this.alive) this.actor.crashed(error);
  }
}
