import { expect } from 'chai';
import { RingfortError } from '../../lib/base/errors.ts';
import type { RowReceipt } from '../../lib/client/database/api.ts';
import { checkReceipt } from '../../lib/client/receipt.ts';
import { checkRowReceipt } from '../../lib/client/row-receipt.ts';
import { proofCall, type RowProof } from '../../lib/protocol/database.ts';
import { VirtualTime } from '../support/virtual-time.ts';
import { failureOf, numbered, play, putAll, textOf } from './database-scene.ts';
import { forge } from './scene.ts';
import { hashOf } from './support.ts';

const time = new VirtualTime(1);
const [host, random] = [time.host(), time.random];
const base64 = (text: string) => Buffer.from(text).toString('base64');
const proven = (receipt: RowReceipt, ring = receipt.ring) =>
  checkRowReceipt(host, JSON.parse(JSON.stringify(receipt)), ring);

function expectRefusal(check: () => unknown, code = 'INVALID_ARGUMENT') {
  expect(check).to.throw(RingfortError).with.property('code', code);
}

describe("a database's receipt", () => {
  let [present, empty, absent, deleted]: RowReceipt[] = [];
  let row;

  before(
    play(async ({ world, db }) => {
      await putAll(db, numbered('k', 40), 'secret of a neighbour');
      world.invite().start();
      await world.ready();
      await db.txn({ success: [{ put: 'k00007', value: 'mine' }, { put: 'k00008', value: '' }, { delete: 'k00009' }] });
      [present, empty, deleted, absent] = await Promise.all(
        ['k00007', 'k00008', 'k00009', 'k00007+'].map((key) => db.receipt(key)),
      );
      row = await db.get('k00007');
    }),
  );

  it('proves a row, or its absence, at a revision', () => {
    expect(proven(present)).to.deep.equal({ database: 'app/db', revision: 3, rawKey: Buffer.from('k00007'), row });
    expect([empty, deleted, absent].map((each) => textOf(proven(each).row))).to.deep.equal(['', undefined, undefined]);
  });

  it('shows no other value', () => {
    for (const { proof } of [present, absent, deleted])
      expect(Buffer.from(proof, 'base64').includes('secret')).to.equal(false);
  });

  it('fails if a field is altered', () => {
    const changes: [RowReceipt, object][] = [
      [present, { valueBase64: base64('yours') }],
      [present, { valueBase64: null }],
      [present, { keyBase64: base64('k00006') }],
      [present, { revision: 2 }],
      [present, { database: 'app/other' }],
      [present, { proof: absent.proof }],
      [present, { formatVersion: 2 }],
      [empty, { valueBase64: null }],
      [absent, { valueBase64: '' }],
      [absent, { keyBase64: present.keyBase64 }],
      [absent, { keyBase64: base64('k00039') }],
    ];
    for (const [receipt, change] of changes) expectRefusal(() => proven({ ...receipt, ...change }));
    expectRefusal(() => proven(present, hashOf('another ring')), 'WRONG_RING');
    expectRefusal(() => checkReceipt(host, present, present.ring));
  });

  it('proves nothing else if a bit of its proof is flipped', () => {
    for (let round = 0; round < 300; round++) {
      const receipt = random.pick([present, absent]);
      const proof = Buffer.from(receipt.proof, 'base64');
      proof[random.below(proof.length)] ^= 1 << random.below(8);
      let found;
      try {
        found = proven({ ...receipt, proof: proof.toString('base64') });
      } catch (error) {
        expect(error).to.be.instanceOf(RingfortError);
        continue;
      }
      expect(found).to.deep.equal(proven(receipt));
    }
  });

  it(
    'can be had before the first write, by a credential that may write',
    play(async ({ db, another }) => {
      expect(await failureOf((await another({ readOnly: true })).receipt('a'))).to.include({ code: 'DENIED' });
      expect(proven(await db.receipt('a'))).to.include({ revision: 1, row: undefined });
    }),
  );

  it(
    'is neither false nor stale, whatever one seat offers',
    play(async ({ world, db }) => {
      let first: RowProof;
      const lies: ((honest: RowProof) => RowProof | null)[] = [
        (honest) => (first ??= honest),
        () => first,
        (honest) => ({ ...honest, value: Buffer.from('forged') }),
        (honest) => ({ ...honest, path: [], salt: Buffer.alloc(0), value: Buffer.alloc(0) }),
        () => null,
      ];
      for (const [at, lie] of lies.entries()) {
        await db.put('a', String(at));
        // Whichever seat is asked first lies.
        let liar;
        for (const node of world.nodes)
          forge(world, node, proofCall, (honest) => ((liar ??= node) === node ? lie(honest!) : honest));
        expect(textOf(proven(await db.receipt('a')).row)).to.equal(String(at));
        expect(liar).not.to.equal(undefined);
      }
    }),
  );
});
