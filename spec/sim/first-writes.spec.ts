import { expect } from 'chai';
import { short } from '../../lib/base/bytes.ts';
import { beginningCall } from '../../lib/protocol/large.ts';
import { diary } from './diarist.ts';
import {
  codeOf,
  databaseOf,
  databaseScene,
  lieIn,
  passForRelease1,
  uidIn,
  valueIn,
  type DatabaseStage,
} from './database-stage.ts';
import type { SimNode } from './node.ts';
import { bare, bringsUpToDate, heal } from './stage.ts';
import { carries } from './wire.ts';
import type { World } from './world.ts';

const PATIENT = { timeout: 60_000 };

interface Mixed extends DatabaseStage {
  /** It has no seat of the database. */
  old: SimNode;
  goBack: () => Promise<void>;
  upgrade: () => Promise<void>;
}

function mixed(script: (stage: Mixed) => Promise<void>): Promise<void> {
  return databaseScene(
    async (stage) => {
      const { world, key } = stage;
      const old = world.nodes.find(({ id }) => world.roster.seatOf(key, id) < 0)!;
      const restart = async () => {
        await world.ready([old.crash().start()]);
        await world.scope.sleep(500);
      };
      const goBack = () => (passForRelease1(world, old), restart());
      await script({ ...stage, old, goBack, upgrade: () => (world.wire.forgers.clear(), restart()) });
    },
    { nodes: 5, services: [diary] },
  );
}

function countOf({ wire }: World, name: string, sender: { name: string }) {
  const sent = { count: 0 };
  wire.watchers.add((each) => void (sent.count += Number(each.name === name && each.from === sender.name)));
  return sent;
}

const many = (length: number, call: (at: number) => Promise<unknown>) =>
  Promise.all(Array.from({ length }, (_, at) => codeOf(call(at))));

