/**
 * Stops a call of a service's code that runs too long. Seats would disagree near the limit, so what comes of that is
 * never an outcome: the work that the call was part of is thrown away.
 */
import type { Hex } from '../base/bytes.ts';
import type { Clock, Watchdog } from '../base/ports.ts';
import { Ration } from '../base/ration.ts';
import { renewPacker } from '../wire/msgpack.ts';
import { declaredName } from './table.ts';

export interface Called {
  readonly service: string;
  readonly method: string;
  readonly caller: Hex;
  /** The request that it is part of, if any. */
  readonly request?: Hex;
}

/** Runs one call. */
export type Each = <T>(called: Called, call: () => T) => T;

/** Runs work that makes its calls through `each`. It may be stopped anywhere and begun again, so it changes nothing. */
export type Timed = <T>(work: (each: Each) => T) => T;

export const plainly: Each = (_, call) => call();
export const untimed: Timed = (work) => work(plainly);

/** A client knows such a refusal by these words. */
export const STOPPED = 'was stopped, and changed nothing';

export class Overrun extends Error {
  override readonly name = 'Overrun';
  readonly called: Called;

  constructor(called: Called, message: string) {
    super(message);
    this.called = called;
  }
}

/** The share of a node's time that one caller can waste on one method, off the leash and again on it. */
const WASTED_MS_PER_SECOND = 50;
const LEAST_LEASH_MS = 20;

const partyOf = ({ service, method, caller }: Called): string => `${caller}${service} ${method}`;
const nameOf = ({ service, method }: Called): string =>
  `${declaredName(service)}.${method.startsWith('$') ? 'alarm' : method}`;

export class TimeLimit {
  private readonly watchdog: Watchdog;
  readonly ms: number;
  /** What a call gets while its caller has not made up for an overrun of that method. */
  private readonly leashMs: number;
  private readonly overran: Ration;
  /** On the leash. It is counted apart, or sound calls that need more than the leash would keep their caller on it. */
  private readonly wasted: Ration;

  constructor(clock: Clock, watchdog: Watchdog, ms: number) {
    this.watchdog = watchdog;
    this.ms = ms;
    this.leashMs = Math.min(ms, Math.max(LEAST_LEASH_MS, Math.ceil(ms / 50)));
    this.overran = new Ration(clock, WASTED_MS_PER_SECOND, ms);
    this.wasted = new Ration(clock, WASTED_MS_PER_SECOND, 8 * this.leashMs);
  }

  /** Why a call is not even begun now, if it is not. */
  barOf(called: Called): string | undefined {
    if (this.wasted.hasLeft(partyOf(called))) return undefined;
    return `${nameOf(called)} keeps running out of time for this caller, who has to wait`;
  }

  /**
   * Throws `Overrun`. A watchdog costs a thread, so all the calls first share one, for a part of the time. Only if that
   * is not enough does each get its own, which shows whose fault it is.
   */
  over(calls: readonly Called[]): Timed {
    return (work) => {
      const mayShare = calls.length > 1 && !calls.some((called) => this.overran.owes(partyOf(called)));
      const done = mayShare && this.watch(Math.max(this.leashMs, Math.ceil(this.ms / 10)), () => work(plainly));
      return done ? done.result : work(this.alone);
    };
  }

  /** Gives all the calls `ms` between them, at nobody's cost. Throws `Overrun`, in the name of `first`. */
  within(ms: number, first: Called): Timed {
    return (work) => {
      const done = this.watch(ms, () => work(plainly));
      if (done) return done.result;
      throw new Overrun(first, `a batch ran past ${ms} ms`);
    };
  }

  private readonly alone: Each = (called, call) => {
    const party = partyOf(called);
    const isLeashed = this.overran.owes(party);
    const ms = isLeashed ? this.leashMs : this.ms;
    const done = this.watch(ms, call);
    if (done) return done.result;
    (isLeashed ? this.wasted : this.overran).take(party, ms);
    const limit = ms === this.ms ? 'the time limit' : 'its time limit after running out of time lately';
    throw new Overrun(called, `${nameOf(called)} ${STOPPED}: it ran past ${limit}, ${ms} ms`);
  };

  private watch<T>(ms: number, work: () => T): { result: T } | undefined {
    const done = this.watchdog(ms, work);
    if (!done) renewPacker();
    return done;
  }
}
