import { expect } from 'chai';
import type { Call } from '../support/linearizability.ts';
import { startRing } from './harness.ts';
import { BRIEFLY, Race, codeOf, textOf } from './load.ts';

describe('a ring with faulty nodes', () => {
  for (const faults of [1, 2]) {
    it(`finishes every operation with ${faults} of ${3 * faults + 1} nodes killed or frozen`, async () => {
      const ring = await startRing({ faults });
      const [killed, frozen] = [ring.nodes.slice(-faults), ring.nodes.slice(0, faults)];
      await ring.client.put('colour', 'green');
      const race = await Race.start(ring);
      await race.progress();

      await killed.killAll();
      await race.progress(20);
      await killed.startAll();

      frozen.forEach((node) => node.pause());
      await race.progress(20);
      expect(await textOf(await ring.connect(), 'colour'), 'a new client, whose first seed is frozen').to.equal(
        'green',
      );
      await race.finish();
    });

    it(`answers nothing with ${faults + 1} of ${3 * faults + 1} nodes out, and goes on when one is back`, async () => {
      const ring = await startRing({ faults });
      const { client, nodes } = ring;
      await client.put('colour', 'green');
      const race = await Race.start(ring);
      await race.progress();

      await nodes.slice(1, faults + 1).killAll();
      nodes[0].pause();
      expect(await codeOf(client.get('colour', BRIEFLY))).to.equal('UNAVAILABLE');
      const attempt = (key: string, call: Call) => race.recorder.perform('late', client, key, call, BRIEFLY);
      const [absence, put, removal] = await Promise.all([
        codeOf(client.get('never written', BRIEFLY)),
        attempt('hot-0', { type: 'put', value: 'late' }),
        attempt('hot-1', { type: 'delete' }),
      ]);
      expect(absence).to.equal('UNAVAILABLE');
      expect(['unknown', 'unavailable']).to.include.members([put.type, removal.type]);

      nodes[0].resume();
      await race.progress();
      await race.finish();
    });
  }
});
