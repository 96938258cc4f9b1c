/** A line of limited bandwidth, as the proxies play it. What waits for it backs up into the system's buffers. */
import { setTimeout as sleep } from 'node:timers/promises';
import { until } from '../support/until.ts';

/** Connections take turns, with this much each. */
const PIECE_BYTES = 4096;
/** A timer that fires this late costs no bandwidth. */
const SLACK_MS = 20;
/** Longer than a client waits before it sends again. */
const QUIET_MS = 600;

/** One direction of a line. */
export class Lane {
  carried = 0;
  private freeAt = 0;

  constructor(
    private readonly bytesPerSecond: number,
    private readonly delayMs: number,
  ) {}

  /** Returns once all of it has left. It arrives `delayMs` later. */
  async carry(chunk: Buffer, deliver: (piece: Buffer) => void): Promise<void> {
    for (let at = 0; at < chunk.length; at += PIECE_BYTES) {
      const piece = chunk.subarray(at, at + PIECE_BYTES);
      const now = performance.now();
      this.freeAt = Math.max(this.freeAt, now - SLACK_MS) + (1000 * piece.length) / this.bytesPerSecond;
      if (this.freeAt > now) await sleep(this.freeAt - now);
      this.carried += piece.length;
      if (this.delayMs > 0) setTimeout(deliver, this.delayMs, piece);
      else deliver(piece);
    }
  }
}

export class Line {
  /** From the party that has the line, and to it. Each has the full rate. */
  readonly up: Lane;
  readonly down: Lane;

  constructor(bytesPerSecond: number, delayMs: number) {
    this.up = new Lane(bytesPerSecond, delayMs);
    this.down = new Lane(bytesPerSecond, delayMs);
  }

  get carried(): number {
    return this.up.carried + this.down.carried;
  }

  /** The bytes that pass either way during `work`, and those that are still sent in vain after it. */
  async costOf(work: () => Promise<unknown>): Promise<number> {
    const before = this.carried;
    await work();
    let seen = -Infinity;
    const isQuiet = () => {
      const fresh = this.carried - seen;
      seen = this.carried;
      return fresh < PIECE_BYTES;
    };
    await until('the line is quiet', isQuiet, { every: QUIET_MS });
    return this.carried - before;
  }
}
