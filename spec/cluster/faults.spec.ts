import { expect } from 'chai';
import type { Call } from '../support/linearizability.ts';
import { startRing, type TestRing } from './harness.ts';
import { BRIEFLY, Race, codeOf, textOf } from './load.ts';

for (const faults of [1, 2]) {
  describe(`a ring of ${3 * faults + 1} nodes`, () => {
    let ring: TestRing;
    let race: Race;

    before(async () => {
      ring = await startRing({ faults });
      await ring.client.put('colour', 'green');
      race = await Race.start(ring);
    });
    beforeEach(async () => {
      ring.nodes.forEach((node) => node.resume());
      await ring.nodes.startAll();
      await race.progress(5);
    });
    after(() => race.finish().finally(ring.stop));

    it(`finishes every operation with ${faults} frozen, also for a new client whose first seed is frozen`, async () => {
      ring.nodes.slice(0, faults).forEach((node) => node.pause());

      await race.progress(20);
      expect(await textOf(await ring.connect(), 'colour')).to.equal('green');
      race.expectFaultless();
    });

    it(`finishes every operation with ${faults} killed, none with one more out, and goes on when it is back`, async () => {
      const { client, nodes } = ring;
      await nodes.slice(-faults).killAll();
      await race.progress(20);

      nodes[0].pause();
      const attempt = (key: string, call: Call) => race.recorder.perform('late', client, key, call, BRIEFLY);
      expect(await codeOf(client.get('colour', BRIEFLY))).to.equal('UNAVAILABLE');
      const [absence, put, removal] = await Promise.all([
        codeOf(client.get('never written', BRIEFLY)),
        attempt('hot-0', { type: 'put', value: 'late' }),
        attempt('hot-1', { type: 'delete' }),
      ]);
      expect(absence).to.equal('UNAVAILABLE');
      expect(['unknown', 'unavailable']).to.include.members([put.type, removal.type]);

      nodes[0].resume();
      await race.progress();
      race.expectFaultless();
    });
  });
}
