import { expect } from 'chai';
import { ZERO } from '../../lib/base/bytes.ts';
import { MAX_TRANSACTION_BYTES } from '../../lib/base/limits.ts';
import type { Client } from '../../lib/client/api.ts';
import { counted, emptyTally, entriesOf, restoreEntries } from '../../lib/client/backup/backup.ts';
import { putAll } from '../../lib/client/backup/load.ts';
import type { Database } from '../../lib/client/database/api.ts';
import type { DatabaseItem } from '../../lib/client/database/dump.ts';
import { SCALE } from '../../lib/large/scale.ts';
import { DEFAULT_SETTINGS, NO_LEASE, type Pair } from '../../lib/protocol/database.ts';
import { crownOf } from '../../lib/protocol/large.ts';
import { backupText, readBackup } from '../../storage/backup/backup-file.ts';
import { soundEntries } from '../../storage/backup/sieve.ts';
import type { World } from '../sim/world.ts';
import { scene } from './scene.ts';
import { all } from './support.ts';

const OPTIONS = { anyValues: true, scale: SCALE };
const EVERY = { prefix: '' };
const settings = DEFAULT_SETTINGS;

/** `meanwhile` runs after each piece of the text. */
async function exported(client: Client, meanwhile = async () => {}) {
  const [gaps, tally] = [[] as string[], emptyTally()];
  const entries = soundEntries(entriesOf(client, ''), ({ what, why }) => gaps.push(`${what}: ${why}`));
  let text = '';
  for await (const piece of backupText(ZERO, counted(entries, tally))) {
    text += piece;
    await meanwhile();
  }
  return { text, gaps, tally };
}

const imported = (client: Client, text: string) => restoreEntries(client, readBackup([Buffer.from(text)], 'backup'));
const rowsOf = (db: Database) => all(db.scan(EVERY));
const codeOf = (attempt: Promise<unknown>) => attempt.then(String, ({ code }) => code);
const stagedBytes = (world: World) => crownOf([...world.checks.latest.values()][0]).bytes;

function pair(key: string, value = '', rest: Partial<Pair> = {}): Pair {
  const [createRevision, modRevision, version] = [2, 2, 1];
  return {
    key: Buffer.from(key),
    value: Buffer.from(value),
    createRevision,
    modRevision,
    version,
    lease: NO_LEASE,
    ...rest,
  };
}

async function* pairs(count: number, value = ''): AsyncGenerator<Pair> {
  for (let at = 0; at < count; at++) yield pair(`k${String(at).padStart(4, '0')}`, value);
}

