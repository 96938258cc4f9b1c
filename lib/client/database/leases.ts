/** The holder's side of a lease. It counts from when it first asked for the latest renewal that succeeded. */
import { EMPTY } from '../../base/bytes.ts';
import { RingfortError, noAnswer } from '../../base/errors.ts';
import { LEAST_LEASE_MS, MAX_LEASE_MS, REQUEST_LIFE_MS } from '../../base/limits.ts';
import type { Cancel } from '../../base/ports.ts';
import {
  LEASE_PAGE_KEYS,
  QUERIES,
  UPDATES,
  timerOfLease,
  type Granted,
  type LeaseId,
} from '../../protocol/database.ts';
import { timeLeftCall } from '../../protocol/timers.ts';
import { keyAfter } from '../../tree/tree.ts';
import { Cover } from '../quorum/cover.ts';
import type { CallOptions, Deadline } from '../quorum/deadline.ts';
import type { Lease, LeaseInfo, LeaseOptions } from './api.ts';
import { CALL, checkFields, flag, invalid, leaseIdOf } from './forms.ts';
import type { Line } from './line.ts';

const RETRY_MS = 100;
/** The longest that a timer can wait. */
const LONGEST_MS = 2 ** 31 - 1;

/** Checks the terms, and chooses an id if they have none. */
export function grantedOn(line: Line, options: LeaseOptions): Granted {
  const { host } = line.session;
  const { ttl } = options;
  if (!Number.isInteger(ttl) || ttl < LEAST_LEASE_MS || ttl > MAX_LEASE_MS)
    throw invalid(`ttl is a whole number of milliseconds, from ${LEAST_LEASE_MS} to ${MAX_LEASE_MS}`);
  if (options.id !== undefined && !/^(?!0+$)[0-9a-f]{1,16}$/i.test(options.id))
    throw invalid("a lease's id is up to 16 hex digits, and not 0");
  // As a signed number it is positive, like etcd's.
  const id = leaseIdOf(
    options.id ?? `${1 + Math.floor(7 * host.random.fraction())}${host.random.bytes(8).toString('hex').slice(1)}`,
  );
  return { id, ttl };
}

export async function grantLease(line: Line, options: LeaseOptions): Promise<HeldLease> {
  const { host, deadlines } = line.session;
  const renews = flag('renew', options.renew, true);
  const { id, ttl } = grantedOn(line, options);
  let askedAt = host.clock.elapsed();
  await deadlines.within(options, async (deadline) => {
    await line.update(UPDATES.grant, { id, ttl }, deadline);
    // A grant that was held up would leave its holder too little time for the first renewal, or none.
    const grantedAt = host.clock.elapsed();
    if (!renews || grantedAt - askedAt < ttl / 2) return;
    if (await line.update(UPDATES.renew, id, deadline).catch(noAnswer)) askedAt = grantedAt;
  });
  return new HeldLease(line, { id, ttl }, askedAt, renews);
}

export class HeldLease implements Lease {
  readonly id: LeaseId;
  readonly ttl: number;
  private readonly line: Line;
  private readonly ended = new AbortController();
  /** By the client's monotonic clock. No correct seat's count ends sooner. */
  private safeUntil: number;
  private cancelEnd: Cancel = () => {};
  private cancelRenewal: Cancel = () => {};
  private readonly forgetStop: Cancel;

  constructor(line: Line, { id, ttl }: Granted, askedAt: number, renews: boolean) {
    this.id = id;
    this.ttl = ttl;
    this.line = line;
    this.safeUntil = askedAt + ttl;
    this.forgetStop = line.session.scope.onStop(() => this.end(new RingfortError('CLOSED', 'the client is closed')));
    this.watchTime();
    if (renews) this.renewIn(this.left - (2 * ttl) / 3);
  }

  /** After a pause of the process, this is right before any timer has run. */
  get signal(): AbortSignal {
    if (this.left <= 0) this.end(this.expired('was not renewed in time, and may have ended'));
    return this.ended.signal;
  }

