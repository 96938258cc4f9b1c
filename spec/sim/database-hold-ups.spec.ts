import { expect } from 'chai';
import { EMPTY, ZERO } from '../../lib/base/bytes.ts';
import { MAX_BATCH_REQUESTS, MAX_SMALL_REQUEST_BYTES } from '../../lib/base/limits.ts';
import type { Database } from '../../lib/client/database/api.ts';
import { SCALE } from '../../lib/large/scale.ts';
import { queuedNotice } from '../../lib/protocol/agreement.ts';
import { DEFAULT_SETTINGS } from '../../lib/protocol/database.ts';
import { pagesCall } from '../../lib/protocol/large.ts';
import { fetchCall } from '../../lib/protocol/recovery.ts';
import { encodeMessage } from '../../lib/wire/message.ts';
import {
  checkPages,
  databaseOf,
  databaseScene,
  fill,
  inviteSeat,
  lieIn,
  passForRelease1,
  uidIn,
  valueIn,
} from './database-stage.ts';
import { heal, informs, join, next } from './stage.ts';
import { carries } from './wire.ts';
import { TINY, type World } from './world.ts';

/** After this, a seat that has missed it all has to copy a checkpoint. */
async function outrun({ scope }: World, db: Database): Promise<void> {
  for (let round = 0; round < 3 * TINY.checkpointSlots; round++) await fill(db, 2, 'green', 2 * round);
  await scope.sleep(1000);
}

describe("a database's copy", () => {
  it('keeps what a slow source brings, though a quick one has failed to bring the same', () =>
    databaseScene(
      async ({ world, db, key, a: liar, c, d }) => {
        d.crash();
        await outrun(world, db);
        const told = lieIn(world, liar, pagesCall, () => []);
        world.wire.drops = ({ name, from }) => name === 'steps' && from === c.name;
        d.start();
        await next(world, ({ name }) => name === pagesCall.name);
        world.network.delay = (from, to) => (to === d.name && from !== liar.name ? 2500 : 1);
        const hasCopied = () => d.context.store.slotOf(key) > 0;
        await world.until(() => (hasCopied() ? undefined : 'the copy has not ended'), 'progress', 30_000);
        expect(told.lies).to.be.above(2);
        world.network.delay = () => 1;
      },
      { scale: { ...TINY, fetchPages: SCALE.fetchPages } },
    ));

  it('begins again when its range was erased while a source kept it waiting', () =>
    databaseScene(async ({ world, db, key, d }) => {
      d.crash();
      await outrun(world, db);
      d.start();
      const isAsking = ({ name, from }) => name === pagesCall.name && from === d.name;
      for (let calls = 0; calls < 3; calls++) await next(world, isAsking);
      world.wire.drops = ({ name }) => name === pagesCall.name;
      await world.scope.sleep(10);
      d.context.store.putStock(key, EMPTY);
      heal(world);
      await world.ready();
      checkPages(d, key);
    }));

  it('comes from a former seat when the present ones have only the head that release 1 stored', () =>
    databaseScene(async ({ world, db, key }) => {
      await fill(db, 3);
      const { newcomer, former } = inviteSeat(world, key);
      world.wire.drops = ({ name }) => name === 'isReady';
      await world.ready([await join(world, newcomer)]);
      const seats = world.nodes.filter((node) => node !== former);
      for (const { context } of seats) {
        context.store.putStock(key, EMPTY);
        context.store.shelve('bare', key, EMPTY);
      }
      await world.scope.sleep(100);
      for (const node of seats) node.crash().start();
      await world.ready();
      expect(await valueIn(db, 'row/2')).to.equal('green');
    }));
});

