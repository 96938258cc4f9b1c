/** What holds for each of a database's calls alike: credentials, options and arguments. */
import { expect } from 'chai';
import type { Database } from '../../lib/client/database/api.ts';
import type { CallOptions } from '../../lib/client/quorum/deadline.ts';
import { codeOf } from '../cluster/load.ts';
import { DEFAULTS, contentOf, cutOff, failureOf, play } from './database-scene.ts';
import { durationOf } from './scene.ts';
import { all } from './support.ts';

/** Each call that ends with its options. */
const callsOf = (db: Database): Record<string, (options: CallOptions) => Promise<unknown>> => ({
  put: (options) => db.put('k', 'v', options),
  get: (options) => db.get('k', options),
  delete: (options) => db.delete('k', options),
  range: (options) => db.range('k', options),
  scan: (options) => all(db.scan('k', options)),
  txn: (options) => db.txn({ success: [{ put: 'k', value: 'v' }] }, options),
  'txn, in one object': (options) => db.txn({ success: [{ get: 'k' }], ...options }),
  transact: (options) => db.transact((tx) => tx.get('k'), options),
  'tx.get': (options) => db.transact((tx) => tx.get('k', options)),
  'tx.range': (options) => db.transact((tx) => tx.range('k', options)),
  lease: (options) => db.lease({ ttl: 1000, ...options }),
  'lease, in two objects': (options) => db.lease({ ttl: 1000 }, options),
  renewLease: (options) => db.renewLease('1', options),
  revokeLease: (options) => db.revokeLease('1', options),
  inspectLease: (options) => db.inspectLease('1', options),
  leases: (options) => all(db.leases(options)),
  lock: (options) => db.lock('k', options),
  receipt: (options) => db.receipt('k', options),
  info: (options) => db.info(options),
  configure: (options) => db.configure({ keep: 1 }, options),
  'configure, in one object': (options) => db.configure({ keep: 1, ...options }),
  compact: (options) => db.compact(1, options),
  drop: (options) => db.drop(options),
});

