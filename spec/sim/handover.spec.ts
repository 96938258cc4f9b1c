import { expect } from 'chai';
import { Liar } from './liar.ts';
import type { SimNode } from './node.ts';
import { SOURCE_LIES } from './source-lies.ts';
import { MANY_KEYS, heal, informs, join, keysAt, putAll, scene, slowDown } from './stage.ts';
import type { World } from './world.ts';

const seatedKeys = (world: World, node: SimNode) => MANY_KEYS.filter((key) => world.seatsOf(key).includes(node));
const versionsAt = (world: World, node: SimNode) =>
  new Set(seatedKeys(world, node).map((key) => node.context.store.head(world.keyOf(key))?.version));

describe('a simulated handover', () => {
  for (const lie of SOURCE_LIES) {
    it(`is complete when one source lags and a quick one ${lie}`, () =>
      scene(async ({ world, client, a, b, c: laggard, d: liar }) => {
        await putAll(client, 'first');
        await world.settled();
        world.wire.drops = (sent) => informs(laggard, sent);
        await putAll(client, 'second');
        await putAll(client, 'third');
        new Liar(world, liar, [], lie);
        const newcomer = world.invite();
        slowDown(world, [a, b], newcomer);
        await world.ready([await join(world, newcomer)]);
        expect([...versionsAt(world, laggard)]).to.deep.equal([1]);
        expect([...versionsAt(world, newcomer)]).to.deep.equal([3]);
        expect(world.reached).to.include('lying source');
      }));
  }

  it('goes on where it was when the newcomer is killed halfway', () =>
    scene(async ({ world, client }) => {
      await putAll(client, 'first');
      const newcomer = world.invite();
      world.wire.drops = ({ name }) => name === 'fetch' && keysAt(world, newcomer).length >= MANY_KEYS.length / 4;
      await join(world, newcomer);
      await world.scope.sleep(500);
      const wanted = seatedKeys(world, newcomer).length;
      const kept = keysAt(world, newcomer).length;
      expect(kept).to.be.within(1, wanted - 1);
      newcomer.crash();
      heal(world);
      world.counts.recovered_items = 0;
      await world.ready([newcomer.start()]);
      expect(world.counts.recovered_items).to.equal(wanted - kept);
    }));

  it('takes over anew a seat that was lost and won back', () =>
    scene(async ({ world, client, a: sleeper }) => {
      await putAll(client, 'first');
      await world.settled();
      sleeper.crash();
      const guest = await join(world);
      await world.ready([guest]);
      expect(seatedKeys(world, sleeper)).to.have.length.below(MANY_KEYS.length);
      await putAll(client, 'second');
      expect(await world.change('leave', guest.id)).to.equal(true);
      await world.ready([sleeper.start()]);
      expect([...versionsAt(world, sleeper)]).to.deep.equal([2]);
    }));

  it('brings along a client and a node that slept through four epochs', () =>
    scene(async ({ world, client, a: sleeper, b, c }) => {
      await putAll(client, 'first');
      for (const { process } of [client, sleeper]) process!.freeze();
      for (const old of [b, c]) {
        await world.ready([await join(world)]);
        expect(await world.change('remove', old.id)).to.equal(true);
      }
      await putAll(world.connect(), 'second');
      await world.scope.sleep(20_000);
      for (const { process } of [client, sleeper]) process!.thaw();
      for (const key of MANY_KEYS) expect(await client.get(key)).to.include({ value: `second ${key}` });
      await world.settled();
      expect(sleeper.context.chain.current.epoch).to.equal(4);
    }));

  it('soon ends when six of them overlap and one node is silent', () =>
    scene(
      async ({ world, client, b: silent, d }) => {
        await putAll(client, 'first');
        world.wire.drops = ({ from, name }) => from === silent.name || name === 'listing';
        let leaver = d;
        for (let round = 0; round < 3; round++) {
          const newcomer = await join(world);
          expect(await world.change('remove', leaver.id)).to.equal(true);
          leaver = newcomer;
        }
        world.wire.drops = ({ from }) => from === silent.name;
        const began = world.time.now;
        await world.ready(world.nodes.filter((node) => node !== silent));
        expect(world.time.now - began, 'virtual milliseconds').to.be.below(30_000);
      },
      { nodes: 5 },
    ));

  it('releases a range only once every one of its seats is ready', () =>
    scene(async ({ world, client, a, b, c, d }) => {
      const copies = () => [a, b, c, d].flatMap((node) => keysAt(world, node)).length;
      await putAll(client, 'first');
      world.wire.drops = ({ name }) => name === 'listing';
      const newcomer = await join(world);
      await world.scope.sleep(10_000);
      expect(copies(), 'copies on the founders while the newcomer waits').to.equal(4 * MANY_KEYS.length);
      heal(world);
      await world.settled();
      expect(copies()).to.equal(4 * MANY_KEYS.length - seatedKeys(world, newcomer).length);
    }));
});
