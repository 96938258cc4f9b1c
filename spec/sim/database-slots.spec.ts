import { expect } from 'chai';
import { MAX_CHANGED_KEY_BYTES, MAX_ROW_KEY_BYTES, MAX_SESSIONS_PER_CREDENTIAL } from '../../lib/base/limits.ts';
import { DEFAULT_SETTINGS, NO_LEASE, UPDATES } from '../../lib/protocol/database.ts';
import { RESTORE_UPDATE, replyNotice, type Operation } from '../../lib/protocol/request.ts';
import { encode } from '../../lib/wire/codec.ts';
import {
  ONE_SEAT,
  uidIn,
  codeOf,
  databaseOf,
  databaseScene,
  fill,
  inviteSeat,
  restartAll,
  valueIn,
} from './database-stage.ts';
import { Rogue } from './rogue.ts';
import { KEY, MANY_KEYS, join, next } from './stage.ts';
import type { World } from './world.ts';

function putOf(key: string): Operation {
  const put = {
    type: 'put',
    key: Buffer.from(key),
    value: Buffer.from('green'),
    lease: NO_LEASE,
    previous: false,
  } as const;
  return { method: UPDATES.write.name, args: Buffer.from(encode(UPDATES.write.args, put)) };
}

/** Signs a request for each operation, each in a session of its own. The result sends them, and gives the first reply. */
function signed(world: World, rogue: Rogue, operations: Operation[]): () => Promise<string> {
  const sheet = rogue.sign(
    operations.map((operation) => rogue.request(KEY, { ...uidIn(world), operations: [operation] })),
  );
  return async () => {
    const reply = next(world, ({ name, to }) => name === replyNotice.name && to === rogue.name);
    rogue.send(world.nodes, sheet);
    await world.scope.sleep(500);
    const { message } = await Promise.race([reply, Promise.reject(new Error('no seat has replied'))]);
    const { code, content } = replyNotice.body.read(message['body']);
    return code ?? content.toString('latin1');
  };
}

describe('an entity', () => {
  it("is not made large by a value that looks like a database's root", () =>
    databaseScene(
      async ({ world, client, db, key, a }) => {
        await fill(db, 8);
        await world.settled();
        const root = a.context.store.head(key)!.value!;
        const ring = await client.connected;
        await Promise.all(MANY_KEYS.map((name) => ring.put(name, root)));
        await world.ready([await join(world, inviteSeat(world, key).newcomer)], 5000);
      },
      { anyValues: true },
    ));
});

describe('a database', () => {
  it('is not reached by $restore', () =>
    databaseScene(async ({ world, db, key, a }) => {
      await db.put('colour', 'green');
      await world.settled();
      const root = a.context.store.head(key)!.value!;
      await db.put('colour', 'red');
      const reply = await signed(world, new Rogue(world), [{ method: RESTORE_UPDATE, args: root }])();
      expect(reply).to.include('has no such method');
      expect(await valueIn(db, 'colour')).to.equal('red');
    }));

  it('shows nothing of a restore until it shows all of it', () =>
    databaseScene(async ({ world, client, db }) => {
      const keys = async () => (await db.info()).keys;
      const stamps = { createRevision: 2, modRevision: 2, version: 1, lease: NO_LEASE };
      async function* items() {
        for (let at = 0; at < 520; at++) yield { key: Buffer.from(`row/${at}`), value: Buffer.from('red'), ...stamps };
        await world.scope.sleep(100);
        expect(await keys(), 'keys during the restore').to.equal(1);
        yield { revision: 2 };
      }
      await db.put('colour', 'green');
      const ring = await client.connected;
      await ring.restoreDatabase(db.name, { settings: DEFAULT_SETTINGS, items: items() });
      expect(await keys()).to.equal(520);
      expect(await valueIn(db, 'colour')).to.equal(undefined);
    }, ONE_SEAT));

  it('gives a repeated request its first result, after hundreds of other sessions, a restart and a drop', () =>
    databaseScene(async ({ world, db }) => {
      const rogue = new Rogue(world);
      const send = signed(world, rogue, [putOf('colour')]);
      const first = await send();
      await world.scope.sleep(1000);
      const others = Array.from({ length: MAX_SESSIONS_PER_CREDENTIAL / 4 }, (_, at) => putOf(`row/${at}`));
      for (let sheets = 0; sheets < 4; sheets++) await signed(world, rogue, others)();
      expect((await db.info()).revision).to.equal(2 + 4 * others.length);
      await restartAll(world);
      await world.scope.sleep(2000);
      expect((await send()) === first, 'the first result, after other sessions').to.equal(true);
      await db.drop();
      expect((await send()) === first, 'the first result, after a drop').to.equal(true);
      expect(await valueIn(db, 'colour')).to.equal(undefined);
    }, ONE_SEAT));

  it('is not changed by a transaction that turns out too large', () =>
    databaseScene(async ({ db }) => {
      const { revision } = await db.put('large', Buffer.alloc(200_000));
      const success = [{ put: 'colour', value: 'green' }, ...Array.from({ length: 20 }, () => ({ get: 'large' }))];
      expect(await codeOf(db.txn({ success }))).to.equal('TOO_LARGE');
      expect(await db.info(), 'after the refusal').to.include({ keys: 1, revision });
    }, ONE_SEAT));

  it('leaves to later slots what one has no room for', () =>
    databaseScene(async ({ world, db }) => {
      let { revision } = await fill(db, 100);
      const others = await Promise.all([1, 2, 3, 4].map(() => databaseOf(world)));
      let most = 0;
      world.checks.onEntity = ({ now: { standing } }) => {
        most = Math.max(most, standing.revision - revision);
        revision = Math.max(revision, standing.revision);
      };
      // Each looks at 5,000 rows, so that two fill a slot.
      const compare = Array.from({ length: 50 }, () => ({ key: { prefix: 'row/' }, version: 1 }));
      const txn = { compare, success: [{ put: 'count', value: 'more' }] };
      const codes = await Promise.all(
        [...others, db, db, db, db].map((each) => codeOf(each.txn(txn, { timeout: 5000 }))),
      );
      expect([...new Set(codes)].join(), 'the calls').to.equal('done');
      expect(most, 'transactions in one slot').to.equal(2);
      expect(await db.get('count')).to.include({ version: 8 });
    }, ONE_SEAT));

  it('attaches no more keys to a lease than its end can delete', () =>
    databaseScene(async ({ world, db }) => {
      const { id: lease } = await db.lease({ ttl: 1000, renew: false });
      const puts = Array.from({ length: MAX_CHANGED_KEY_BYTES / MAX_ROW_KEY_BYTES }, (_, at) => ({
        put: `${at}`.padEnd(MAX_ROW_KEY_BYTES),
        value: '',
        lease,
      }));
      while (puts.length > 0) await db.txn({ success: puts.splice(0, 256) });
      expect(await codeOf(db.put('one more', '', { lease })), 'one more key').to.equal('TOO_LARGE');
      await world.scope.sleep(2000);
      expect(await db.info()).to.include({ keys: 0, leases: 0 });
    }, ONE_SEAT));
});

