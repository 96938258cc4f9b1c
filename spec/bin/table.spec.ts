import { readFile, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect } from 'chai';
import { ZERO } from '../../lib/base/bytes.ts';
import { MAX_VALUE_BYTES } from '../../lib/base/limits.ts';
import { Running, expectFailure, jsonLines } from '../cluster/commands.ts';
import { startRing, succeeded, type TestRing } from '../cluster/harness.ts';
import { codeOf } from '../cluster/load.ts';
import { RINGFORT, run } from '../cluster/processes.ts';
import { noise } from '../support/noise.ts';
import { until } from '../support/until.ts';

describe('keys on the command line', () => {
  let ring: TestRing;
  const cli = (...args: string[]) => ring.cli(args);

  before(async () => (ring = await startRing()));
  after(() => ring?.stop());

  it('puts, gets and deletes, with an exit code for each outcome', async () => {
    expect(await cli('put', 'colour', 'green', '--if-version', '0')).to.include({ code: 0, stdout: '1\n', stderr: '' });
    expect(await cli('get', 'colour')).to.include({ code: 0, stdout: 'green', stderr: '' });
    expectFailure(await cli('put', 'colour', 'red', '--if-version', '7'), 3, 'version');
    expect(jsonLines(await cli('get', 'colour', '--json'))).to.deep.equal([
      { key: 'colour', version: 1, value: 'green' },
    ]);
    expect(jsonLines(await cli('delete', 'colour', '--json'))).to.deep.equal([{ deleted: true, version: 2 }]);
    expectFailure(await cli('get', 'colour'), 1, 'not found');
    expectFailure(await cli('delete', 'colour'), 1, 'not found');
    expectFailure(await cli('get', 'k'.repeat(1025)), 2, /1,?024/);
  });

  it('keeps the exact bytes, from none up to the limit', async () => {
    for (const input of [Buffer.alloc(0), Buffer.of(0, 0xff, 10, 10), noise(MAX_VALUE_BYTES)]) {
      succeeded(await ring.cli(['put', 'bytes'], { input }));
      expect(succeeded(await cli('get', 'bytes')).bytes.equals(input)).to.equal(true);
    }
    expectFailure(await ring.cli(['put', 'bytes'], { input: noise(MAX_VALUE_BYTES + 1) }), 2, 'too large');
  });

  it('warns of a value that is probably a slip, and stores it all the same', async () => {
    const dash = await ring.cli(['put', 'slip', '-'], { input: 'piped' });
    expect(dash).to.include({ code: 0, stdout: '1\n' });
    expect(dash.stderr).to.include('stored the text "-"');
    const empty = await ring.cli(['put', 'slip'], { input: '' });
    expect(empty).to.include({ code: 0, stdout: '2\n' });
    expect(empty.stderr).to.include('stored an empty value');
  });

  it('warns a watcher whose version the key has not reached, and waits for it', async () => {
    const watch = new Running(['--ring', ring.clientFile, 'watch', 'ahead', '--after-version', '1']);
    try {
      await until('it warns', () => watch.stderr.includes('at version 0, and has not reached 1'));
      for (const value of ['first', 'second']) await ring.client.put('ahead', value);
      await watch.prints(/^2\tsecond\n$/);
    } finally {
      await watch.stop();
    }
  });

  it('has a library that checks options', async () => {
    expect(await codeOf(ring.client.put('k', 'v', { ifversion: 1 } as object))).to.equal('INVALID_ARGUMENT');
  });

  if (process.platform === 'linux') {
    it('refuses an argument that is not UTF-8, and takes a real U+FFFD', async () => {
      const env = { RINGFORT_RING: ring.clientFile, npm_command: undefined };
      const inShell = (words: string) =>
        run(['sh', '-c', `exec "$0" "$1" ${words}`, process.execPath, RINGFORT], { env });
      const latin1 = `"$(printf 'caf\\351')"`;
      for (const words of [`put k ${latin1}`, `list ${latin1}`]) {
        expectFailure(await inShell(words), 2, /not UTF-8\n.*stdin/);
      }
      expect(await inShell('put caf\ufffd x')).to.include({ code: 0, stderr: '' });
    });
  }

  it('ends quietly when its reader does', async () => {
    await ring.client.put('long', noise(MAX_VALUE_BYTES));
    const get = new Running(['get', 'long', '--ring', ring.clientFile]);
    get.child.stdout.once('data', () => get.child.stdout.destroy());
    expect(await get.exited).to.equal(0);
    expect(get.stderr).to.equal('');
  });

  if (process.platform === 'linux') {
    it('hints at what to type on a terminal, and ends a value with a newline there', async () => {
      const env = { RINGFORT_RING: ring.clientFile };
      const onTerminal = (args: string) => [
        'script',
        '-qec',
        `"${process.execPath}" "${RINGFORT}" ${args}`,
        '/dev/null',
      ];
      const put = new Running([], { env }, onTerminal('put typed'));
      await put.prints(/Ctrl-D/);
      put.child.stdin.write('by hand\u0004\u0004');
      expect(await put.exited).to.equal(0);
      expect((await run(onTerminal('get typed'), { env })).stdout).to.equal('by hand\r\n');
    });
  }

  it('lists keys and versions one to a line, with control characters escaped', async () => {
    const key = 'odd/\u001b[2J\n';
    await ring.client.put(key, 'two\nlines');
    await ring.client.delete(key);
    await ring.client.put(key, Buffer.of(0xff));
    await ring.client.put('odd/\\n', '');
    expect((await cli('list', 'odd/')).stdout).to.equal('odd/\\u001b[2J\\n\nodd/\\\\n\n');
    expect(jsonLines(await cli('list', 'odd/', '--json'))).to.deep.equal([{ key }, { key: 'odd/\\n' }]);
    expect((await cli('history', key)).stdout).to.equal('3\t(1 byte, not text)\n2\t(deleted)\n1\ttwo\\nlines\n');
    expect(jsonLines(await cli('history', key, '--json'))).to.deep.equal([
      { version: 3, valueBase64: '/w==' },
      { version: 2, deleted: true },
      { version: 1, value: 'two\nlines' },
    ]);
    expectFailure(await cli('history', 'never'), 1, 'not found');
  });

  it('watches a key until Ctrl-C', async () => {
    await ring.client.put('score', 'one');
    const watch = new Running(['watch', 'score', '--after-version', '0', '--ring', ring.clientFile]);
    await watch.prints(/one/);
    await ring.client.put('score', 'two');
    await watch.prints(/two/);
    expect(await watch.stop()).to.equal(0);
    expect(watch).to.include({ stdout: '1\tone\n2\ttwo\n', stderr: '' });
  });

  it('locates a key on four nodes', async () => {
    const [{ naturalKey, seats }] = jsonLines(await cli('locate', 'nothing', '--json'));
    expect(seats.map(({ node }: any) => node)).to.have.members(ring.nodes.map(({ id }) => id));
    expect((await cli('locate', 'nothing')).stdout)
      .to.include(naturalKey)
      .and.include(ring.nodes[0].url);
  });

  it('finds the ring through --seed when the addresses in the file are gone', async () => {
    const stale = {
      ...JSON.parse(await readFile(ring.clientFile, 'utf8')),
      seeds: [`ws://127.0.0.1:${await ring.freePort()}`],
    };
    await writeFile(join(ring.dir, 'stale.json'), JSON.stringify(stale));
    succeeded(await cli('put', 'found', 'yes', '--ring', 'stale.json', '--seed', ring.nodes[2].url));
  });

  it('holds a granted client to its rights, until it is revoked', async () => {
    await ring.client.put('reports/may', 'fine');
    const { file } = await ring.grant('reader', ['--prefix', 'reports/', '--read-only']);
    expect((await cli('get', 'reports/may', '--ring', file)).stdout).to.equal('fine');
    expectFailure(await cli('get', 'colour', '--ring', file), 5, 'reports/');
    expectFailure(await cli('put', 'reports/may', 'bad', '--ring', file), 5, 'only read');
    succeeded(await ring.admin(['revoke', file]));
    expectFailure(await cli('get', 'reports/may', '--ring', file), 5, /revoked|withdrawn/);
  });

  it('refuses a second process on a running folder, and leaves the first unharmed', async () => {
    const second = await cli('node', ring.nodes[0].folder);
    expectFailure(second, 2, ring.nodes[0].folder);
    await ring.nodes[0].ready();
  });

  it('writes a receipt beside the value', async () => {
    await ring.client.put('deed', 'ours');
    expect(succeeded(await cli('get', 'deed', '--receipt', 'deed.json')).stdout).to.equal('ours');
  });

  it('stops a node cleanly on SIGTERM', async () => {
    expect(await Promise.all(ring.nodes.map((node) => node.stop()))).to.deep.equal([0, 0, 0, 0]);
  });

  it("explains a stopped node's store, and fails if it is damaged", async () => {
    const { folder, id } = ring.nodes[0];
    expect(succeeded(await cli('inspect', folder)).stdout)
      .to.include(id)
      .and.match(/^kv +\d[^]*No faults/m);
    await rm(join(folder, 'data/level/CURRENT'));
    const damaged = await cli('inspect', folder, '--json');
    expectFailure(damaged, 6, 'fault');
    expect(jsonLines(damaged)[0].faults).not.to.deep.equal([]);
  });

  it('verifies the receipt with the ring stopped, and only as it was written', async () => {
    const checked = await cli('verify', 'deed.json', '--json', '--ring', 'none', '--ring-id', ring.client.id);
    expect(jsonLines(checked)).to.deep.equal([{ ring: ring.client.id, key: 'deed', version: 1, value: 'ours' }]);
    expect(succeeded(await cli('verify', 'deed.json')).stdout).to.include('ours');
    expectFailure(await cli('verify', 'deed.json', '--ring-id', ZERO), 5, 'ring');
    const receipt = JSON.parse(await readFile(join(ring.dir, 'deed.json'), 'utf8'));
    await writeFile(join(ring.dir, 'forged.json'), JSON.stringify({ ...receipt, valueBase64: btoa('mine') }));
    expectFailure(await cli('verify', 'forged.json'), 2, 'forged.json');
  });
});
