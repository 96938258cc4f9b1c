import type { Clock } from '../base/ports.ts';
import type { Pace } from './pace.ts';

/** A wait for the links that is longer than this was for more than a round trip. */
const HELD_MS = 250;
const RECHECK_MS = { least: 20, most: 1000 };
const LONGEST_PATIENCE_MS = 30_000;

/** What the timer has to know of its slot. */
export interface Timed {
  readonly round: number;
  /** How long the slowest line would take to carry its proposal to every seat. */
  carryingMs(): number;
  /** Whether the seats that it needs are behind links which still hold what was sent by `since`. */
  isHeldUp(since: number): boolean;
}

/** Says when a slot's round has taken too long, and tells the node's pace how long rounds take. */
export class RoundTimer {
  deadline = 0;
  private readonly clock: Clock;
  private readonly pace: Pace;
  private readonly slot: Timed;
  private overdueAt: number | undefined;
  private wasHeld = false;
  private timeouts = 0;
  private readonly openedAt: number;
  private began: number;
  private previousBegan: number;
  /** Our own statements that wait for the disk. The others cannot be late with an answer to those. */
  private unsent = 0;
  private saidAt = 0;
  private slowestPartMs = 0;

  constructor(clock: Clock, pace: Pace, slot: Timed) {
    this.slot = slot;
    this.clock = clock;
    this.pace = pace;
    this.openedAt = clock.elapsed();
    this.began = this.previousBegan = this.restart();
  }

  get ageMs(): number {
    return this.clock.elapsed() - this.openedAt;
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
    this.partTook(this.clock.elapsed() - this.saidAt);
    this.restart();
  }

  /** The round before this one won its vote after all, so it was left too soon. */
  lockedLate(): void {
    this.partTook(this.clock.elapsed() - this.previousBegan);
  }

  decided(): void {
    this.pace.roundTook(this.clock.elapsed() - this.began);
  }

  /** To be called at the deadline. Returns whether the round has timed out. */
  expire(): boolean {
    const now = this.clock.elapsed();
    const heldMs = now - (this.overdueAt ??= now);
    if (this.unsent === 0 && this.slot.isHeldUp(this.overdueAt)) {
      this.deadline = now + Math.min(RECHECK_MS.least + heldMs / 4, RECHECK_MS.most);
      return false;
    }
    // What has only just arrived gets its time, once.
    this.wasHeld = heldMs > HELD_MS && !this.wasHeld;
    const isLate = this.unsent === 0 && !this.wasHeld;
    if (isLate) this.timeouts++;
    this.restart();
    return isLate;
  }

  private partTook(ms: number): void {
    this.slowestPartMs = Math.max(this.slowestPartMs, ms);
    this.pace.partOfRoundTook(ms);
  }

  private restart(): number {
    const now = this.clock.elapsed();
    this.overdueAt = undefined;
    // A large batch that has been slow so far is on a slow line, and each round that is cut short sends it again.
    const lineMs = Math.min(this.slot.carryingMs(), 2 * this.ageMs);
    // The pace discounts very slow parts, so that one slot cannot slow all. But no round ends sooner than its disks sync.
    const leastMs = Math.max(lineMs, Math.min(3 * this.slowestPartMs, LONGEST_PATIENCE_MS));
    this.deadline = now + this.pace.timeout(this.timeouts, this.slot.round, leastMs);
    return now;
  }
}
