/** The two stores behind one face, so that the same code drives both. */
import { spawnSync, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { Etcd3 } from 'etcd3';
// The built library, as users get it: the loader that runs the source here slows every closure down.
import { connect, type Ring } from 'ringfort';
import { startRing, type RingOptions, type TestRing } from '../cluster/harness.ts';
import { Ports } from '../cluster/ports.ts';
import { launch, makeFolder, removeFolder } from '../cluster/processes.ts';
import { until } from '../support/until.ts';

export interface Connection {
  put(key: string, value: Buffer): Promise<unknown>;
  /** Linearizable. */
  get(key: string): Promise<Uint8Array | undefined>;
}

export interface Subject {
  /** Each has sockets of its own. */
  connect(): Promise<Connection>;
  pids(): number[];
  stop(): Promise<void>;
}

export async function startRingfort(options?: RingOptions): Promise<Subject & { ring: TestRing }> {
  const ring = await startRing(options);
  const clients: Ring[] = [];
  return {
    ring,
    async connect() {
      const client = await connect(ring.clientFile, { timeout: 60_000 });
      clients.push(client);
      return { put: (key, value) => client.put(key, value), get: async (key) => (await client.get(key))?.value };
    },
    pids: () => ring.nodes.map(({ pid }) => pid).filter((pid) => pid !== undefined),
    async stop() {
      await Promise.all(clients.map((client) => client.close()));
      await ring.stop();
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
  const dial = (hosts: string) => {
    const client = new Etcd3({ hosts, grpcOptions: { 'grpc.use_local_subchannel_pool': 1 } });
    clients.push(client);
    return client;
  };
  const leaderUrl = await until('etcd has a leader', async () => {
    for (const { clientUrl } of members) {
      const answer = await fetch(`${clientUrl}/v3/maintenance/status`, { method: 'POST', body: '{}' });
      const { leader, header }: any = await answer.json();
      if (leader === header.member_id) return clientUrl;
    }
    return undefined;
  });

  return {
    async connect() {
      const client = dial(leaderUrl);
      await client.get('hello').buffer();
      return {
        put: (key, value) => client.put(key).value(value).exec(),
        get: async (key) => (await client.get(key).buffer()) ?? undefined,
      };
    },
    pids: () => children.map(({ pid }) => pid!),
    async stop() {
      for (const client of clients) client.close();
      await Promise.all(children.filter((child) => child.kill('SIGKILL')).map((child) => once(child, 'close')));
      ports.release();
      await removeFolder(dir);
    },
  };
}
