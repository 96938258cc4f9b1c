import { expect } from 'chai';
import { MAX_PAGE_ENTRIES } from '../../lib/base/limits.ts';
import { codeOf } from '../cluster/load.ts';
import {
  DEFAULTS,
  EVERYTHING,
  FULL_SIZE,
  WITH_A_LIAR,
  contentOf,
  failureOf,
  numbered,
  play,
  putAll,
  shown,
  textOf,
} from './database-scene.ts';
import { all, take } from './support.ts';

describe('a database', () => {
  it(
    'reads as empty at revision 1, and exists from its first write',
    play(async ({ client, db }) => {
      expect(await db.get('a')).to.equal(undefined);
      expect(await db.range(EVERYTHING)).to.deep.equal({ revision: 1, rows: [], count: 0, more: false });
      expect(await db.delete('a')).to.deep.equal({ revision: 1, deleted: 0 });
      expect(await db.info()).to.deep.equal({ revision: 1, compacted: 0, keys: 0, bytes: 0, leases: 0, ...DEFAULTS });
      expect(await all(client.databases())).to.deep.equal([]);
      expect(await db.put('a', '1')).to.deep.equal({ revision: 2 });
      await client.database('another').put('a', '2');
      expect(await all(client.databases())).to.deep.equal(['another', 'app/db']);
      expect([textOf(await db.get('a')), await client.get('a'), await all(client.list())]).to.deep.equal([
        '1',
        undefined,
        [],
      ]);
    }),
  );

  it(
    "keeps each key's revisions and version, and its past",
    play(async ({ db }) => {
      await db.put('a', 'one');
      const { previous } = await db.put('a', Uint8Array.of(0, 255), { previous: true });
      const row = { key: 'a', rawKey: Buffer.from('a'), createRevision: 2 };
      expect(previous).to.deep.equal({ ...row, value: Buffer.from('one'), modRevision: 2, version: 1 });
      expect(await db.get('a')).to.deep.equal({ ...row, value: Buffer.of(0, 255), modRevision: 3, version: 2 });
      expect(await db.delete('a')).to.deep.equal({ revision: 4, deleted: 1 });
      await db.put('a', '');
      const past = await Promise.all([1, 2, 3, 4, 5].map((revision) => db.get('a', { revision })));
      expect(past.map((each) => each && [each.createRevision, each.version])).to.deep.equal([
        undefined,
        [2, 1],
        [2, 2],
        undefined,
        [5, 1],
      ]);
    }, WITH_A_LIAR),
  );

  it(
    'writes on ifRevision only while it holds',
    play(async ({ db }) => {
      const { revision } = await db.put('a', '1', { ifRevision: 0 });
      const stale = [
        db.put('a', '2', { ifRevision: 0 }),
        db.delete('a', { ifRevision: 9 }),
        db.put('b', '2', { ifRevision: revision }),
      ];
      for (const code of await Promise.all(stale.map(codeOf))) expect(code).to.equal('VERSION_MISMATCH');
      expect(await db.put('a', '3', { ifRevision: revision })).to.deep.equal({ revision: 3 });
      expect(await db.delete('a', { ifRevision: 3 })).to.deep.equal({ revision: 4, deleted: 1 });
    }),
  );

  it(
    'orders keys by their bytes, and takes every form of span',
    play(async ({ db }) => {
      const keys = ['00', '61', '6100', '61ff', '61ffff', '62', 'efbfbf', 'f0908080', 'ff', 'ffff'];
      const bytes = (hex: string) => Uint8Array.from(Buffer.from(hex, 'hex'));
      await db.txn({ success: keys.toReversed().map((key) => ({ put: bytes(key), value: '' })) });
      const within = async (span) =>
        (await db.range(span)).rows.map(({ rawKey }) => Buffer.from(rawKey).toString('hex'));
      expect(await within(EVERYTHING)).to.deep.equal(keys);
      expect(await within('a')).to.deep.equal(['61']);
      expect(await within({ prefix: 'a' })).to.deep.equal(keys.slice(1, 5));
      expect(await within({ prefix: bytes('61ff') })).to.deep.equal(['61ff', '61ffff']);
      expect(await within({ prefix: bytes('ff') })).to.deep.equal(['ff', 'ffff']);
      expect(await within({ start: 'a\0', end: 'b' })).to.deep.equal(keys.slice(2, 5));
      expect(await within({ start: '\uffff' })).to.deep.equal(keys.slice(6));
      for (const end of ['', 'a', 'b']) expect(await within({ start: 'b', end })).to.deep.equal([]);
      expect(await db.delete({ start: 'a', end: 'b' })).to.deep.equal({ revision: 3, deleted: 4 });
    }),
  );

  it(
    'limits, reverses, sorts, filters and counts a range',
    play(async ({ db }) => {
      for (const [key, value] of ['c1', 'a3', 'b2', 'c0']) await db.put(key, value);
      const range = async (options) => {
        const { rows, count, more, revision } = await db.range(EVERYTHING, options);
        return `${shown(rows)}${more ? ' …' : ''} of ${count} at ${revision}`;
      };
      expect(await range({ limit: 2 })).to.equal('a=3 b=2 … of 3 at 5');
      expect(await range({ limit: 3, reverse: true })).to.equal('c=0 b=2 a=3 of 3 at 5');
      expect(await range({ revision: 3, keysOnly: true })).to.equal('a= c= of 2 at 5');
      expect(await range({ sortBy: 'createRevision', limit: 2 })).to.equal('c=0 a=3 … of 3 at 5');
      expect(await range({ sortBy: 'version', reverse: true })).to.equal('c=0 a=3 b=2 of 3 at 5');
      expect(await range({ minModRevision: 4, maxCreateRevision: 3 })).to.equal('c=0 of 3 at 5');
      expect(await range({ countOnly: true })).to.equal(' of 3 at 5');
    }, WITH_A_LIAR),
  );

  it(
    "gives each step of a transaction its call's result",
    play(async ({ db }) => {
      await putAll(db, ['a', 'b', 'tmp/1', 'tmp/2'], 'old');
      const txn = {
        compare: [
          { key: 'a', modRevision: 2 },
          { key: 'b', is: '!=', value: 'x' },
          { key: { prefix: 'tmp/' }, count: 2 },
        ],
        success: [
          { put: 'a', value: 'y' },
          { delete: { prefix: 'tmp/' } },
          { get: 'b' },
          { get: 'tmp/1' },
          { txn: { compare: [{ key: 'a', value: 'y' }], failure: [{ get: 'a' }] } },
        ],
        failure: [{ range: { prefix: 'a' } }],
      } as const;
      const first = await db.txn(txn);
      const nested = { succeeded: false, revision: 3, results: [await db.get('a')] };
      const results = [{ revision: 3 }, { revision: 3, deleted: 2 }, await db.get('b'), undefined, nested];
      expect(first).to.deep.equal({ succeeded: true, revision: 3, results });
      expect(await db.txn(txn)).to.deep.equal({
        succeeded: false,
        revision: 3,
        results: [await db.range({ prefix: 'a' })],
      });
    }, WITH_A_LIAR),
  );

  it(
    'fails in ways that a program can tell apart, and changes nothing',
    play(async ({ db }) => {
      await db.put('a', '1');
      await db.put('a', '2');
      await db.compact(3);
      await db.lease({ ttl: 60_000, id: 'ffffffffffffffff' });
      const andPut = (step) => db.txn({ success: [{ put: 'b', value: '' }, step] });
      const cases: [Promise<unknown>, object][] = [
        [db.get('a', { revision: 4 }), { code: 'INVALID_ARGUMENT', reason: 'future-revision' }],
        [db.compact(4), { code: 'INVALID_ARGUMENT', reason: 'future-revision' }],
        [andPut({ put: 'b', value: '' }), { code: 'INVALID_ARGUMENT', reason: 'duplicate-key' }],
        [andPut({ delete: EVERYTHING }), { code: 'INVALID_ARGUMENT', reason: 'duplicate-key' }],
        [andPut({ put: 'c', keepValue: true }), { code: 'INVALID_ARGUMENT', reason: 'missing-key' }],
        [db.lease({ ttl: 1000, id: 'FFFFFFFFFFFFFFFF' }), { code: 'INVALID_ARGUMENT', reason: 'lease-exists' }],
        [andPut({ get: 'a', revision: 2 }), { code: 'COMPACTED', compacted: 3 }],
        [db.compact(3), { code: 'COMPACTED', compacted: 3 }],
        [andPut({ put: 'c', value: '', lease: '7' }), { code: 'LEASE_EXPIRED' }],
        [db.put('c', '', { lease: 'no such lease' }), { code: 'LEASE_EXPIRED' }],
      ];
      const errors = await Promise.all(cases.map(([call]) => failureOf(call)));
      for (const [at, error] of errors.entries()) expect(error).to.include({ name: 'RingfortError', ...cases[at][1] });
      expect([await contentOf(db), (await db.info()).revision]).to.deep.equal(['a=2', 3]);
    }),
  );

  it(
    'compacts by itself what is beyond both keep and keepFor, while idle',
    play(async ({ db, sleep }) => {
      expect(await db.configure({ keep: 2, keepFor: 4000 })).to.include({ ...DEFAULTS, keep: 2, keepFor: 4000 });
      for (let round = 0; round < 10; round++) await db.put('a', String(round));
      await sleep(3500);
      expect(await db.info()).to.include({ compacted: 0, bytes: 10 * 130 });
      await sleep(4000);
      expect(await db.info()).to.include({ revision: 11, compacted: 9, bytes: 3 * 130 });
      expect(textOf(await db.get('a', { revision: 9 }))).to.equal('7');
    }),
  );

  it(
    'loses keys, leases, history and settings in a drop, and its revisions go on',
    play(async ({ client, db }) => {
      await db.configure({ keep: 5 });
      const lease = await db.lease({ ttl: 60_000 });
      await db.put('a', '1', { lease: lease.id });
      expect(await db.drop()).to.deep.equal({ revision: 3 });
      expect(await db.info()).to.deep.equal({ revision: 3, compacted: 3, keys: 0, bytes: 0, leases: 0, ...DEFAULTS });
      expect(await all(client.databases())).to.deep.equal([]);
      expect(await codeOf(db.get('a', { revision: 2 }))).to.equal('COMPACTED');
      expect(await codeOf(lease.renew())).to.equal('LEASE_EXPIRED');
      expect(await db.put('a', '2')).to.deep.equal({ revision: 4 });
    }),
  );

  it(
    'scans page by page at one revision, until that is compacted',
    play(async ({ db }) => {
      const keys = numbered('k', MAX_PAGE_ENTRIES + 100);
      await putAll(db, keys);
      const { rows, count, more } = await db.range(EVERYTHING);
      expect([rows.length, count, more]).to.deep.equal([MAX_PAGE_ENTRIES, keys.length, true]);
      const limit = MAX_PAGE_ENTRIES + 50;
      const { results } = await db.txn({ success: [{ range: EVERYTHING, limit }] });
      for (const found of [results[0], await db.range(EVERYTHING, { limit, sortBy: 'modRevision' })] as any[])
        expect([found.rows.length, found.more]).to.deep.equal([limit, true]);

      const [forwards, backwards, late] = [false, true, false].map((reverse) => db.scan(EVERYTHING, { reverse }));
      const firsts = await Promise.all([forwards, backwards, late].map((scan) => take(scan, 1)));
      const changes = [
        { delete: keys[1] },
        { delete: keys[1100] },
        { put: keys[1101], value: 'new' },
        { put: 'z', value: '' },
      ];
      const { revision } = await db.txn({ success: changes });
      expect(shown([...firsts[0], ...(await all(forwards))]))
        .to.equal(shown([...firsts[1], ...(await all(backwards))].reverse()))
        .and.to.equal(keys.map((key) => `${key}=x`).join(' '));
      await db.compact(revision);
      expect(await failureOf(all(late))).to.include({ code: 'COMPACTED', compacted: revision });
    }, FULL_SIZE),
  );
});
