/** `Scope` on nact. nact gives the tree, the mailboxes and the reset; the back-off and its limit are ours. */
import { dispatch, spawn, start as startNact, stop as stopNact, type ActorProps, type Ref } from 'nact';
import { messageOf } from '../../lib/base/errors.ts';
import { MAX_RESTARTS, RESTART_WINDOW_MS } from '../../lib/base/limits.ts';
import type { Cancel, Host, Mailbox, Receive, Scope } from '../../lib/base/ports.ts';
import { TurnEnd } from './turn.ts';

const FIRST_BACK_OFF_MS = 5;
const LONGEST_BACK_OFF_MS = 1000;
const IDLE_ACTORS = 2048;
/** Node fires a longer timer at once. */
const LONGEST_TIMER_MS = 2 ** 31 - 1;

export interface System {
  /** It is never restarted: a failure that reaches it stops the system. */
  readonly root: Scope;
  stop(): void;
  /** Makes every live actor of that kind throw, and returns how many did. */
  crash(kind: string): number;
}

interface Shared {
  readonly host: Pick<Host, 'clock' | 'log' | 'meter'>;
  readonly turnEnd: TurnEnd;
}

/** Whoever a life belongs to: an actor, or the system itself. */
interface Owner {
  readonly kind: string;
  readonly ref: Ref<unknown>;
  failed(error: Error): void;
  stop(): void;
}

/** One nact message. nact handles one per turn, so sends join it until it is handled. */
interface Batch {
  readonly actor: Actor;
  readonly messages: unknown[];
}

type Start<M> = (scope: Scope) => Receive<M> | void;

const ignore = (): void => {};
const NOBODY: Mailbox<unknown> = { send: ignore, stop: ignore };

export function startSystem(host: Shared['host'], onFailure: (error: Error) => void): System {
  const shared: Shared = { host, turnEnd: new TurnEnd() };
  const ref = startNact();
  const stop = (): void => {
    root.end();
    shared.turnEnd.cancel();
    stopNact(ref);
  };
  const failed = (error: Error): void => {
    host.log.error('actor.gave_up', { err: error }, `Stopping after a failure that no restart mends: ${error.message}`);
    stop();
    onFailure(error);
  };
  const root = new Life(shared, { kind: 'root', ref, failed, stop });
  return { root, stop, crash: (kind) => root.crash(kind) };
}

class Life implements Scope {
  alive = true;
  children: Set<Actor> | undefined;
  private timers: Set<NodeJS.Timeout> | undefined;
  private cleanUps: Set<{ cleanUp: () => void }> | undefined;
  private nursery: Nursery | undefined;
  private readonly shared: Shared;
  private readonly owner: Owner;

  constructor(shared: Shared, owner: Owner) {
    this.shared = shared;
    this.owner = owner;
  }

  after(ms: number, action: () => void): Cancel {
    if (!this.alive) return ignore;
    const timers = (this.timers ??= new Set());
    const fire = (): void => {
      timers.delete(timer);
      this.attempt(action);
    };
    const timer = setTimeout(fire, Math.min(Math.max(Math.ceil(ms), 1), LONGEST_TIMER_MS));
    timers.add(timer);
    return () => {
      if (timers.delete(timer)) clearTimeout(timer);
    };
  }

  soon(action: () => void): void {
    if (this.alive) this.shared.turnEnd.add(() => this.attempt(action));
  }

  sleep(ms: number): Promise<void> {
    return new Promise((resolve) => this.after(ms, resolve));
  }

  run(task: () => Promise<void>): void {
    this.attempt(() => void task().catch((error: unknown) => this.fail(error)));
  }

  spawn<M = never>(kind: string, start: Start<M>): Mailbox<M> {
    if (!this.alive) return NOBODY;
    this.nursery ??= new Nursery(this.owner.ref);
    const child = new Actor(this.shared, this, this.nursery, kind, start as Start<unknown>);
    (this.children ??= new Set()).add(child);
    child.begin();
    return child;
  }

  onStop(cleanUp: () => void): Cancel {
    if (!this.alive) {
      cleanUp();
      return ignore;
    }
    const cleanUps = (this.cleanUps ??= new Set());
    const entry = { cleanUp };
    cleanUps.add(entry);
    return () => void cleanUps.delete(entry);
  }

  stop(): void {
    // A task left over from an earlier life must not stop the one that replaced it.
    if (this.alive) this.owner.stop();
  }

  fail(thrown: unknown): void {
    const error = thrown instanceof Error ? thrown : new Error(messageOf(thrown));
    const { kind } = this.owner;
    if (this.alive) this.owner.failed(error);
    else this.shared.host.log.debug('actor.late_failure', { kind, err: error }, `A stopped ${kind} actor threw`);
  }

  /** Children go first, then the clean-ups from the latest to the earliest. */
  end(): void {
    if (!this.alive) return;
    this.alive = false;
    if (this.timers) for (const timer of this.timers) clearTimeout(timer);
    if (this.children) for (const child of [...this.children].reverse()) child.stop();
    this.nursery?.stop();
    if (!this.cleanUps) return;
    for (const entry of [...this.cleanUps].reverse()) {
      try {
        if (this.cleanUps.delete(entry)) entry.cleanUp();
      } catch (error) {
        const { kind } = this.owner;
        this.shared.host.log.error('actor.clean_up_failed', { kind, err: error }, `A ${kind} actor's clean-up threw`);
      }
    }
  }

