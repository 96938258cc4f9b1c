import { expect } from 'chai';
import { MAX_NUDGES_IN_FLIGHT, REQUEST_LIFE_MS } from '../../lib/base/limits.ts';
import { defineService } from '../../lib/services/define.ts';
import type { SimNode } from './node.ts';
import { KEY, heal, noOpenSlots, putUnheard, scene, splitNodes } from './stage.ts';
import { carries } from './wire.ts';
import type { World } from './world.ts';

const DAY_MS = 86_400_000;
const codeOf = (call: Promise<unknown>) => call.then(() => 'done').catch(({ code }) => code);
const openSlots = (node: SimNode) => node.context.store.openSlots().size;

describe('after an outage', () => {
  it('the seats close more abandoned slots than they work on at once, with no client to ask them', () =>
    scene(
      async ({ world, client, a }) => {
        const ring = await client.connected;
        splitNodes(world);
        const names = Array.from({ length: MAX_NUDGES_IN_FLIGHT + 10 }, (_, at) => `k${at}`);
        await Promise.all(names.map((name) => codeOf(ring.put(name, 'v', { timeout: 100 }))));
        await world.scope.sleep(REQUEST_LIFE_MS + 10_000);
        expect(openSlots(a)).to.equal(names.length);
        heal(world);
        await noOpenSlots(world);
        expect(await ring.get('k0')).to.equal(undefined);
      },
      { anyValues: true },
    ));

  it('a vote that one seat alone remembers across a restart is brought to an end', () =>
    scene(async ({ world, client, a }) => {
      world.wire.drops = ({ name, to }) => name === 'queued' || (name === 'requests' && to !== a.name);
      expect(await client.put(KEY, 'green', 500)).to.have.property('type', 'unknown');
      heal(world);
      await world.ready([a.crash().start()]);
      expect(openSlots(a)).to.equal(1);
      await noOpenSlots(world);
      expect(await client.get(KEY)).to.have.property('type', 'absent');
    }));

  it('a vote for a change of the roster that was given up stays until the next change, and does not hold it up', () =>
    scene(async ({ world, client, a }) => {
      splitNodes(world);
      expect(await world.change('revoke', client.identity.credential.id, 500)).to.equal(false);
      await world.scope.sleep(REQUEST_LIFE_MS + 10_000);
      heal(world);
      await world.scope.sleep(15_000);
      expect([...a.context.store.openSlots().keys()]).to.deep.equal([world.checks.chain.rosterKey]);
      expect(await world.change('revoke', world.credential('client').credential.id)).to.equal(true);
      await noOpenSlots(world);
      expect(await client.put(KEY, 'green')).to.include({ version: 1 });
    }));

  it('a put that is too old to be taken does not hold up the next one', () =>
    scene(async ({ world, client }) => {
      splitNodes(world);
      const stale = client.put(KEY, 'green', 3_600_000);
      await world.scope.sleep(200_000);
      heal(world);
      expect(await client.put(KEY, 'blue', 20_000)).to.include({ version: 1 });
      expect(await stale).to.have.property('type', 'unknown');
    }));
});

describe('after clocks were a day fast during a put', () => {
  async function putUnderFastClocks(world: World, fast: SimNode[]) {
    for (const { host } of fast) host.skewMs = DAY_MS;
    await world.scope.sleep(12_000);
    const witness = world.connect();
    await witness.connected;
    await world.scope.sleep(100);
    expect(await witness.put(KEY, 'early')).to.include({ version: 1 });
    for (const { host } of fast) host.skewMs = 0;
    await world.scope.sleep(12_000);
    return witness;
  }

  for (const count of [2, 4]) {
    it(`a new client writes and deletes that key at once, when ${count} of 4 were`, () =>
      scene(async ({ world }) => {
        await putUnderFastClocks(world, world.nodes.slice(0, count));
        expect(await world.connect().put(KEY, 'blue', 1000)).to.include({ version: 2 });
        expect(await (await world.connect().connected).delete(KEY)).to.include({ deleted: true });
      }));
  }

  it('a client that was linked all along writes other keys at once, and that one at its second try', () =>
    scene(async ({ world }) => {
      const witness = await putUnderFastClocks(world, world.nodes);
      expect(await witness.put('other', 'red', 1000)).to.include({ version: 1 });
      expect(await witness.put(KEY, 'green', 1000)).to.have.property('type', 'unknown');
      expect(await witness.put(KEY, 'blue', 1000)).to.include({ version: 2 });
    }));

  for (const links of ['stay', 'break'] as const) {
    it(`a put that ran just before is not made anew, when its client's links ${links}`, () =>
      scene(async ({ world, client }) => {
        const { putting } = await putUnheard(world, client);
        expect(await world.connect().put(KEY, 'early')).to.include({ version: 2 });
        if (links === 'break') world.network.cut((from) => from === client.name);
        heal(world);
        expect(await putting).to.have.property('type', 'unknown');
        expect(await client.get(KEY)).to.include({ value: 'early' });
      }));
  }

  it("no client can push that key's time further", () =>
    scene(async ({ world, client }) => {
      await putUnderFastClocks(world, world.nodes);
      client.host.skewMs = DAY_MS + 60_000;
      expect(await client.put(KEY, 'later', 1000)).to.have.property('type', 'unknown');
      expect(await world.connect().get(KEY)).to.include({ value: 'early' });
    }));
});

describe('after all seats restart with other code while an update is locked', () => {
  const counter = (build: number) =>
    defineService({
      name: 'counter',
      initial: () => 0,
      updates: { add: (count) => ({ state: count + 1, result: `build ${build}` }) },
      queries: { get: (count) => count },
    });

  it('one seat with the earlier code lets the entity go on', () =>
    scene(
      async ({ world, client, a }) => {
        const entity = (await client.connected).service(counter(1), 'visits', { timeout: 10_000 });
        world.wire.drops = (sent) => carries(sent, 'commit');
        expect(await codeOf(entity.add())).to.equal('OUTCOME_UNKNOWN');
        for (const node of world.nodes) node.crash().services = [counter(2)];
        heal(world);
        await world.ready(world.nodes.map((node) => node.start()));
        await world.scope.sleep(60_000);
        expect(await codeOf(entity.get())).to.equal('UNAVAILABLE');

        a.crash().services = [counter(1)];
        await world.ready([a.start()]);
        expect(await entity.get()).to.equal(1);
        expect(await entity.add()).to.equal('build 2');
      },
      { services: [counter(1)] },
    ));
});
