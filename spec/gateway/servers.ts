/** Gateways, and etcd itself, on ports of the test's own. */
import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { startGateway, type Gateway } from '../../actors/gateway/gateway.ts';
import { settle, type GatewayOptions } from '../../actors/gateway/settings.ts';
import type { Database } from '../../lib/client/database/api.ts';
import { Running } from '../cluster/commands.ts';
import { startRing, type TestRing } from '../cluster/harness.ts';
import { run } from '../cluster/processes.ts';
import { until } from '../support/until.ts';
import { grpcClient, http, jsonClient, type Client } from './clients.ts';

/** Long enough that a loaded machine alone makes no call fail. */
const PATIENT_MS = 45_000;

export const isInstalled = (...tools: string[]) =>
  tools.every((tool) => spawnSync('sh', ['-c', `command -v ${tool}`]).status === 0);

/** With four nodes, the liar has a seat of every database. */
export const ringWithLiar = () => startRing({ launch: (at) => (at === 3 ? { args: ['--misbehave', 'lie'] } : {}) });

export interface Served extends Gateway {
  db: Database;
  grpc: Client;
  json: Client;
  /** The events in its log. */
  logged: string[];
}

/** Gateways in the test's process, each on a new database unless it is given one. They stop when their test ends. */
export function gateways(ring: () => TestRing) {
  const all: Served[] = [];
  let databases = 0;
  afterEach(async () => {
    for (const { grpc } of all) grpc.close();
    await Promise.all(all.splice(0).map((gateway) => gateway.stop()));
  });
  return async ({
    db = ring().client.database(`db${++databases}`),
    ...options
  }: Partial<GatewayOptions> & { db?: Database } = {}) => {
    const logged: string[] = [];
    const line = (event: string) => void logged.push(event);
    const log = { debug: () => {}, info: line, warn: line, error: line };
    const settings = settle({ listen: '127.0.0.1:0', timeout: PATIENT_MS, ...options });
    const gateway = await startGateway({ ringId: ring().client.id, db, log }, settings);
    all.push({ ...gateway, db, logged, grpc: grpcClient(gateway.url), json: jsonClient(gateway.url) });
    return all.at(-1)!;
  };
}

/** `ringfort gateway`, once it listens. */
export async function gatewayCommand(ring: TestRing, ...flags: string[]): Promise<Running & { url: string }> {
  const listen = `127.0.0.1:${await ring.freePort()}`;
  const running = new Running([
    'gateway',
    '--ring',
    ring.clientFile,
    '--listen',
    listen,
    '--timeout',
    `${PATIENT_MS}ms`,
    ...flags,
  ]);
  const [, url] = await running.prints(/"gateway.started","url":"([^"]+)"/);
  return Object.assign(running, { url });
}

/** One member, with its data in the ring's folder. */
export async function realEtcd(ring: TestRing): Promise<Running & { url: string }> {
  const [url, peer] = [`http://127.0.0.1:${await ring.freePort()}`, `http://127.0.0.1:${await ring.freePort()}`];
  const flags = [
    `--data-dir=${join(ring.dir, 'etcd')}`,
    `--listen-client-urls=${url}`,
    `--advertise-client-urls=${url}`,
    `--listen-peer-urls=${peer}`,
    `--initial-advertise-peer-urls=${peer}`,
    `--initial-cluster=default=${peer}`,
  ];
  const running = new Running(flags, {}, ['etcd']);
  await until('etcd is healthy', async () => (await http(`${url}/health`)).status === 200);
  return Object.assign(running, { url });
}

export function etcdctlAt(url: string, ...flags: string[]) {
  const command = ['etcdctl', `--endpoints=${url}`, '--dial-timeout=45s', '--command-timeout=45s', ...flags];
  const env = { ETCDCTL_API: '3' };
  return {
    run: (args: string[], input?: string) => run([...command, ...args], { env, input }),
    start: (...args: string[]) => new Running(args, { env }, command),
  };
}
