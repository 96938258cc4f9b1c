import { expect } from 'chai';
import { REPAIR_MS, VirtualRing } from '../../support/virtual-ring.ts';

const mean = (numbers: number[]) => numbers.reduce((sum, each) => sum + each, 0) / numbers.length;

describe('Chord at scale', () => {
  it('routes 1,000 nodes in log2(N)/2 + 1 hops, and rightly again after a fifth of them fail at once', async () => {
    const ring = await new VirtualRing({ nodes: 1000 }).start();
    const { wrong, hops } = await ring.sampleLookups(500);
    expect(wrong).to.equal(0);
    expect(mean(hops)).to.be.at.most(Math.log2(1000) / 2 + 1);

    const dead = new Set(ring.time.random.shuffled(ring.nodes).slice(0, 200));
    for (const node of dead) node.stop();
    await ring.time.run(REPAIR_MS);
    const alive = ring.nodes.filter((node) => !dead.has(node));
    expect((await ring.sampleLookups(500, alive)).wrong).to.equal(0);
  });
});
