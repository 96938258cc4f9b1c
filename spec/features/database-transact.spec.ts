import { expect } from 'chai';
import type { Database, Tx } from '../../lib/client/database/api.ts';
import { codeOf } from '../cluster/load.ts';
import { EVERYTHING, WITH_A_LIAR, contentOf, failureOf, play, putAll, shown, textOf } from './database-scene.ts';
import { durationOf } from './scene.ts';

/** How often a transaction runs if `meddle` comes between its first reading and its commit. */
async function runsOf(db: Database, read: (tx: Tx) => Promise<unknown>, meddle: () => Promise<unknown>) {
  let runs = 0;
  await db.transact(async (tx) => {
    await read(tx);
    if (runs++ === 0) await meddle();
    tx.put('result', '');
  });
  return runs;
}

describe("a database's transact", () => {
  it(
    'loses no increment among rivals',
    play(async ({ db, another }) => {
      const increment = async (tx: Tx) => {
        const next = Number(textOf(await tx.get('n')) ?? 0) + 1;
        tx.put('n', String(next));
        return next;
      };
      const rivals = [db, await another(), await another()].flatMap((each) => [each, each, each, each]);
      const seen = await Promise.all(rivals.map((each) => each.transact(increment)));
      expect(seen).to.have.members(rivals.map((_, at) => at + 1));
      expect(await db.get('n')).to.include({ version: 12, modRevision: 13 });
    }, WITH_A_LIAR),
  );

  it(
    'runs again just when what it read has changed',
    play(async ({ db }) => {
      const jobs = { prefix: 'job/' };
      const swap = (gone: string, put: string) => db.txn({ success: [{ delete: gone }, { put, value: '' }] });
      const cases: [string, (tx: Tx) => Promise<unknown>, () => Promise<unknown>, number][] = [
        ['a key is put', (tx) => tx.get('job/2'), () => db.put('job/2', 'x'), 2],
        ['a key is deleted', (tx) => tx.get('job/2'), () => db.delete('job/2'), 2],
        ['an absent key appears', (tx) => tx.get('job/3'), () => db.put('job/3', ''), 2],
        ['another key is put', (tx) => tx.get('job/2'), () => db.put('job/4', ''), 1],
        ['a range gains a key', (tx) => tx.range(jobs), () => db.put('job/3', ''), 2],
        ['a range loses a key', (tx) => tx.range(jobs), () => db.delete('job/4'), 2],
        ['a range loses all', (tx) => tx.range(jobs), () => db.delete(jobs), 2],
        ['a range swaps a key', (tx) => tx.range(jobs), () => swap('job/4', 'job/5'), 2],
        ['an empty range gains a key', (tx) => tx.range({ prefix: 'job/3' }), () => db.put('job/3', ''), 2],
        ['a key beside a range is put', (tx) => tx.range(jobs), () => db.put('job0', ''), 1],
        ['the first goes, and a last comes', (tx) => tx.range(jobs, { limit: 1 }), () => swap('job/2', 'job/7'), 2],
        [
          'the last goes, and a first comes',
          (tx) => tx.range(jobs, { limit: 1, reverse: true }),
          () => swap('job/6', 'job/1'),
          2,
        ],
        ['the count changes past the limit', (tx) => tx.range(jobs, { limit: 1 }), () => db.delete('job/6'), 2],
        ['a value changes past the limit', (tx) => tx.range(jobs, { limit: 1 }), () => db.put('job/6', 'y'), 1],
        ['the database is dropped', (tx) => tx.range(jobs), () => db.drop(), 2],
      ];
      for (const [what, read, meddle, runs] of cases) {
        await db.delete(EVERYTHING);
        await putAll(db, ['job/2', 'job/4', 'job/6']);
        expect(await runsOf(db, read, meddle), what).to.equal(runs);
      }
    }),
  );

  it(
    'reads one revision, and starts again if that is compacted',
    play(async ({ db }) => {
      await putAll(db, ['a', 'b'], '0');
      const read = (meddle: () => Promise<unknown>, runs = 0) =>
        db.transact(async (tx) => {
          const a = await tx.get('a');
          if (runs++ === 0) await meddle();
          return [textOf(a), textOf(await tx.get('b').catch(() => undefined)), runs];
        });
      expect(await read(() => putAll(db, ['a', 'b'], '1'))).to.deep.equal(['0', '0', 1]);
      expect(await read(() => putAll(db, ['a', 'b'], '2').then(() => db.compact(4)))).to.deep.equal(['2', '2', 2]);
    }),
  );

  it(
    'sees its own writes in their order, and commits them as one revision',
    play(async ({ db }) => {
      await putAll(db, ['a', 'b', 'c', 'd']);
      await db.transact(async (tx) => {
        tx.put('bb', 'lost');
        tx.delete({ start: 'b', end: 'd' });
        tx.put('c', 'lost');
        tx.put('c', 'new');
        tx.put('e', 'new');
        expect([await tx.get('b'), textOf(await tx.get('c'))]).to.deep.equal([undefined, 'new']);
        const { rows, count, more } = await tx.range(EVERYTHING, { reverse: true, limit: 3 });
        expect([shown(rows), count, more]).to.deep.equal(['e=new d=x c=new', 4, true]);
        const own = await tx.get('c');
        expect(await db.get('e')).to.equal(undefined);
        expect(own).to.include({ version: 1 });
      });
      expect([await contentOf(db), (await db.info()).revision]).to.deep.equal(['a=x c=new d=x e=new', 3]);
    }),
  );

  it(
    'writes nothing if the function throws, and refuses a tx that has outlived it',
    play(async ({ db }) => {
      let kept!: Tx;
      const failing = db.transact((tx) => {
        (kept = tx).put('a', '1');
        throw new RangeError('no');
      });
      expect(await failureOf(failing)).to.be.instanceOf(RangeError);
      expect(() => kept.put('a', '2')).to.throw('is over');
      expect(await codeOf(kept.get('a'))).to.equal('INVALID_ARGUMENT');
      expect(await contentOf(db)).to.equal('');
    }),
  );

  it(
    'does not wait for a slow function past its timeout or its signal, nor commit it later',
    play(async ({ world, db, sleep }) => {
      const slow = (tx: Tx) => (tx.put('a', '1'), sleep(5000));
      const aborter = new AbortController();
      world.scope.after(100, () => aborter.abort('enough'));
      const ends = [
        failureOf(db.transact(slow, { signal: aborter.signal })),
        codeOf(db.transact(slow, { timeout: 200 })),
      ];
      expect(await durationOf(world, () => Promise.all(ends))).to.equal(200);
      expect(await Promise.all(ends)).to.deep.equal(['enough', 'UNAVAILABLE']);
      await sleep(6000);
      expect(await contentOf(db)).to.equal('');
    }),
  );

  it(
    'gives up on a conflict that never ends',
    play(async ({ db, sleep }) => {
      const doomed = db.transact(async (tx) => {
        await tx.get('a');
        await Promise.all([db.put('a', ''), sleep(21_000)]);
        tx.put('b', '');
      });
      expect(await codeOf(doomed)).to.equal('VERSION_MISMATCH');
      expect(await db.get('b')).to.equal(undefined);
    }),
  );
});
