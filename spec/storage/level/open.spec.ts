import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, existsSync, readFileSync, readdirSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect } from 'chai';
import { admit } from '../../../lib/ring/founding.ts';
import { EVERYTHING } from '../../../lib/ring/keys.ts';
import { FOUNDING_STORE } from '../../../lib/ring/roster.ts';
import { LevelDatabase } from '../../../storage/level/level.ts';
import { openNodeStore } from '../../../storage/level/open.ts';
import { createNodeFolder } from '../../../storage/papers/node-folder.ts';
import { StoreDamaged } from '../../../storage/store/disk.ts';
import { until } from '../../support/until.ts';
import { failureOf, useScratch } from '../on-disk.ts';
import { headOf, keyOf } from '../samples.ts';

const KEYS = 100;

function edit(path: string, change: (bytes: Buffer) => unknown) {
  const bytes = readFileSync(path);
  change(bytes);
  writeFileSync(path, bytes);
}
const flip = (path: string, where: (bytes: Buffer) => number) => edit(path, (bytes) => (bytes[where(bytes)]! ^= 1));
const fileIn = (level: string, pattern: RegExp) =>
  join(
    level,
    readdirSync(level).find((name) => pattern.test(name))!,
  );

function contentsOf(dir: string) {
  const paths = readdirSync(dir, { recursive: true, encoding: 'utf8' }).sort();
  return paths.map((path) => [path, statSync(join(dir, path)).mtimeMs]);
}