  async renew(options: CallOptions = {}): Promise<void> {
    const { line, id } = this;
    const askedAt = line.session.host.clock.elapsed();
    checkFields('renew', options, CALL);
    try {
      await line.session.deadlines.within(options, (deadline) => line.update(UPDATES.renew, id, deadline));
    } catch (error) {
      if (isExpired(error)) this.end(error);
      throw error;
    }
    if (!this.signal.aborted) this.safeUntil = Math.max(this.safeUntil, askedAt + this.ttl);
  }

  async revoke(options: CallOptions = {}): Promise<void> {
    const { line, id } = this;
    checkFields('revoke', options, CALL);
    this.end(this.expired('was revoked'));
    await line.session.deadlines
      .within(options, (deadline) => line.update(UPDATES.revoke, id, deadline))
      .catch((error: unknown) => isExpired(error) || Promise.reject(error));
  }

  /** A lease that cannot be revoked runs out by itself. */
  async [Symbol.asyncDispose](): Promise<void> {
    await this.revoke().catch(noAnswer);
  }

  /** Stops renewing it, and tells its holder. */
  end(reason: RingfortError): void {
    if (this.ended.signal.aborted) return;
    this.cancelEnd();
    this.cancelRenewal();
    this.forgetStop();
    this.ended.abort(reason);
  }

  expired(how: string): RingfortError {
    return new RingfortError('LEASE_EXPIRED', `lease ${this.id} ${how}`);
  }

  private get left(): number {
    return this.safeUntil - this.line.session.host.clock.elapsed();
  }

  private watchTime(): void {
    if (!this.signal.aborted)
      this.cancelEnd = this.line.session.scope.after(Math.min(this.left, LONGEST_MS), () => this.watchTime());
  }

  private renewIn(ms: number): void {
    if (this.signal.aborted) return;
    this.cancelRenewal = this.line.session.scope.after(Math.min(Math.max(ms, 0), LONGEST_MS), () => {
      this.renew({ timeout: Math.max(1, Math.min(this.left, REQUEST_LIFE_MS)) }).then(
        () => this.renewIn(this.left - (2 * this.ttl) / 3),
        () => this.renewIn(RETRY_MS),
      );
    });
  }
}

function isExpired(error: unknown): error is RingfortError {
  return error instanceof RingfortError && error.code === 'LEASE_EXPIRED';
}

export async function inspectLease(line: Line, id: LeaseId, withKeys: boolean, deadline: Deadline): Promise<LeaseInfo> {
  const { revision, ttl, keys } = await line.query(QUERIES.lease, { id, start: withKeys ? EMPTY : null }, deadline);
  for (let page = keys, last; (last = page.at(-1)) && page.length === LEASE_PAGE_KEYS; keys.push(...page)) {
    ({ keys: page } = await line.query(QUERIES.lease, { id, start: keyAfter(last) }, deadline));
  }
  const remaining = Math.min(ttl, await timeLeft(line, id, deadline));
  return { id, ttl, remaining, revision, ...(withKeys && { keys }) };
}

/** The middle of 2f+1 seats' counts. One that does not know the lease has yet to hear of it, or has seen it end. */
async function timeLeft({ session, uid, key }: Line, id: LeaseId, deadline: Deadline): Promise<number> {
  const range = { first: key, last: key };
  const cover = new Cover(session, range, deadline, async (seat) => ({
    ...(await session.peers.call(seat, timeLeftCall, { ...uid, id: timerOfLease(id) })),
    ranges: [range],
  }));
  for (let tries = 0; ; tries++) {
    const counts = (await cover.complete())
      .flatMap(({ answers }) => answers.map(({ ms }) => ms ?? 0))
      .sort((a, b) => a - b);
    const middle = counts[Math.floor(counts.length / 2)] as number;
    if (middle > 0 || tries > 0) return middle;
    await cover.stragglers(RETRY_MS);
  }
}
