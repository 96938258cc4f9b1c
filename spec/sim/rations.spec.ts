import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { expect } from 'chai';
import {
  LARGE_CONTENT_BYTES,
  MAX_PAGE_ENTRIES,
  MAX_RESENT_BYTES_PER_SECOND,
  MAX_RETRIES_AT_ONCE,
  MAX_RETRIES_PER_SECOND,
  MAX_SHEET_LEAVES,
  MAX_VALUE_BYTES,
} from '../../lib/base/limits.ts';
import { queuedNotice, wantNotice } from '../../lib/protocol/agreement.ts';
import { listingCall } from '../../lib/protocol/recovery.ts';
import { shift } from '../../lib/ring/keys.ts';
import { defineService } from '../../lib/services/define.ts';
import { pack } from '../../lib/wire/msgpack.ts';
import { Rogue } from './rogue.ts';
import { KEY, heal, join, next, putAll, scene, slowDown } from './stage.ts';
import { carries } from './wire.ts';

/** The bytes of all buffers that this process can still reach. */
function heldBytes(): number {
  setFlagsFromString('--expose-gc');
  const collect = runInNewContext('gc');
  // Buffers are freed in the background, and the second collection waits for the first one's.
  collect();
  collect();
  return process.memoryUsage().arrayBuffers;
}

describe('one faulty client', () => {
  it('causes only so many round changes by writing many keys to a single seat', () =>
    scene(async ({ world, a, b }) => {
      const rogue = new Rogue(world);
      let changes = 0;
      world.wire.watchers.add(({ from, to, statements }) => {
        if (from === a.name && to === b.name) changes += statements.filter(({ kind }) => kind === 'roundChange').length;
      });
      world.wire.drops = ({ from, name }) => from === a.name && ['statements', 'queued'].includes(name);
      for (let sent = 0; sent < MAX_RETRIES_AT_ONCE;) {
        rogue.send([a], rogue.sign(Array.from({ length: MAX_SHEET_LEAVES }, () => rogue.request(`k${sent++}`))));
      }
      await world.scope.sleep(1000);
      expect(changes, 'round changes in a second').to.be.within(
        MAX_RETRIES_AT_ONCE,
        MAX_RETRIES_AT_ONCE + MAX_RETRIES_PER_SECOND,
      );
    }));

  it('keeps no large sheet in memory with a small request that waits', () =>
    scene(async ({ world, a }) => {
      const SHEETS = 32;
      const rogue = new Rogue(world);
      const tooOld = { issuedAt: 0, operations: [{ method: 'put', args: Buffer.alloc(MAX_VALUE_BYTES) }] };
      world.wire.drops = ({ name }) => name === 'queued';
      world.network.delay = () => 10;
      await world.scope.sleep(100);
      const before = heldBytes();
      for (let sheet = 0; sheet < SHEETS; sheet++) {
        rogue.send([a], rogue.sign([rogue.request(`k${sheet}`), rogue.request(KEY, tooOld)]));
        // All leave before the seat writes: both pack into one buffer here, which its records would keep alive.
        await world.scope.sleep(0);
      }
      await world.scope.sleep(50);
      expect(a.context.store.openSlots().size).to.equal(SHEETS);
      expect((heldBytes() - before) / MAX_VALUE_BYTES, 'large requests in memory').to.be.below(SHEETS / 2);
    }));
});

describe('one faulty seat', () => {
  it('makes no other seat run a query by replaying a read', () => {
    let runs = 0;
    const costly = defineService({ name: 'costly', initial: () => 0, updates: {}, queries: { get: () => ++runs } });
    return scene(
      async ({ world, a, d: liar }) => {
        const rogue = new Rogue(world);
        const operations = [{ method: 'get', args: pack([]) }];
        const read = rogue.request(KEY, { service: costly.name, kind: 'read', operations });
        rogue.send(world.nodes, rogue.sign([read]));
        await world.scope.sleep(500);
        expect(runs).to.be.at.least(world.nodes.length);
        runs = 0;
        for (let replay = 0; replay < 10; replay++) liar.context.peers.send([a.id], queuedNotice, [rogue.signed(read)]);
        await world.scope.sleep(500);
        expect(runs, 'queries that were run for nobody').to.equal(0);
      },
      { services: [costly] },
    );
  });

  it('is sent a batch only so often, however often it asks', () =>
    scene(async ({ world, client, a, d: liar }) => {
      const value = 'x'.repeat(LARGE_CONTENT_BYTES - 1024);
      const ration = Math.ceil(MAX_RESENT_BYTES_PER_SECOND / 2 / value.length);
      let copies = 0;
      world.wire.watchers.add(({ from, name }) => void (copies += Number(from === a.name && name === 'batch')));
      world.wire.drops = (sent) => carries(sent, 'commit') || sent.name === 'batch';
      const put = client.put(KEY, value);
      const vote = await next(world, (sent) => sent.from === a.name && carries(sent, 'vote'));
      const { key, slot, digest } = vote.statements[0]!;
      for (let asked = 0; asked < 2 * ration; asked++)
        liar.context.peers.send([a.id], wantNotice, { key, slot, digest });
      await world.scope.sleep(20);
      expect(copies, 'copies of the batch').to.be.within(ration / 2, ration);
      heal(world);
      expect(await put).to.deep.equal({ type: 'stored', version: 1 });
    }));

  it('does not lead a newcomer on with pages that claim nothing', () =>
    scene(async ({ world, client, a, b, c, d: liar }) => {
      await putAll(client, 'first');
      const newcomer = world.invite();
      const sequels = new Set<string>();
      let followed = 0;
      slowDown(world, [a, b, c], newcomer);
      world.wire.forgers.set(liar.name, ({ name, message, args }) => {
        if (name !== listingCall.name || message.kind !== 'result' || followed > 0) return [message];
        const { first } = listingCall.args.read(args).range;
        if (sequels.has(first)) followed++;
        sequels.add(shift(first, BigInt(MAX_PAGE_ENTRIES)));
        const keys = Array.from({ length: MAX_PAGE_ENTRIES }, (_, at) => shift(first, BigInt(at)));
        return [{ ...message, body: listingCall.result.write(keys.map((key) => ({ key, slot: 0, lock: null }))) }];
      });
      await world.ready([await join(world, newcomer)]);
      expect(sequels).not.to.be.empty;
      expect(followed, 'empty pages that were followed up').to.equal(0);
    }));
});

describe('links that are congested', () => {
  it('still carry the statements of an update', () =>
    scene(async ({ world, client }) => {
      world.network.congested = (...ends) => !ends.includes(client.name);
      expect(await client.put(KEY, 'green', 5000), 'the put').to.deep.equal({ type: 'stored', version: 1 });
      world.network.congested = () => false;
    }));
});
