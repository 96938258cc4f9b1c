/**
 * The requests whose calls ran past the time limit here. This seat never votes for one afterwards, even after a restart:
 * the call may be quick on a later state, and its client may have been told that it changed nothing.
 */
import type { Hex } from '../base/bytes.ts';
import { Cache } from '../base/cache.ts';
import {
  MAX_CLOCK_LEAD_MS,
  MAX_OVERRUNS_PER_CREDENTIAL,
  MAX_PUT_OFF_BATCHES,
  MAX_RESTING_ALARMS,
} from '../base/limits.ts';
import type { Scope } from '../base/ports.ts';
import { Signal } from '../base/signal.ts';
import { refusal, type Request, type Verdict } from '../protocol/request.ts';
import { isExpiry } from '../protocol/timers.ts';
import type { NodeParts } from '../seat/context.ts';
import { Overrun, type Called, type TimeLimit, type Timed } from '../services/time-limit.ts';
import { decode, encode, hex, list, record, uint48 } from '../wire/codec.ts';
import { reason } from '../wire/message.ts';

interface Stopped {
  request: Hex;
  issuedAt: number;
  /** The last slot in which this seat may have voted for it. */
  slot: number;
  reason: string;
}

/** One credential's. A request that was issued at or before the floor may have been forgotten. */
interface Account {
  floor: number;
  stopped: Stopped[];
}

const account = record<Account>({
  floor: uint48,
  stopped: list(record<Stopped>({ request: hex, issuedAt: uint48, slot: uint48, reason }), MAX_OVERRUNS_PER_CREDENTIAL),
});

const NO_ACCOUNT: Account = { floor: 0, stopped: [] };
/** An alarm is tried again, each time after twice as long. */
const REST_MS = { least: 5000, most: 3_600_000 };
/** Before a decided batch is tried again, in times as long as it will get. */
const PAUSE = 4;
const LONGEST_WATCH_MS = 2 ** 31;

export function calledBy({ service, signer, hash }: Request, method: string): Called {
  return { service, method, caller: signer, request: hash };
}

const callsOf = (request: Request): Called[] => request.operations.map(({ method }) => calledBy(request, method));

export class Overruns {
  /** A batch of this uid was given up, and the rest of it can be offered again. */
  readonly found = new Signal<[key: Hex]>();
  private readonly scope: Scope;
  private readonly node: NodeParts<'host' | 'store' | 'peers'>;
  private readonly limit: TimeLimit;
  private readonly decoded = new WeakMap<Buffer, Account>();
  private readonly unsynced = new Set<Hex>();
  private readonly resting = new Cache<Hex, { ms: number; until: number }>(MAX_RESTING_ALARMS);
  /** By uid: a decided batch that was stopped, and how long its next try gets. */
  private readonly putOff = new Cache<Hex, { slot: number; ms: number; until: number }>(MAX_PUT_OFF_BATCHES);

  constructor(scope: Scope, node: NodeParts<'host' | 'store' | 'peers'>, limit: TimeLimit) {
    this.scope = scope;
    this.node = node;
    this.limit = limit;
  }

  /** Runs a batch that is not locked. Undefined if one of its requests is objected to from now on. */
  attempt<T>(key: Hex, requests: Request[], execute: (timed: Timed) => T): T | undefined {
    try {
      return execute(this.limit.over(requests.flatMap(callsOf)));
    } catch (error) {
      if (!(error instanceof Overrun)) throw error;
      const request = requests.find(({ hash }) => hash === error.called.request) as Request;
      if (isExpiry(request)) this.rest(request);
      else this.remember(key, request, error.message);
      this.warn(request, error.called);
      this.found.emit(key);
      return undefined;
    }
  }

