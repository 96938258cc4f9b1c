import { expect } from 'chai';
import { EMPTY, ZERO } from '../../../lib/base/bytes.ts';
import { MAX_TRANSACTION_BYTES } from '../../../lib/base/limits.ts';
import { transactionOf } from '../../../lib/client/database/forms.ts';
import { DatabaseSlot, queryDatabase } from '../../../lib/database/engine.ts';
import { eventsAfter } from '../../../lib/database/events.ts';
import { LINKS, LOG } from '../../../lib/database/records.ts';
import { Work } from '../../../lib/database/work.ts';
import { DEFAULT_SETTINGS, QUERIES, UPDATES } from '../../../lib/protocol/database.ts';
import { decodeEvent, positionOf } from '../../../lib/protocol/events.ts';
import { FIRST_CROWN } from '../../../lib/protocol/large.ts';
import { Forest } from '../../../lib/tree/forest.ts';
import { Rig, hasher, operationOf } from './rig.ts';

const times = <T>(count: number, make: (at: number) => T): T[] => Array.from({ length: count }, (_, at) => make(at));
const put = (rig: Rig, key: string, value: string | Buffer) => rig.txn({ success: [{ put: key, value }] });

function fillsSlot(...operations: ReturnType<typeof operationOf>[]): boolean {
  const forest = new Forest(() => EMPTY, FIRST_CROWN, 2048);
  const slot = new DatabaseSlot({ forest, hasher, slot: 1 }, new Rig(2048).standing);
  for (const operation of operations) slot.perform(operation, { kind: 'update', hash: ZERO });
  return slot.isFull;
}

describe("a database's work", () => {
  it('includes the values that a transaction keeps, and so writes again', () => {
    const rig = new Rig(2048);
    const success = ['a', 'b', 'c', 'd'].map((key) => ({ put: key, keepValue: true }));
    for (const step of success) put(rig, step.put, Buffer.alloc(MAX_TRANSACTION_BYTES - 1));
    expect(() => rig.txn({ success })).to.throw('with the values that it keeps');
    expect(rig.txn({ success: success.slice(1) })).to.include({ succeeded: true });
  });

  it('includes the parts of a transaction that touch no row', () => {
    const { action } = transactionOf({ compare: times(1000, (at) => ({ key: `absent ${at}`, version: 0 })) });
    const writes = times(9, () => operationOf(UPDATES.write, action));
    expect([fillsSlot(...writes.slice(1)), fillsSlot(...writes)]).to.deep.equal([false, true]);
  });

  it('includes the leases that a restore stages', () => {
    const leases = times(1024, (at) => ({ id: (at + 1).toString(16).padStart(16, '0'), ttl: 1000 }));
    const begin = operationOf(UPDATES.beginRestore, { ...DEFAULT_SETTINGS, token: 1 });
    expect(fillsSlot(begin, operationOf(UPDATES.stage, { token: 1, leases, pairs: [] }))).to.equal(true);
  });

  it("does not include the large values between a key's present and its past", () => {
    const rig = new Rig(2048);
    const { revision } = put(rig, 'k', 'first');
    times(40, () => put(rig, 'k', Buffer.alloc(10_000)));
    const { action } = transactionOf({ success: [{ get: 'k', revision }] });
    const work = new Work();
    const outcome = queryDatabase(rig.trees, rig.standing, operationOf(QUERIES.read, action), work);
    expect(outcome.includes('first')).to.equal(true);
    expect(work.visitedBytes).to.be.below(10_000);
  });

  it('lets go of the links of large values at compaction, a drop and a restore', () => {
    const ends = [
      (rig: Rig) => (rig.update(UPDATES.compact, rig.info.revision), rig.idle()),
      (rig: Rig) => rig.update(UPDATES.drop, null),
      (rig: Rig) => {
        rig.update(UPDATES.beginRestore, { ...DEFAULT_SETTINGS, token: 1 });
        rig.update(UPDATES.endRestore, { token: 1, revision: 1, ifEmpty: false });
      },
    ];
    for (const end of ends) {
      const rig = new Rig(2048);
      times(3, () => put(rig, 'k', Buffer.alloc(10_000)));
      expect(rig.trees.tree(LINKS).size).to.equal(3);
      end(rig);
      expect(rig.trees.tree(LINKS).size).to.equal(0);
    }
  });

  it("finds the events of a few keys without reading the others' changes", () => {
    const rig = new Rig(2048);
    for (const step of [{ put: 'w/b', value: '1' }, { put: 'w/a', value: '2' }, { delete: 'w/b' }]) {
      rig.txn({ success: [step] });
      rig.txn({ success: times(50, (at) => ({ put: `other/${at}`, value: '' })) });
    }
    const { trees, standing } = rig;
    const tree = (number: number) => Object.assign(trees.tree(number), number === LOG && { rows: () => expect.fail() });
    const keys = { start: Buffer.from('w/'), end: Buffer.from('w0') };
    const { events, through } = eventsAfter({ tree }, standing, keys, positionOf(1), false);
    const shown = events
      .map(decodeEvent)
      .map(({ pair }) => `${pair.modRevision} ${pair.key.toString()}=${pair.value.toString()}`);
    expect(shown).to.deep.equal(['2 w/b=1', '4 w/a=2', '6 w/b=']);
    expect(through).to.equal(positionOf(7));
  });
});
