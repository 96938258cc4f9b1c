/** Reads the whole store, to find the damage that no read has come across, and records that have gone missing. */
import type { Scope } from '../../lib/base/ports.ts';
import { BUCKETS, Tally, rangeOfBuckets, type Buckets } from './buckets.ts';
import { StoreDamaged } from './disk.ts';
import { Table, after, type DiskKey } from './layout.ts';
import type { Ranges } from './ranges.ts';
import type { Records } from './records.ts';

const STEP_RECORDS = 128;
const STEP_PAUSE_MS = 250;
const FIRST_PASS_AFTER_MS = 60_000;
const PASS_PAUSE_MS = 3_600_000;

export class Scrub {
  private readonly records: Records;
  private readonly buckets: Buckets;
  private readonly ranges: Ranges;
  private readonly seats: number;

  constructor(records: Records, buckets: Buckets, ranges: Ranges, seats: number) {
    this.records = records;
    this.buckets = buckets;
    this.ranges = ranges;
    this.seats = seats;
  }

  /** Slowly, for as long as `scope` lives. */
  start(scope: Scope): void {
    scope.run(async () => {
      for (let pause = FIRST_PASS_AFTER_MS; !this.records.failure && !this.records.closed; pause = PASS_PAUSE_MS) {
        await scope.sleep(pause);
        await this.pass(STEP_RECORDS, () => scope.sleep(STEP_PAUSE_MS)).catch((error: unknown) => {
          // The store's owner has been told of its failure, and a restart of the actor would not help.
          if (!this.records.failure && !this.records.closed) throw error;
        });
      }
    });
  }

  /** Checks everything once, about `step` records between pauses. Throws `StoreDamaged`. */
  async pass(step: number, pause: () => Promise<void>): Promise<void> {
    for (let first = 0; first < BUCKETS;) {
      let end = first;
      for (let items = 0; end < BUCKETS && items < step; end++) items += this.buckets.between(end, end)[0]?.items ?? 0;
      await this.compareBuckets(first, end - 1);
      first = end;
      await pause();
    }
    // A damaged key may lie in no table at all, so these two spans cover all but the items.
    for (const { from, to } of [
      { from: '00', to: Table.items },
      { from: Table.openSlots, to: 'ffff' },
    ]) {
      for (let next: DiskKey | undefined = from; next; await pause()) next = await this.checkPage(next, to, step);
    }
  }

  private compareBuckets(first: number, last: number): Promise<void> {
    const range = rangeOfBuckets(first, last);
    const expected = new Tally();
    for (const bucket of this.buckets.between(first, last)) expected.add(bucket);
    return this.records.view(Table.items, async (view) => {
      view.thorough = true;
      const found = new Tally();
      for (let seat = 0; seat < this.seats; seat++) {
        await this.ranges.visit(view, { seat, range }, Infinity, (item) => found.count(item.key, item, 1));
      }
      if (found.equals(expected)) return;
      const counts = `${found.items} found, ${expected.items} expected`;
      throw this.records.fail(new StoreDamaged(`buckets ${first} to ${last} differ from their summaries (${counts})`));
    });
  }

  /** Returns where to go on, if there is more. */
  private checkPage(from: DiskKey, to: DiskKey, limit: number): Promise<DiskKey | undefined> {
    return this.records.view('', async (view) => {
      view.thorough = true;
      const { value: page } = await view.pages({ from, to }, limit).next();
      const last = page?.at(-1);
      return last && after(last[0]);
    });
  }
}
