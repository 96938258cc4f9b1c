import { readFile, readdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { expect } from 'chai';
import { sha256 } from '../../lib/crypto/hash.ts';
import { COUNTER, Running, expectFailure, jsonLines } from '../cluster/commands.ts';
import { startRing, succeeded, type TestRing } from '../cluster/harness.ts';
import { openClientFile } from '../features/support.ts';
import { noise } from '../support/noise.ts';
import { until } from '../support/until.ts';

const MiB = 1024 * 1024;

describe('files and backups, on a ring with one lying node', () => {
  const content = noise(3 * MiB);
  let ring: TestRing;
  let counter: any;
  const cli = (...args: string[]) => ring.cli(args);
  const local = (name: string) => join(ring.dir, name);

  before(async () => {
    counter = (await import(COUNTER)).default;
    ring = await startRing({
      nodeArgs: ['--service', COUNTER],
      launch: (at) => ({ args: at === 1 ? ['--misbehave', 'lie'] : [] }),
    });
    await writeFile(local('in'), content);
  });
  after(() => ring?.stop());

  it('keeps each version of a file, from a path or a pipe', async () => {
    expect(await cli('file', 'put', 'report', 'in')).to.include({ code: 0, stdout: '1\n', stderr: '' });
    expect((await ring.cli(['file', 'put', 'report', '-'], { input: '' })).stdout).to.equal('2\n');
    const log = jsonLines(await cli('file', 'log', 'report', '--json'));
    expect(log.map(({ version, size }) => [version, size])).to.deep.equal([
      [2, 0],
      [1, content.length],
    ]);
    expect(log[1].sha256).to.equal(sha256(content));

    succeeded(await cli('file', 'get', 'report', 'out', '--version', '1'));
    expect((await readFile(local('out'))).equals(content)).to.equal(true);
    expect(await cli('file', 'get', 'report', '-')).to.include({ code: 0, stdout: '' });
    expect((await cli('file', 'list')).stdout).to.equal('report\n');
    expect(await ring.client.get('report')).to.equal(undefined);
  });

  it('leaves the target alone when there is nothing to fetch', async () => {
    await writeFile(local('kept'), 'mine');
    expectFailure(await cli('file', 'get', 'report', 'kept', '--version', '9'), 1, 'no version 9');
    expectFailure(await cli('file', 'log', 'nothing'), 1, 'not found');
    expect(await readFile(local('kept'), 'utf8')).to.equal('mine');
    expect((await readdir(ring.dir)).filter((name) => name.endsWith('.partial'))).to.deep.equal([]);
  });

  it('leaves the previous version whole when a put is killed', async () => {
    succeeded(await cli('file', 'put', 'site', 'in'));
    const put = new Running(['file', 'put', 'site', '-', '--ring', ring.clientFile]);
    // Zeros have no cut, so the first chunk is as long as a blob can be.
    put.child.stdin.write(Buffer.alloc(4 * MiB));
    await until('a chunk is stored', () => ring.client.getBlob(sha256(Buffer.alloc(MiB))));
    await put.stop('SIGKILL');
    expect((await cli('file', 'get', 'site', '-')).bytes.equals(content)).to.equal(true);
  });

  it('carries keys, files, services and databases to a new ring', async () => {
    await Promise.all(Array.from({ length: 200 }, (_, at) => ring.client.put(`key/${at}`, noise(at))));
    await ring.client.delete('key/7');
    await (ring.client.service(counter, 'visits') as any).add(41);
    const db = ring.client.database('config');
    await db.configure({ keep: 7 });
    await db.put('a', 'x');
    await db.put(Buffer.of(255), noise(100), { lease: (await db.lease({ ttl: 600_000, renew: false })).id });
    const [tally] = jsonLines(succeeded(await cli('export', 'backup.jsonl', '--json')));
    expect(tally).to.include({ keys: 199, files: 2, entities: 1, databases: 1, rows: 2 });

    const fresh = await startRing({ nodeArgs: ['--service', COUNTER] });
    expect(jsonLines(succeeded(await fresh.cli(['import', local('backup.jsonl'), '--json'])))).to.deep.equal([tally]);
    const withoutHeader = (text: string) => sha256(Buffer.from(text.slice(text.indexOf('\n'))));
    const before = await readFile(local('backup.jsonl'), 'utf8');
    const again = succeeded(await fresh.cli(['export', '-'])).stdout;
    expect(withoutHeader(again)).to.equal(withoutHeader(before.replace('"revision":3', '"revision":4')));
    expect(await (fresh.client.service(counter, 'visits') as any).add(1)).to.equal(42);
  });

  it('copies one database under another name, and refuses more than that', async () => {
    const { stdout } = succeeded(await cli('export', '-', '--db', 'config'));
    const copied = succeeded(await ring.cli(['import', '-', '--db', 'copy'], { input: stdout }));
    expect(copied.stdout).to.equal('Imported 2 rows (101 B) into database copy.\n');
    expect(await ring.client.database('copy').info()).to.include({ keys: 2, leases: 1, keep: 7 });
    expectFailure(await cli('import', 'backup.jsonl', '--db', 'copy'), 2, 'import it without --db');
    expectFailure(await cli('export', 'backup.jsonl', '--db', 'confgi'), 1, 'no database "confgi"');
    const { file } = await ring.grant('narrow', ['--prefix', 'co']);
    expectFailure(await ring.cli(['import', '-', '--ring', file], { input: stdout }), 5, 'without a prefix');
  });

  it("loads etcd's keys with their revisions into an empty database, and beside the keys of any other", async () => {
    const kv = (key: string, value: string, revision: number) => ({
      key: btoa(key),
      value: btoa(value),
      create_revision: 5,
      mod_revision: revision,
      version: 2,
    });
    const etcd = (...kvs: object[]) => ({ input: JSON.stringify({ header: { revision: 900 }, kvs }) });
    const db = ring.client.database('moved');
    const first = await ring.cli(['import', '-', '--db', 'moved'], etcd(kv('a', '1', 7), kv('\xff', '2', 8)));
    expect(first).to.include({ code: 0, stderr: '' });
    expect(await db.get('a')).to.include({ createRevision: 5, modRevision: 7, version: 2 });

    const second = succeeded(await ring.cli(['import', '-', '--db', 'moved'], etcd(kv('b', '3', 9))));
    expect(second.stderr).to.include('revisions are not kept');
    const input = JSON.stringify([{ key: 'a', flags: 0, value: btoa('consul') }]);
    succeeded(await ring.cli(['import', '-', '--db', 'moved'], { input }));
    const { rows } = await db.range({ prefix: '' });
    expect(rows.map(({ value, modRevision }) => `${Buffer.from(value).toString()} ${modRevision}`)).to.deep.equal([
      'consul 903',
      '3 902',
      '2 8',
    ]);
    expect(succeeded(await cli('status')).stdout).to.match(/^moved +903 +3 /m);
  });

  it('imports lines made by hand from a pipe, and the later of two wins', async () => {
    const input = Array.from({ length: 20 }, (_, at) => `{"key": "twice", "value": "${at}"}\r\n`).join('');
    succeeded(await ring.cli(['import', '-'], { input }));
    expect(Buffer.from((await ring.client.get('twice'))!.value).toString()).to.equal('19');
  });

  it('writes nothing if any line is bad, or is beyond the credential', async () => {
    const first = '{"key": "mine/a", "value": "x"}\n';
    expectFailure(await ring.cli(['import', '-'], { input: `${first}{"key": "b"}` }), 2, 'line 2');
    const { file } = await ring.grant('limited', ['--prefix', 'mine/']);
    const input = `${first}{"key": "theirs", "value": "x"}`;
    expectFailure(await ring.cli(['import', '-', '--ring', file], { input }), 5, 'line 2');
    expect(await ring.client.get('mine/a')).to.equal(undefined);

    succeeded(await ring.cli(['import', '-', '--ring', file], { input: first }));
    const exported = jsonLines(succeeded(await cli('export', '-', '--ring', file)));
    expect(exported.slice(1, -1)).to.deep.equal([{ key: 'mine/a', value: 'x' }]);
  });

  it('refuses an endless line while the pipe is still open', async () => {
    const endless = new Running(['import', '-', '--ring', ring.clientFile]);
    endless.child.stdin.on('error', () => {}).write('x'.repeat(8 * MiB));
    expect(await endless.exited).to.equal(2);
    expect(endless.stderr).to.include('stdin: line 1 is longer');
  });

  it('saves all but a junk manifest, says so, and imports that from gzip', async () => {
    await openClientFile(ring.clientFile).then((writer) =>
      writer.files.put('site', 'junk').finally(() => writer.close()),
    );
    const { code, stderr, stdout } = await cli('export', '-');
    expect(stderr).to.match(/^Left out file "site": .*\nringfort: the backup lacks 1 item/);
    expect(code).to.equal(6);
    const [tally] = jsonLines(succeeded(await ring.cli(['import', '-', '--json'], { input: gzipSync(stdout) })));
    expect(tally).to.include({ files: 1, entities: 1 });

    const log = succeeded(await cli('file', 'log', 'site', '--json'));
    expect(jsonLines(log).map(({ version }) => version)).to.deep.equal([1]);
    expect(log.stderr).to.include('cannot read version 2');
  });
});
