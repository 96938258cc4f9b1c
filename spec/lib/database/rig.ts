/** A database's engine on its own: slots are run by hand, on pages in memory and on a clock that the test moves. */
import { ZERO } from '../../../lib/base/bytes.ts';
import type { Transaction } from '../../../lib/client/database/api.ts';
import { transactionOf } from '../../../lib/client/database/forms.ts';
import { Hasher } from '../../../lib/crypto/hash.ts';
import { DatabaseSlot, queryDatabase } from '../../../lib/database/engine.ts';
import { leaseOfTimer } from '../../../lib/database/leases.ts';
import { standingIn } from '../../../lib/database/records.ts';
import { QUERIES, UPDATES, type Method } from '../../../lib/protocol/database.ts';
import { FIRST_CROWN, TIMERS } from '../../../lib/protocol/large.ts';
import { decodeTimer } from '../../../lib/protocol/timers.ts';
import { resultOf } from '../../../lib/services/values.ts';
import { Forest, treesOf } from '../../../lib/tree/forest.ts';
import { EVERY_KEY } from '../../../lib/tree/tree.ts';
import { encode } from '../../../lib/wire/codec.ts';

export const hasher = new Hasher('ab'.repeat(32));

export const operationOf = <A>(method: Method<A, unknown>, args: A) => ({
  method: method.name,
  args: Buffer.from(encode(method.args, args)),
});

export interface Slot {
  update: <A, R>(method: Method<A, R>, args: A) => R;
  txn: (transaction: Transaction) => any;
  expire: (timer: Buffer) => void;
}

export class Rig {
  now = 0;
  private crown = FIRST_CROWN;
  private readonly all = new Map<number, Buffer>();
  private readonly pages = (id: number) => this.all.get(id)!;
  /** When each slot ran. */
  private readonly times = [0];

  constructor(private readonly pageBytes: number) {}

  get trees() {
    return treesOf(this.pages, this.crown);
  }

  get standing() {
    return standingIn(this.crown);
  }

  get info() {
    return this.query(QUERIES.info, null);
  }

  /** Compaction's timers that have run out. */
  get due(): Buffer[] {
    const isDue = ({ slot, ms }) => this.times[slot] + ms <= this.now;
    const timers = this.trees.tree(TIMERS).take(EVERY_KEY, Infinity);
    return timers.flatMap(([id, timer]) => (!leaseOfTimer(id) && isDue(decodeTimer(timer)) ? [id] : []));
  }

  slot<T>(work: (slot: Slot) => T): T {
    const forest = new Forest(this.pages, this.crown, this.pageBytes);
    const running = new DatabaseSlot({ forest, hasher, slot: this.times.push(this.now) - 1 }, this.standing);
    const update: Slot['update'] = (method, args) =>
      method.result.read(resultOf(running.perform(operationOf(method, args), { kind: 'update', hash: ZERO })));
    try {
      return work({
        update,
        txn(transaction) {
          const plan = transactionOf(transaction);
          return plan.show(update(UPDATES.write, plan.action));
        },
        expire(timer) {
          forest.delete(TIMERS, timer);
          running.expire(timer);
        },
      });
    } finally {
      this.crown = { ...this.crown, ...running.finish(), ...forest.seal(hasher) };
      for (const [id, page] of forest.draft.made) this.all.set(id, page);
    }
  }

  update<A, R>(method: Method<A, R>, args: A): R {
    return this.slot(({ update }) => update(method, args));
  }

  txn(transaction: Transaction) {
    return this.slot(({ txn }) => txn(transaction));
  }

  query<A, R>(method: Method<A, R>, args: A): R {
    return method.result.read(resultOf(queryDatabase(this.trees, this.standing, operationOf(method, args))));
  }

  /** Lets time pass until compaction has nothing left to wait for. */
  idle(): void {
    for (this.now += 1e6; this.due.length > 0; this.now += 1e6) {
      const { due } = this;
      this.slot(({ expire }) => due.forEach(expire));
    }
  }
}
