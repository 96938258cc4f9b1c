import { expect } from 'chai';
import { MISBEHAVIOURS } from '../../lib/misbehaviour/modes.ts';
import { until } from '../support/until.ts';
import { startRing } from './harness.ts';
import { Race } from './load.ts';

describe('a ring with a misbehaving node', () => {
  for (const mode of MISBEHAVIOURS) {
    it(`finishes every operation rightly under ${mode}, and accuses no correct node`, async () => {
      const ring = await startRing({ launch: (at) => ({ args: at === 1 ? ['--misbehave', mode] : [] }) });
      const [, liar] = ring.nodes;
      expect(liar.logged('node.misbehaving')).to.have.length(1);

      const race = await Race.start(ring, 4);
      await race.progress(25);
      await race.finish();

      // A client that knows only the liar's address has to find the others through it, or past it.
      const seeds = mode === 'silent' || mode === 'misroute' ? [liar.url, ring.nodes[0].url] : [liar.url];
      const newcomer = await ring.connect({ seeds });
      for (const colour of ['green', 'red']) {
        await newcomer.put('colour', colour);
        expect(String(Buffer.from((await newcomer.get('colour'))!.value))).to.equal(colour);
      }

      const accused = async () => (await ring.client.status()).nodes.filter((node) => node.caughtLying);
      if (mode === 'equivocate') await until('it is caught', async () => (await accused()).length > 0);
      expect((await accused()).map(({ id }) => id)).to.deep.equal(mode === 'equivocate' ? [liar.id] : []);
    });
  }
});