describe("a database's history", () => {
  it('is kept for as many revisions as it should be, and no more', () =>
    databaseScene(async ({ db }) => {
      await db.configure({ keep: 5, keepFor: 0 });
      for (let revision = 2; revision <= 12; revision++) await db.put('count', `${revision}`);
      expect(await codeOf(db.get('count', { revision: 7 })), 'the oldest that is kept').to.equal('done');
      expect(await codeOf(db.get('count', { revision: 6 })), 'the one before').to.equal('COMPACTED');
    }));

  it('is kept for as long as it should be, and then goes with no further write', () =>
    databaseScene(async ({ world, db }) => {
      await db.configure({ keep: 0, keepFor: 2000 });
      const { revision } = await db.put('colour', 'green');
      await world.scope.sleep(700);
      await db.put('colour', 'red');
      await world.scope.sleep(1900);
      expect(await codeOf(db.get('colour', { revision })), 'young history').to.equal('done');
      await world.scope.sleep(1500);
      expect(await codeOf(db.get('colour', { revision })), 'old history').to.equal('COMPACTED');
    }));

  it('is cleared to the end while the database is idle', () =>
    databaseScene(async ({ world, db }) => {
      await fill(db, 100);
      const { bytes } = await db.info();
      await db.compact((await fill(db, 100)).revision);
      expect((await db.info()).bytes).to.be.above(bytes);
      await world.scope.sleep(1000);
      expect((await db.info()).bytes, 'bytes after a second').to.equal(bytes);
    }, ONE_SEAT));

  it('gives way before the quota refuses a write', () =>
    databaseScene(async ({ db }) => {
      await db.configure({ quota: 2000 });
      for (let count = 0; count < 12; count++)
        expect(await codeOf(db.put('count', `${count}`.padEnd(300))), 'an overwrite').to.equal('done');
      expect((await db.info()).bytes, 'bytes with history').to.be.at.most(2000);
    }));
});

describe('a full database', () => {
  it('refuses to grow, and still reads, deletes and renews', () =>
    databaseScene(async ({ db }) => {
      const lease = await db.lease({ ttl: 60_000, renew: false });
      await fill(db, 8);
      await db.configure({ quota: 500 });
      expect(await codeOf(db.put('colour', 'green')), 'a new key').to.equal('NO_SPACE');
      expect(await valueIn(db, 'row/0')).to.equal('green');
      expect(await codeOf(db.delete('row/0')), 'a delete').to.equal('done');
      expect(await codeOf(lease.renew())).to.equal('done');
    }));
});
