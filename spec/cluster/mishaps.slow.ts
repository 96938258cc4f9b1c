import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect } from 'chai';
import { MAX_ABANDONED_VOTES_PER_CREDENTIAL, REQUEST_LIFE_MS } from '../../lib/base/limits.ts';
import { PATIENCE_MS, until } from '../support/until.ts';
import { jsonLines } from './commands.ts';
import { TestRing, startRing, succeeded } from './harness.ts';
import { BRIEFLY, codeOf, keysOf, textOf } from './load.ts';
import { shiftedBy } from './processes.ts';
import { leaveLocked, noOpenSlots, openSlotsOf, splitNodes } from './undecided.ts';

const DAY_MS = 86_400_000;

describe('after an outage', () => {
  it('a credential that has left all the votes that it may can write again, and no slot stays open', async () => {
    const ring = await startRing({ proxies: true, metrics: true });
    const { client, nodes } = ring;
    await client.put('colour', 'green');
    splitNodes(ring);
    let turn = 0;
    const votes = async () => Math.min(...(await Promise.all(nodes.map(openSlotsOf))));
    for (let left = 0; left < MAX_ABANDONED_VOTES_PER_CREDENTIAL; left = await votes()) {
      await until(`each seat has more than ${left} votes`, async () => {
        const keys = keysOf(`lost-${turn++}`, Math.min(512, MAX_ABANDONED_VOTES_PER_CREDENTIAL - left));
        await Promise.all(keys.map((key) => codeOf(client.put(key, 'v', BRIEFLY))));
        return (await votes()) > left;
      });
    }
    const isLockedOut = () =>
      client.put(`probe-${turn++}`, 'v', BRIEFLY).catch(({ message }) => /too many updates undecided/.test(message));
    await until('the credential is locked out', isLockedOut, { timeout: REQUEST_LIFE_MS + PATIENCE_MS });

    ring.heal();

    await noOpenSlots(nodes);
    expect(await client.put('new', 'key')).to.deep.equal({ version: 1 });
    expect(await client.get('lost-0-0')).to.equal(undefined);
    expect(await client.put('lost-0-0', 'found')).to.deep.equal({ version: 1 });
    await ring.settled(nodes);
  });
});

describe('after clocks were a day fast during a put, and were set right', () => {
  for (const count of [2, 4]) {
    it(`that key can be written and deleted, when ${count} of 4 were`, async () => {
      const ring = await TestRing.create();
      const fast = ring.nodes.slice(0, count);
      for (const node of fast) node.spawn(shiftedBy(DAY_MS));
      await ring.start();
      const { cli, client: witness, nodes } = ring;
      // With two clocks against two, a client that has read only three may side with the slow ones.
      const early = await ring.connect();
      await until('it has reached every node', async () => (await early.status()).settled);
      expect(await early.put('colour', 'early', { ifVersion: 0 })).to.deep.equal({ version: 1 });

      for (const node of fast) node.mendClock();
      // Until the ring has noticed, a client's requests are dated wrongly for every key.
      let turn = 0;
      await until('other keys can be written', async () => (await ring.connect()).put(`k${turn++}`, 'v', BRIEFLY));
      for (const node of nodes.slice(count)) {
        await node.waitForLog('clock.skewed');
        await node.waitForLog('clock.restored');
      }

      expect(succeeded(await cli(['put', 'colour', 'blue', '--timeout', '45s'])).stdout).to.equal('2\n');
      await nodes.killAll();
      await nodes.startAll();
      expect(await (await ring.connect()).delete('colour')).to.deep.equal({ deleted: true, version: 3 });
      // The first try of a client that was linked all along may end as unknown.
      await until('the witness has written it', () => witness.put('colour', 'red'));
      expect(await textOf(witness, 'colour')).to.equal('red');
    });
  }
});

describe('after all nodes restart with other code while an update is locked', () => {
  it('export goes on, and one seat with the earlier code lets the entity go on', async () => {
    const ring = await TestRing.create({ proxies: true, metrics: true });
    const { cli, nodes } = ring;
    const [earlier, later] = ['earlier', 'later'].map((name) => join(ring.dir, `${name}.mjs`));
    for (const [result, path] of Object.entries({ earlier, later })) {
      const updates = `{ add: (count) => ({ state: count + 1, result: '${result}' }) }`;
      const parts = `name: 'counter', initial: () => 0, updates: ${updates}, queries: { value: (count) => count }`;
      await writeFile(path, `export default { ${parts} };`);
    }
    await nodes.startAll({ args: ['--service', earlier] });
    const client = await ring.connect();
    const counter = (await import(pathToFileURL(earlier).href)).default;
    const entity = (name: string, options?: object): any => client.service(counter, name, options);
    await client.put('colour', 'green');
    await entity('sound').add();
    await entity('stuck').add();
    await noOpenSlots(nodes);
    await leaveLocked(ring, () => entity('stuck', { timeout: 2000 }).add());
    await nodes.killAll();
    ring.heal();
    await nodes.startAll({ args: ['--service', later] });

    const exported = await cli(['export', '-', '--timeout', '3s']);
    expect(exported.stderr).to.match(/^Left out .*"stuck"/);
    expect(exported.code).to.equal(6);
    const saved = jsonLines(exported).flatMap(({ key, entity }) => key ?? entity ?? []);
    expect(saved).to.have.members(['colour', 'sound']);

    await nodes[0].stop();
    await nodes[0].start({ args: ['--service', earlier] });
    expect(await entity('stuck').value()).to.equal(2);
    await nodes[0].stop();
    await nodes[0].start({ args: ['--service', later] });
    expect(await entity('stuck').add()).to.equal('later');
    await noOpenSlots(nodes);
    succeeded(await cli(['export', '-', '--timeout', '45s']));
  });
});
