import { randomBytes } from 'node:crypto';
import { expect } from 'chai';
import { connect } from '../../actors/index.ts';
import { MAX_VALUE_BYTES } from '../../lib/base/limits.ts';
import { until } from '../support/until.ts';
import { startRing, type TestRing } from './harness.ts';
import { codeOf, inParallel, keysOf, locateAll, textOf } from './load.ts';

describe('clients of a ring', () => {
  let ring: TestRing;

  before(async () => {
    ring = await startRing({ proxies: true });
  });
  after(() => ring.stop());

  it("get the first result when a compare-and-set's replies are lost and it is retried", async () => {
    const { client, connect, grant, heal, nodes } = ring;
    const deaf = await grant('deaf');
    const retrier = await connect(deaf);
    await retrier.put('lock', 'free');
    await locateAll(retrier, ['lock']);

    for (const { proxy } of nodes) proxy.lose(({ caller, reply }) => reply && caller === deaf.id);
    let answered = false;
    const swap = retrier.put('lock', 'mine', { ifVersion: 1 }).finally(() => (answered = true));
    await until('the swap is applied', async () => (await textOf(client, 'lock')) === 'mine');
    await client.put('lock', 'theirs');
    expect(answered).to.equal(false);
    heal();

    expect(await swap).to.deep.equal({ version: 2 });
    expect(await client.get('lock')).to.have.property('version', 3);
  });

  it('store a value at the limit, are refused one byte more, and still work', async () => {
    const { client } = ring;
    const largest = randomBytes(MAX_VALUE_BYTES);

    expect(await client.put('large', largest)).to.deep.equal({ version: 1 });
    expect(await codeOf(client.put('large', randomBytes(MAX_VALUE_BYTES + 1)))).to.equal('TOO_LARGE');

    expect(largest.equals((await client.get('large'))!.value)).to.equal(true);
    expect(await client.put('large', 'small')).to.deep.equal({ version: 2 });
  });

  it("leave a node's memory level after 1,000 have come and gone", async () => {
    const flags = ['--expose-gc', `--import=${new URL('inside/memory-probe.mjs', import.meta.url).href}`];
    const { clientFile, nodes } = await startRing({ faults: 0, metrics: true, launch: () => ({ flags }) });
    const [node] = nodes;
    await node.waitForLog('node.ready');
    const visit = async (name: string) => {
      const visitor = await connect(clientFile, { timeout: 45_000 });
      await visitor.put(`key-${name.at(-1)}`, name).finally(() => visitor.close());
    };
    const memoryAfter = async (label: string) => {
      await inParallel(keysOf(label, 500), visit, 10);
      await until('their links are closed', async () => (await node.metric('ringfort_links')) < 10);
      node.tell(label);
      return (await node.waitForLog('test.memory', (entry) => entry.label === label)).bytes;
    };

    const warm = await memoryAfter('first');
    const growth = (await memoryAfter('second')) - warm;

    // Bounded caches are still filling, but a link or an actor left behind would cost more than this.
    expect(growth / 500, 'bytes kept for each client').to.be.below(4096);
  });
});
