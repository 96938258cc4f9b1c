/** The stores behind one face, so that the same code drives both. */
import { spawnSync, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { Etcd3 } from 'etcd3';
// The built library, as users get it: the loader that runs the source here slows every closure down.
import { connect, type Ring } from 'ringfort';
import { startRing, type NodeProcess, type RingOptions, type TestRing } from '../cluster/harness.ts';
import { Ports } from '../cluster/ports.ts';
import { launch, makeFolder, removeFolder } from '../cluster/processes.ts';
import { gatewayCommand } from '../gateway/servers.ts';
import { until } from '../support/until.ts';

export interface Connection {
  put(key: string, value: Buffer): Promise<unknown>;
  /** Linearizable. */
  get(key: string): Promise<Uint8Array | undefined>;
}

/** What the table lacks. */
export interface FullConnection extends Connection {
  /** One transaction, which compares the first key's version and then puts both. */
  putBoth(first: string, second: string, value: Buffer): Promise<unknown>;
  /** Resolves once the watch has begun. */
  watch(key: string, onPut: () => void): Promise<void>;
}

export interface Subject {
  /** Each has sockets of its own. */
  connect(): Promise<Connection>;
  pids(): number[];
  stop(): Promise<void>;
}

export type RingSubject = Subject & { ring: TestRing; open(): Promise<Ring> };

async function startOnRing(options: RingOptions, use: (client: Ring) => Connection): Promise<RingSubject> {
  const ring = await startRing(options);
  const library = options.build ? await options.build.library() : { connect };
  const clients: Ring[] = [];
  const open = async () => {
    const client = await library.connect(ring.clientFile, { timeout: 60_000 });
    clients.push(client);
    return client;
  };
  return {
    ring,
    open,
    connect: () => open().then(use),
    pids: () => ring.nodes.map(({ pid }) => pid).filter((pid) => pid !== undefined),
    async stop() {
      await Promise.all(clients.map((client) => client.close()));
      await ring.stop();
    },
  };
}

export const startTable = (options: RingOptions = {}) =>
  startOnRing(options, (client) => ({
    put: (key, value) => client.put(key, value),
    get: async (key) => (await client.get(key))?.value,
  }));

export const DATABASE = 'bench';

export const startDatabase = (options: RingOptions = {}) =>
  startOnRing(options, (client): FullConnection => {
    const db = client.database(DATABASE);
    return {
      put: (key, value) => db.put(key, value),
      get: async (key) => (await db.get(key))?.value,
      putBoth: (first, second, value) =>
        db.txn({
          compare: [{ key: first, is: '>', version: 0 }],
          success: [first, second].map((put) => ({ put, value })),
        }),
      async watch(key, onPut) {
        const { revision } = await db.info();
        void (async () => {
          for await (const _ of db.watch(key, { afterRevision: revision, previous: false })) onPut();
        })().catch((error) => error.code === 'CLOSED' || Promise.reject(error));
      },
    };
  });

export async function using(
  starting: Promise<RingSubject>,
  use: (subject: RingSubject, client: Connection) => Promise<void>,
) {
  const subject = await starting;
  try {
    await use(subject, await subject.connect());
  } finally {
    await subject.stop();
  }
}

export function peakResidentMB({ pid }: NodeProcess): number {
  return (Number(/VmHWM:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))![1]) * 1024) / 1e6;
}

export function diskBytes({ folder }: NodeProcess): number {
  const level = join(folder, 'data', 'level');
  const sizes = readdirSync(level).map((name) => statSync(join(level, name), { throwIfNoEntry: false })?.size ?? 0);
  return sizes.reduce((sum, size) => sum + size);
}

/** A watcher that is not cancelled dials again for ever, also after `close`, and keeps the process alive. */
async function hangUp(client: Etcd3): Promise<void> {
  await Promise.all(client.watchManager.watchers.map((watcher) => watcher.cancel()));
  client.close();
}

/** Each has a connection of its own. */
function dialEtcd(hosts: string, clients: Etcd3[]): Promise<FullConnection> {
  const client = new Etcd3({ hosts, grpcOptions: { 'grpc.use_local_subchannel_pool': 1 } });
  clients.push(client);
  const connection: FullConnection = {
    put: (key, value) => client.put(key).value(value).exec(),
    get: async (key) => (await client.get(key).buffer()) ?? undefined,
    putBoth: (first, second, value) =>
      client
        .if(first, 'Version', '>', 0)
        .then(client.put(first).value(value), client.put(second).value(value))
        .commit(),
    async watch(key, onPut) {
      (await client.watch().key(key).create()).on('put', onPut).on('error', () => {});
    },
  };
  return connection.get('hello').then(() => connection);
}

/** A database through one gateway, whose CPU counts as a server's. */
export async function startGateway(): Promise<Subject> {
  const subject = await startDatabase();
  const gateway = await gatewayCommand(subject.ring, '--db', DATABASE);
  const clients: Etcd3[] = [];
  return {
    connect: () => dialEtcd(gateway.url, clients),
    pids: () => [...subject.pids(), gateway.child.pid!],
    async stop() {
      await Promise.all(clients.map(hangUp));
      await gateway.stop();
      await subject.stop();
    },
  };
}

/** Undefined if etcd is not installed. */
export function etcdVersion(): string | undefined {
  return /Version: (\S+)/.exec(String(spawnSync('etcd', ['--version']).stdout))?.[1];
}

/** Three members with their default settings, which sync. Clients talk to the leader, which is etcd's best case. */
export async function startEtcd(): Promise<Subject> {
  const dir = await makeFolder();
  const ports = new Ports();
  const url = async () => `http://127.0.0.1:${await ports.take()}`;
  const members = [];
  for (const name of ['a', 'b', 'c']) members.push({ name, clientUrl: await url(), peerUrl: await url() });
  const cluster = members.map(({ name, peerUrl }) => `${name}=${peerUrl}`).join(',');
  const children: ChildProcess[] = members.map(({ name, clientUrl, peerUrl }) => {
    const child = launch([
      'etcd',
      `--name=${name}`,
      `--data-dir=${join(dir, name)}`,
      `--listen-client-urls=${clientUrl}`,
      `--advertise-client-urls=${clientUrl}`,
      `--listen-peer-urls=${peerUrl}`,
      `--initial-advertise-peer-urls=${peerUrl}`,
      `--initial-cluster=${cluster}`,
      '--logger=zap',
      '--log-level=error',
    ]);
    child.stdout.resume();
    child.stderr.resume();
    return child;
  });

  const clients: Etcd3[] = [];
  const leaderUrl = await until('etcd has a leader', async () => {
    for (const { clientUrl } of members) {
      const answer = await fetch(`${clientUrl}/v3/maintenance/status`, { method: 'POST', body: '{}' });
      const { leader, header }: any = await answer.json();
      if (leader === header.member_id) return clientUrl;
    }
    return undefined;
  });

  return {
    connect: () => dialEtcd(leaderUrl, clients),
    pids: () => children.map(({ pid }) => pid!),
    async stop() {
      await Promise.all(clients.map(hangUp));
      await Promise.all(children.filter((child) => child.kill('SIGKILL')).map((child) => once(child, 'close')));
      ports.release();
      await removeFolder(dir);
    },
  };
}
