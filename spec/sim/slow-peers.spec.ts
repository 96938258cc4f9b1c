import { expect } from 'chai';
import { MAX_VALUE_BYTES } from '../../lib/base/limits.ts';
import type { Client } from '../../lib/client/api.ts';
import { fetchCall } from '../../lib/protocol/recovery.ts';
import { join, scene } from './stage.ts';
import type { World } from './world.ts';

const LONG = { timeout: 120_000 };
const names = (count: number) => Array.from({ length: count }, (_, at) => `k${at}`);
const putMany = (ring: Client, count: number) => Promise.all(names(count).map((name) => ring.put(name, 'v', LONG)));

/** Returns the virtual milliseconds that `work` took, while `writers` loops went on. */
async function timeUnder(world: World, writers: number, write: () => Promise<unknown>, work: () => Promise<unknown>) {
  let isOver = false;
  const writing = Array.from({ length: writers }, async () => {
    while (!isOver) await write();
  });
  const began = world.time.now;
  await work();
  const ms = world.time.now - began;
  isOver = true;
  await Promise.all(writing);
  return ms;
}

describe('agreement beside slow disks', () => {
  it('decides when a seat with a fast disk needs two whose syncs take 6000 ms', () =>
    scene(
      async ({ world, client, a, b, d }) => {
        d.crash();
        for (const node of [a, b]) node.syncMs = () => 6000 * (0.5 + world.random.fraction());
        const ring = await client.connected;
        await putMany(ring, 4);
        expect(await ring.get('k0', LONG)).to.include({ version: 1 });
        for (const node of [a, b]) node.syncMs = () => 1;
        d.start();
      },
      { anyValues: true },
    ));
});

describe('recovery beside slow peers', () => {
  for (const [syncMs, mostMs] of [
    [800, 15_000],
    [6000, 90_000],
  ] as const) {
    it(`catches up while writes go on and syncs take ${syncMs} ms`, () =>
      scene(
        async ({ world, client, d }) => {
          const ring = await client.connected;
          await putMany(ring, 1000);
          d.crash();
          for (const node of world.nodes) node.syncMs = () => syncMs * (0.5 + world.random.fraction());
          const write = () => ring.put(`k${world.random.below(1000)}`, 'w', LONG);
          await Promise.all(Array.from({ length: 200 }, write));
          expect(await timeUnder(world, 64, write, () => world.ready([d.start()]))).to.be.below(mostMs);
        },
        { anyValues: true },
      ));
  }

  it('takes over a key whose history is overwritten between two calls', () =>
    scene(
      async ({ world, client }) => {
        const ring = await client.connected;
        const newcomer = world.invite();
        const next = world.roster.after({ type: 'join', subject: newcomer.id, store: newcomer.id });
        const hot = names(30).find((name) => next.seatOf(world.keyOf(name), newcomer.id) >= 0)!;
        world.network.delay = (...ends) => (ends.includes(newcomer.name) ? 60 : 15);
        const large = Buffer.alloc(MAX_VALUE_BYTES - 2000);
        const burst = () => Promise.all([...names(7), large].map((value) => ring.put(hot, value, LONG)));
        await burst();
        const ms = await timeUnder(world, 2, burst, async () => world.ready([await join(world, newcomer)]));
        expect(ms).to.be.below(5000);
      },
      { anyValues: true },
    ));

  for (const gapMs of [90, 2500]) {
    it(`goes at the pace of the others when a source gives one key every ${gapMs} ms`, () =>
      scene(
        async ({ world, client, a: dawdler }) => {
          await putMany(await client.connected, 1000);
          const newcomer = world.invite();
          let isListed = false;
          world.network.delay = (from, to) =>
            to !== newcomer.name ? 1 : from !== dawdler.name ? 10 : isListed ? gapMs : 1;
          world.wire.forgers.set(dawdler.name, ({ name, message }) => {
            if (name !== fetchCall.name || message.kind !== 'result') return [message];
            isListed = true;
            return [{ ...message, body: (message.body as unknown[]).slice(0, 1) }];
          });
          await join(world, newcomer);
          const began = world.time.now;
          await world.ready([newcomer]);
          expect(isListed).to.equal(true);
          expect(world.time.now - began, 'virtual milliseconds').to.be.below(2000);
        },
        { anyValues: true },
      ));
  }
});
