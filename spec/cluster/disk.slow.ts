import { readFile, readdir, rm, stat, truncate, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect } from 'chai';
import { until } from '../support/until.ts';
import { startRing, type NodeProcess, type TestRing } from './harness.ts';
import { Ledger, Race, keysOf } from './load.ts';

async function largestFile(node: NodeProcess, extension: string): Promise<{ path: string; size: number }> {
  const level = join(node.folder, 'data', 'level');
  const paths = (await readdir(level)).filter((name) => name.endsWith(extension)).map((name) => join(level, name));
  const files = await Promise.all(paths.map(async (path) => ({ path, size: (await stat(path)).size })));
  expect(files, `${extension} files in ${level}`).to.not.be.empty;
  return files.sort((a, b) => b.size - a.size)[0];
}

async function flipBit({ path, size }: { path: string; size: number }): Promise<void> {
  const bytes = await readFile(path);
  bytes[Math.floor(size / 3)] ^= 0x10;
  await writeFile(path, bytes);
}

const MISHAPS: [name: string, event: string, cause: (node: NodeProcess) => Promise<void>][] = [
  ['data/ is deleted', 'store.lost', (node) => rm(join(node.folder, 'data'), { recursive: true })],
  ['a bit of its log is flipped', 'store.damaged', async (node) => flipBit(await largestFile(node, '.log'))],
  [
    'a bit of a table is flipped',
    'store.damaged',
    async (node) => {
      // LevelDB turns its log into a table when it opens.
      await node.start();
      await node.stop();
      await flipBit(await largestFile(node, '.ldb'));
    },
  ],
  [
    'its log is cut',
    'store.damaged',
    async (node) => {
      const { path, size } = await largestFile(node, '.log');
      await truncate(path, Math.floor(size / 2));
    },
  ],
  ['CURRENT is deleted', 'store.damaged', (node) => rm(join(node.folder, 'data', 'level', 'CURRENT'))],
];

describe("a node's disk", () => {
  let ring: TestRing;

  before(async () => {
    ring = await startRing();
  });
  beforeEach(() => ring.nodes.startAll());
  after(() => ring.stop());

  describe('is rebuilt from peers under a new store id, with right reads throughout, when', () => {
    const ledger = new Ledger();

    // Each node suffers in turn, so in the end every copy has come from a rebuilt one.
    for (const [at, [name, event, cause]] of MISHAPS.entries()) {
      it(name, async () => {
        const { client, nodes } = ring;
        const node = nodes[at % nodes.length];
        await ledger.put(client, keysOf(name, 50), 1000);
        const { epoch } = await ring.settled();
        await node.stop();
        await cause(node);

        const rebuilt = async () => {
          // Damage found while serving may end the process, and a service manager would start it again.
          if (!node.running) node.spawn();
          await ledger.expectReadable(client).catch((error) => (wrongRead ??= error));
          noticed ||= node.logged(event).length > 0;
          const status = await client.status();
          return wrongRead || (noticed && status.settled && status.epoch > epoch);
        };
        let wrongRead: Error | undefined;
        let noticed = false;
        await until(`${node.name} logs ${event} and is rebuilt`, rebuilt, { every: 200 });

        expect(wrongRead).to.equal(undefined);
        await ledger.expectHeldBy(node, client);
        expect((await ring.settled()).epoch).to.equal(epoch + 1);
      });
    }
  });

  it('once lost, gives no vote until an epoch has recorded the new store', async () => {
    const { client, nodes } = ring;
    const [forgetful, frozen] = nodes;
    const race = await Race.start(ring);
    await race.progress();
    await forgetful.kill();
    await rm(join(forgetful.folder, 'data'), { recursive: true });

    // The two that are left would make a quorum with it, for the epoch as for any put.
    frozen.pause();
    forgetful.spawn();
    await forgetful.waitForLog('store.lost');
    await until('it listens', () => forgetful.http('/healthz'));
    const late = await race.recorder.perform('late', client, 'hot-0', { type: 'put', value: '' }, { timeout: 1500 });
    expect(late.type).to.equal('unknown');
    expect((await forgetful.http('/readyz')).status).to.equal(503);

    frozen.resume();
    await forgetful.ready();
    await frozen.kill();
    await race.progress();
    await race.finish();
  });

  it('when full, ends the node with a clear error and no false acknowledgement; once freed, it restarts', async () => {
    const { nodes } = ring;
    const client = await ring.connect();
    const [cramped, absent] = nodes;
    await Promise.all([cramped.stop(), absent.stop()]);
    // Past this file size, in blocks, a write is cut short and then fails, as on a full disk.
    await cramped.start({ wrapper: ['sh', '-c', 'ulimit -f 512 && exec "$@"', 'sh'] });

    const ledger = new Ledger();
    const fill = async () => {
      for (const key of keysOf('key', 1000)) await ledger.put(client, [key], 10_000);
    };
    const filling = fill().catch((error) => error.code);
    expect(await cramped.exited).to.equal(6);
    expect(cramped.stderr)
      .to.match(/the disk failed/)
      .and.to.match(/free some space/);
    await client.close();
    expect(await filling).to.be.oneOf(['CLOSED', 'OUTCOME_UNKNOWN']);

    await nodes.startAll();
    expect(ledger.keys).to.not.be.empty;
    await ledger.expectReadable(ring.client);
    await ledger.expectHeldBy(cramped, ring.client);
    expect(cramped.logged('store.damaged')).to.be.empty;
  });
});