describe('a database', () => {
  it(
    "is under a credential's prefix, which may neither configure nor drop it",
    play(async ({ client, db, another, world }) => {
      const [inside, outside] = [await another({ prefix: 'app/' }), await another({ prefix: 'other/' })];
      const calls = [inside.put('a', '1'), inside.drop(), inside.put('b', '2'), inside.configure({ keep: 1 })];
      expect(
        await Promise.all(
          calls.map((call) =>
            call.then(
              () => 'done',
              ({ code }) => code,
            ),
          ),
        ),
      ).to.deep.equal(['done', 'DENIED', 'done', 'DENIED']);
      for (const [name, call] of Object.entries(callsOf(outside)))
        expect(await codeOf(call({})), name).to.equal('DENIED');
      expect(await codeOf(all(outside.watch('a')))).to.equal('DENIED');
      await client.database('secret').put('a', '1');
      expect(await all((await world.clients[1].connected).databases())).to.deep.equal(['app/db']);

      // The seats refuse too, whatever the client believes of its credential.
      const { credential } = world.clients[1].identity;
      credential.prefix = '';
      const dropping = inside.drop();
      credential.prefix = 'app/';
      expect(await codeOf(dropping)).to.equal('DENIED');
      expect(await contentOf(db)).to.equal('a=1 b=2');
    }),
  );

  it(
    'lets a read-only credential read, and nothing else',
    play(async ({ db, another }) => {
      await db.lease({ ttl: 60_000, id: '1' });
      const denied: string[] = [];
      for (const [name, call] of Object.entries(callsOf(await another({ readOnly: true }))))
        await call({}).catch(({ code }) => denied.push(code === 'DENIED' ? name.split(',')[0] : code));
      const writes = 'put delete txn lease renewLease revokeLease lock configure compact drop';
      expect([...new Set(denied)].join(' ')).to.equal(writes);
      expect(await db.info()).to.include({ revision: 1, leases: 1, ...DEFAULTS });
    }),
  );

  describe('in every call', () => {
    it(
      'keeps a timeout',
      play(async ({ world, db }) => {
        cutOff(world, 'c0');
        const calls = { ...callsOf(db), watch: (options) => all(db.watch('k', options)) };
        for (const [name, call] of Object.entries(calls)) {
          const timeOut = async () =>
            expect(await codeOf(call({ timeout: 300 })), name).to.be.oneOf(['UNAVAILABLE', 'OUTCOME_UNKNOWN']);
          expect(await durationOf(world, timeOut), name).to.equal(300);
        }
      }),
    );

    it(
      "rejects with a signal's reason, and ends when the client closes",
      play(async ({ world, client, db, sleep }) => {
        cutOff(world, 'c0');
        for (const [name, call] of Object.entries({
          ...callsOf(db),
          databases: (options) => all(client.databases(options)),
        })) {
          const aborter = new AbortController();
          world.scope.after(20, () => aborter.abort('enough'));
          expect(await failureOf(call({ signal: aborter.signal })), name).to.equal('enough');
          expect(await failureOf(call({ signal: aborter.signal })), name).to.equal('enough');
        }
        const waiting = Object.values(callsOf(db)).map((call) => codeOf(call({})));
        await sleep(20);
        await client.close();
        const late = Object.values(callsOf(db)).map((call) => codeOf(call({})));
        expect(new Set(await Promise.all([...waiting, ...late]))).to.deep.equal(new Set(['CLOSED']));
      }),
    );

    it(
      'refuses an option that it does not know',
      play(async ({ client, db }) => {
        const lease = await db.lease({ ttl: 60_000 });
        const calls = {
          ...callsOf(db),
          watch: (options) => all(db.watch('k', options)),
          databases: (options) => all(client.databases(options)),
          renew: (options) => lease.renew(options),
          revoke: (options) => lease.revoke(options),
          'tx.put': (options) => db.transact((tx) => tx.put('k', 'v', options)),
          'tx.delete': (options) => db.transact((tx: any) => tx.delete('k', options)),
        };
        for (const [name, call] of Object.entries(calls)) {
          for (const options of [{ ifVersion: 1 }, { timeout: -1 }, { signal: 0 }, { signal: new AbortController() }])
            expect(await codeOf(call(options as any)), name).to.equal('INVALID_ARGUMENT');
        }
        expect((await failureOf(db.put('k', 'v', { ifrevision: 1 } as any))).message).to.include(
          'did you mean ifRevision?',
        );
        expect(await db.info()).to.include({ revision: 1, leases: 1 });
      }),
    );

    it(
      'refuses a malformed argument',
      play(async ({ client, db: typed }) => {
        const db = typed as any;
        const calls = [
          ...['', new Uint8Array(0), 7, null, undefined, '\ud800', { prefix: 'a' }].flatMap((key) => [
            db.put(key, 'v'),
            db.get(key),
            db.receipt(key),
          ]),
          ...[undefined, null, 7, {}, '\ud800'].map((value) => db.put('k', value)),
          ...[
            undefined,
            '',
            {},
            [],
            { end: 'b' },
            { prefix: 'a', end: 'b' },
            { prefix: 1 },
            { start: 'a', stop: 'b' },
          ].flatMap((span) => [db.delete(span), db.range(span), all(db.scan(span)), all(db.watch(span))]),
          ...[-1, 1.5, '2', 2n, NaN, null, 2 ** 48].flatMap((number) => [
            db.get('k', { revision: number }),
            db.put('k', 'v', { ifRevision: number }),
            db.range('k', { limit: number }),
            all(db.watch('k', { afterRevision: number })),
            db.compact(number),
            db.configure({ quota: number }),
            db.lease({ ttl: number }),
          ]),
          ...[null, 5, 'fast', [], AbortSignal.abort()].map((options) => db.get('k', options)),
          ...[
            { key: 'a' },
            { key: 'a', version: 1, value: '' },
            { key: 'a', is: '>=', version: 1 },
            { version: 1 },
            null,
          ].map((each) => db.txn({ compare: [each] })),
          ...[{}, null, 'a', { put: 'a' }, { put: 'a', value: '', get: 'a' }, { delete: 'a', ifRevision: 1 }].map(
            (step) => db.txn({ failure: [step] }),
          ),
          ...[undefined, [], { success: {} }, { then_: [] }].map((txn) => db.txn(txn)),
          db.put('k', 'v', { lease: { id: '1' } }),
          db.put('k', 'v', { keepValue: true }),
          db.range('k', { reverse: 'yes' }),
          db.range('k', { sortBy: 'size' }),
          db.transact({}),
          db.lease(),
          db.lease({ ttl: 999 }),
          db.lease({ ttl: 1000, id: '0' }),
          db.lock(''),
          db.lock('a', { ttl: 5 }),
        ];
        for (const [at, code] of (await Promise.all(calls.map(codeOf))).entries())
          expect(code, `call ${at}`).to.equal('INVALID_ARGUMENT');
        expect(() => client.database('')).to.throw("a database's name is 1 to 1024 bytes");
        expect(await all(client.databases())).to.deep.equal([]);
      }),
    );
  });
});
