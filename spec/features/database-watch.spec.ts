import { getEventListeners } from 'node:events';
import { expect } from 'chai';
import { MAX_PAGE_ENTRIES } from '../../lib/base/limits.ts';
import { askNotice, tellNotice } from '../../lib/protocol/events.ts';
import { codeOf } from '../cluster/load.ts';
import {
  EVERYTHING,
  FULL_SIZE,
  WITH_A_LIAR,
  cutOff,
  failureOf,
  numbered,
  play,
  putAll,
  toldOf,
} from './database-scene.ts';
import { durationOf, tally } from './scene.ts';
import { all, take } from './support.ts';

const FROM_THE_START = { afterRevision: 0 };

describe("a database's watch", () => {
  it(
    'gives each revision that touches its span, whole and in order, with the rows before and after',
    play(async ({ db }) => {
      await db.put('a/1', 'one');
      const watches = [{ prefix: 'a/' }, 'a/2', { start: 'a/2' }].map((span) => db.watch(span, { afterRevision: 2 }));
      const seen = Promise.all([3, 2, 3].map((count, at) => take(watches[at], count)));
      const before = await db.get('a/1');
      await db.txn({
        success: [
          { put: 'a/2', value: 'two' },
          { put: 'a/1', value: 'uno' },
        ],
      });
      const after = await db.get('a/1');
      await db.put('b', 'out');
      await db.put('a/1', 'uno');
      await db.delete({ prefix: 'a/' });
      const [prefix, key, span] = await seen;
      expect(toldOf(prefix)).to.deep.equal(['3: a/2=two a/1=uno', '5: a/1=uno', '6: -a/1 -a/2']);
      expect(toldOf(key)).to.deep.equal(['3: a/2=two', '6: -a/2']);
      expect(toldOf(span)).to.deep.equal(['3: a/2=two', '4: b=out', '6: -a/2']);
      expect(prefix[0].events[1]).to.deep.equal({
        type: 'put',
        key: 'a/1',
        rawKey: Buffer.from('a/1'),
        row: after,
        previous: before,
      });
      expect(key[1].events).to.deep.equal([
        { type: 'delete', key: 'a/2', rawKey: Buffer.from('a/2'), previous: key[0].events[0].row },
      ]);
      const [bare] = await take(db.watch('a/1', { afterRevision: 2, previous: false }), 1);
      expect(bare.events[0]).to.have.keys('type', 'key', 'rawKey', 'row');
    }, WITH_A_LIAR),
  );

  it(
    'starts now, after a revision of the past, or after one that is yet to come',
    play(async ({ db, sleep }) => {
      await db.put('a', '2');
      const firsts = [undefined, 0, 1, 2, 3].map((afterRevision) => take(db.watch('a', { afterRevision }), 1));
      await sleep(100);
      for (const value of '34') await db.put('a', value);
      expect((await Promise.all(firsts)).flatMap(toldOf)).to.deep.equal([
        '3: a=3',
        '2: a=2',
        '2: a=2',
        '3: a=3',
        '4: a=4',
      ]);
    }),
  );

  it(
    'misses and repeats nothing through an outage, a restart of every seat and a change of members',
    play(async ({ world, db, another }) => {
      const writer = await another();
      const seen = take(db.watch('a', FROM_THE_START), 5);
      const troubles = [
        async () => {},
        async () => cutOff(world, 'c0'),
        async () => world.network.heal(),
        async () => world.nodes.forEach((node) => node.crash().start()),
        async () => {
          world.invite().start();
          await world.ready();
          await world.change('remove', world.nodes[1].id);
        },
      ];
      for (const [at, trouble] of troubles.entries()) {
        await trouble();
        await world.ready();
        await writer.put('a', String(at), { timeout: 60_000 });
      }
      expect(toldOf(await seen)).to.deep.equal(['2: a=0', '3: a=1', '4: a=2', '5: a=3', '6: a=4']);
    }),
  );

  it(
    'gives a revision whole that travels in many parts',
    play(
      async ({ db }) => {
        const keys = [...numbered('big', 5), ...numbered('small', MAX_PAGE_ENTRIES + 1)];
        for (const key of keys.slice(0, 5)) await db.put(key, Buffer.alloc(1_000_000, key));
        await putAll(db, keys.slice(5));
        const { revision } = await db.delete(EVERYTHING);
        const [{ events }] = await take(db.watch(EVERYTHING, { afterRevision: revision - 1 }), 1);
        expect(events.map(({ key }) => key)).to.deep.equal(keys);
        expect(Buffer.alloc(1_000_000, keys[4]).equals(events[4].previous!.value)).to.equal(true);
      },
      { ...FULL_SIZE, ...WITH_A_LIAR },
    ),
  );

  it(
    'tells of progress, by itself and on request',
    play(async ({ world, db }) => {
      const watch = db.watch('quiet', { afterRevision: 1, progress: true });
      await db.put('busy', '');
      expect(toldOf(await take(watch, 1))).to.deep.equal(['2:']);
      await db.put('busy', '');
      expect(toldOf(await take(watch, 1))).to.deep.equal(['3:']);
      await db.put('busy', '');
      await world.scope.sleep(20);
      watch.requestProgress();
      const asked = async () => expect(toldOf(await take(watch, 1))).to.deep.equal(['4:']);
      expect(await durationOf(world, asked)).to.be.below(50);
    }),
  );

  it(
    'outlasts compaction on a quiet span',
    play(async ({ db, sleep }) => {
      await db.configure({ keep: 1, keepFor: 0 });
      const seen = take(db.watch('quiet', { afterRevision: 1 }), 1);
      for (let round = 0; round < 10; round++) await db.put('busy', '');
      await sleep(5000);
      await db.put('quiet', 'now');
      expect(toldOf(await seen)).to.deep.equal(['12: quiet=now']);
    }, WITH_A_LIAR),
  );

  it(
    'throws COMPACTED if it starts too far back, and at a drop',
    play(async ({ db }) => {
      for (const value of '234') await db.put('a', value);
      await db.compact(3);
      expect(await failureOf(all(db.watch('a', { afterRevision: 2 })))).to.include({ code: 'COMPACTED', compacted: 3 });
      const watch = db.watch('a', { afterRevision: 3 });
      expect(toldOf(await take(watch, 1))).to.deep.equal(['4: a=4']);
      const ending = failureOf(all(watch));
      await db.drop();
      await db.put('a', 'anew');
      expect(await ending).to.include({ code: 'COMPACTED', compacted: 5 });
    }, WITH_A_LIAR),
  );

  it(
    'is sent no more than a slow loop has room for, and leaves no gap',
    play(async ({ world, db, sleep }) => {
      const [slow, tooSlow] = [db.watch('a', FROM_THE_START), db.watch('a', FROM_THE_START)];
      const revisionsOf = async (watch, count) => (await take<any>(watch, count)).map(({ revision }) => revision);
      await db.put('a', '');
      await Promise.all([take(slow, 1), take(tooSlow, 1)]);
      for (let round = 0; round < 6; round++) await db.put('a', Buffer.alloc(300_000, round));
      await sleep(100);
      const tellings = tally(world, tellNotice);
      await db.put('a', '');
      await sleep(5000);
      expect(tellings.count).to.equal(0);
      expect(await revisionsOf(slow, 7)).to.deep.equal([3, 4, 5, 6, 7, 8, 9]);
      await db.compact(9);
      await sleep(1000);
      const given: number[] = [];
      const rest = async () => {
        for await (const { revision } of tooSlow) given.push(revision);
      };
      expect([await codeOf(rest()), given]).to.deep.equal(['COMPACTED', [3, 4, 5]]);
    }, FULL_SIZE),
  );

  it(
    'ends quietly when the loop is left, its signal aborts, or it is returned while it waits',
    play(async ({ world, db, sleep }) => {
      await db.put('a', '');
      const [aborter, { signal: unused }] = [new AbortController(), new AbortController()];
      for await (const _ of db.watch('a', { ...FROM_THE_START, signal: unused })) break;
      const [returned, aborted] = [db.watch('a'), db.watch('a', { signal: aborter.signal })];
      const ends = Promise.all([all(returned), all(aborted), all(db.watch('a', { signal: AbortSignal.abort() }))]);
      await sleep(100);
      aborter.abort();
      await returned.return!();
      expect(await ends).to.deep.equal([[], [], []]);
      await sleep(100);
      const traffic = [tally(world, askNotice), tally(world, tellNotice)];
      await db.put('a', '');
      await sleep(5000);
      expect([...traffic.map(({ count }) => count), getEventListeners(unused, 'abort').length]).to.deep.equal([
        0, 0, 0,
      ]);
    }),
  );

  it(
    'throws DENIED when its credential is revoked, and CLOSED when its client closes',
    play(async ({ world, client, db, another }) => {
      const [revoked, closed] = [await another(), db].map((each) => codeOf(all(each.watch('a'))));
      await world.change('revoke', world.clients[1].identity.credential.id);
      expect(await revoked).to.equal('DENIED');
      await client.close();
      expect([await closed, await codeOf(all(db.watch('a', FROM_THE_START)))]).to.deep.equal(['CLOSED', 'CLOSED']);
    }),
  );
});
