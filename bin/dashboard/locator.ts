/** Keeps the locations of the keys that viewers are looking at fresh, without making the page wait for a slow seat. */
import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../../lib/base/errors.ts';
import { MAX_DASHBOARD_CALLS, MAX_DASHBOARD_VIEWERS } from '../../lib/base/limits.ts';
import type { KeyLocation } from '../../lib/client/api.ts';

const FRESH_MS = 400;
/** An answer this old was for an earlier search, and is no longer worth showing. */
const EXPIRED_MS = 10_000;
const PATIENCE_MS = 200;

/** With neither a location nor a failure, the seats are still being asked. */
export interface Search {
  key: string;
  location?: KeyLocation;
  failure?: string;
}

export class Locator {
  /** In the order of their answers. */
  private readonly answers = new Map<string, { search: Search; at: number }>();
  private readonly asking = new Set<string>();
  private readonly locate: (key: string) => Promise<KeyLocation>;

  constructor(locate: (key: string) => Promise<KeyLocation>) {
    this.locate = locate;
  }

  async search(key: string): Promise<Search> {
    if (this.ageOf(key) > FRESH_MS && !this.asking.has(key) && this.asking.size < MAX_DASHBOARD_CALLS) {
      await Promise.race([this.refresh(key), sleep(PATIENCE_MS)]);
    }
    return (this.ageOf(key) < EXPIRED_MS ? this.answers.get(key)?.search : undefined) ?? { key };
  }

  private ageOf(key: string): number {
    return performance.now() - (this.answers.get(key)?.at ?? -Infinity);
  }

  private async refresh(key: string): Promise<void> {
    const search: Search = { key };
    this.asking.add(key);
    try {
      search.location = await this.locate(key);
    } catch (error) {
      search.failure = messageOf(error);
    }
    this.asking.delete(key);
    this.answers.delete(key);
    this.answers.set(key, { search, at: performance.now() });
    const [oldest = key] = this.answers.keys();
    if (this.answers.size > MAX_DASHBOARD_VIEWERS) this.answers.delete(oldest);
  }
}