  /**
   * Runs a decided batch, which nothing can refuse. But it may never end in this node's code, and a peer has its state.
   * So it is put off if it is slow, and gets twice as long each time that it is tried again. Undefined while it is.
   */
  finish<T>(key: Hex, requests: Request[], execute: (timed: Timed) => T): T | undefined {
    const { limit } = this;
    const { clock } = this.node.host;
    const calls = requests.flatMap(callsOf);
    const before = this.isPutOff(key) ? this.putOff.get(key) : undefined;
    if (before && before.until > clock.elapsed()) return undefined;
    try {
      if (before || calls.every((called) => limit.barOf(called) === undefined)) {
        const result = execute(before ? limit.within(before.ms, calls[0] as Called) : limit.over(calls));
        this.putOff.delete(key);
        return result;
      }
    } catch (error) {
      if (!(error instanceof Overrun)) throw error;
      if (!before) this.warn(requests[0] as Request, error.called);
    }
    const ms = Math.min(2 * (before?.ms ?? limit.ms), LONGEST_WATCH_MS);
    this.putOff.set(key, { slot: this.node.store.slotOf(key), ms, until: clock.elapsed() + PAUSE * ms });
    return undefined;
  }

  isPutOff(key: Hex): boolean {
    return this.putOff.get(key)?.slot === this.node.store.slotOf(key);
  }

  objectionTo(request: Request): Verdict | undefined {
    const why = this.whyNot(request) ?? callsOf(request).flatMap((called) => this.limit.barOf(called) ?? [])[0];
    return why === undefined ? undefined : refusal('UNAVAILABLE', why);
  }

  /** For a request that has not been executed: "never", once that is on disk and no vote for it can still count. */
  verdictOn(key: Hex, request: Request): Verdict | undefined {
    const { store } = this.node;
    const stopped = this.stoppedOf(request);
    if (!stopped || this.unsynced.has(request.hash)) return undefined;
    if (store.openSlot(key) && store.slotOf(key) < stopped.slot) return undefined;
    return refusal('SERVICE_ERROR', stopped.reason);
  }

  private warn({ service, name: entity }: Request, { method, caller }: Called): void {
    const text = "A call of a service's code ran past the time limit";
    this.node.host.log.warn('service.overran', { service, entity, method, caller }, text);
  }

  private whyNot(request: Request): string | undefined {
    if (isExpiry(request)) {
      const isResting = (this.resting.get(request.hash)?.until ?? 0) > this.node.host.clock.elapsed();
      return isResting ? 'that alarm ran out of time' : undefined;
    }
    const { floor } = this.accountOf(request.signer);
    // One that fast clocks have left in the future would shut the credential out.
    const hasFloor = floor > 0 && floor <= this.node.peers.ringTime() + MAX_CLOCK_LEAD_MS;
    if (hasFloor && request.issuedAt <= floor) return 'too many calls of this credential have run out of time since';
    return this.stoppedOf(request)?.reason;
  }

  private stoppedOf({ signer, hash }: Request): Stopped | undefined {
    return this.accountOf(signer).stopped.find(({ request }) => request === hash);
  }

  private accountOf(signer: Hex): Account {
    const stored = this.node.store.shelf('overruns').get(signer);
    if (stored && !this.decoded.has(stored)) this.decoded.set(stored, decode(account, stored));
    return (stored && this.decoded.get(stored)) ?? NO_ACCOUNT;
  }

  private remember(key: Hex, { signer, hash, issuedAt }: Request, why: string): void {
    const { store } = this.node;
    const before = this.accountOf(signer);
    const slot = store.openSlot(key)?.slot ?? 0;
    const stopped = [...before.stopped, { request: hash, issuedAt, slot, reason: why }];
    const forgotten = stopped.length > MAX_OVERRUNS_PER_CREDENTIAL ? stopped.shift() : undefined;
    const floor = Math.max(before.floor, forgotten?.issuedAt ?? 0);
    store.shelve('overruns', signer, Buffer.from(encode(account, { floor, stopped })));
    this.unsynced.add(hash);
    this.scope.run(() => store.synced().then(() => void this.unsynced.delete(hash)));
  }

  private rest({ hash }: Request): void {
    const ms = Math.min(2 * (this.resting.get(hash)?.ms ?? REST_MS.least / 2), REST_MS.most);
    this.resting.set(hash, { ms, until: this.node.host.clock.elapsed() + ms });
  }
}
