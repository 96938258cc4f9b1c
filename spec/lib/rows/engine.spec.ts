import { expect } from 'chai';
import { EMPTY, ZERO } from '../../../lib/base/bytes.ts';
import { RingfortError } from '../../../lib/base/errors.ts';
import { Hasher, sha256 } from '../../../lib/crypto/hash.ts';
import { TIMERS } from '../../../lib/protocol/large.ts';
import { RowSlot } from '../../../lib/rows/engine.ts';
import { defineService } from '../../../lib/services/define.ts';
import { Forest } from '../../../lib/tree/forest.ts';
import { EVERY_KEY } from '../../../lib/tree/tree.ts';
import { pack } from '../../../lib/wire/msgpack.ts';

const service = defineService({
  name: 'notes',
  storage: 'rows',
  updates: {
    put: ({ rows, caller, now }, key: string, bytes: number) => rows.put(key, [caller, now, Buffer.alloc(bytes)]),
    remove: ({ rows }, key: string) => rows.delete(key),
    remind: ({ setAlarm }, name: string) => setAlarm(name, 5000),
    peek({ rows }) {
      try {
        return rows.get('k');
      } catch {
        return 'nothing';
      }
    },
  },
  queries: {},
  alarm: ({ rows, now }, name) => rows.put(name, now),
});

/** One slot after another, in memory. The caller is the admin. */
class Bench {
  readonly pages = new Map<number, Buffer>();
  page = (id: number) => this.pages.get(id)!;
  crown: any = { roots: [], nextId: 0, own: EMPTY };
  private slots = 0;

  slot<T>(work: (call: (method: string, args: unknown) => Buffer, slot: RowSlot, forest: Forest) => T): T {
    const [forest, hasher] = [new Forest(this.page, this.crown, 2048), new Hasher(ZERO)];
    const slot = new RowSlot({ service, admin: ZERO }, { forest, hasher, slot: ++this.slots }, this.crown);
    const by = { kind: 'update', signer: ZERO, issuedAt: 1000 * this.slots } as const;
    const result = work(
      (method, args) => Buffer.from(slot.perform({ method, args: Buffer.from(pack(args)) }, by)),
      slot,
      forest,
    );
    this.crown = { ...forest.seal(hasher), ...slot.finish() };
    for (const [id, page] of forest.draft.made) this.pages.set(id, page);
    return result;
  }
}

describe('the engine of a service with rows', () => {
  it('reaches the state that this format has always reached', () => {
    const bench = new Bench();
    const outcomes = bench.slot((call) => [
      ...Array.from({ length: 200 }, (_, at) => call('put', [`k${(at * 37) % 200}`, at])),
      call('remind', ['soon']),
      call('put', [7, 0]),
      call('put', ['k'.repeat(5000), 0]),
      call('nothing', []),
      call('$snapshot', 1),
    ]);
    bench.slot((call, slot, forest) => {
      const [[id, timer]] = forest.tree(TIMERS).take(EVERY_KEY, 1);
      forest.delete(TIMERS, id);
      slot.expire(id, timer);
      outcomes.push(call('remove', ['k7']), call('put', ['new', 3000]));
    });
    expect(sha256(Buffer.from(JSON.stringify([bench.crown, outcomes])))).to.equal(
      'c6ff1488fb4d8cb4937579944ee32949dee3d8fc1d34a568be8703ceeb7dcdf7',
    );
  });

  it('counts what a snapshot has to keep towards the size of a slot', () => {
    const bench = new Bench();
    for (const key of 'abcdef') bench.slot((call) => call('put', [key, 1_000_000]));
    const isFilledBy = (keys: string[]) =>
      bench.slot((call, slot) => (keys.forEach((key) => call('remove', [key])), slot.isFull));
    expect(isFilledBy(['a', 'b', 'c'])).to.equal(false);
    bench.slot((call) => call('$snapshot', 1));
    expect(isFilledBy(['d', 'e', 'f'])).to.equal(true);
  });

  it('makes no outcome of a store that fails, though the service catches the error', () => {
    for (const error of [new Error('the store is damaged'), new RingfortError('CLOSED', 'the store is closed')]) {
      const bench = new Bench();
      bench.slot((call) => call('put', ['k', 0]));
      bench.page = () => {
        throw error;
      };
      expect(() => bench.slot((call) => call('peek', []))).to.throw(error);
    }
  });
});
