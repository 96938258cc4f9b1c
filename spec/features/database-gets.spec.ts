import { expect } from 'chai';
import { readAtCall } from '../../lib/protocol/large.ts';
import { FULL_SIZE, WITH_A_LIAR, cutOff, failureOf, numbered, play, textOf } from './database-scene.ts';
import { tally } from './scene.ts';

describe("a database's gets that begin together", () => {
  it(
    'share a question, and each has its own answer',
    play(async ({ world, db }) => {
      const keys = numbered('k', 40);
      await db.txn({ success: keys.slice(1).map((put) => ({ put, value: put })) });
      const asked = tally(world, readAtCall);
      const rows = await Promise.all(keys.map((key) => db.get(key)));
      expect(rows.map(textOf)).to.deep.equal([undefined, ...keys.slice(1)]);
      expect(asked.count).to.be.below(keys.length);
    }, WITH_A_LIAR),
  );

  it(
    'are answered one by one if they would be too large together',
    play(async ({ db }) => {
      await db.put('large', Buffer.alloc(1_200_000));
      const rows = await Promise.all([db.get('large'), db.get('large'), db.get('large')]);
      expect(rows.map((row) => row!.value.length)).to.deep.equal(Array(3).fill(1_200_000));
    }, FULL_SIZE),
  );

  it(
    'outlive one of them that runs out of time',
    play(async ({ world, db, sleep }) => {
      await db.put('k', 'v');
      cutOff(world, 'c0');
      const [hasty, patient] = [failureOf(db.get('k', { timeout: 100 })), db.get('k', { timeout: 60_000 })];
      await sleep(20_000);
      world.network.heal();
      expect([(await hasty).code, textOf(await patient)]).to.deep.equal(['UNAVAILABLE', 'v']);
    }),
  );
});
