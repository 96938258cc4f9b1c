import { expect } from 'chai';
import {
  MAX_DATABASE_WATCHES_PER_LINK,
  MAX_KEY_BYTES,
  MAX_ROW_KEY_BYTES,
  MAX_TRANSACTION_BYTES,
  MAX_TRANSACTION_DEPTH,
  MAX_TRANSACTION_PARTS,
} from '../../lib/base/limits.ts';
import type { Database, Transaction } from '../../lib/client/database/api.ts';
import type { World } from '../sim/world.ts';
import { codeOf } from '../cluster/load.ts';
import { EVERYTHING, FULL_SIZE, contentOf, numbered, play } from './database-scene.ts';
import { durationOf } from './scene.ts';
import { all, take } from './support.ts';

/** Without a round change or a resend, and with nothing changed. */
async function expectRefusal(world: World, db: Database, call: () => Promise<unknown>, code = 'TOO_LARGE') {
  const { revision, keys } = await db.info();
  expect(await durationOf(world, async () => expect(await codeOf(call())).to.equal(code))).to.be.below(100);
  expect(await db.info()).to.include({ revision, keys });
}

describe('a database at its limits', () => {
  it(
    'takes keys of 4,096 bytes in every call',
    play(async ({ world, db }) => {
      const [key, last] = ['é'.repeat(MAX_ROW_KEY_BYTES / 2), Buffer.alloc(MAX_ROW_KEY_BYTES, 255)];
      const lease = await db.lease({ ttl: 60_000 });
      await db.put(key, 'v', { lease: lease.id, ifRevision: 0 });
      await db.transact(async (tx) => {
        expect((await tx.range(EVERYTHING, { limit: 1 })).rows[0].key).to.equal(key);
        tx.delete({ prefix: last });
        tx.put(last, 'w');
      });
      expect((await db.range(EVERYTHING, { reverse: true, limit: 1 })).rows[0].rawKey).to.deep.equal(last);
      expect((await take(db.watch(key, { afterRevision: 0 }), 1))[0].events[0].key).to.equal(key);
      expect((await db.inspectLease(lease.id, { keys: true })).keys!.map(String)).to.deep.equal([key]);
      expect(await db.receipt(key)).to.include({ revision: 3 });
      await db.lock('n'.repeat(MAX_ROW_KEY_BYTES - 17));
      await expectRefusal(world, db, () => db.put(`${key}+`, 'v'));
      await expectRefusal(world, db, () => db.get(`${key}+`));
      await expectRefusal(world, db, () => db.lock('n'.repeat(MAX_ROW_KEY_BYTES - 16)), 'INVALID_ARGUMENT');
    }),
  );

  it(
    'takes a value of 1.5 MiB less its key, and gives back two such rows but not three',
    play(async ({ world, db }) => {
      const [first, second] = [1, 2].map((fill) => Buffer.alloc(MAX_TRANSACTION_BYTES - 1, fill));
      await db.put('a', first);
      await db.put('b', first);
      expect(first.equals((await db.put('a', second, { previous: true })).previous!.value)).to.equal(true);
      const [{ events }] = await take(db.watch('a', { afterRevision: 3 }), 1);
      expect([first.equals(events[0].previous!.value), second.equals(events[0].row!.value)]).to.deep.equal([
        true,
        true,
      ]);
      expect((await db.receipt('a')).valueBase64 === second.toString('base64')).to.equal(true);
      await expectRefusal(world, db, () => db.put('ab', first));

      const reads = [{ get: 'a' }, { get: 'b' }];
      expect(
        (await db.txn({ success: [...reads, { put: 'c', value: first.subarray(0, 100_000) }] })).results,
      ).to.have.length(3);
      await expectRefusal(world, db, () => db.txn({ success: [{ put: 'd', value: '' }, ...reads, { get: 'c' }] }));
      await expectRefusal(world, db, () => db.delete(EVERYTHING, { previous: true }));
      expect(await db.range(EVERYTHING)).to.include({ count: 3, more: true });
      for (const reverse of [false, true]) {
        expect((await db.range(EVERYTHING, { limit: 3, reverse })).rows).to.have.length(3);
        expect(await all(db.scan(EVERYTHING, { reverse }))).to.have.length(3);
      }
    }, FULL_SIZE),
  );

  it(
    'takes a transaction of 1.5 MiB in 1,024 parts, nested 8 deep',
    play(async ({ world, db }) => {
      const keys = numbered('k', MAX_TRANSACTION_PARTS);
      const puts = keys.map((put) => ({ put, value: 'v'.repeat(MAX_TRANSACTION_BYTES / keys.length - put.length) }));
      await expectRefusal(world, db, () => db.txn({ success: puts.with(0, { put: 'longer!', value: puts[0].value }) }));
      await expectRefusal(world, db, () =>
        db.txn({ compare: [{ key: 'a', version: 0 }], success: keys.map((get) => ({ get })) }),
      );
      expect(await db.txn({ success: puts })).to.include({ succeeded: true, revision: 2 });

      const nested = (depth: number): Transaction => ({
        compare: [{ key: 'deep', version: 0 }],
        success: depth > 1 ? [{ txn: nested(depth - 1) }] : [{ put: 'deep', value: '' }, { range: 'deep' }],
      });
      await expectRefusal(world, db, () => db.txn(nested(MAX_TRANSACTION_DEPTH + 1)));
      expect(await db.txn(nested(MAX_TRANSACTION_DEPTH))).to.include({ succeeded: true, revision: 3 });
    }, FULL_SIZE),
  );

  it(
    'answers calls in their order when their results outgrow one slot',
    play(async ({ db }) => {
      const calls = [0, 1, 2, 3, 4, 5].map((fill) => db.put('a', Buffer.alloc(200_000, fill), { previous: true }));
      const results = (await Promise.all(calls)).map(({ revision, previous }) => [revision, previous?.value[0]]);
      expect(results).to.deep.equal([
        [2, undefined],
        [3, 0],
        [4, 1],
        [5, 2],
        [6, 3],
        [7, 4],
      ]);
    }, FULL_SIZE),
  );

  it(
    'gives up history before it is full, and when full still reads, renews and deletes',
    play(async ({ world, db, sleep }) => {
      const value = 'v'.repeat(1000 - 128 - 1);
      await db.configure({ quota: 3000 });
      const lease = await db.lease({ ttl: 1000 });
      for (const key of 'aaaaaaaabc') await db.put(key, value, { lease: key === 'c' ? lease.id : undefined });
      await sleep(3000);
      expect(await db.info()).to.include({ keys: 3, bytes: 3000, leases: 1 });
      await expectRefusal(world, db, () => db.put('d', ''), 'NO_SPACE');
      await expectRefusal(world, db, () => db.put('a', `${value}v`), 'NO_SPACE');
      await expectRefusal(world, db, () => db.lock('job'), 'NO_SPACE');
      await db.txn({ success: [{ put: 'd', value }, { delete: 'a' }] });

      await db.configure({ quota: 500 });
      await db.put('b', 'shorter');
      await db.delete('d');
      await lease.revoke();
      await db.put('e', 'fits');
      expect(await contentOf(db)).to.equal('b=shorter e=fits');
    }),
  );

  it(
    'takes a name of 1,024 bytes',
    play(async ({ client }) => {
      const name = 'n'.repeat(MAX_KEY_BYTES);
      await client.database(name).put('a', '');
      expect(await all(client.databases())).to.deep.equal([name]);
      expect(() => client.database(`${name}+`))
        .to.throw()
        .with.property('code', 'TOO_LARGE');
    }),
  );

  it(
    'refuses a watch while a client has 16,384',
    play(async ({ db }) => {
      await db.put('last', '');
      const open = (key: string) => db.watch(key, { afterRevision: 0 });
      const quiet = numbered('k', MAX_DATABASE_WATCHES_PER_LINK - 1).map(open);
      for (const watch of quiet) watch.next().catch(() => {});
      expect(await take(open('last'), 1)).to.have.length(1);
      expect(await codeOf(open('last').next())).to.equal('UNAVAILABLE');
      await quiet[0].return!();
      expect(await take(open('last'), 1)).to.have.length(1);
    }),
  );
});
