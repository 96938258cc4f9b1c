import { setTimeout as sleep } from 'node:timers/promises';

/**
 * How fast a loop works in the background of a test. It rests for a multiple of what a step takes, so it gets the same
 * share of a slow machine as of a fast one. At a fixed rate it would starve whatever the test is waiting for.
 */
export class Pace {
  private owed = 0;
  private resting: AbortController | undefined;
  private began = performance.now();
  private lastMs = 0;

  constructor(private readonly restPerWork: number) {}

  get isDone(): boolean {
    return this.owed === 0;
  }

  /** No rest until it has begun and ended that many steps. */
  demand(steps: number): void {
    this.owed = this.resting ? steps : steps + 1;
    this.resting?.abort();
  }

  /** For a loop that is to end. */
  neverRest(): void {
    this.demand(Infinity);
  }

  /** After each step. */
  async rest(): Promise<void> {
    const ms = performance.now() - this.began;
    // One step that waited for the ring says nothing about the machine.
    const restMs = this.restPerWork * Math.min(ms, this.lastMs || ms);
    this.lastMs = ms;
    this.owed = Math.max(0, this.owed - 1);
    if (this.isDone) {
      const { signal } = (this.resting = new AbortController());
      await sleep(restMs, undefined, { signal, ref: false }).catch(() => {});
      this.resting = undefined;
    }
    this.began = performance.now();
  }
}
