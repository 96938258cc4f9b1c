import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect } from 'chai';
import { openClient } from '../../actors/client/client.ts';
import { createHost } from '../../actors/runtime/host.ts';
import { startSystem } from '../../actors/runtime/supervision.ts';
import { Trust } from '../../actors/transport/dial.ts';
import { socketTransport } from '../../actors/transport/transport.ts';
import { readClientFile } from '../../storage/identity/identity-files.ts';
import { until } from '../support/until.ts';
import { startRing, type NodeProcess, type TestRing } from './harness.ts';
import { Ledger, Race, keysOf } from './load.ts';

const script = fileURLToPath(new URL('inside/crashable-node.mjs', import.meta.url));

async function crash(node: NodeProcess, kind: string): Promise<void> {
  node.tell(kind);
  await node.waitForLog('test.crashed', (entry) => entry.kind === kind);
}

describe('an actor that throws', () => {
  let ring: TestRing;

  before(async () => {
    ring = await startRing({ launch: () => ({ script }) });
  });
  after(() => ring.stop());

  describe('in a node that every quorum needs', () => {
    let race: Race;

    before(async () => {
      await ring.nodes[3].kill();
      race = await Race.start(ring);
    });
    after(() => race.finish());

    for (const kind of ['transport', 'link', 'ring', 'consensus', 'uid', 'recovery', 'store']) {
      it(`is restarted with nothing lost: ${kind}`, async () => {
        const [node] = ring.nodes;
        await race.progress(5);

        await crash(node, kind);

        await race.progress();
        await node.ready();
        race.expectFaultless();
      });
    }
  });

  it('is restarted with nothing lost: client, with updates in flight', async () => {
    const host = createHost();
    const failures: Error[] = [];
    const system = startSystem(host, (error) => failures.push(error));
    const client = await openClient(system.root, {
      ...(await readClientFile(ring.clientFile)),
      host,
      transport: socketTransport(host, new Trust()),
      timeoutMs: 45_000,
      shutDown: async () => system.stop(),
    });
    const ledger = new Ledger();

    try {
      const writing = ledger.put(client, keysOf('in flight', 600));
      await until('some are written', () => ledger.keys.length > 0, { every: 1 });
      expect(system.crash('client')).to.equal(1);
      await writing;
      await ledger.expectReadable(client);
    } finally {
      await client.close();
    }
    expect(failures).to.be.empty;
  });

  it('is restarted with nothing lost: range, in the middle of a take-over', async () => {
    const [node] = ring.nodes;
    const ledger = new Ledger();
    await ledger.put(ring.client, keysOf('taken over', 100));
    await node.kill();
    await rm(join(node.folder, 'data'), { recursive: true });

    node.spawn();
    await crash(node, 'range');
    await node.ready();

    await ledger.expectHeldBy(node, ring.client);
  });
});
