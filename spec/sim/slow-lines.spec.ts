import { expect } from 'chai';
import { openClient } from '../../actors/client/client.ts';
import { MAX_VALUE_BYTES } from '../../lib/base/limits.ts';
import { KEY, join, scene, type Stage } from './stage.ts';
import type { World } from './world.ts';

const SLOW_LINE = 128 * 1024;
const FAR = 'far';
const large = (fill: number) => Buffer.alloc(MAX_VALUE_BYTES, fill);
const holds = (fill: number, value: Uint8Array | undefined) => expect(large(fill).equals(value!)).to.equal(true);

function throttle({ network }: World, ...slow: string[]): void {
  network.rate = (place) => (slow.includes(place) ? SLOW_LINE : Infinity);
}

/** A client on a slow line, with the default timeout. */
async function connectFar(world: World) {
  const host = world.hostOf(FAR);
  const { root } = world.startProcess(FAR);
  const transport = world.network.transport(FAR, host);
  const parts = { host, transport, identity: world.credential('client'), seeds: world.seeds(), timeoutMs: undefined };
  throttle(world, FAR);
  return openClient(root, { ...parts, shutDown: async () => root.stop() });
}

/** Counts in large values: how many pass a place, and how many would pass a slow line while `work` takes its time. */
async function costAt(world: World, place: string, work: () => Promise<unknown>) {
  const { network, time } = world;
  const { tamper } = network;
  let bytes = 0;
  network.tamper = (from, to, messages) => {
    if (place === from || place === to) for (const { length } of messages) bytes += length;
    return tamper!(from, to, messages);
  };
  const began = time.now;
  await work();
  const seconds = (time.now - began) / 1000;
  // What is sent in vain afterwards counts too.
  await world.scope.sleep(30_000);
  network.tamper = tamper;
  const cost = { copies: bytes / MAX_VALUE_BYTES, times: (seconds * SLOW_LINE) / MAX_VALUE_BYTES };
  world.note(place, JSON.stringify(cost));
  return cost;
}

async function expectCost(world: World, place: string, most: number, work: () => Promise<unknown>) {
  const { copies, times } = await costAt(world, place, work);
  expect(copies, 'large values on the line').to.be.below(most);
  expect(times, 'multiples of size over rate').to.be.below(most);
}

const play = (script: (stage: Stage) => Promise<void>) => scene(script, { anyValues: true });

describe("a client's line of 128 KiB a second", () => {
  it('carries a large value once for a get', () =>
    play(async ({ world, client }) => {
      await (await client.connected).put(KEY, large(1));
      const far = await connectFar(world);
      await expectCost(world, FAR, 1.2, async () => holds(1, (await far.get(KEY))?.value));
    }));

  it('ends a get of a large value that is overwritten all the while', () =>
    play(async ({ world, client }) => {
      const near = await client.connected;
      let fill = 0;
      await near.put(KEY, large(++fill));
      const far = await connectFar(world);
      await expectCost(world, FAR, 1.3, async () => {
        let found;
        const getting = far.get(KEY).then((result) => (found = result));
        for (; !found; await world.scope.sleep(1000)) await near.put(KEY, large(++fill));
        const { version, value } = (await getting)!;
        holds(version, value);
      });
    }));

  it('carries a large value once for each seat for a put, with no timeout in the way', () =>
    play(async ({ world }) => {
      const far = await connectFar(world);
      await expectCost(world, FAR, 4.3, () => far.put(KEY, large(1)));
    }));

  it('holds large puts back, so that none is too old when it arrives', () =>
    play(async ({ world }) => {
      const far = await connectFar(world);
      await expectCost(world, FAR, 26, () => Promise.all([1, 2, 3, 4, 5, 6].map((n) => far.put(`k${n}`, large(n)))));
    }));

  it('keeps to a timeout that the caller chose', () =>
    play(async ({ world }) => {
      const far = await connectFar(world);
      const began = world.time.now;
      const error = await far.put(KEY, large(1), { timeout: 12_000 }).catch((failure) => failure);
      expect(error).to.have.property('code', 'OUTCOME_UNKNOWN');
      expect(world.time.now - began).to.equal(12_000);
      await world.scope.sleep(30_000);
    }));

  it('carries blobs once for each seat, and back once', () =>
    play(async ({ world }) => {
      const far = await connectFar(world);
      let hashes: string[] = [];
      await expectCost(world, FAR, 13, async () => {
        hashes = await Promise.all([0, 1, 2].map((fill) => far.putBlob(large(fill))));
      });
      await expectCost(world, FAR, 3.3, () =>
        Promise.all(hashes.map(async (hash, fill) => holds(fill, await far.getBlob(hash)))),
      );
    }));

  it('carries each version of a history once', () =>
    play(async ({ world, client }) => {
      for (const fill of [1, 2, 3]) await (await client.connected).put(KEY, large(fill));
      const far = await connectFar(world);
      await expectCost(world, FAR, 3.3, async () => {
        const versions = [];
        for await (const { version, value } of far.history(KEY)) versions.push(version) && holds(version, value);
        expect(versions).to.deep.equal([3, 2, 1]);
      });
    }));

  it('carries a watched value once', () =>
    play(async ({ world, client }) => {
      const far = await connectFar(world);
      const next = far.watch(KEY, { afterVersion: 0 }).next();
      await world.scope.sleep(100);
      await expectCost(world, FAR, 1.2, async () => {
        await (await client.connected).put(KEY, large(1));
        holds(1, (await next).value.value);
      });
    }));
});

describe("a node's line of 128 KiB a second", () => {
  const NAMES = ['a', 'b', 'c', 'd', 'e', 'f'];
  const putLarge = async ({ client }: Stage) => {
    for (const [fill, name] of NAMES.entries()) await (await client.connected).put(name, large(fill));
  };

  it('carries each value once for a catch-up', () =>
    play(async (stage) => {
      const { world, d } = stage;
      d.crash();
      await putLarge(stage);
      throttle(world, d.name);
      await expectCost(world, d.name, 1.4 * NAMES.length, () => world.ready([d.start()]));
    }));

  it('carries each value once for a takeOver', () =>
    play(async (stage) => {
      const { world } = stage;
      await putLarge(stage);
      const newcomer = world.invite();
      throttle(world, newcomer.name);
      await expectCost(world, newcomer.name, 1.4 * NAMES.length, async () =>
        world.ready([await join(world, newcomer)]),
      );
    }));

  it('does not set the pace of a takeOver when it is a source', () =>
    play(async (stage) => {
      const { world, a } = stage;
      await putLarge(stage);
      throttle(world, a.name);
      const newcomer = world.invite();
      const { times } = await costAt(world, a.name, async () => world.ready([await join(world, newcomer)]));
      expect(times).to.be.below(0.5);
    }));

  it('lets a large put through when its seat is needed for a quorum', () =>
    play(async ({ world, client, c, d }) => {
      d.crash();
      throttle(world, c.name);
      await expectCost(world, c.name, 5, async () => (await client.connected).put(KEY, large(1), { timeout: 120_000 }));
      d.start();
    }));

  it('lets two large puts race when every node has one', () =>
    play(async ({ world, client }) => {
      const rings = [await client.connected, await world.connect().connected];
      throttle(world, ...world.nodes.map(({ name }) => name));
      world.network.delay = (from, to) => (from === client.name && to < 'n2' ? 2000 : 1);
      const { times } = await costAt(world, client.name, () =>
        Promise.all(rings.map((ring, fill) => ring.put(KEY, large(fill), { timeout: 600_000 }))),
      );
      expect(times).to.be.below(12);
      throttle(world);
    }));
});
