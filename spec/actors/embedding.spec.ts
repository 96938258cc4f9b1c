import { readFile } from 'node:fs/promises';
import { dirname, join, resolve } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { expect } from 'chai';
import * as face from '../../actors/index.ts';
import { SocketLink } from '../../actors/transport/link.ts';
import { Listener } from '../../actors/transport/listener.ts';
import { createRingFolder } from '../../storage/papers/ring-folder.ts';
import { Ports } from '../cluster/ports.ts';
import { makeFolder, removeFolder, run } from '../cluster/processes.ts';
import { privateAuthority } from '../support/certificates.ts';
import { host } from '../support/endpoints.ts';
import { PATIENCE_MS, until } from '../support/until.ts';
import { retime } from '../support/watched-host.ts';
import { failureOf, undoAll, undoLater } from './transport/ends.ts';

const DIST = fileURLToPath(new URL('../../dist/actors/', import.meta.url));

describe('a program that embeds Ringfort', () => {
  const ports = new Ports();
  afterEach(undoAll);
  after(() => ports.release());

  async function newFolder(faults: number, scheme = 'ws') {
    const dir = await makeFolder();
    undoLater(() => removeFolder(dir));
    const urls: string[] = [];
    while (urls.length <= 3 * faults) urls.push(`${scheme}://127.0.0.1:${await ports.take()}`);
    await createRingFolder(dir, { urls, faults, history: 10 });
    return { urls, clientFile: join(dir, 'client.json'), folders: urls.map((_, at) => join(dir, `node-${at + 1}`)) };
  }

  async function start(folder: string, options: face.NodeOptions = {}) {
    const node = await face.startNode(folder, { logLevel: 'silent', ...options });
    undoLater(() => node.stop());
    return node;
  }

  async function connect(file: string | object, options: face.ConnectOptions = {}) {
    const ring = await face.connect(file, { timeout: PATIENCE_MS, ...options });
    undoLater(() => ring.close());
    return ring;
  }

  it('runs a ring over wss:// with a private authority, which a client must be given', async () => {
    const { ca, issue } = privateAuthority();
    const { folders, clientFile } = await newFolder(1, 'wss');
    const nodes = await Promise.all(folders.map((folder) => start(folder, { tls: issue(), ca })));
    await Promise.all(nodes.map((node) => node.ready()));

    const ring = await connect(JSON.parse(await readFile(clientFile, 'utf8')), { ca });
    expect(await ring.put('colour', 'green')).to.deep.equal({ version: 1 });
    expect(String(Buffer.from((await ring.get('colour'))!.value))).to.equal('green');

    const error = await failureOf(connect(clientFile, { timeout: 1000 }));
    expect(error.code).to.equal('UNAVAILABLE');
  });

  it('is told that a folder is in use before it is told about the port, and the first node is unharmed', async () => {
    const { folders, clientFile } = await newFolder(0);
    await start(folders[0]);
    expect((await failureOf(start(folders[0]))).message)
      .to.include(folders[0])
      .and.not.include('port');
    expect(await (await connect(clientFile)).put('a', 'b')).to.deep.equal({ version: 1 });
  });

  it('gets back the folder and the ports after a failed start, and after a stop', async () => {
    const { folders, urls } = await newFolder(0);
    const metrics = `127.0.0.1:${await ports.take()}`;
    const squatter = await Listener.bind({ host: '127.0.0.1', port: Number(new URL(urls[0]).port) }, host.log);
    const { message } = await failureOf(start(folders[0], { metrics })).finally(() => squatter.close());
    expect(message).to.include('in use');
    for (let life = 0; life < 2; life++) {
      const node = await start(folders[0], { metrics });
      await node.ready();
      await Promise.all([node.stop(), node.stop(), node.stopped]);
      expect((await failureOf(node.ready())).code).to.equal('CLOSED');
    }
  });

  it('hears through `stopped` of an actor that keeps crashing', async () => {
    undoLater(retime((ms) => (ms <= 1000 ? Math.min(ms, 20) : ms)));
    const node = await start((await newFolder(0)).folders[0]);
    const crashing = setInterval(() => node.crash('transport'), 5);
    undoLater(() => clearInterval(crashing));
    expect((await failureOf(node.stopped)).message).to.include('the transport actor keeps crashing');
  });

  it('keeps nothing of short-lived clients, at either end', async () => {
    const { folders, clientFile } = await newFolder(0);
    await (await start(folders[0])).ready();
    const file = JSON.parse(await readFile(clientFile, 'utf8'));
    // Whatever is kept for a client, at either end, holds on to its link.
    const links: WeakRef<object>[] = [];
    const real = Object.getOwnPropertyDescriptor(SocketLink.prototype, 'start')!;
    undoLater(() => Object.defineProperty(SocketLink.prototype, 'start', real));
    SocketLink.prototype.start = function (scope) {
      links.push(new WeakRef(this));
      real.value.call(this, scope);
    };

    const visit = async (key: string) => {
      const ring = await face.connect(file, { timeout: PATIENCE_MS });
      await ring.put(key, 'here');
      await ring.close();
    };
    for (let round = 0; round < 3; round++) {
      await Promise.all(Array.from({ length: 20 }, (_, at) => visit(`${round}/${at}`)));
    }
    expect(links.length).to.be.at.least(120);
    setFlagsFromString('--expose-gc');
    const collect = runInNewContext('gc');
    await until('every link is collected', () => {
      collect();
      expect(links.filter((link) => link.deref()).length).to.equal(0);
      return true;
    });
  });

  it('is refused bad options to connect', async () => {
    const { clientFile } = await newFolder(0);
    for (const options of [
      { timeout: -1 },
      { timeout: '10s' },
      { seeds: 'ws://a:1' },
      { ca: 'ca.pem' },
      { seed: [] },
    ]) {
      expect((await failureOf(connect(clientFile, options as any))).code).to.equal('INVALID_ARGUMENT');
    }
  });

  it('exits by itself once it has closed its client and stopped its node', async () => {
    const { folders, clientFile } = await newFolder(0);
    const program = `
      import { connect, startNode } from '${pathToFileURL(join(DIST, 'index.js')).href}';
      const [folder, file] = process.argv.slice(1);
      await connect(file, { timeout: 50 }).catch(({ code }) => console.log(code));
      const node = await startNode(folder, { logLevel: 'silent' });
      const ring = await connect(file, { timeout: ${PATIENCE_MS} });
      console.log((await ring.put('a', 'b')).version);
      await ring.close();
      await node.stop();
      console.log(process.getActiveResourcesInfo().includes('Timeout'));`;
    const { code, stdout, stderr } = await run([
      process.execPath,
      '--input-type=module',
      '-e',
      program,
      folders[0],
      clientFile,
    ]);
    expect([code, stderr, stdout]).to.deep.equal([0, '', 'UNAVAILABLE\n1\nfalse\n']);
  });

  it('compiles against types that import no other package', async () => {
    const files = new Set([join(DIST, 'index.d.ts')]);
    for (const file of files) {
      for (const [, from] of (await readFile(file, 'utf8')).matchAll(/(?:from |import\()['"]([^'"]+)/g)) {
        expect(from, file).to.match(/^\.|^node:/);
        if (from.startsWith('.')) files.add(resolve(dirname(file), from.replace(/\.[jt]s$/, '.d.ts')));
      }
    }
    expect(files.size).to.be.above(5);
  });
});