describe("a database's backup", () => {
  it('brings back every row as it was, with the settings and leases, in a new ring', async () => {
    let [text, rows] = ['', [] as unknown[]];
    await scene(OPTIONS, async (_, client) => {
      const db = client.database('config');
      await client.put('plain', 'key');
      await client.database('dropped').put('a', 'b');
      await client.database('dropped').drop();
      expect((await exported(client)).text).to.include('"formatVersion":1');

      const { id } = await db.lease({ ttl: 60_000, renew: false });
      await db.lease({ ttl: 70_000, renew: false });
      await db.put('held', 'yes', { lease: id });
      await db.put(Buffer.alloc(4096, 255), '');
      await db.put('controls', Buffer.alloc(MAX_TRANSACTION_BYTES - 8, 1));
      for (const value of ['first', '\ufeff"\n']) await db.put('twice', value);
      await db.put('gone', 'soon');
      await db.delete('gone');
      await db.configure({ keep: 9, keepFor: 8000, quota: 100 });
      const made = await exported(client);
      expect(made.tally).to.include({ keys: 1, databases: 1, rows: 4 });
      expect(made.text).to.include('"formatVersion":2');
      [text, rows] = [made.text, await rowsOf(db)];
    });
    await scene(OPTIONS, async (world, client) => {
      const db = client.database('config');
      await imported(client, text);
      expect(await rowsOf(db)).to.deep.equal(rows);
      expect(await db.info()).to.include({ revision: 9, compacted: 9, leases: 2, keep: 9, keepFor: 8000, quota: 100 });
      expect(await all(client.databases())).to.deep.equal(['config']);
      await world.scope.sleep(59_000);
      expect(await db.get('held')).to.have.property('lease');
      await world.scope.sleep(2000);
      expect(await db.get('held')).to.equal(undefined);
    });
  });

  it('takes the place of a later state at once: revisions go on, watches end, and leases start afresh', () =>
    scene(OPTIONS, async (world, client) => {
      const db = client.database('config');
      const { id } = await db.lease({ ttl: 10_000, renew: false });
      await db.put('held', 'yes', { lease: id });
      const { text } = await exported(client);
      for (const key of 'abc') await db.put(key, 'later');
      const watched = codeOf(all(db.watch(EVERY)));
      await world.scope.sleep(8000);
      await imported(client, text);
      expect(await watched).to.equal('COMPACTED');
      expect(await db.put('next', '')).to.deep.equal({ revision: 7 });
      await world.scope.sleep(9000);
      expect((await rowsOf(db)).map(({ key }) => key)).to.deep.equal(['held', 'next']);
      await world.scope.sleep(2000);
      expect(await db.info()).to.include({ keys: 1, leases: 0 });
    }));

  it('is a conflict for a transaction that read the state before it', () =>
    scene(OPTIONS, async (_, client) => {
      const db = client.database('config');
      await db.put('n/a', 'old');
      const { text } = await exported(client);
      await db.put('n/a', 'new');
      let runs = 0;
      await db.transact(async (tx) => {
        const { rows } = await tx.range({ prefix: 'n/' });
        if (runs++ === 0) await imported(client, text);
        tx.put('copy', rows[0].value);
      });
      expect(String((await db.get('copy'))!.value)).to.equal('old');
    }));

  it('is of one revision, also when the history of a busy database goes while it is read', () =>
    scene(OPTIONS, async (_, client) => {
      const db = client.database('busy');
      const nameOf = (at: number) => `k${String(at).padStart(4, '0')}`;
      await putAll(db, pairs(2100, 'x'.repeat(40)));
      const { revision: first } = await db.configure({ keep: 12, keepFor: 0 });
      let turns = 0;
      const write = async () => {
        const { id } = await db.lease({ ttl: 60_000, renew: false });
        const value = String(++turns);
        const puts = [{ put: 'a', lease: id }, { put: nameOf(1000 + turns) }, { put: 'z' }];
        await db.txn({ success: [...puts.map((put) => ({ ...put, value })), { delete: nameOf(turns) }] });
      };
      const { text, gaps, tally } = await exported(client, async () => {
        for (let count = 0; count < 5; count++) await write();
      });
      expect([gaps, tally.databases]).to.deep.equal([[], 1]);
      expect(text).to.include('"abandoned":true').and.include('"deleted":true');

      await imported(client, text.replaceAll('atabase":"busy"', 'atabase":"copy"'));
      const copy = client.database('copy');
      const taken = (await copy.info()).revision - 1 - first;
      const expected = new Map(Array.from({ length: 2100 }, (_, at) => [nameOf(at), 'x'.repeat(40)]));
      for (let turn = 1; turn <= taken; turn++) {
        for (const key of ['a', nameOf(1000 + turn), 'z']) expected.set(key, String(turn));
        expected.delete(nameOf(turn));
      }
      const lines = (await rowsOf(copy)).map(({ key, value }) => String([key, value]));
      expect(lines).to.deep.equal([...expected].map(String).sort());
      expect(await copy.inspectLease((await copy.get('a'))!.lease!)).to.include({ ttl: 60_000 });
    }));

  it('ends, and names a database whose history never lasts for a page', () =>
    scene(OPTIONS, async (_, client) => {
      const db = client.database('hasty');
      await putAll(db, pairs(1100));
      await client.put('plain', 'key');
      await db.configure({ keep: 0, keepFor: 0 });
      const { text, gaps, tally } = await exported(client, async () => {
        for (const value of 'abcd') await db.put('a', value);
      });
      expect(String(gaps)).to.match(/^database "hasty": .*keepFor/);
      expect(tally).to.deep.equal({ ...emptyTally(), keys: 1, bytes: 3 });
      const before = await db.info();
      await imported(client, text);
      expect(await db.info()).to.include({ revision: before.revision, keys: before.keys });
    }));

  it('shows nothing until it is whole, and leaves nothing if it fails', () =>
    scene(OPTIONS, async (world, client) => {
      const db = client.database('config');
      await db.put('old', 'kept');
      const { bytes } = await db.info();
      async function* failing(then: () => Promise<unknown>): AsyncGenerator<DatabaseItem> {
        yield* pairs(1100);
        expect(stagedBytes(world)).to.be.above(bytes);
        expect(await db.info()).to.include({ keys: 1, revision: 2 });
        await then();
        yield { revision: 5 };
      }
      const restore = (items: AsyncIterable<DatabaseItem> | DatabaseItem[], ifEmpty = false) =>
        codeOf(client.restoreDatabase('config', { settings, items }, { ifEmpty }));
      expect(await restore(failing(() => Promise.reject({ code: 'EIO' })))).to.equal('EIO');
      expect(stagedBytes(world)).to.equal(bytes);
      expect(await restore([pair('a'), { revision: 5 }], true)).to.equal('VERSION_MISMATCH');
      expect(await restore([pair('a', '', { createRevision: 3 }), { revision: 5 }])).to.equal('INVALID_ARGUMENT');
      expect(await restore([{ revision: 2 ** 47 }])).to.equal('INVALID_ARGUMENT');
      expect(await restore(failing(() => restore([pair('winner'), { revision: 1 }])))).to.equal('VERSION_MISMATCH');
      expect((await rowsOf(db)).map(({ key }) => key)).to.deep.equal(['winner']);

      const limited = await world.connect(world.credential('client', { prefix: 'con' })).connected;
      expect(await codeOf(limited.restoreDatabase('config', { settings, items: [] }))).to.equal('DENIED');
    }));

  it('lets the later of two rows win, and soon ends a lease that had ended before it was listed', () =>
    scene(OPTIONS, async (world, client) => {
      const [ended, left] = ['1', '2'].map((id) => id.padStart(16, '0'));
      const items = [
        pair('a', 'first', { lease: left }),
        pair('b', 'stays'),
        pair('a', 'second'),
        pair('c', 'gone'),
        pair('c', '', { version: 0 }),
        pair('d', '', { lease: ended }),
        { revision: 2 },
      ];
      const db = client.database('config');
      await client.restoreDatabase('config', { settings, items });
      expect(await db.info()).to.include({ keys: 3, leases: 1, bytes: 3 * 129 + 11 });
      await world.scope.sleep(2000);
      expect((await rowsOf(db)).map(({ value }) => String(value))).to.deep.equal(['second', 'stays']);
    }));
});
