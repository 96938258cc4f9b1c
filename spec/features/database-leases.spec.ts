import { expect } from 'chai';
import type { Lock } from '../../lib/client/database/api.ts';
import { LEASE_PAGE_KEYS } from '../../lib/protocol/database.ts';
import type { World } from '../sim/world.ts';
import { codeOf } from '../cluster/load.ts';
import {
  EVERYTHING,
  FULL_SIZE,
  WITH_A_LIAR,
  contentOf,
  cutOff,
  failureOf,
  numbered,
  play,
  putAll,
  toldOf,
} from './database-scene.ts';
import { durationOf } from './scene.ts';
import { all, take } from './support.ts';

/** In virtual time. */
function whenAborted({ time }: World, signal: AbortSignal): Promise<number> {
  return new Promise((resolve) => signal.addEventListener('abort', () => resolve(time.now)));
}

describe("a database's lease", () => {
  it(
    'takes its keys along in one revision, no sooner than its ttl and within a second',
    play(async ({ world, db }) => {
      const began = world.time.now;
      const lease = await db.lease({ ttl: 3000, renew: false });
      const warned = whenAborted(world, lease.signal);
      await putAll(db, ['c', 'b', 'a', 'freed'], 'x', lease.id);
      await db.put('freed', 'y');
      await db.put('b', 'y', { keepLease: true });
      expect(await db.get('b')).to.include({ lease: lease.id });
      expect(toldOf(await take(db.watch(EVERYTHING), 1))).to.deep.equal(['5: -a -b -c']);
      expect(world.time.now - began).to.be.within(3000, 4000);
      expect([(await warned) - began, lease.signal.reason.code]).to.deep.equal([3000, 'LEASE_EXPIRED']);
      for (const call of [
        () => lease.renew(),
        () => db.put('a', '', { lease: lease.id }),
        () => db.inspectLease(lease.id),
        () => db.revokeLease(lease.id),
      ])
        expect(await codeOf(call())).to.equal('LEASE_EXPIRED');
      await lease.revoke();
      expect(await contentOf(db)).to.equal('freed=y');
    }, WITH_A_LIAR),
  );

  it(
    'is renewed by its client, until that revokes it or leaves the block',
    play(async ({ db, sleep }) => {
      const kept = await db.lease({ ttl: 1000 });
      await db.put('kept', '', { lease: kept.id });
      {
        await using lease = await db.lease({ ttl: 1000 });
        await db.put('scoped', '', { lease: lease.id });
        await sleep(5000);
        expect(await db.info()).to.include({ keys: 2, leases: 2, revision: 3 });
      }
      expect([await contentOf(db), kept.signal.aborted]).to.deep.equal(['kept=', false]);
      await kept.revoke();
      expect([await contentOf(db), kept.signal.aborted]).to.deep.equal(['', true]);
    }, WITH_A_LIAR),
  );

  it(
    'warns a holder that is cut off or closed before its keys go',
    play(async ({ world, db, another, sleep }) => {
      for (const [at, mishap] of [
        async () => cutOff(world, 'c1'),
        async () => (await world.clients[2].connected).close(),
      ].entries()) {
        const lease = await (await another()).lease({ ttl: 2000 });
        const { revision } = await db.put('a', '', { lease: lease.id });
        await sleep(3000);
        const warned = whenAborted(world, lease.signal);
        await mishap();
        await take(db.watch('a', { afterRevision: revision }), 1);
        expect(lease.signal.reason.code).to.equal(['LEASE_EXPIRED', 'CLOSED'][at]);
        expect(await warned).to.be.below(world.time.now);
      }
    }),
  );

  it(
    'is still of use after a grant that took longer than its ttl',
    play(async ({ world, db, sleep }) => {
      cutOff(world, 'c0');
      world.scope.after(1500, () => world.network.heal());
      const lease = await db.lease({ ttl: 1000 });
      await sleep(3000);
      expect([lease.signal.aborted, (await db.info()).leases]).to.deep.equal([false, 1]);
    }),
  );

  it(
    'can be granted for another to renew, and then runs out by itself',
    play(async ({ db, sleep }) => {
      expect(await db.grantLease({ ttl: 1000, id: 'ab' })).to.deep.equal({ id: '00000000000000ab', revision: 1 });
      await db.put('a', '1', { lease: (await db.grantLease({ ttl: 1000 })).id });
      await sleep(2500);
      expect([await contentOf(db), await all(db.leases())]).to.deep.equal(['', []]);
    }),
  );

  it(
    'can be renewed, inspected, listed and revoked by its id',
    play(async ({ db, another, sleep }) => {
      const other = await another();
      const [chosen, own] = [await db.lease({ ttl: 10_000, id: 'Ab', renew: false }), await db.lease({ ttl: 3000 })];
      const keys = numbered('k', LEASE_PAGE_KEYS + 1);
      await putAll(db, keys, '', 'ab');
      await sleep(4000);
      const found = await other.inspectLease('ab', { keys: true });
      expect(found).to.include({ id: '00000000000000ab', ttl: 10_000, revision: 2 });
      expect(found.remaining).to.be.within(5500, 6100);
      expect(found.keys!.map(String)).to.deep.equal(keys);
      expect(await other.renewLease(chosen.id)).to.deep.equal({ revision: 2, ttl: 10_000 });
      expect((await other.inspectLease('ab')).remaining).to.be.above(9500);
      expect(await all(other.leases())).to.deep.equal([chosen, own].map(({ id, ttl }) => ({ id, ttl })));
      expect(await other.revokeLease('ab')).to.deep.equal({ revision: 3 });
      await other.revokeLease(own.id);
      await sleep(1100);
      expect([own.signal.aborted, await contentOf(db)]).to.deep.equal([true, '']);
    }, FULL_SIZE),
  );
});

