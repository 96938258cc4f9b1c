import { expect } from 'chai';
import {
  MAX_CHANGED_KEY_BYTES,
  MAX_CHANGED_ROWS,
  MAX_LEASES,
  MAX_LEASE_MS,
  MAX_ROW_KEY_BYTES,
  MAX_VISITED_ROWS,
} from '../../../lib/base/limits.ts';
import { RingfortError } from '../../../lib/base/errors.ts';
import { keysOfSpan, readOf } from '../../../lib/client/database/forms.ts';
import { Line } from '../../../lib/client/database/line.ts';
import { grant } from '../../../lib/database/leases.ts';
import { SCALE } from '../../../lib/large/scale.ts';
import { QUERIES, UPDATES, timerOfLease } from '../../../lib/protocol/database.ts';
import { Rig, hasher } from './rig.ts';

const EVERYTHING = { prefix: '' };
const idOf = (number: number) => number.toString(16).padStart(16, '0');
const keyOf = (at: number, bytes = 5) => String(at).padStart(5, '0').padEnd(bytes);

function fill(
  rig: Rig,
  from: number,
  to: number,
  { bytes = 5, lease = undefined as string | undefined, each = 1000 } = {},
) {
  for (let first = from; first < to; first += each) {
    const length = Math.min(each, to - first);
    rig.txn({ success: Array.from({ length }, (_, at) => ({ put: keyOf(first + at, bytes), value: '', lease })) });
  }
}

function expectRefusal(rig: Rig, call: () => unknown, code = 'TOO_LARGE') {
  const before = rig.info;
  expect(call).to.throw(RingfortError).with.property('code', code);
  expect(rig.info).to.deep.equal(before);
}

describe("a database's engine, at its limits", () => {
  const lease = idOf(1);
  const leased = () => {
    const rig = new Rig(SCALE.pageBytes);
    rig.update(UPDATES.grant, { id: lease, ttl: MAX_LEASE_MS });
    return rig;
  };

  it('attaches 10,000 keys to a lease, and deletes as many in one revision', () => {
    const rig = leased();
    fill(rig, 0, MAX_CHANGED_ROWS, { lease });
    expectRefusal(rig, () => rig.txn({ success: [{ put: 'one more', value: '', lease }] }));
    rig.txn({
      success: [
        { put: keyOf(0), value: 'again', lease },
        { put: 'one more', value: '' },
      ],
    });
    expectRefusal(rig, () => rig.txn({ success: [{ delete: EVERYTHING }] }));
    const { revision } = rig.info;
    rig.slot(({ expire }) => expire(timerOfLease(lease)));
    expect(rig.info).to.include({ revision: revision + 1, keys: 1, leases: 0 });
  });

  it('attaches 3 MiB of keys to a lease, and deletes as much in one revision', () => {
    const [rig, most] = [leased(), MAX_CHANGED_KEY_BYTES / MAX_ROW_KEY_BYTES];
    fill(rig, 0, most, { lease, bytes: MAX_ROW_KEY_BYTES, each: most / 2 });
    expectRefusal(rig, () => rig.txn({ success: [{ put: 'x', value: '', lease }] }));
    rig.txn({ success: [{ put: 'x', value: '' }] });
    expectRefusal(rig, () => rig.txn({ success: [{ delete: EVERYTHING }] }));
    rig.update(UPDATES.revoke, lease);
    expect(rig.info).to.include({ keys: 1 });
  });

  it('grants no lease that is too long, nor one past the 100,000th', () => {
    const rig = leased();
    expectRefusal(rig, () => rig.update(UPDATES.grant, { id: idOf(2), ttl: MAX_LEASE_MS + 1 }), 'INVALID_ARGUMENT');
    // Granting them all would take seconds.
    let leases = MAX_LEASES - 1;
    const forest: any = { tree: () => ({ get: () => undefined, count: () => leases }), put: () => leases++ };
    const another = () => grant({ forest, hasher, slot: 1 }, { id: idOf(leases), ttl: 1000 });
    another();
    expect(another).to.throw(RingfortError).with.property('code', 'NO_SPACE');
  });

  describe('with more keys than a page may look at', () => {
    const [rig, keys] = [new Rig(SCALE.pageBytes), MAX_VISITED_ROWS / 4];
    /** The client's paging, straight onto the engine. */
    const range = (choices) => {
      const line = Object.assign(Object.create(Line.prototype), {
        page: async (read) => rig.query(QUERIES.read, read),
      });
      return line.range(readOf(keysOfSpan(EVERYTHING), choices, true));
    };
    before(() => fill(rig, 0, keys));

    it('compares 40,000 rows in one transaction', () => {
      const compare = Array.from({ length: 4 }, () => ({ key: EVERYTHING, version: 1 }));
      expect(rig.txn({ compare })).to.include({ succeeded: true });
      expectRefusal(rig, () => rig.txn({ compare, success: [{ put: 'a', value: '' }] }));
    });

    it('takes a filtered range past pages in which nothing matches', async () => {
      const { pairs, count, resume } = await range({ minModRevision: rig.info.revision });
      expect([pairs.length, String(pairs[0].key), count, resume]).to.deep.equal([1000, keyOf(keys - 1000), keys, null]);
    });

    it('counts a distant past in several calls, which a transaction cannot', async () => {
      expect(await range({ revision: 2, countOnly: true })).to.include({ count: 1000 });
      expectRefusal(rig, () => rig.txn({ success: [{ range: EVERYTHING, revision: 2 }] }));
    });
  });
});
