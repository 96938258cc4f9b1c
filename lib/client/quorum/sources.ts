/** Fetches what proves itself from one seat, and turns to the next when that one fails or is slow. */
import { short, type Hex } from '../../base/bytes.ts';
import { RingfortError } from '../../base/errors.ts';
import { MAX_CLIENT_FETCHES, MAX_FRAME_BYTES } from '../../base/limits.ts';
import type { Scope } from '../../base/ports.ts';
import { Semaphore } from '../../base/semaphore.ts';
import { Signal } from '../../base/signal.ts';
import { outwait } from '../../net/outwait.ts';
import type { Deadline } from './deadline.ts';
import { Denials } from './denials.ts';
import type { Party } from './party.ts';

const LEAST_PATIENCE_MS = 150;
const MOST_PATIENCE_MS = 1000;
/** How long a seat that failed or was overtaken is asked last. */
const SHUN_MS = 30_000;
const LEAST_RETRY_MS = 25;
const MOST_RETRY_MS = 500;

/** Undefined if the seat does not have it. Rejects with a `RingfortError` if the seat fails, or gives something false. */
export type Attempt<T> = (seat: Hex) => Promise<T | undefined>;

export function unproven(seat: Hex, what: string): RingfortError {
  return new RingfortError('UNAVAILABLE', `node ${short(seat)} gave ${what} that failed its check`);
}

export class Sources {
  private readonly scope: Scope;
  private readonly party: Party;
  private readonly turns = new Semaphore(MAX_CLIENT_FETCHES);
  private passes = 0;
  private readonly shunnedUntil = new Map<Hex, number>();
  /** Of late fetches. A busy client must not take its own queue for slow seats, and fetch everything twice. */
  private usualMs = LEAST_PATIENCE_MS;

  constructor(scope: Scope, party: Party) {
    this.scope = scope;
    this.party = party;
  }

  /** Tries each of `attempts` on the seats, over and over, until one succeeds. */
  async fetch<T>(key: Hex, deadline: Deadline, ...attempts: Attempt<T>[]): Promise<T> {
    for (let pause = LEAST_RETRY_MS; !deadline.isOver; pause = Math.min(2 * pause, MOST_RETRY_MS)) {
      for (const attempt of attempts) {
        const found = await this.turns.run(() => {
          this.passes++;
          return this.pass(key, deadline, attempt).finally(() => this.passes--);
        });
        if (found !== undefined) return found;
      }
      await deadline.pause(pause);
    }
    throw deadline.failure();
  }

  /** The last f seats are not waited out: whatever a quorum has, more than f correct seats have. */
  private async pass<T>(key: Hex, deadline: Deadline, attempt: Attempt<T>): Promise<T | undefined> {
    const { scope } = this;
    const { chain, host, peers } = this.party;
    const { clock } = host;
    const { faults } = chain.current;
    const denials = new Denials(chain, { first: key, last: key });
    const pending = new Set<Hex>();
    const settled = new Signal();
    let outcome: { found: T } | { error: unknown } | undefined;

    const ask = async (seat: Hex): Promise<void> => {
      const began = clock.elapsed();
      try {
        const found = await attempt(seat);
        if (found === undefined || outcome) return;
        outcome = { found };
        this.usualMs += (clock.elapsed() - began - this.usualMs) / 4;
      } catch (error) {
        deadline.obstacle = `no seat gave what was asked for (${denials.note(seat, error).message})`;
        this.shunnedUntil.set(seat, clock.elapsed() + SHUN_MS);
      }
    };

    for (const seat of this.ranked(key)) {
      if (outcome || deadline.isOver) break;
      pending.add(seat);
      void ask(seat)
        .catch((error: unknown) => (outcome ??= { error }))
        .then(() => {
          pending.delete(seat);
          settled.emit();
        });
      const patienceMs = Math.min(MOST_PATIENCE_MS, LEAST_PATIENCE_MS + 3 * this.usualMs);
      // Its link may also be carrying each of the other fetches.
      const mostBytes = (this.passes * MAX_FRAME_BYTES) / 2;
      await outwait(scope, peers, { from: seat, ended: settled, patienceMs, mostBytes: () => mostBytes });
    }
    while (!outcome && pending.size > faults) await settled.next(scope, MOST_PATIENCE_MS);
    for (const seat of pending) this.shunnedUntil.set(seat, clock.elapsed() + SHUN_MS);
    if (outcome && 'error' in outcome) throw outcome.error;
    return outcome?.found;
  }

  /** From a random seat on, which spreads the load; those that are shunned last, the latest at the very end. */
  private ranked(key: Hex): Hex[] {
    const { chain, host } = this.party;
    for (const [id, until] of this.shunnedUntil) if (until < host.clock.elapsed()) this.shunnedUntil.delete(id);
    const seats = chain.current.seatsOf(key).map(({ id }) => id);
    seats.push(...seats.splice(0, Math.floor(host.random.fraction() * seats.length)));
    return seats.sort((a, b) => (this.shunnedUntil.get(a) ?? 0) - (this.shunnedUntil.get(b) ?? 0));
  }
}