describe('opening a store', () => {
  const scratch = useScratch();

  /** A stopped node whose keys are in LevelDB's log, over several of its blocks, or else in a table. */
  async function filled({ inTable = false } = {}) {
    const node = await scratch.node();
    const store = await node.open();
    for (let n = 0; n < KEYS; n++) {
      store.putHead(keyOf(n), 0, headOf(`k${n}`, 1, `value ${n}`));
      if (n % 10 === 9) await store.synced();
    }
    await store.close();
    if (inTable) await (await LevelDatabase.open(node.level, false)).close();
    return node;
  }
  type Node = Awaited<ReturnType<typeof filled>>;

  async function expectFreshStore(node: Node, event: string) {
    const store = await node.open();
    expect(node.host.events).to.include(event);
    expect(store.id).not.to.equal(FOUNDING_STORE);
    expect(await store.summary(EVERYTHING)).to.include({ items: 0 });
    await store.close();
    return store.id;
  }

  /** `blocks` limits the size of its files, which fails a write as a full disk does. */
  function startWriting(folder: string, blocks = 'unlimited') {
    const script = fileURLToPath(new URL('../writing-process.ts', import.meta.url));
    const command = [process.execPath, '--import=tsx', script, folder];
    const child = spawn('sh', ['-c', `ulimit -f ${blocks}; exec "$@"`, 'sh', ...command], {
      stdio: ['pipe', 'pipe', 'inherit'],
    });
    scratch.afterwards(() => child.kill('SIGKILL'));
    let output = '';
    child.stdout.on('data', (chunk) => (output += chunk));
    return { child, ended: once(child, 'close'), lines: () => output.split('\n').slice(0, -1) };
  }

  it('gives a founder the founding store, and an invited node one of its own', async () => {
    const { ring, host, options, open } = await scratch.node();
    expect((await open()).id).to.equal(FOUNDING_STORE);
    const identity = admit(host, ring.admin, { role: 'node', prefix: '', readOnly: false });
    const folder = scratch.dir();
    await createNodeFolder(folder, { identity, url: 'ws://127.0.0.1:7401', seeds: [] });
    const invited = await openNodeStore(folder, host, { ...options, id: identity.credential.id });
    await invited.close();
    expect(invited.id).not.to.equal(FOUNDING_STORE);
    expect(host.events).to.deep.equal([]);
  });

  describe('after a loss', () => {
    it('starts afresh without data/, and keeps the new id from then on', async () => {
      const node = await filled();
      rmSync(node.data, { recursive: true });
      const id = await expectFreshStore(node, 'store.lost');
      expect((await node.open()).id).to.equal(id);
    });

    it('notices that data/level alone is gone, even if nothing was ever put', async () => {
      const node = await scratch.node();
      await (await node.open()).close();
      rmSync(node.level, { recursive: true });
      await expectFreshStore(node, 'store.lost');
    });
  });

  describe('after damage', () => {
    const log = ({ level }: Node) => fileIn(level, /\.log$/);
    const table = ({ level }: Node) => fileIn(level, /\.ldb$/);
    const inLog: Record<string, (node: Node) => void> = {
      'a flipped bit in the middle of the log': (node) => flip(log(node), (bytes) => bytes.length >> 1),
      'a flipped bit in the first record of the log': (node) => flip(log(node), () => 30),
      'a flipped bit in the last record of the log': (node) => flip(log(node), (bytes) => bytes.length - 9),
      'a cut log': (node) => truncateSync(log(node), statSync(log(node)).size - 1),
      'a missing log': (node) => rmSync(log(node)),
      'a missing CURRENT': ({ level }) => rmSync(join(level, 'CURRENT')),
      'a missing manifest': ({ level }) => rmSync(fileIn(level, /^MANIFEST/)),
      'a flipped bit in the manifest': ({ level }) => flip(fileIn(level, /^MANIFEST/), () => 12),
      'a flipped bit in the high-water mark': ({ data }) => flip(join(data, 'progress'), () => 5),
      'a missing high-water mark': ({ data }) => rmSync(join(data, 'progress')),
      'a flipped bit in the marker': ({ data }) => flip(join(data, 'store.json'), (bytes) => bytes.indexOf('0000')),
    };
    const inTables: typeof inLog = {
      'a flipped bit in a value': (node) => flip(table(node), (bytes) => bytes.indexOf('value 50')),
      'a flipped bit in a key': (node) =>
        flip(table(node), (bytes) => bytes.lastIndexOf(keyOf(50).slice(-16), -1, 'hex')),
      'a zeroed block': (node) => edit(table(node), (bytes) => bytes.fill(0, 40_960, 49_152)),
      'a cut table': (node) => truncateSync(table(node), 50_000),
      'a missing table': (node) => rmSync(table(node)),
    };

    for (const [damage, cause] of Object.entries({ ...inLog, ...inTables })) {
      it(`sets the store aside for ${damage}`, async () => {
        const node = await filled({ inTable: damage in inTables });
        cause(node);
        await expectFreshStore(node, 'store.damaged');
        expect(existsSync(join(node.data, 'set-aside', 'level'))).to.equal(true);
      });
    }

    it('stops for damage that it meets while running, and starts again on a fresh store', async () => {
      const node = await filled();
      const store = await node.open();
      const path = table(node);
      const damaged = readFileSync(path);
      damaged[damaged.indexOf('value 50')]! ^= 1;
      writeFileSync(path, damaged, { flag: 'r+' });
      expect(() => store.head(keyOf(50))).to.throw(StoreDamaged);
      await store.close();
      expect(node.failures[0]).to.be.instanceOf(StoreDamaged);
      // The verdict stands, even if the fault does not show a second time.
      flip(path, (bytes) => bytes.indexOf('walue 50'));
      await expectFreshStore(node, 'store.damaged');
    });

    it('keeps only the last store that it set aside', async () => {
      const node = await filled();
      rmSync(join(node.level, 'CURRENT'));
      const second = await expectFreshStore(node, 'store.damaged');
      rmSync(join(node.level, 'CURRENT'));
      await expectFreshStore(node, 'store.damaged');
      expect(readdirSync(node.data)).to.have.members(['level', 'lock', 'progress', 'set-aside', 'store.json']);
      expect(readFileSync(join(node.data, 'set-aside', 'store.json'), 'utf8')).to.contain(second);
    });

    it('keeps a store whose lock is garbled, or whose high-water mark lags after a power cut', async () => {
      const node = await filled();
      const lagging = readFileSync(join(node.data, 'progress'));
      const store = await node.open();
      store.putHead(keyOf(0), 0, headOf('k0', 2, 'later'));
      await store.close();
      writeFileSync(join(node.data, 'progress'), lagging);
      writeFileSync(join(node.data, 'lock', 'CURRENT'), 'garbled');
      expect((await node.open()).slotOf(keyOf(0))).to.equal(2);
    });
  });

  describe('refusals', () => {
    it("leaves another ring's, another node's and a later release's store untouched", async () => {
      const [node, stranger] = [await filled(), await scratch.node()];
      const refusal = async (options: typeof node.options) => {
        const before = contentsOf(node.data);
        const error = await failureOf(openNodeStore(node.folder, node.host, options));
        expect(contentsOf(node.data)).to.deep.equal(before);
        return error.message;
      };
      expect(await refusal(stranger.options)).to.contain('another ring');
      expect(await refusal({ ...node.options, id: node.ring.nodes[1]!.credential.id })).to.contain('another node');
      writeFileSync(join(node.data, 'store.json'), '{ "format": "ringfort-store", "formatVersion": 2 }');
      expect(await refusal(node.options)).to.match(/format version 2.*upgrade/);
    });

    it("refuses another ring's data/level under its own marker", async () => {
      const [node, stranger] = [await filled(), await filled()];
      rmSync(node.level, { recursive: true });
      cpSync(stranger.level, node.level, { recursive: true });
      expect(await failureOf(node.open())).to.have.property('code', 'WRONG_RING');
    });

    it('refuses a second open from this process and from another, and the first goes on', async () => {
      const node = await scratch.node();
      const store = await node.open();
      expect((await failureOf(node.open())).message).to.contain('a running node is using this folder');
      const second = startWriting(node.folder);
      await second.ended;
      expect(second.lines()).to.have.length(1);
      expect(second.lines()[0]).to.contain('a running node is using this folder');
      store.putHead(keyOf(0), 0, headOf('k0', 1, 'v'));
      await store.close();
      expect((await node.open()).slotOf(keyOf(0))).to.equal(1);
    });
  });

  describe('after an unclean end', () => {
    async function expectIntact(node: Node, acknowledged: number) {
      const store = await node.open();
      expect(store.id).to.equal(FOUNDING_STORE);
      for (let n = 0; n < acknowledged; n++) expect(String(store.head(keyOf(n))?.value)).to.equal(`value ${n}`);
    }

    it('keeps its id and every acknowledged write through one kill -9 after another', async () => {
      const node = await scratch.node();
      let acknowledged = 0;
      for (let kill = 1; kill <= 4; kill++) {
        const { child, ended, lines } = startWriting(node.folder);
        await until('some writes are acknowledged', () => lines().length > 10 * kill);
        child.kill('SIGKILL');
        await ended;
        acknowledged = Math.max(acknowledged, lines().length);
      }
      await expectIntact(node, acknowledged);
    });

    it('stops clearly when a file cannot grow, and starts cleanly once it can', async () => {
      const node = await scratch.node();
      const { ended, lines } = startWriting(node.folder, '256');
      expect((await ended)[0]).to.equal(6);
      expect(lines().at(-1)).to.match(/the disk failed .*free some space/);
      expect(lines().length).to.be.above(10);
      await expectIntact(node, lines().length - 1);
    });
  });
});
