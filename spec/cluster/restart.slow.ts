import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'chai';
import { MAX_LINK_QUEUE_BYTES, MAX_WAITING_REQUESTS } from '../../lib/base/limits.ts';
import { until } from '../support/until.ts';
import { startRing } from './harness.ts';
import { Ledger, Race, dice, expectExactCopies, keysOf, textOf } from './load.ts';

describe('restarting', () => {
  it('keeps every acknowledged write when all nodes are killed under load, whatever order they return in', async () => {
    const ring = await startRing({ nodes: 5 });
    const race = await Race.start(ring, 8);

    for (const order of [
      [4, 3, 2, 1, 0],
      [2, 0, 3, 1, 4],
    ]) {
      await race.progress(20);
      await ring.nodes.killAll();
      for (const node of order.map((at) => ring.nodes[at])) {
        node.spawn();
        await until(`${node.name} is alive`, async () => (await node.http('/healthz')).status === 200);
      }
      await ring.nodes.startAll();
    }

    await race.progress();
    await race.finish({ mayFail: true });
    expect(ring.nodes.flatMap((node) => [...node.logged('store.damaged'), ...node.logged('store.lost')])).to.be.empty;
  });

  it('brings back a node that is killed again and again at random moments under writes', async () => {
    const ring = await startRing();
    const victim = ring.nodes[1];
    const race = await Race.start(ring);
    const roll = dice(7);

    for (let life = 0; life < 8; life++) {
      await victim.kill();
      victim.spawn();
      // Some lives end while the store opens, some during the catch-up, some in service.
      if (life % 4 === 3) await victim.ready();
      else if (life % 4 > 0) await until('it listens', () => victim.http('/healthz'), { every: 5 });
      await sleep(roll(life % 4 === 0 ? 600 : 150));
    }
    await victim.ready();

    await race.finish();
    await expectExactCopies(ring, race.keys);
    expect((await ring.settled()).epoch, 'no kill was taken for a damaged store').to.equal(0);
  });

  it('gives a node the 1,000 writes it missed, and no others, before it reports ready', async () => {
    const ring = await startRing({ metrics: true });
    const { client, nodes } = ring;
    const ledger = new Ledger();
    await ledger.put(client, keysOf('old', 1000));
    await expectExactCopies(ring, ledger.keys);
    expect(await nodes[3].stop(), 'the exit code after SIGTERM').to.equal(0);

    await ledger.put(client, [...keysOf('new', 700), ...keysOf('old', 200)]);
    await ledger.delete(client, keysOf('old', 300).slice(200));
    await nodes[3].start();

    // With the others gone, it can fetch nothing more.
    await nodes.slice(0, 3).killAll();
    expect(await nodes[3].metric('ringfort_recovered_items_total{phase="catch_up"}')).to.equal(1000);
    await nodes[3].waitForLog('recovery.catch_up.done');
    await ledger.expectHeldBy(nodes[3], client);
  });

  it('bounds its queues while a node is paused through 50,000 writes, and catches it up under load', async () => {
    const ring = await startRing({ metrics: true, launch: () => ({ flags: ['--max-old-space-size=256'] }) });
    const { client, nodes } = ring;
    const [sleeper, awake] = [nodes[0], nodes.slice(1)];
    const ledger = new Ledger();

    sleeper.pause();
    // The client packs a key's waiting writes into one request, so these take far fewer slots.
    const tenThousand = keysOf('key', 500).flatMap((key) => Array.from({ length: 20 }, () => key));
    for (let pass = 0; pass < 5; pass++) {
      await ledger.put(client, tenThousand, 256);
      for (const node of awake) {
        expect(await node.metric('ringfort_link_queue_bytes')).to.be.at.most(MAX_LINK_QUEUE_BYTES);
        expect(await node.metric('ringfort_waiting_requests')).to.be.below(MAX_WAITING_REQUESTS / 10);
      }
    }
    const race = await Race.start(ring);
    sleeper.resume();
    await race.progress(50);
    await race.finish();

    await expectExactCopies(ring, [...ledger.keys, ...race.keys]);
    await awake[0].kill();
    await ledger.expectReadable(client);
  });

  it('refuses a second process on a folder or a port in use, in one line, and leaves the first unharmed', async () => {
    const { cli, client, nodes, freePort } = await startRing();
    const [first, stopped] = nodes;
    await stopped.stop();

    const sameFolder = await cli(['node', first.folder, '--listen', `127.0.0.1:${await freePort()}`]);
    const samePort = await cli(['node', stopped.folder, '--listen', first.listen]);

    expect(sameFolder.stderr).to.include(first.folder).and.to.include('a running node is using this folder');
    expect(samePort.stderr)
      .to.include(first.listen)
      .and.to.match(/in use|taken/);
    for (const { code, stderr } of [sameFolder, samePort]) {
      expect(code).to.be.oneOf([2, 6]);
      expect(stderr.trimEnd().split('\n')).to.have.length.of.at.most(2);
    }
    // With one node stopped, no operation finishes without the first.
    await client.put('colour', 'green');
    expect(await textOf(client, 'colour')).to.equal('green');
    await stopped.start();
  });
});
