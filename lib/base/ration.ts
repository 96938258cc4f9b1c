import type { Hex } from './bytes.ts';
import { Cache } from './cache.ts';
import { RATIONED_PARTIES } from './limits.ts';
import type { Clock } from './ports.ts';

/** Allows each party so much of something a second, and so much at once. */
export class Ration {
  private readonly clock: Clock;
  private readonly msEach: number;
  private readonly atOnce: number;
  /** For each party, the time by which it will have earned what it has had. */
  private readonly earnedAt = new Cache<Hex, number>(RATIONED_PARTIES);

  constructor(clock: Clock, perSecond: number, atOnce: number) {
    this.clock = clock;
    this.msEach = 1000 / perSecond;
    this.atOnce = atOnce;
  }

  /** Whoever has anything left gets the whole amount, so that large ones are not starved by small ones. */
  take(party: Hex, amount = 1): boolean {
    const now = this.clock.elapsed();
    const earnedAt = Math.max(now, this.earnedAt.get(party) ?? now);
    if (earnedAt - now >= this.atOnce * this.msEach) return false;
    this.earnedAt.set(party, earnedAt + amount * this.msEach);
    return true;
  }

  hasLeft(party: Hex): boolean {
    return (this.earnedAt.get(party) ?? -Infinity) - this.clock.elapsed() < this.atOnce * this.msEach;
  }

  /** Whether it has had more than it has earned. */
  owes(party: Hex): boolean {
    return (this.earnedAt.get(party) ?? -Infinity) > this.clock.elapsed();
  }
}
