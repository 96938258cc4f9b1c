import { RingfortError } from '../base/errors.ts';
import { MAX_HELD_READ_BYTES, READING_TURN_MS } from '../base/limits.ts';
import type { Host, Scope } from '../base/ports.ts';
import type { Link } from './link.ts';

const MOST_BYTES_PER_LINK = MAX_HELD_READ_BYTES / 4;

interface Line {
  readonly jobs: (() => void)[];
  bytes: number;
}

const busy = (): RingfortError => new RingfortError('UNAVAILABLE', 'too many reads are waiting');

/**
 * Runs dear reads at once, until they have had their share of this turn of the event loop. The rest wait, and their
 * links take turns. One frame can hold a thousand of them, and one slot can release many more.
 */
export class Turns {
  private readonly scope: Scope;
  private readonly clock: Host['clock'];
  private readonly lines = new Map<Link, Line>();
  private bytes = 0;
  private spentMs = 0;

  constructor(scope: Scope, clock: Host['clock']) {
    this.scope = scope;
    this.clock = clock;
  }

  /** `bytes` is what it holds while it waits. */
  run<T>(link: Link, bytes: number, work: () => T): T | Promise<T> {
    if (this.spentMs < READING_TURN_MS && this.lines.size === 0) return this.timed(work);
    const line = this.lines.get(link) ?? { jobs: [], bytes: 0 };
    if (line.bytes + bytes > MOST_BYTES_PER_LINK || this.bytes + bytes > MAX_HELD_READ_BYTES) throw busy();
    const charge = (amount: number): void => {
      line.bytes += amount;
      this.bytes += amount;
    };
    charge(bytes);
    this.lines.set(link, line);
    return new Promise((resolve, reject) => {
      line.jobs.push(() => {
        charge(-bytes);
        try {
          if (!link.open || link.congested) throw busy();
          resolve(this.timed(work));
        } catch (error) {
          reject(error);
        }
      });
    });
  }

  private timed<T>(work: () => T): T {
    const began = this.clock.elapsed();
    try {
      return work();
    } finally {
      const ms = this.clock.elapsed() - began;
      if (this.spentMs === 0 && ms > 0) this.scope.soon(() => this.nextTurn());
      this.spentMs += ms;
    }
  }

  private nextTurn(): void {
    this.spentMs = 0;
    for (const [link, line] of this.lines) {
      if (this.spentMs >= READING_TURN_MS) return;
      const job = line.jobs.shift();
      this.lines.delete(link);
      if (line.jobs.length > 0) this.lines.set(link, line);
      job?.();
    }
  }
}