  crash(kind: string): number {
    if (!this.alive) return 0;
    if (this.owner.kind !== kind) {
      return Array.from(this.children ?? []).reduce((count, child) => count + child.life.crash(kind), 0);
    }
    this.fail(new Error(`the ${kind} actor was made to crash`));
    return 1;
  }

  private attempt(action: () => void): void {
    if (!this.alive) return;
    try {
      action();
    } catch (error) {
      this.fail(error);
    }
  }
}

const handle = (_state: undefined, batch: Batch): undefined => batch.actor.handle(batch);

const SUPERVISED: ActorProps<undefined, Batch, Ref<unknown>> = {
  onCrash: (batch, _error, decisions) =>
    new Promise((decide) => {
      if (!batch?.actor.backOff(batch, () => decide(decisions.reset))) decide(decisions.stop);
    }),
};

/**
 * The nact parent of one life's children. It gets no messages, because nact copies the map of children for each.
 * Spawning and stopping are most of what nact charges for a short life, so an actor that ends well serves the next.
 */
class Nursery {
  private readonly ref: Ref<unknown>;
  private readonly idle: Ref<Batch>[] = [];
  private spawned = 0;

  constructor(parent: Ref<unknown>) {
    this.ref = spawn(parent, ignore, 'children');
  }

  take(): Ref<Batch> {
    return this.idle.pop() ?? spawn(this.ref, handle, String(this.spawned++), SUPERVISED);
  }

  giveBack(child: Ref<Batch>): void {
    if (this.idle.length < IDLE_ACTORS) this.idle.push(child);
    else stopNact(child);
  }

  stop(): void {
    for (const child of this.idle) stopNact(child);
    stopNact(this.ref);
  }
}

class Actor implements Mailbox<unknown>, Owner {
  readonly kind: string;
  readonly ref: Ref<Batch>;
  life: Life;
  private readonly shared: Shared;
  private readonly parent: Life;
  private readonly nursery: Nursery;
  private readonly start: Start<unknown>;
  private receive: Receive<unknown> | void = undefined;
  private open: Batch | undefined;
  private stopped = false;
  /** Set from a crash to the end of its back-off. */
  private failure: Error | undefined;
  private restartTimes: number[] | undefined;
  private backOffTimer: NodeJS.Timeout | undefined;

  constructor(shared: Shared, parent: Life, nursery: Nursery, kind: string, start: Start<unknown>) {
    this.shared = shared;
    this.parent = parent;
    this.kind = kind;
    this.start = start;
    this.nursery = nursery;
    this.ref = nursery.take();
    this.life = new Life(shared, this);
  }

  begin(): void {
    const { life } = this;
    try {
      this.receive = this.start(life);
    } catch (error) {
      life.fail(error);
    }
  }

  send(message: unknown): void {
    if (this.open) this.open.messages.push(message);
    else if (!this.stopped) this.post({ actor: this, messages: [message] });
  }

  stop(): void {
    if (this.stopped) return;
    this.stopped = true;
    this.open = this.receive = undefined;
    clearTimeout(this.backOffTimer);
    this.parent.children?.delete(this);
    this.life.end();
    // After a crash, nact may still be waiting for our decision.
    if (this.failure || this.restartTimes) stopNact(this.ref);
    else this.nursery.giveBack(this.ref);
  }

  /** The life ends at once. nact hears of it when the next batch throws, wherever the error came from. */
  failed(error: Error): void {
    const { kind } = this;
    this.shared.host.log.error('actor.crashed', { kind, err: error }, `A ${kind} actor crashed: ${error.message}`);
    this.failure = error;
    this.life.end();
    if (!this.open && !this.stopped) this.post({ actor: this, messages: [] });
  }

  handle(batch: Batch): undefined {
    if (!this.life.alive && !this.failure && !this.stopped) this.restart();
    if (this.stopped) return;
    if (this.failure) throw this.failure;
    this.open = undefined;
    try {
      if (this.receive && batch.messages.length > 0) this.receive(batch.messages);
    } catch (error) {
      this.life.fail(error);
    }
  }

  /** `batch` stays open meanwhile, and is dispatched again. Returns false if the failure went to the parent instead. */
  backOff(batch: Batch, reset: () => void): boolean {
    const now = this.shared.host.clock.elapsed();
    const recent = (this.restartTimes ?? []).filter((time) => now - time < RESTART_WINDOW_MS);
    if (recent.length >= MAX_RESTARTS) {
      const cause = this.failure;
      this.parent.fail(new Error(`the ${this.kind} actor keeps crashing: ${messageOf(cause)}`, { cause }));
      return false;
    }
    this.restartTimes = [...recent, now];
    const resume = (): void => {
      this.failure = undefined;
      this.post(batch);
      reset();
    };
    this.backOffTimer = setTimeout(resume, Math.min(FIRST_BACK_OFF_MS * 2 ** recent.length, LONGEST_BACK_OFF_MS));
    return true;
  }

  private restart(): void {
    const { kind, shared } = this;
    shared.host.meter.count('actor_restarts', kind);
    shared.host.log.warn('actor.restarted', { kind, restarts: this.restartTimes?.length }, `Restarted a ${kind} actor`);
    this.life = new Life(shared, this);
    this.begin();
  }

  private post(batch: Batch): void {
    this.open = batch;
    this.shared.turnEnd.dispatched();
    dispatch(this.ref, batch);
  }
}
