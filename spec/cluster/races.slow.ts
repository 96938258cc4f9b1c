import { expect } from 'chai';
import type { Ring } from '../../lib/client/api.ts';
import { until } from '../support/until.ts';
import { startRing } from './harness.ts';
import { Race } from './load.ts';

async function increment(client: Ring): Promise<number> {
  for (;;) {
    const found = await client.get('total');
    const total = Number(found ? Buffer.from(found.value) : 0) + 1;
    try {
      await client.put('total', String(total), { ifVersion: found?.version ?? 0 });
      return total;
    } catch (error: any) {
      if (error.code !== 'VERSION_MISMATCH') throw error;
    }
  }
}

describe('racing clients', () => {
  it('end on the exact total when eight increment one key by compare-and-set, though a node is killed', async () => {
    const { client, connect, nodes } = await startRing();
    const totals: number[] = [];
    const count = async () => {
      const racer = await connect();
      for (let turn = 0; turn < 15; turn++) totals.push(await increment(racer));
    };

    await Promise.all([
      ...Array.from({ length: 8 }, count),
      until('half are counted', () => totals.length >= 60).then(() => nodes[2].kill()),
    ]);

    expect(totals.sort((a, b) => a - b)).to.deep.equal(Array.from({ length: 120 }, (_, at) => at + 1));
    const found = await client.get('total');
    expect([String(Buffer.from(found!.value)), found!.version]).to.deep.equal(['120', 120]);
  });

  it('see a linearizable history while each node in turn is killed or paused', async () => {
    const ring = await startRing({ nodes: 5 });
    const race = await Race.start(ring, 8);

    for (const [at, node] of ring.nodes.entries()) {
      await race.progress(5);
      if (at % 2 === 0) node.pause();
      else await node.kill();
      await race.progress();
      if (at % 2 === 0) node.resume();
      else await node.start();
    }

    await race.finish();
  });
});
