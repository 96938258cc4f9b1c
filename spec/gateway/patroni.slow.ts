/** Two members of Patroni, each with its own PostgreSQL and its own gateway, on a ring with a liar. */
import { existsSync, readdirSync } from 'node:fs';
import { readFile, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { expect } from 'chai';
import { Running } from '../cluster/commands.ts';
import { succeeded, type TestRing } from '../cluster/harness.ts';
import { makeFolder, removeFolder, run } from '../cluster/processes.ts';
import { until } from '../support/until.ts';
import { http } from './clients.ts';
import { gatewayCommand, isInstalled, ringWithLiar } from './servers.ts';

const DEBIANS = '/usr/lib/postgresql';
const POSTGRES = [
  ...process.env.PATH!.split(':'),
  ...(existsSync(DEBIANS) ? readdirSync(DEBIANS) : []).map((version) => join(DEBIANS, version, 'bin')),
].find((folder) =>
  ['initdb', 'pg_controldata', 'pg_basebackup', 'psql'].every((tool) => existsSync(join(folder, tool))),
);
/** PostgreSQL does not run as root. */
const UNPRIVILEGED = process.getuid?.() === 0 ? ['setpriv', '--reuid=nobody', '--regid=nogroup', '--clear-groups'] : [];
const SLOWLY = { every: 250, timeout: 120_000 };

(POSTGRES && isInstalled('patroni') ? describe : describe.skip)('Patroni, through the gateway', () => {
  let ring: TestRing;
  let dir: string;
  const members: Awaited<ReturnType<typeof startMember>>[] = [];

  async function startMember(name: string) {
    const gateway = await gatewayCommand(ring, '--db', 'patroni');
    const [api, port] = [`127.0.0.1:${await ring.freePort()}`, await ring.freePort()];
    const data = join(dir, name);
    const config = {
      scope: 'shop',
      name,
      etcd3: { host: new URL(gateway.url).host },
      restapi: { listen: api, connect_address: api },
      watchdog: { mode: 'off' },
      bootstrap: {
        dcs: { ttl: 12, loop_wait: 1, retry_timeout: 5 },
        initdb: ['no-sync', { auth: 'trust' }, { locale: 'C' }],
      },
      postgresql: {
        listen: `127.0.0.1:${port}`,
        connect_address: `127.0.0.1:${port}`,
        data_dir: data,
        bin_dir: POSTGRES,
        pgpass: `${data}.pgpass`,
        authentication: { superuser: { username: 'postgres' }, replication: { username: 'copier' } },
        basebackup: ['no-sync', { checkpoint: 'fast' }],
        parameters: { unix_socket_directories: '', fsync: 'off', shared_buffers: '8MB' },
      },
    };
    await writeFile(`${data}.yml`, JSON.stringify(config), { mode: 0o644 });
    const patroni = new Running([`${data}.yml`], { cwd: dirname(data), env: { HOME: dir } }, [
      ...UNPRIVILEGED,
      'patroni',
    ]);
    return {
      name,
      log: () => patroni.stderr,
      is: async (role: string) => (await http(`http://${api}/${role}`).catch(() => undefined))?.status === 200,
      sql: async (text: string) =>
        succeeded(
          await run([
            join(POSTGRES!, 'psql'),
            '-X',
            '-h',
            '127.0.0.1',
            '-p',
            String(port),
            '-U',
            'postgres',
            '-Atc',
            text,
          ]),
        ).stdout,
      /** As if its machine had lost power: nobody gives up the leader's key. */
      async crash() {
        if (!patroni.child.kill('SIGKILL')) return;
        const pid = parseInt(await readFile(join(data, 'postmaster.pid'), 'utf8').catch(() => ''));
        if (pid > 0) process.kill(pid, 'SIGQUIT');
        await Promise.all([patroni.exited, gateway.stop('SIGKILL')]);
      },
    };
  }

  before(async () => {
    [ring, dir] = await Promise.all([ringWithLiar(), makeFolder()]);
    if (UNPRIVILEGED.length > 0) succeeded(await run(['chown', 'nobody', dir]));
  });
  afterEach(function () {
    if (this.currentTest?.state === 'failed') for (const { log } of members) console.error(log().slice(-3000));
  });
  after(async () => {
    await Promise.all(members.map((member) => member.crash()));
    await Promise.all([ring?.stop(), removeFolder(dir)]);
  });

  it('elects one leader, and fails over when its lease runs out', async () => {
    for (const name of ['ann', 'bob']) members.push(await startMember(name));
    const leaderKey = async () => String((await ring.client.database('patroni').get('/service/shop/leader'))?.value);
    const inRoles = async (first, second) =>
      (await first.is('primary')) && (await second.is('replica')) && [first, second];
    const [leader, standby] = await until(
      'one leads, and the other follows',
      async () => (await inRoles(members[0], members[1])) || inRoles(members[1], members[0]),
      SLOWLY,
    );
    expect(await leaderKey()).to.equal(leader.name);
    await leader.sql("create table orders as select 'first' as name");
    await until('the standby has the row', async () => (await standby.sql('table orders')) === 'first\n', SLOWLY);

    await leader.crash();
    await until(
      'the standby takes writes',
      async () => (await standby.is('primary')) && standby.sql("insert into orders values ('second')"),
      SLOWLY,
    );
    expect(await leaderKey()).to.equal(standby.name);
    expect(await standby.sql('table orders')).to.equal('first\nsecond\n');
  });
});
