import { expect } from 'chai';
import { until } from '../support/until.ts';
import { startRing, succeeded, type NodeProcess, type TestRing } from './harness.ts';
import { Ledger, expectExactCopies, keysOf, keysWith, locateAll } from './load.ts';

const KEYS = keysOf('key', 200);
const VALUE_BYTES = 20_000;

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

/** Starts the newcomer, and lets nothing more reach it once a good part of its data has. */
async function stallHalfway(newcomer: NodeProcess, ring: TestRing): Promise<void> {
  let allowance = 0.3 * KEYS.length * VALUE_BYTES;
  onTheWayTo(newcomer, ring, (_, bytes) => (allowance -= bytes) < 0);
  newcomer.spawn();
  await until('that much has passed', () => allowance < 0);
  await newcomer.waitForLog('recovery.take_over.started');
  expect((await newcomer.http('/readyz')).status).to.equal(503);
}

describe('a take-over', () => {
  const ledger = new Ledger();
  let ring: TestRing;
  let members: NodeProcess[];

  before(async () => {
    ring = await startRing({ proxies: true });
    await ledger.put(ring.client, KEYS, VALUE_BYTES);
  });
  beforeEach(async () => {
    ring.heal();
    members = (await ring.client.status()).nodes.map(({ id }) => ring.nodes.byId(id));
    await Promise.all(members.filter(({ running }) => !running).map((node) => node.start()));
    await ring.settled();
  });
  after(() => ring.stop());

  it('resumes when the newcomer is killed halfway, and the former holders keep their copies until then', async () => {
    const newcomer = await ring.invite();
    const { client } = ring;
    await stallHalfway(newcomer, ring);

    await newcomer.kill();
    ring.heal();
    await ledger.put(client, KEYS.slice(0, 20), VALUE_BYTES);
    expect(await client.status()).to.include({ settled: false });
    await newcomer.start();

    await ledger.expectHeldBy(newcomer, client);
    await expectExactCopies(ring, KEYS);
    await ledger.expectReadable(client);
  });

  it('is right when more epochs arrive meanwhile, one of which gives nodes back seats they had lost', async () => {
    const newcomer = await ring.invite();
    const { admin, client } = ring;
    const { epoch } = await client.status();
    const passing = await ring.invite();
    const some = KEYS.slice(0, 40);
    await stallHalfway(newcomer, ring);
    await ledger.put(client, some, VALUE_BYTES);

    await passing.start();
    await ledger.put(client, some, VALUE_BYTES);
    succeeded(await admin(['remove', passing.id]));
    await ledger.expectReadable(client, some);
    ring.heal();

    expect(await ring.settled([...members, newcomer])).to.include({ epoch: epoch + 3 });
    expect(await passing.exited).to.equal(0);
    await ledger.expectHeldBy(newcomer, client);
    await expectExactCopies(ring, KEYS);
  });

  const failures = { dies: (node: NodeProcess) => void node.kill(), stalls: (node: NodeProcess) => node.pause() };
  for (const [fails, fail] of Object.entries(failures)) {
    it(`goes on from the others when a source ${fails} in the middle of sending`, async () => {
      const newcomer = await ring.invite();
      const sent = new Map<string, number>();
      let source: NodeProcess | undefined;
      onTheWayTo(newcomer, ring, (from, bytes) => {
        sent.set(from, (sent.get(from) ?? 0) + bytes);
        if (!source && sent.get(from)! > 5 * VALUE_BYTES) fail((source = ring.nodes.byId(from)));
        return from === source?.id;
      });

      await newcomer.start();

      expect(source, 'the source that failed').to.not.equal(undefined);
      await ledger.expectHeldBy(newcomer, ring.client);
      await ledger.expectReadable(ring.client);
      source!.resume();
    });
  }
});

describe('a node that was down', () => {
  it('takes over anew a seat that it lost and got back meanwhile', async () => {
    const ring = await startRing();
    const { admin, client, nodes } = ring;
    const ledger = new Ledger();
    await ledger.put(client, keysOf('key', 100));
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
