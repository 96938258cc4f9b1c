import { expect } from 'chai';
import { TestRing, startRing } from '../cluster/harness.ts';
import { BRIEFLY, codeOf, inParallel, keysOf, textOf } from '../cluster/load.ts';
import { THIS_BUILD, shiftedBy } from '../cluster/processes.ts';
import { leaveLocked, splitNodes } from '../cluster/undecided.ts';
import { expectNoTrouble, inspect } from './operator.ts';
import { RELEASE_1 } from './releases.ts';

const DAY_MS = 86_400_000;

for (const [before, after] of [
  [RELEASE_1, THIS_BUILD],
  [THIS_BUILD, RELEASE_1],
]) {
  describe(`the votes and the lock that ${before.name} left undecided`, () => {
    it(`are read and brought to an end by ${after.name}`, async () => {
      const ring = await startRing({ build: before, proxies: true, metrics: true });
      const { client, nodes } = ring;
      const voted = keysOf('voted', 20);
      await client.put('locked', 'before');
      await leaveLocked(ring, () => client.put('locked', 'after', { timeout: 2000 }));
      splitNodes(ring);
      await inParallel(voted, (key) => codeOf(client.put(key, 'lost', { timeout: 2000 })));
      await nodes.killAll();
      ring.heal();
      expect(await inspect(after, nodes[0], ring)).to.include({ openSlots: voted.length + 1 });

      for (const node of nodes) node.build = after;
      await nodes.startAll();

      expect(await textOf(client, 'locked')).to.equal('after');
      const written = await inParallel(voted, (key) => client.put(key, 'found'));
      expect(written).to.deep.equal(voted.map(() => ({ version: 1 })));
      nodes.forEach(expectNoTrouble);
    });
  });
}

describe('a key that release 1 wrote while its clocks were a day fast', () => {
  it('is frozen until nodes and client are upgraded', async () => {
    const ring = await TestRing.create({ build: RELEASE_1 });
    const { nodes } = ring;
    await nodes.startAll(shiftedBy(DAY_MS));
    await (await ring.connect()).put('colour', 'green');
    await nodes.killAll();
    await ring.start();
    expect(await codeOf(ring.client.put('colour', 'red', BRIEFLY))).to.equal('OUTCOME_UNKNOWN');

    await nodes.killAll();
    for (const node of nodes) node.build = THIS_BUILD;
    await nodes.startAll();

    const client = await ring.connect({ build: THIS_BUILD });
    expect(await client.put('colour', 'blue')).to.deep.equal({ version: 2 });
  });
});
