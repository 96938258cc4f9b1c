import { setTimeout as sleep } from 'node:timers/promises';

/** Generous, because a loaded machine is slow, and below mocha's own, so that a failure says what was waited for. */
export const PATIENCE_MS = 60_000;

type Truthy<T> = Exclude<T, false | 0 | '' | null | undefined>;

/** Polls until `probe` gives something truthy, and returns that. A probe that throws counts as "not yet". */
export async function until<T>(
  what: string,
  probe: () => T | Promise<T>,
  { timeout = PATIENCE_MS, every = 25 } = {},
): Promise<Truthy<T>> {
  const deadline = performance.now() + timeout;
  for (;;) {
    let cause: unknown;
    try {
      const found = await probe();
      if (found) return found as Truthy<T>;
    } catch (error) {
      cause = error;
    }
    if (performance.now() > deadline) {
      const last = cause instanceof Error ? `: ${cause.message}` : '';
      throw new Error(`waited ${timeout} ms in vain until ${what}${last}`, { cause });
    }
    await sleep(every);
  }
}
