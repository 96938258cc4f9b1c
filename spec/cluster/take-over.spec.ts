import { expect } from 'chai';
import { until } from '../support/until.ts';
import { startRing, succeeded, type NodeProcess, type TestRing } from './harness.ts';
import { Ledger, expectExactCopies, keysOf, keysWith, locateAll } from './load.ts';

const KEYS = keysOf('key', 600);
const VALUE_BYTES = 10_000;

async function ringWithData(): Promise<{ ring: TestRing; ledger: Ledger; newcomer: NodeProcess }> {
  const ring = await startRing({ proxies: true, metrics: true });
  const ledger = new Ledger();
  await ledger.put(ring.client, KEYS, VALUE_BYTES);
  return { ring, ledger, newcomer: await ring.invite() };
}

/** Shows `lose` every chunk on its way to the newcomer, over whichever node's proxy. */
function onTheWayTo(newcomer: NodeProcess, { nodes }: TestRing, lose: (from: string, bytes: number) => boolean): void {
  for (const { id, proxy } of nodes) {
    proxy.lose(({ caller, reply, bytes }) => {
      if (caller === undefined) return false;
      const [from, to] = reply ? [id, caller] : [caller, id];
      return to === newcomer.id && lose(from, bytes);
    });
  }
}

/** Starts the newcomer, and lets nothing more reach it once about half of its data has. */
async function stallHalfway(newcomer: NodeProcess, ring: TestRing): Promise<void> {
  let allowance = 0.4 * KEYS.length * VALUE_BYTES;
  onTheWayTo(newcomer, ring, (_, bytes) => (allowance -= bytes) < 0);
  newcomer.spawn();
  await until('half of the data has passed', () => allowance < 0);
  await newcomer.waitForLog('recovery.take_over.started');
  expect((await newcomer.http('/readyz')).status).to.equal(503);
}

describe('a take-over', () => {
  it('resumes when the newcomer is killed halfway, and the former holders keep their copies until then', async () => {
    const { ring, ledger, newcomer } = await ringWithData();
    const { client, nodes } = ring;
    await stallHalfway(newcomer, ring);

    await newcomer.kill();
    ring.heal();
    await ledger.put(client, KEYS.slice(0, 50));
    expect(await client.status()).to.include({ epoch: 1, settled: false });
    await newcomer.start();

    await ledger.expectHeldBy(newcomer, client);
    await expectExactCopies(ring, KEYS);
    await nodes[0].kill();
    await ledger.expectReadable(client);
  });

  const failures = { dies: (node: NodeProcess) => void node.kill(), stalls: (node: NodeProcess) => node.pause() };
  for (const [fails, fail] of Object.entries(failures)) {
    it(`goes on from the others when a source ${fails} in the middle of sending`, async () => {
      const { ring, ledger, newcomer } = await ringWithData();
      const sent = new Map<string, number>();
      let source: NodeProcess | undefined;
      onTheWayTo(newcomer, ring, (from, bytes) => {
        sent.set(from, (sent.get(from) ?? 0) + bytes);
        if (!source && sent.get(from)! > 20 * VALUE_BYTES) fail((source = ring.nodes.byId(from)));
        return from === source?.id;
      });

      await newcomer.start();

      expect(source, 'the source that failed').to.not.equal(undefined);
      await source!.kill();
      await ledger.expectHeldBy(newcomer, ring.client);
      await ledger.expectReadable(ring.client);
    });
  }

  it('is right when more epochs arrive meanwhile, one of which gives nodes back seats they had lost', async () => {
    const { ring, ledger, newcomer } = await ringWithData();
    const { admin, client, nodes } = ring;
    const passing = await ring.invite();
    const some = KEYS.slice(0, 150);
    await stallHalfway(newcomer, ring);
    await ledger.put(client, some);

    await passing.start();
    await ledger.put(client, some);
    succeeded(await admin(['remove', passing.id]));
    await ledger.expectReadable(client, some);
    ring.heal();

    expect(await ring.settled(nodes.slice(0, 5))).to.include({ epoch: 3 });
    expect(await passing.exited).to.equal(0);
    for (const node of nodes.slice(0, 5)) await ledger.expectHeldBy(node, client);
    await expectExactCopies(ring, KEYS);
  });

  it('brings a node up to date on a seat that it lost and got back while it was down', async () => {
    const ring = await startRing();
    const { admin, client, nodes } = ring;
    const ledger = new Ledger();
    await ledger.put(client, keysOf('key', 200));
    const passing = await ring.invite();
    await nodes[0].kill();

    await passing.start();
    const lost = keysWith(await locateAll(client, ledger.keys), [nodes[0]], (seats) => seats === 0);
    await ledger.put(client, lost);
    succeeded(await admin(['remove', passing.id]));
    await nodes[0].start();

    await nodes[0].waitForLog('recovery.take_over.done');
    await ledger.expectHeldBy(nodes[0], client);
    await expectExactCopies(ring, ledger.keys);
  });
});
