import { expect } from 'chai';
import { MAX_VALUE_BYTES } from '../../lib/base/limits.ts';
import { LEVEL } from '../../lib/net/messages.ts';
import { decidedNotice } from '../../lib/protocol/agreement.ts';
import { hashOfOutcome, inBrief, readCall } from '../../lib/protocol/reads.ts';
import { encodeMessage } from '../../lib/wire/message.ts';
import { noticeOf } from './liar.ts';
import type { SimNode } from './node.ts';
import { KEY, informs, next, scene } from './stage.ts';
import type { World } from './world.ts';

const DAY_MS = 86_400_000;
const NOISE = encodeMessage({ kind: 'notice', name: 'noise', body: Buffer.alloc(20_000) });

/** Keeps a link as busy as a slow line would be, until the function that it returns is called. */
function babble(world: World, liar: SimNode, to: string): () => void {
  let isOver = false;
  world.scope.run(async () => {
    while (!isOver) {
      for (const link of liar.context.peers.links()) if (link.peer.id === to) link.send(NOISE);
      await world.scope.sleep(250);
    }
  });
  return () => void (isOver = true);
}

describe('what is stuck holds up nothing else', () => {
  it("a large put that cannot be decided lets its client's other puts go", () =>
    scene(
      async ({ world, client }) => {
        const ring = await client.connected;
        world.wire.drops = ({ statements }) => statements.some(({ key }) => key === world.keyOf(KEY));
        const stuck = ring.put(KEY, Buffer.alloc(MAX_VALUE_BYTES), { timeout: 60_000 });
        await world.scope.sleep(100);
        expect(await ring.put('other', 'red', { timeout: 3000 })).to.include({ version: 1 });
        world.wire.drops = () => false;
        await stuck;
      },
      { anyValues: true },
    ));

  it("a seat that withholds a key's floor does not keep a client from writing above it", () =>
    scene(async ({ world, client, d: liar }) => {
      for (const { host } of world.nodes) host.skewMs = DAY_MS;
      await world.scope.sleep(12_000);
      expect(await world.connect().put(KEY, 'early')).to.include({ version: 1 });
      for (const { host } of world.nodes) host.skewMs = 0;
      await world.scope.sleep(12_000);
      world.wire.drops = ({ from, to, name }) => from === liar.name && to === client.name && name !== 'noise';
      const hush = babble(world, liar, client.identity.credential.id);
      expect(await client.put(KEY, 'green', 1000)).to.have.property('type', 'unknown');
      expect(await client.put(KEY, 'blue', 1000)).to.include({ version: 2 });
      hush();
    }));

  it('a seat that offers a head and sends noise does not keep a laggard from the others', () =>
    scene(async ({ world, client, c: laggard, d: liar }) => {
      world.wire.drops = (sent) => informs(laggard, sent);
      await client.put(KEY, 'green');
      await world.scope.sleep(2000);
      world.wire.drops = ({ from, name }) => from === liar.name && !['noise', decidedNotice.name].includes(name);
      const hush = babble(world, liar, laggard.id);
      liar.context.peers.send([laggard.id], decidedNotice, { key: world.keyOf(KEY), slot: 1 });
      await next(world, ({ name, to }) => name === 'fetch' && to === liar.name);
      expect(await client.put(KEY, 'blue', 20_000)).to.include({ version: 2 });
      hush();
    }));

  it('a seat that vouches for a large value and withholds it does not spoil a get from seats of release 1', () =>
    scene(
      async ({ world, client: writer, a, b, c: laggard, d: liar }) => {
        const [stale, fresh] = [1, 2].map((fill) => Buffer.alloc(20_000, fill)) as [Buffer, Buffer];
        await (await writer.connected).put(KEY, stale);
        world.wire.drops = (sent) => informs(laggard, sent);
        await (await writer.connected).put(KEY, fresh);

        const reader = world.connect();
        for (const { name } of [a, b, laggard, reader]) {
          world.wire.forgers.set(name, (sent) => [sent.name === LEVEL.name ? noticeOf(LEVEL, 1) : sent.message]);
        }
        world.wire.forgers.set(liar.name, ({ name, message }) => {
          if (name === 'outcome') return [];
          if (name !== readCall.name || message.kind !== 'result') return [message];
          const { epoch, outcome } = readCall.result.read(message.body);
          const brief = inBrief(hashOfOutcome(liar.context.chain.notary, outcome));
          return [{ ...message, body: readCall.result.write({ epoch, outcome: brief }) }];
        });
        const ring = await reader.connected;
        await world.scope.sleep(100);
        const order = [a, b, laggard, liar].map(({ name }) => name);
        world.network.delay = (from, to) => (to === reader.name ? 10 + order.indexOf(from) : 1);
        const getting = ring.get(KEY, { timeout: 10_000 });
        await world.scope.sleep(20);
        world.wire.drops = () => false;
        expect(fresh.equals((await getting)!.value)).to.equal(true);
      },
      { anyValues: true },
    ));
});