describe('a first write beside a member of release 1', () => {
  it("is refused with the member's name, unless the admin makes it", () =>
    mixed(async ({ world, db, old, goBack }) => {
      await goBack();
      const refusal = await db
        .put('colour', 'green')
        .then(() => 'none')
        .catch(({ code, message }) => `${code}: ${message}`);
      expect(refusal, 'the refusal').to.include(`SERVICE_ERROR: node ${short(old.id)} runs release 1`);
      const admins = await databaseOf(world, world.connect(world.admin));
      expect(await codeOf(admins.put('colour', 'red')), "the admin's put").to.equal('done');
      expect(await db.put('colour', 'blue')).to.include({ revision: 3 });
    }));

  it('is refused before it leaves, so that no seat can bring it up later', () =>
    mixed(async ({ world, client, db, goBack, upgrade }) => {
      await goBack();
      const requests = countOf(world, 'requests', client);
      expect([await codeOf(db.put('colour', 'green')), requests.count]).to.deep.equal(['SERVICE_ERROR', 0]);
      await upgrade();
      expect(await db.put('shape', 'round')).to.include({ revision: 2 });
    }));

  it('is not called refused once it has left, and runs after the upgrade', () =>
    mixed(async ({ world, client, db, goBack, upgrade }) => {
      // The client learns that no member is old, just before one is.
      await (await client.connected).database('other').put('shape', 'round');
      await goBack();
      const putting = codeOf(db.put('colour', 'green', PATIENT));
      await world.scope.sleep(5000);
      await upgrade();
      expect(await putting, 'the put that has left').to.equal('done');
      expect(await valueIn(db, 'colour')).to.equal('green');
    }));

  it('is refused again soon after a member has gone back to release 1', () =>
    mixed(async ({ world, client, db, goBack }) => {
      await (await client.connected).database('other').put('shape', 'round');
      await goBack();
      await world.scope.sleep(10_000);
      expect(await codeOf(db.put('colour', 'green'))).to.equal('SERVICE_ERROR');
    }));

  it('is refused however many there are, and holds up no database that has begun', () =>
    mixed(async ({ world, client, db, goBack }) => {
      await (await databaseOf(world)).put('colour', 'green');
      await goBack();
      const ring = await client.connected;
      const main: any = ring.service(diary, 'main');
      const [sound, ...refused] = await Promise.all([
        codeOf(db.put('colour', 'red')),
        many(4000, (at) => ring.database(`db${at}`).put('colour', 'red')),
        many(100, (at) => main.write(`line ${at}`)),
      ]);
      expect([sound, ...new Set(refused.flat())]).to.deep.equal(['done', 'SERVICE_ERROR']);
    }));

  it("follows the admin's at once, with one seat down and one behind", () =>
    mixed(async ({ world, db, c, d, goBack }) => {
      await goBack();
      const admins = await databaseOf(world, world.connect(world.admin));
      d.crash();
      await world.scope.sleep(1000);
      world.wire.watchers.add((sent) => {
        if (carries(sent, 'commit'))
          world.network.delay = (from, to) => (to === c.name && from.startsWith('n') ? 30 : 1);
      });
      await admins.put('shape', 'round');
      expect(await codeOf(db.put('colour', 'green'))).to.equal('done');
      d.start();
    }));

  it("follows the admin's although two seats have only locked that, and a third denies it", () =>
    mixed(async ({ world, db, a, c, d, goBack }) => {
      await goBack();
      lieIn(world, a, beginningCall, (honest) => ({ ...honest, hasBegun: false }));
      world.wire.drops = (sent) =>
        [c.name, d.name].includes(sent.to) && (carries(sent, 'commit') || bringsUpToDate(sent));
      await (await databaseOf(world, world.connect(world.admin))).put('shape', 'round');
      const putting = codeOf(db.put('colour', 'green'));
      await world.scope.sleep(50);
      heal(world);
      expect(await putting).to.equal('done');
    }));

  it('is not refused on answers that are older than its call', () =>
    mixed(async ({ world, client, db, goBack }) => {
      await goBack();
      const admins = await databaseOf(world, world.connect(world.admin));
      world.network.delay = (_, to) => (to === client.name ? 300 : 1);
      const early = codeOf(db.put('colour', 'green'));
      await world.scope.sleep(20);
      await admins.put('shape', 'round');
      expect([await codeOf(db.put('colour', 'red')), await early]).to.deep.equal(['done', 'SERVICE_ERROR']);
    }));

  it('waits while only two seats see that member, and runs after its upgrade', () =>
    mixed(async ({ world, db, c, d, old, goBack, upgrade }) => {
      await goBack();
      world.network.blocked = (...ends) => ends.includes(old.name) && [c, d].some(({ name }) => ends.includes(name));
      await world.scope.sleep(15_000);
      const putting = codeOf(db.put('colour', 'green', PATIENT));
      await world.scope.sleep(50);
      heal(world);
      await upgrade();
      expect(await putting).to.equal('done');
    }));

  for (const [lie, answer] of [
    ['says that all is well', () => ({ hasBegun: true, old: null })],
    ['names another member', (b: SimNode) => ({ hasBegun: false, old: b.id })],
  ] as const) {
    it(`is refused with the right name although a seat ${lie}`, () =>
      mixed(async ({ world, db, a, b, old, goBack }) => {
        await goBack();
        const told = lieIn(world, a, beginningCall, () => answer(b));
        for (const count of [1, 2]) {
          const { code, message } = await db.put('colour', 'green').catch((error) => error);
          expect([code, message.slice(5, 13), told.lies]).to.deep.equal(['SERVICE_ERROR', short(old.id), count]);
        }
      }));
  }
});

describe('asking whether an entity can begin', () => {
  it('is not needed again for one that has, and a seat that invents an old member stops nothing', () =>
    databaseScene(async ({ world, client, db, a, b }) => {
      await (await databaseOf(world)).put('colour', 'green');
      lieIn(world, a, beginningCall, () => ({ hasBegun: false, old: b.id }));
      const asked = countOf(world, beginningCall.name, client);
      for (const colour of ['red', 'blue']) await Promise.all([db.put('colour', colour), world.scope.sleep(20_000)]);
      expect([asked.count, await valueIn(db, 'colour')]).to.deep.equal([4, 'blue']);
    }));

  it('is done once on a line too slow for the answers', () =>
    databaseScene(async ({ world, client, db }) => {
      world.network.delay = (...ends) => (ends.includes(client.name) ? 550 : 1);
      const asked = countOf(world, beginningCall.name, client);
      for (const colour of ['red', 'blue']) await db.put('colour', colour, PATIENT).then(() => world.scope.sleep(500));
      expect(asked.count).to.equal(4);
    }));

  it('takes a credential that may write it', () =>
    databaseScene(async ({ world, a }) => {
      const stranger = bare(world, 'stranger', world.credential('client', { prefix: 'elsewhere' }));
      await world.scope.sleep(1000);
      expect(await codeOf(stranger.call(a.id, beginningCall, uidIn(world)))).to.equal('DENIED');
    }));
});
