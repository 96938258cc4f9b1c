import { once } from 'node:events';
import { chmodSync, chownSync, readFileSync, readdirSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { connect as openSocket } from 'node:net';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect } from 'chai';
import { until } from '../support/until.ts';
import { expectFailure } from './commands.ts';
import { TestRing, startRing, succeeded } from './harness.ts';
import { RINGFORT, canTrace, hasTool, launch, run } from './processes.ts';

const shellWith = (setting: string) => ['sh', '-c', `${setting} && exec "$@"`, 'sh'];

describe('a node on a real machine', () => {
  let ring: TestRing;

  before(async () => {
    ring = await startRing({ metrics: true });
  });
  beforeEach(() => ring.nodes.startAll());
  after(() => ring.stop());

  it('serves metrics in which promtool finds no fault', async function () {
    if (!(await hasTool('promtool'))) this.skip();
    await ring.client.put('measured', 'once');
    await ring.client.get('measured');
    const input = await ring.nodes[0].scrape();
    expect(input).to.include('ringfort_decisions_total').and.include('nodejs_');
    expect(await run(['promtool', 'check', 'metrics'], { input })).to.include({ code: 0, stdout: '', stderr: '' });
  });

  it('goes on after SIGHUP, though it has no TLS files', async () => {
    const [node] = ring.nodes;
    node.hangUp();
    await node.waitForLog('tls.unused');
    await node.ready();
  });

  it('stops when data/ is deleted under it, and then rebuilds', async () => {
    const [node] = ring.nodes;
    await ring.client.put('colour', 'green');
    rmSync(join(node.folder, 'data'), { recursive: true });
    expect(await node.exited).to.equal(6);
    expect(node.stderr).to.include('deleted, moved or replaced').and.not.include('disk');
    await node.start();
    await ring.settled();
  });

  it('with few descriptors, turns clients away by name and keeps its store and its peers', async () => {
    const [cramped, absent, restarted] = ring.nodes;
    await Promise.all([cramped.stop(), absent.stop()]);
    await cramped.start({ wrapper: shellWith('ulimit -n 160') });
    const { clients: room } = await cramped.waitForLog('node.few_descriptors');
    const metrics = /--metrics\0[^:]+:(\d+)/.exec(readFileSync(`/proc/${cramped.pid}/cmdline`, 'utf8'))![1];
    await ring.client.put('before', 'the crowd');

    const file = { ...JSON.parse(readFileSync(ring.clientFile, 'utf8')), seeds: [cramped.url] };
    const crowd = [];
    let refusal: Error | undefined;
    while (!refusal && crowd.length <= room)
      crowd.push(await ring.connect({ file }).catch((error) => void (refusal = error)));
    expect(refusal?.message).to.include('limit on open files is 160').and.not.include('start the ring');

    await restarted.stop();
    await restarted.start();
    const strangers = [new URL(cramped.url).port, metrics].flatMap((port) =>
      Array.from({ length: 150 }, () => openSocket(Number(port), '127.0.0.1').on('error', () => {})),
    );
    // Enough for LevelDB to need new files. With one node absent, each put needs the cramped one.
    for (let n = 0; n < 12; n++) await ring.client.put(`large-${n}`, Buffer.alloc(1_000_000, n));
    for (const stranger of strangers) stranger.destroy();
    expect(cramped.running).to.equal(true);

    for (const client of crowd) await client?.close();
    await (await until('there is room again', () => ring.connect({ file }))).close();
    await cramped.stop();
  });

  it('blames neither disk nor store when descriptors run out all the same', async function () {
    if (!(await hasTool('prlimit'))) this.skip();
    const [node] = ring.nodes;
    const { epoch } = await ring.settled();
    succeeded(await run(['prlimit', `--pid=${node.pid}`, '--nofile=3']));
    for (let n = 0; node.running && n < 40; n++) await ring.client.put('large', Buffer.alloc(1_000_000, n));
    expect(await node.exited).to.equal(6);
    expect(node.stderr).to.include('no file descriptor is left').and.not.include('disk');
    await node.start();
    expect((await ring.settled()).epoch).to.equal(epoch);
  });

  it("leaves a service account's files its own, whatever root runs there", async function () {
    if (process.geteuid?.() !== 0) this.skip();
    const [node] = ring.nodes;
    const under = (folder: string) => [
      folder,
      ...readdirSync(folder, { recursive: true, encoding: 'utf8' }).map((name) => join(folder, name)),
    ];
    const ofRoot = (folder: string) => under(folder).filter((path) => statSync(path).uid === 0);
    expectFailure(await ring.cli(['inspect', node.folder]), 2, 'a running node is using');
    await node.stop();
    for (const path of under(node.folder)) chownSync(path, 4321, 4321);

    succeeded(await run([...shellWith('umask 077'), process.execPath, RINGFORT, 'inspect', node.folder]));
    expect(ofRoot(node.folder)).to.deep.equal([]);
    await node.start();
    await node.stop();
    expect(ofRoot(node.folder)).to.deep.equal([]);

    for (const name of readdirSync(node.folder)) succeeded(await run(['mv', join(node.folder, name), ring.dir]));
    chmodSync(node.folder, 0o700);
    succeeded(await ring.admin(['invite', node.folder, '--node', 'ws://127.0.0.1:1']));
    expect(ofRoot(node.folder)).to.deep.equal([]);
  });
});

describe('what a node assumes of its machine', () => {
  it('holds for syncs: the log is synced before each write is acknowledged', async function () {
    if (!(await canTrace())) this.skip();
    const { nodes, dir } = await TestRing.create();
    const trace = join(dir, 'trace');
    const script = fileURLToPath(new URL('../storage/writing-process.ts', import.meta.url));
    const strace = ['strace', '-fy', '-e', 'trace=write,fsync,fdatasync', '-o', trace];
    const writer = launch([...strace, process.execPath, '--import', 'tsx', script, nodes[0].folder]);
    let printed = '';
    writer.stdout.on('data', (text) => (printed += text));
    await until('some writes are acknowledged', () => printed.includes('\n20\n'));
    writer.stdin.end();
    await once(writer, 'close');

    const stepOf = (line: string) =>
      /write\(\d+<.*\/level\/\d+\.log>/.test(line)
        ? 'w'
        : /sync\(\d+<.*\/level\/\d+\.log>/.test(line)
          ? 's'
          : /write\(1<.*"\d+\\n"/.test(line)
            ? 'a'
            : '';
    const steps = readFileSync(trace, 'utf8').split('\n').map(stepOf).join('');
    expect(steps).to.match(/^(w+s)*(w+sa){20}/);
  });

  it("is named, with the system's own words, when a native module does not load", async () => {
    const { nodes, dir, cli } = await TestRing.create();
    for (const addon of ['sodium-native', 'classic-level']) {
      const preload = join(dir, `${addon}.cjs`);
      const failing = `if (path.includes('${addon}')) throw Object.assign(new Error('GLIBC_2.33 not found'), { code: 'ERR_DLOPEN_FAILED' })`;
      writeFileSync(
        preload,
        `const { dlopen } = process; process.dlopen = (to, path) => { ${failing}; dlopen(to, path); };`,
      );
      const finished = await cli(['node', nodes[0].folder], { env: { NODE_OPTIONS: `--require ${preload}` } });
      expectFailure(finished, 6, /a native module does not load.*GLIBC_2.33 not found\n.*glibc 2.33/);
    }
  });
});
