import { expect } from 'chai';
import { until } from '../support/until.ts';
import { startRing, succeeded, type TestRing } from './harness.ts';
import { Ledger, keysOf } from './load.ts';
import { shiftedBy } from './processes.ts';

const HOUR_MS = 3_600_000;

describe('a clock that is an hour off', () => {
  const ledger = new Ledger();
  let ring: TestRing;

  before(async () => {
    ring = await startRing();
  });
  after(() => ring.stop());

  for (const [direction, shift] of Object.entries({ ahead: HOUR_MS, behind: -HOUR_MS })) {
    it(`${direction} on a node makes it warn, and operations work`, async () => {
      const [node] = ring.nodes;
      await node.stop();
      await node.start(shiftedBy(shift));

      const client = await ring.connect();
      await ledger.put(client, keysOf('key', 20));

      await ledger.expectReadable(client);
      await node.waitForLog('clock.skewed');
      await until('it has every write', () => ledger.expectHeldBy(node, client).then(() => true));
      await node.stop();
      await node.start();
    });

    it(`${direction} on a client hinders neither it nor the next writer of its key`, async () => {
      const { cli, client } = ring;
      const key = 'shared';
      const { version } = await client.put(key, 'before');

      const put = succeeded(await cli(['put', key, 'shifted', '--timeout', '45s'], shiftedBy(shift)));

      expect(Number(put.stdout)).to.equal(version + 1);
      expect(await client.put(key, 'after')).to.deep.equal({ version: version + 2 });
    });
  }
});
