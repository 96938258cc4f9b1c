/** The calls that we have made and that await an answer. */
import { short } from '../bytes.ts';
import { Malformed, RingfortError } from '../errors.ts';
import { MAX_CALLS_PER_LINK } from '../limits.ts';
import type { Cancel, Clock, Scope } from '../ports.ts';
import { encodeMessage, type Call, type Message } from '../wire/message.ts';
import type { Channel } from './channel.ts';

const SWEEP_GAP_MS = 50;
const SMALL_NOTICE_BYTES = 8192;

/** An encoded message on its way to a link. */
export interface Parcel {
  readonly message: Buffer;
  /** The id of the call, or undefined for a notice. */
  readonly id: number | undefined;
}

interface Pending {
  readonly call: Call<unknown, unknown>;
  readonly deadline: number;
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
  make<A, R>(call: Call<A, R>, args: A, timeoutMs: number, post: (parcel: Parcel) => void): Promise<R> {
    if (!this.scope.alive) return Promise.reject(unavailable('the connection to the ring was closed'));
    const id = ++this.lastId;
    const message = encodeMessage({ kind: 'call', id, name: call.name, body: call.args.write(args) });
    return new Promise((resolve, reject) => {
      const deadline = this.clock.elapsed() + timeoutMs;
      this.pending.set(id, { call, deadline, resolve: resolve as Pending['resolve'], reject, channel: undefined });
      if (deadline + SWEEP_GAP_MS < this.sweepAt) this.planSweep(deadline);
      post({ message, id });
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
  }

  drop({ id }: Parcel, error: RingfortError): void {
    if (id !== undefined) this.take(id)?.reject(error);
  }

  answered(channel: Channel, answer: Message & { kind: 'result' | 'refusal' }): void {
    const pending = this.pending.get(answer.id);
    // Ids are easy to guess, so only the link that was asked may answer.
    if (pending?.channel !== channel) return;
    this.take(answer.id);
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
    for (const [id, { call, channel, deadline }] of this.pending) {
      if (deadline > now) earliest = Math.min(earliest, deadline);
      else {
        const why = channel ? `${nameOf(channel)} did not answer` : 'no link opened for';
        this.take(id)?.reject(unavailable(`${why} ${call.name} in time`));
      }
    }
    this.sweepAt = Infinity;
    if (earliest < Infinity) this.planSweep(earliest);
  }
}
