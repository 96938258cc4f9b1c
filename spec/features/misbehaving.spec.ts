import { expect } from 'chai';
import { verifyReceipt } from '../../actors/index.ts';
import type { Client } from '../../lib/client/api.ts';
import { startRing, succeeded, type TestRing } from '../cluster/harness.ts';
import { inParallel, keysOf } from '../cluster/load.ts';
import { all, hashOf, openClientFile, servicesIn, take, told, write, written } from './support.ts';

const counter = (await import('../../docs/examples/counter.js')).default;

describe('every feature', () => {
  let ring: TestRing;
  let client: Client;

  before(async () => {
    ring = await startRing({ nodeArgs: ['--service', `${import.meta.dirname}/../../docs/examples/counter.js`] });
    client = await openClientFile(ring.clientFile);
  });

  after(() => Promise.all([client?.close(), ring?.stop()]));

  /** Several of each, since a fetch starts at a seat of its own choice. */
  const namesIn = (group: string) => keysOf(group, 8);

  /** Brings each key and counter of a group to `version`, and stores blobs to go with it. */
  async function advance(group: string, version: number) {
    await inParallel(namesIn(group), async (name) => {
      await write(client, name, version, version);
      await client.putBlob(Buffer.from(`${name}@${version}`));
      expect(await client.service(counter, name).add(1)).to.equal(version);
    });
  }

  async function expectAt(group: string, version: number, asker = client) {
    expect(await all(asker.list(group))).to.deep.equal(namesIn(group));
    expect(await all(asker.entities('counter'))).to.include.members(namesIn(group));
    expect(await servicesIn(asker)).to.deep.equal(['counter']);
    await inParallel(namesIn(group), async (name) => {
      expect(told(await all(asker.history(name)))).to.deep.equal(written(1, version).reverse());
      const proven = verifyReceipt(await asker.receipt(name), asker.id);
      expect(told([proven])).to.deep.equal(written(version, version));
      expect(String(await asker.getBlob(hashOf(`${name}@${version}`)))).to.equal(`${name}@${version}`);
      expect(await asker.getBlob(hashOf(`${name}@${version + 1}`))).to.equal(undefined);
      expect(await asker.service(counter, name).value()).to.equal(version);
    });
  }

  async function restart(args: string[]) {
    await ring.nodes[1].kill();
    await ring.nodes[1].start({ args });
  }

  for (const mode of ['lie', 'stale', 'silent']) {
    it(`holds with a seat under --misbehave ${mode}`, async () => {
      await restart(['--misbehave', mode]);
      const watches = namesIn(mode).map((name) => take(client.watch(name, { afterVersion: 0 }), 3));
      for (const version of [1, 2, 3]) {
        await advance(mode, version);
        await expectAt(mode, version);
      }
      for (const watch of watches) expect(told(await watch)).to.deep.equal(written(1, 3));

      const [deleted, ...kept] = namesIn(mode);
      await client.delete(deleted);
      expect(await all(client.list(mode))).to.deep.equal(kept);
      expect(await client.receipt(deleted)).to.equal(undefined);
    });
  }

  it('holds across takeOvers that read from a liar, for an old client and a new one', async () => {
    await restart(['--misbehave', 'lie']);
    const watches = namesIn('moved').map((name) => take(client.watch(name, { afterVersion: 0 }), 4));
    await advance('moved', 1);
    await advance('moved', 2);
    const oldReceipt = await client.receipt('moved-0');

    for (const leaver of [ring.nodes[0], ring.nodes[2]]) {
      await (await ring.invite()).start();
      await ring.settled();
      succeeded(await ring.cli(['leave', leaver.folder]));
      await client.handedOver(leaver.id);
      expect(await leaver.exited).to.equal(0);
      await expectAt('moved', 2);
    }
    await advance('moved', 3);
    await advance('moved', 4);
    for (const watch of watches) expect(told(await watch)).to.deep.equal(written(1, 4));

    const newcomer = await openClientFile(ring.clientFile);
    try {
      expect(await newcomer.status()).to.include({ epoch: 4 });
      await expectAt('moved', 4, newcomer);
    } finally {
      await newcomer.close();
    }

    const newReceipt = await client.receipt('moved-0');
    await ring.nodes.killAll();
    const proven = [oldReceipt, newReceipt].map((receipt) => verifyReceipt(receipt, client.id));
    expect(told(proven)).to.deep.equal(['2:v2', '4:v4']);
  });
});