describe("a lease's end", () => {
  const hold = async (db: Database) => db.put('held', '', { lease: (await db.lease({ ttl: 1000, renew: false })).id });

  it('does not wait for a routine catch-up when it needs a seat that has missed the grant', () =>
    databaseScene(async ({ world, db, key, a, c, d }) => {
      world.wire.drops = (sent) => informs(c, sent);
      await hold(db);
      await world.scope.sleep(50);
      d.crash();
      heal(world);
      const slot = a.context.store.slotOf(key);
      await world.until(() => (a.context.store.slotOf(key) > slot ? undefined : 'it lasts'), 'progress', 2500);
      expect(await valueIn(db, 'held')).to.equal(undefined);
      d.start();
    }));

  it('is still counted by a seat that was without the range for a while, and has not erased it', () =>
    databaseScene(async ({ world, db, c, d }) => {
      await hold(db);
      await world.scope.sleep(50);
      d.crash();
      const holdings = Object.assign(c.context.holdings, { holds: () => false, isServing: () => false });
      await world.scope.sleep(1200);
      for (const method of ['holds', 'isServing']) Reflect.deleteProperty(holdings, method);
      await world.scope.sleep(1000);
      expect(await valueIn(db, 'held')).to.equal(undefined);
      d.start();
    }));

  it('comes though the admin has revoked the id of all zeros, which expiries name as their signer', () =>
    databaseScene(async ({ world, db }) => {
      expect(await world.change('revoke', ZERO)).to.equal(true);
      await hold(db);
      await world.scope.sleep(2000);
      expect(await valueIn(db, 'held')).to.equal(undefined);
    }));

  it("leaves room for other databases' when many come at once", () =>
    databaseScene(
      async ({ world, client, a }) => {
        const gauges = new Map<string, () => number>();
        a.host.meter.gauge = (name, read) => void gauges.set(name, read as () => number);
        await world.ready([a.crash().start()]);
        const items = Array.from({ length: 600 }, (_, at) => ({
          id: (at + 1).toString(16).padStart(16, '0'),
          ttl: 1000,
        }));
        const ring = await client.connected;
        await ring.restoreDatabase(uidIn(world).name, {
          settings: DEFAULT_SETTINGS,
          items: [...items, { revision: 1 }],
        });
        world.wire.drops = (sent) => carries(sent, 'vote') || sent.name === queuedNotice.name;
        await world.scope.sleep(1200);
        expect(gauges.get('waiting_requests')!()).to.equal(2 * MAX_BATCH_REQUESTS);
        heal(world);
        while ((await ring.database(uidIn(world).name).info()).leases > 0) await world.scope.sleep(500);
      },
      { scale: SCALE },
    ));
});

describe('a seat of release 1, which closes a link on what it cannot take', () => {
  it('is sent no expiry as a request', () =>
    databaseScene(async ({ world, db, a, b, c, d: old }) => {
      await db.lease({ ttl: 1000, renew: false });
      passForRelease1(world, old);
      const receivers = new Set<string>();
      world.wire.watchers.add(({ name, to }) => name === queuedNotice.name && receivers.add(to));
      world.wire.drops = (sent) => carries(sent, 'vote');
      await world.scope.sleep(4000);
      expect([...receivers]).to.have.members([a.name, b.name, c.name]);
    }));

  it('is sent no request that is larger than its own', () =>
    databaseScene(async ({ world, key, a, d: old }) => {
      passForRelease1(world, old);
      const db = await databaseOf(world, world.connect(world.admin));
      await db.put('k', 'small');
      const large = new Set<string>();
      world.wire.watchers.add(({ name, to, message }) => {
        const isLarge = name !== 'steps' && encodeMessage(message).length > MAX_SMALL_REQUEST_BYTES;
        if (isLarge && to === old.name) large.add(name);
      });
      world.wire.drops = (sent) => carries(sent, 'commit');
      const putting = db.put('k', Buffer.alloc(MAX_SMALL_REQUEST_BYTES));
      await next(world, ({ name }) => name === 'proposal');
      await old.context.peers.call(a.id, fetchCall, [{ key, slot: 1, version: 1 }]);
      heal(world);
      await putting;
      expect([...large]).to.deep.equal([]);
    }));
});
