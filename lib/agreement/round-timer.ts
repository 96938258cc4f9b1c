import type { Clock } from '../ports.ts';
import type { Pace } from './pace.ts';

/** Says when a slot's round has taken too long, and tells the node's pace how long rounds take. */
export class RoundTimer {
  deadline = 0;
  private readonly clock: Clock;
  private readonly pace: Pace;
  private timeouts = 0;
  private began: number;
  private previousBegan: number;
  /** Our own statements that wait for the disk. The others cannot be late with an answer to those. */
  private unsent = 0;
  private saidAt = 0;

  constructor(clock: Clock, pace: Pace) {
    this.clock = clock;
    this.pace = pace;
    this.began = this.previousBegan = this.restart();
  }

  beginRound(): void {
    this.previousBegan = this.began;
    this.began = this.restart();
  }

  said(): void {
    if (this.unsent++ === 0) this.saidAt = this.clock.elapsed();
  }

  heardOwn(): void {
    if (this.unsent === 0 || --this.unsent > 0) return;
    this.pace.partOfRoundTook(this.clock.elapsed() - this.saidAt);
    this.restart();
  }

  /** The round before this one won its vote after all, so it was left too soon. */
  lockedLate(): void {
    this.pace.partOfRoundTook(this.clock.elapsed() - this.previousBegan);
  }

  decided(): void {
    this.pace.roundTook(this.clock.elapsed() - this.began);
  }

  /** To be called at the deadline. Returns whether the round has timed out. */
  expire(): boolean {
    if (this.unsent === 0) this.timeouts++;
    this.restart();
    return this.unsent === 0;
  }

  private restart(): number {
    const now = this.clock.elapsed();
    this.deadline = now + this.pace.timeout(this.timeouts);
    return now;
  }
}
