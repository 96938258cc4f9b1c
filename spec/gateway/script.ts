/** Seeded requests, valid and invalid. They leave out only what docs/gateway.md lists as different. */
import { createHash } from 'node:crypto';
import { b } from './clients.ts';

/** With an election's key they are under 12, up to which etcd's sort is stable. */
const KEYS = [
  ...['a', 'a/1', 'a/2', 'ab', 'b', 'c', 'é'].map(b),
  Buffer.of(0),
  Buffer.of(0x61, 0),
  Buffer.of(0xff, 0xff),
];
const VALUES = ['', 'x', 'y', 'xy', '\0', 'z'.repeat(300)].map(b);
const FROM_KEY = Buffer.of(0);
const HUGE = '9223372036854775807';
export const LEASES = ['7', '-5', '9007199254740993', HUGE];

export class Script {
  /** The stores', which the test keeps up to date. */
  revision = 1;
  compacted = 0;
  private draws = 0;

  constructor(private readonly seed: string) {}

  below = (limit: number) =>
    createHash('sha256').update(`${this.seed} ${this.draws++}`).digest().readUInt32BE() % limit;
  chance = (percent: number) => this.below(100) < percent;
  pick = <T>(items: readonly T[]): T => items[this.below(items.length)];
  private maybe = <T>(percent: number, make: () => T) => (this.chance(percent) ? make() : undefined);
  private flag = (percent: number) => this.maybe(percent, () => true);
  private several = <T>(most: number, make: () => T) => Array.from({ length: this.below(most + 1) }, make);

  key = () => this.maybe(99, () => this.pick(KEYS));
  value = () => this.pick(VALUES);
  lease = () => this.pick(LEASES);

  /** Mostly one that can be read. */
  someRevision(): number | string {
    if (this.chance(12)) return this.pick([-3, 0, 1, this.compacted - 1, this.compacted, this.revision + 1, HUGE]);
    return this.revision - this.below(Math.min(this.revision - this.compacted + 1, 25));
  }

  keys(percentSpans = 60, mayBeOpen = true) {
    const end = () =>
      mayBeOpen && this.chance(35) ? FROM_KEY : this.pick([...KEYS.filter((key) => key[0] !== 0), b('a0'), b('z')]);
    return { key: this.key(), range_end: this.maybe(percentSpans, end) };
  }

  range(isStep = false) {
    const [limit, sort_target] = [
      this.maybe(40, () => this.pick([-1, 1, 2, 3, HUGE])),
      this.maybe(50, () => this.below(5)),
    ];
    const revision = this.maybe(isStep ? 15 : 35, () => this.someRevision());
    const filter = () => this.maybe(12, () => this.someRevision());
    return {
      ...this.keys(75),
      limit,
      revision: isStep && Number(revision) < 0 ? 0 : revision,
      sort_target,
      sort_order: limit && sort_target ? 1 + this.below(2) : this.below(3),
      serializable: this.flag(20),
      keys_only: this.flag(20),
      count_only: this.flag(10),
      min_mod_revision: filter(),
      max_mod_revision: filter(),
      min_create_revision: filter(),
      max_create_revision: filter(),
    };
  }

  put() {
    const [ignore_value, ignore_lease] = [this.flag(10), this.flag(10)];
    return {
      key: this.key(),
      value: this.maybe(ignore_value ? 15 : 95, this.value),
      lease: this.maybe(ignore_lease ? 15 : 25, this.lease),
      prev_kv: this.flag(50),
      ignore_value,
      ignore_lease,
    };
  }

  delete = (isStep = false) => ({ ...this.keys(20, !isStep), prev_kv: this.flag(50) });

  private compare() {
    const target = this.below(5);
    const operands = [
      () => ({ version: this.pick([-1, 0, 1, 2, 3, HUGE]) }),
      () => ({ create_revision: this.someRevision() }),
      () => ({ mod_revision: this.someRevision() }),
      () => ({ value: this.value() }),
      () => ({ lease: this.pick(['0', ...LEASES]) }),
    ];
    return {
      ...this.keys(25),
      target,
      result: this.below(4),
      ...this.maybe(92, this.chance(92) ? operands[target] : this.pick(operands)),
    };
  }

  txn(depth = 0): object {
    const step = () =>
      this.chance(1)
        ? {}
        : this.pick<() => object>([
            () => ({ request_put: this.put() }),
            () => ({ request_range: this.range(true) }),
            () => ({ request_range: this.range(true) }),
            () => ({ request_delete_range: this.delete(true) }),
          ])();
    const branch = () => {
      const steps = this.several(3 - depth, step);
      if (depth < 2 && this.chance(30))
        steps.splice(this.below(steps.length + 1), 0, { request_txn: this.txn(depth + 1) });
      return steps;
    };
    return { compare: this.several(2, () => this.compare()), success: branch(), failure: branch() };
  }

  /** What one stream is sent. */
  watches(): object[] {
    const creates = Array.from({ length: 1 + this.below(3) }, () => {
      const start = this.maybe(60, () => this.someRevision());
      const create_request = {
        ...this.keys(),
        start_revision: Number(start) < 0 || start === this.compacted ? undefined : start,
        filters: this.maybe(25, () => this.several(2, () => this.below(2))),
        prev_kv: this.flag(50),
        watch_id: this.maybe(30, () => this.pick([1, 2, -7, HUGE])),
        fragment: this.flag(20),
      };
      return { create_request };
    });
    const cancels = [
      { create_request: { key: b('a'), watch_id: 50 } },
      ...[50, 50, 51].map((watch_id) => ({ cancel_request: { watch_id } })),
    ];
    return [...creates, ...(this.maybe(30, () => cancels) ?? [])];
  }
}
