/** The calls that we have made and that await an answer. */
import { short } from '../base/bytes.ts';
import { Malformed, RingfortError } from '../base/errors.ts';
import { MAX_ANSWER_WAIT_MS, MAX_CALLS_PER_LINK, MAX_MISSED_CALLS_PER_LINK } from '../base/limits.ts';
import type { Cancel, Clock, Scope } from '../base/ports.ts';
import { encodeMessage, type Call, type Message } from '../wire/message.ts';
import type { Channel } from './channel.ts';
import type { Mark } from './flow.ts';
import { CLOCK } from './messages.ts';

const SWEEP_GAP_MS = 50;
/** What a peer gets for an answer, unless it has lately needed more. Time on a slow link does not count. */
const PATIENCE_MS = 5000;
const SMALL_NOTICE_BYTES = 8192;

/** An encoded message on its way to a link. */
export interface Parcel {
  readonly message: Buffer;
  /** The id of the call, or undefined for a notice. */
  readonly id: number | undefined;
}

/**
 * A call without a timeout of its own waits in two halves. The first ends once the call has surely arrived, and the
 * second once no answer can be on its way.
 */
type Wait = 'exact' | 'first half' | 'second half';

interface Pending extends Mark {
  readonly call: Call<unknown, unknown>;
  wait: Wait;
  dueAt: number;
  sentAt: number;
  sentBytes: number;
  readonly resolve: (result: unknown) => void;
  readonly reject: (error: RingfortError) => void;
  /** Undefined while it waits for a dial. */
  channel: Channel | undefined;
}

export function unavailable(why: string): RingfortError {
  return new RingfortError('UNAVAILABLE', why);
}

function nameOf({ link }: Channel): string {
  return `node ${short(link.peer.id)}`;
}

export class Calls {
  private readonly scope: Scope;
  private readonly clock: Clock;
  private readonly pending = new Map<number, Pending>();
  private lastId = 0;
  private sweepAt = Infinity;
  private cancelSweep: Cancel | undefined;

  constructor(scope: Scope, clock: Clock) {
    this.scope = scope;
    this.clock = clock;
    scope.onStop(() => this.failAll(() => true, 'the connection to the ring was closed'));
  }

  /** `post` must see to it that the parcel reaches `deliver` or `drop`, or else the call times out. */
  make<A, R>(call: Call<A, R>, args: A, timeoutMs: number | undefined, post: (parcel: Parcel) => void): Promise<R> {
    if (!this.scope.alive) return Promise.reject(unavailable('the connection to the ring was closed'));
    const id = ++this.lastId;
    const message = encodeMessage({ kind: 'call', id, name: call.name, body: call.args.write(args) });
    return new Promise((resolve, reject) => {
      const sentAt = this.clock.elapsed();
      const dueAt = sentAt + (timeoutMs ?? PATIENCE_MS / 2);
      const wait = timeoutMs === undefined ? 'first half' : 'exact';
      const settle = resolve as Pending['resolve'];
      this.pending.set(id, { call, wait, dueAt, sentAt, sentBytes: 0, resolve: settle, reject, channel: undefined });
      if (dueAt + SWEEP_GAP_MS < this.sweepAt) this.planSweep(dueAt);
      post({ message, id });
    });
  }

  /** Whether nothing that either end had sent on a link by `since` can still be on its way. */
  isThrough(channel: Channel, since: number): boolean {
    const now = this.clock.elapsed();
    return channel.flow.isThrough(since, now, () => {
      // Any answer will do, even a refusal, and nobody waits for it.
      const id = ++this.lastId;
      channel.link.send(encodeMessage({ kind: 'call', id, name: CLOCK.name, body: null }));
      channel.probe = { id, sentAt: now, sentBytes: channel.link.sentBytes };
    });
  }

  deliver(parcel: Parcel, channel: Channel): void {
    const { link } = channel;
    channel.idleSweeps = 0;
    if (parcel.id === undefined) {
      // Statements are small, and dropping them for the sake of a batch would only call for more batches.
      if (!link.congested || parcel.message.length <= SMALL_NOTICE_BYTES) link.send(parcel.message);
      return;
    }
    const pending = this.pending.get(parcel.id);
    if (!pending) return;
    if (link.congested || channel.asked >= MAX_CALLS_PER_LINK) {
      this.drop(parcel, unavailable(`${nameOf(channel)} is not keeping up`));
      return;
    }
    pending.channel = channel;
    channel.asked++;
    link.send(parcel.message);
    pending.sentBytes = link.sentBytes;
    pending.sentAt = Math.max(pending.sentAt, channel.openedAt);
  }

