/**
 * The requests whose calls ran past the time limit here. This seat never votes for one afterwards, even after a restart:
 * the call may be quick on a later state, and its client may have been told that it changed nothing.
 */
import type { Hex } from '../base/bytes.ts';
import { Cache } from '../base/cache.ts';
import { MAX_OVERRUNS_PER_CREDENTIAL, MAX_RESTING_ALARMS } from '../base/limits.ts';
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

export function calledBy({ service, signer, hash }: Request, method: string): Called {
  return { service, method, caller: signer, request: hash };
}

const callsOf = (request: Request): Called[] => request.operations.map(({ method }) => calledBy(request, method));

export class Overruns {
  /** A batch of this uid was given up, and the rest of it can be offered again. */
  readonly found = new Signal<[key: Hex]>();
  private readonly scope: Scope;
  private readonly node: NodeParts<'host' | 'store'>;
  private readonly limit: TimeLimit;
  private readonly decoded = new WeakMap<Buffer, Account>();
  private readonly unsynced = new Set<Hex>();
  private readonly resting = new Cache<Hex, { ms: number; until: number }>(MAX_RESTING_ALARMS);

  constructor(scope: Scope, node: NodeParts<'host' | 'store'>, limit: TimeLimit) {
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
      const { service, name: entity, signer: caller } = request;
      const fields = { service, entity, method: error.called.method, caller };
      this.node.host.log.warn('service.overran', fields, "A call of a service's code ran past the time limit");
      this.found.emit(key);
      return undefined;
    }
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

  private whyNot(request: Request): string | undefined {
    if (isExpiry(request)) {
      const isResting = (this.resting.get(request.hash)?.until ?? 0) > this.node.host.clock.elapsed();
      return isResting ? 'that alarm ran out of time' : undefined;
    }
    const { floor } = this.accountOf(request.signer);
    if (floor > 0 && request.issuedAt <= floor) return 'too many calls of this credential have run out of time since';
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
    stopped.sort((a, b) => a.issuedAt - b.issuedAt);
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