describe("a database's lock", () => {
  it(
    'has one holder at a time, in the order of asking, with rising tokens',
    play(async ({ db, another, sleep }) => {
      const rivals = [db, await another(), db, await another(), db];
      const [story, tokens, turns]: [string[], number[], Promise<void>[]] = [[], [], []];
      const hold = async (at: number) => {
        await using lock = await rivals[at].lock('job', { ttl: 1000 });
        story.push(`+${at}`);
        tokens.push(lock.token);
        await sleep(1500);
        expect(await db.txn({ compare: [{ key: lock.key, createRevision: lock.token }] })).to.include({
          succeeded: true,
        });
        story.push(lock.signal.aborted ? 'lost' : `-${at}`);
      };
      for (const at of rivals.keys()) {
        turns.push(hold(at));
        await sleep(200);
      }
      await Promise.all(turns);
      expect([story.join(' '), tokens]).to.deep.equal(['+0 -0 +1 -1 +2 -2 +3 -3 +4 -4', [2, 3, 4, 5, 6]]);
      expect(await db.info()).to.include({ keys: 0, leases: 0 });
    }, WITH_A_LIAR),
  );

  it(
    'is not held up by the locks and keys under its name, nor confused by them',
    play(async ({ db }) => {
      const holder = await db.lock('a');
      for (const name of ['a/1', 'a/2', 'a/3', 'a/4', 'a/5', 'ab']) await db.lock(name);
      await db.put('a/cafe', '');
      expect(await codeOf(db.lock('a', { timeout: 500 }))).to.equal('UNAVAILABLE');
      await holder.release();
      expect((await db.lock('a', { timeout: 500 })).token).to.be.above(holder.token);
    }),
  );

  it(
    'takes a waiter that gives up out of the queue, and lets nobody in early',
    play(async ({ db, sleep }) => {
      const holder = await db.lock('job');
      const aborter = new AbortController();
      const aborted = failureOf(db.lock('job', { signal: aborter.signal }));
      const timedOut = failureOf(db.lock('job', { timeout: 500 }));
      let last: Lock | undefined;
      const waiting = db.lock('job', { signal: new AbortController().signal }).then((lock) => (last = lock));
      await sleep(200);
      aborter.abort('enough');
      expect(await aborted).to.equal('enough');
      expect((await timedOut).message).to.include('"job" is held by another');
      await sleep(15_000);
      expect([last, (await db.info()).keys, (await db.info()).leases]).to.deep.equal([undefined, 2, 2]);
      await holder.release();
      await holder.release();
      expect([holder.signal.aborted, (await waiting).signal.aborted]).to.deep.equal([true, false]);
    }),
  );

  it(
    'leaves nothing behind, whenever its signal aborts',
    play(async ({ world, db, sleep }) => {
      for (let ms = 0; ms < 40; ms += 2) {
        const aborter = new AbortController();
        world.scope.after(ms, () => aborter.abort('enough'));
        await db.lock('job', { signal: aborter.signal }).then(
          (lock) => lock.release(),
          (reason) => expect(reason).to.equal('enough'),
        );
        await sleep(100);
        expect(await db.info(), `after ${ms} ms`).to.include({ keys: 0, leases: 0 });
      }
    }),
  );

  it(
    'passes on from a holder that is cut off, which knows it first and is fenced off',
    play(async ({ world, db, another }) => {
      const other = await another();
      const lost = await other.lock('job', { ttl: 2000 });
      cutOff(world, 'c1');
      const passOn = async () => expect((await db.lock('job')).token).to.be.above(lost.token);
      expect(await durationOf(world, passOn)).to.be.within(1900, 3000);
      expect(lost.signal.reason).to.include({ code: 'LEASE_EXPIRED' });
      world.network.heal();
      const fenced = { compare: [{ key: lost.key, createRevision: lost.token }], success: [{ put: 'a', value: '' }] };
      expect(await other.txn(fenced, { timeout: 60_000 })).to.include({ succeeded: false });
      await lost.release();
      expect(await db.info()).to.include({ keys: 1 });
    }),
  );

  it(
    'tells its holder when its key is deleted or its database dropped, and its waiters go on',
    play(async ({ world, db, sleep }) => {
      let holder = await db.lock('job', { ttl: 60_000 });
      for (const mishap of [() => db.delete(holder.key), () => db.drop()]) {
        const [waiting, warned] = [db.lock('job', { ttl: 60_000 }), whenAborted(world, holder.signal)];
        await sleep(200);
        await mishap();
        expect(await durationOf(world, () => Promise.all([warned, waiting]))).to.be.below(1000);
        expect((await waiting).token).to.be.above(holder.token);
        holder = await waiting;
      }
    }),
  );

  it(
    'is waited for through an outage of any length',
    play(async ({ world, db, another, sleep }) => {
      const other = await another();
      const holder = await db.lock('job');
      const early = other.lock('job', { ttl: 1000 });
      await sleep(200);
      cutOff(world, 'c1');
      const locks = Promise.all([early, other.lock('other job', { ttl: 30_000 })]);
      await sleep(40_000);
      await holder.release();
      world.network.heal();
      expect((await locks).map(({ signal }) => signal.aborted)).to.deep.equal([false, false]);
    }),
  );
});
