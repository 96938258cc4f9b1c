/** Debian's etcdctl against `ringfort gateway`, on a ring with a liar. */
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect } from 'chai';
import type { Running } from '../cluster/commands.ts';
import { succeeded, type TestRing } from '../cluster/harness.ts';
import { run } from '../cluster/processes.ts';
import { privateAuthority } from '../support/certificates.ts';
import { until } from '../support/until.ts';
import { etcdctlAt, gatewayCommand, isInstalled, ringWithLiar } from './servers.ts';

(isInstalled('etcdctl') ? describe : describe.skip)('etcdctl, through the gateway', () => {
  let ring: TestRing;
  let gateway: Running & { url: string };
  const running: Running[] = [];

  const kept = <T extends Running>(each: T) => (running.push(each), each);
  const start = (...args: string[]) => kept(etcdctlAt(gateway.url).start(...args));
  const ctl = (line: string, input?: string) => etcdctlAt(gateway.url).run(line.split(' '), input);
  const said = async (line: string, input?: string) => {
    const { stdout, stderr } = succeeded(await ctl(line, input));
    return stdout + stderr;
  };
  const db = (name = 'main') => ring.client.database(name);

  before(async () => {
    ring = await ringWithLiar();
    gateway = await gatewayCommand(ring, '--db', 'main');
  });
  afterEach(() => Promise.all(running.splice(0).map((each) => each.stop('SIGKILL'))));
  after(async () => {
    await gateway?.stop();
    await ring?.stop();
  });

  it('puts, gets, deletes and compacts', async () => {
    for (const line of ['put fruit/a apple', 'put fruit/b banana', 'put fruit/a apricot'])
      expect(await said(line)).to.equal('OK\n');
    expect(await said('get fruit/ --prefix --sort-by=MODIFY')).to.equal('fruit/b\nbanana\nfruit/a\napricot\n');
    expect(await said('get fruit/a --rev=2 --print-value-only')).to.equal('apple\n');
    expect(await said('del fruit/ --prefix')).to.equal('2\n');
    expect(await said('compaction 4')).to.equal('compacted revision 4\n');
    expect((await ctl('get fruit/a --rev=2')).stderr).to.include(
      'Error: etcdserver: mvcc: required revision has been compacted',
    );
  });

  it("prints what the manual's first try shows", async function () {
    if (!isInstalled('curl')) this.skip();
    const page = await readFile(new URL('../../docs/gateway.md', import.meta.url), 'utf8');
    const lines = /```console\n(.*?)\n```/s
      .exec(page)![1]
      .replaceAll('127.0.0.1:2379', new URL(gateway.url).host)
      .split('\n');
    const typed = lines.filter((line) => line.startsWith('$ ')).map((line) => line.slice(2));
    const { stdout } = succeeded(await run(['sh', '-ec', typed.join('\n')], { env: { no_proxy: '127.0.0.1' } }));
    expect(stdout.split('\n')).to.deep.equal(lines.filter((line) => !line.startsWith('$ ')));
  });

  it('runs transactions', async () => {
    const script = 'create("once") = "0"\n\nput once first\n\nget once\n\n';
    expect(await said('txn', script)).to.equal('SUCCESS\n\nOK\n');
    expect(await said('txn', script)).to.equal('FAILURE\n\nonce\nfirst\n');
  });

  it('keeps a lease alive and a watch going while the gateway restarts, and sees the lease run out', async () => {
    const [, id] = /lease (\w+) granted with TTL\(21s\)/.exec(await said('lease grant 21'))!;
    const { header } = JSON.parse(await said(`put alive yes --lease=${id} -w json`));
    const [watch, keeper] = [start('watch', 'alive', `--rev=${header.revision}`), start('lease', 'keep-alive', id)];
    await Promise.all([watch.prints(/^PUT\nalive\nyes\n$/), keeper.prints(/keepalived with TTL\(21\)/)]);
    expect(await gateway.stop('SIGTERM')).to.equal(0);
    await db().put('alive', 'still', { lease: id });
    gateway = await gatewayCommand(ring, '--db', 'main', '--listen', new URL(gateway.url).host);
    await keeper.prints(/keepalived[^]*keepalived/);
    expect(await said(`lease timetolive ${id} --keys`)).to.match(/remaining\(\d+s\), attached keys\(\[alive\]\)/);
    expect(await said('lease list')).to.include(id);
    expect(await said(`lease revoke ${id}`)).to.include('revoked');
    await watch.prints(/^PUT\nalive\nyes\nPUT\nalive\nstill\nDELETE\nalive\n\n$/);

    const [, brief] = /lease (\w+)/.exec(await said('lease grant 1'))!;
    await until('it has run out', async () => (await said(`lease timetolive ${brief}`)).includes('already expired'), {
      every: 500,
    });
  });

  it('locks, against the library too', async () => {
    const held = await db().lock('job', { ttl: 60_000 });
    const waiter = start('lock', 'job', 'echo', 'my turn');
    await until('it waits', async () => (await db().range({ prefix: 'job/' })).count === 2);
    expect(waiter.stdout).to.equal('');
    await held.release();
    expect([await waiter.exited, waiter.stdout]).to.deep.equal([0, 'my turn\n']);
  });

  it('elects', async () => {
    const [listener, ann] = [start('elect', '-l', 'chief'), start('elect', 'chief', 'ann')];
    await Promise.all([ann.prints(/ann\n/), listener.prints(/ann\n/)]);
    const bob = start('elect', 'chief', 'bob');
    await until('bob stands', async () => (await db().range({ prefix: 'chief/' })).count === 2);
    expect(bob.stdout).to.equal('');
    await ann.stop();
    await Promise.all([bob.prints(/bob\n/), listener.prints(/ann\n[^]*bob\n/)]);
  });

  it('mirrors into a gateway that asks for certificates', async () => {
    const authority = privateAuthority();
    const [server, client] = [authority.issue(), authority.issue()];
    const path = (name: string) => join(ring.dir, `${name}.pem`);
    const files = { ca: authority.ca, cert: server.cert, key: server.key, own: client.cert, ownKey: client.key };
    for (const [name, text] of Object.entries(files)) await writeFile(path(name), text);
    const { url } = kept(
      await gatewayCommand(
        ring,
        '--db',
        'copy',
        '--tls-cert',
        path('cert'),
        '--tls-key',
        path('key'),
        '--client-ca',
        path('ca'),
      ),
    );

    const identity = [`--cacert=${path('ca')}`, `--cert=${path('own')}`, `--key=${path('ownKey')}`];
    succeeded(await etcdctlAt(url, ...identity).run(['endpoint', 'status']));

    await Promise.all([db().put('m/old', '1'), db().put('m/doomed', '2')]);
    start(
      'make-mirror',
      '--prefix=m/',
      '--dest-prefix=m/',
      `--dest-cacert=${path('ca')}`,
      `--dest-cert=${path('own')}`,
      `--dest-key=${path('ownKey')}`,
      url,
    );
    const keys = async () => String((await db('copy').range({ prefix: '' })).rows.map(({ key }) => key));
    await until('what was there is copied', async () => (await keys()) === 'm/doomed,m/old');
    await db().txn({ success: [{ put: 'm/new', value: '3' }, { delete: 'm/doomed' }] });
    await until('the changes follow', async () => (await keys()) === 'm/new,m/old');
  });

  it('asks about the cluster, and is told what to use for users and snapshots', async () => {
    expect(await said('endpoint health --cluster')).to.include(`${gateway.url} is healthy`);
    expect(await said('endpoint status')).to.match(/, 3\.5\.13, .*, true, false, 1, /);
    expect(await said('member list')).to.include(`ringfort, , ${gateway.url}, false`);
    expect((await said('alarm list')) + (await said('alarm disarm'))).to.equal('');
    expect(await said('defrag')).to.include('Finished defragmenting');
    expect(await said('get nothing --user=root:secret')).to.not.include('Error:');
    const instead = {
      'user add ann:secret': 'grant',
      'auth enable': 'grant',
      [`snapshot save ${join(ring.dir, 'saved')}`]: 'export',
    };
    for (const [line, command] of Object.entries(instead)) {
      const { code, stderr } = await ctl(line);
      expect([code === 0, stderr.includes(`"ringfort ${command}"`)], stderr).to.deep.equal([false, true]);
    }
  });

  it('does not send a put again whose outcome is unknown', async () => {
    const hasty = kept(await gatewayCommand(ring, '--db', 'main', '--timeout', '1s', '--log-level', 'debug'));
    const frozen = [ring.nodes[0], ring.nodes[1]];
    for (const node of frozen) node.pause();
    const { stderr } = await etcdctlAt(hasty.url)
      .run(['put', 'once', 'again'])
      .finally(() => frozen.forEach((node) => node.resume()));
    expect(stderr).to.include('code = DataLoss desc = ringfort: the update may yet be applied');
    await hasty.stop();
    expect(hasty.stdout.match(/KV\/Put.*DataLoss/g)).to.have.length(1);
  });
});