  drop({ id }: Parcel, error: RingfortError): void {
    if (id !== undefined) this.take(id)?.reject(error);
  }

  answered(channel: Channel, answer: Message & { kind: 'result' | 'refusal' }): void {
    const pending = this.pending.get(answer.id);
    // Ids are easy to guess, so only the link that was asked may answer.
    if (pending?.channel !== channel) return this.answeredLate(channel, answer.id);
    this.take(answer.id);
    channel.flow.confirm({ sentAt: pending.sentAt, sentBytes: pending.sentBytes });
    if (pending.wait === 'second half') this.noteSlowness(channel, pending);
    if (answer.kind === 'refusal') {
      pending.reject(new RingfortError(answer.code, answer.reason));
      return;
    }
    try {
      pending.resolve(pending.call.result.read(answer.body));
    } catch (error) {
      pending.reject(unavailable(`${nameOf(channel)} gave a malformed answer to ${pending.call.name}`));
      if (!(error instanceof Malformed)) throw error;
    }
  }

  closed(channel: Channel): void {
    if (channel.asked === 0) return;
    this.failAll((pending) => pending.channel === channel, `the link to ${nameOf(channel)} closed`);
  }

  private answeredLate(channel: Channel, id: number): void {
    const missed = channel.missed.get(id);
    const mark = channel.probe?.id === id ? channel.probe : missed;
    if (mark) channel.flow.confirm(mark);
    if (missed) this.noteSlowness(channel, missed);
    channel.missed.delete(id);
  }

  private noteSlowness(channel: Channel, { sentAt }: Mark): void {
    const at = this.clock.elapsed();
    if (2 * (at - sentAt) > this.patienceWith(channel) / 2) channel.slowest = { ms: at - sentAt, at };
  }

  /** A peer with a slow disk answers late every time, and must not be asked again and again for ever. */
  private patienceWith({ slowest }: Channel): number {
    const isRecent = this.clock.elapsed() - slowest.at < MAX_ANSWER_WAIT_MS;
    return Math.max(PATIENCE_MS, isRecent ? Math.min(2 * slowest.ms, MAX_ANSWER_WAIT_MS) : 0);
  }

  private failAll(which: (pending: Pending) => boolean, why: string): void {
    const error = unavailable(why);
    for (const [id, pending] of this.pending) if (which(pending)) this.take(id)?.reject(error);
  }

  private take(id: number): Pending | undefined {
    const pending = this.pending.get(id);
    this.pending.delete(id);
    if (pending?.channel) pending.channel.asked--;
    return pending;
  }

  /** One timer serves all calls: a timer for each would cost more than the call. */
  private planSweep(deadline: number): void {
    const now = this.clock.elapsed();
    this.cancelSweep?.();
    this.sweepAt = Math.max(deadline, now + SWEEP_GAP_MS);
    this.cancelSweep = this.scope.after(this.sweepAt - now, () => this.sweep());
  }

  private sweep(): void {
    const now = this.clock.elapsed();
    let earliest = Infinity;
    for (const [id, pending] of this.pending) {
      if (pending.dueAt > now || this.mayWait(pending, now)) earliest = Math.min(earliest, pending.dueAt);
      else this.giveUp(id, pending);
    }
    this.sweepAt = Infinity;
    if (earliest < Infinity) this.planSweep(earliest);
  }

  private mayWait(pending: Pending, now: number): boolean {
    const { channel, wait } = pending;
    if (wait === 'exact') return false;
    if (channel && !this.isThrough(channel, wait === 'first half' ? pending.sentAt : pending.dueAt)) return true;
    if (wait === 'second half') return false;
    pending.wait = 'second half';
    pending.dueAt = now + (channel ? this.patienceWith(channel) : PATIENCE_MS) - PATIENCE_MS / 2;
    return true;
  }

  private giveUp(id: number, { call, channel, sentAt, sentBytes, wait }: Pending): void {
    if (channel && wait !== 'exact') {
      const [oldest] = channel.missed.keys();
      if (channel.missed.set(id, { sentAt, sentBytes }).size > MAX_MISSED_CALLS_PER_LINK) {
        channel.missed.delete(oldest as number);
      }
    }
    const why = channel ? `${nameOf(channel)} did not answer` : 'no link opened for';
    this.take(id)?.reject(unavailable(`${why} ${call.name} in time`));
  }
}
