/**
 * Rings of real processes on loopback, run from `dist/`.
 *
 * Under mocha, a ring started by a test or a `beforeEach` is stopped when that test ends. One started in `before` is
 * for its suite to stop. A failed test prints the last lines of each node's log: TAIL in the environment says how many.
 */
import { join } from 'node:path';
import type { ConnectOptions } from '../../actors/index.ts';
import type { Ring, Status } from '../../lib/client/api.ts';
import { readClientFile, readNodeFile } from '../../storage/identity/identity-files.ts';
import { createRingFolder } from '../../storage/papers/ring-folder.ts';
import { until } from '../support/until.ts';
import { Lane, Line } from './line.ts';
import { NodeProcess, Nodes, type LaunchOptions } from './node-process.ts';
import { Ports } from './ports.ts';
import {
  THIS_BUILD,
  makeFolder,
  removeFolder,
  ringfort,
  type Build,
  type Finished,
  type RunOptions,
} from './processes.ts';
import { Proxy } from './proxy.ts';

export type { NodeProcess };

export interface RingOptions {
  /** By default, 3f+1. */
  nodes?: number;
  faults?: number;
  history?: number;
  /** For `ringfort node`, on every node. */
  nodeArgs?: string[];
  /** How to launch each node, by its index. */
  launch?: (at: number) => LaunchOptions;
  /** Puts each node behind a proxy, whose address it advertises. */
  proxies?: boolean;
  /** With proxies: asked once for each direction of each connection. */
  delayMs?: () => number;
  /** Has each node serve its metrics. */
  metrics?: boolean;
  /** Where each node listens, by its index, if not on loopback. */
  host?: (at: number) => string;
  /** The folder to make the ring's folder in, if not the system's temporary one. */
  parent?: string;
  /** Founds the ring, and is what its nodes, clients and commands run unless they are given another. */
  build?: Build;
}

/** Long enough that a loaded machine alone makes no operation fail. */
const OPERATION_TIMEOUT_MS = 45_000;

/** Global, because mocha loads this file a second time for the specs that await at their top level. */
const live: Set<TestRing> = ((globalThis as any)[Symbol.for('live test rings')] ??= new Set());

/** Its functions are bound, so that a test can take the ones it needs. */
export class TestRing {
  /** Founders first, then those invited. A node stays here when it leaves. */
  readonly nodes = new Nodes();
  readonly clientFile: string;
  readonly adminFile: string;
  readonly build: Build;
  /** Set by `start`. */
  client!: Ring;
  private readonly ports = new Ports();
  private readonly clients: Ring[] = [];
  private readonly clientIds: string[] = [];
  private readonly proxies: Proxy[] = [];
  private readonly lines = new Map<string | undefined, Line>();

  private constructor(
    readonly dir: string,
    private readonly options: RingOptions,
  ) {
    this.clientFile = join(dir, 'client.json');
    this.adminFile = join(dir, 'admin.json');
    this.build = options.build ?? THIS_BUILD;
    live.add(this);
  }

  /** Writes the ring's folder, and starts nothing. */
  static async create(options: RingOptions = {}): Promise<TestRing> {
    const { faults = 1, nodes = 3 * faults + 1, history = 100 } = options;
    const ring = new TestRing(await makeFolder(options.parent), options);
    const urls: string[] = [];
    for (let at = 0; at < nodes; at++) urls.push(await ring.freeUrl(at));
    if (ring.build === THIS_BUILD) await createRingFolder(ring.dir, { urls, faults, history });
    else {
      const shape = ['--faults', String(faults), '--history', String(history)];
      succeeded(await ring.cli(['init', ring.dir, ...urls.flatMap((url) => ['--node', url]), ...shape]));
    }
    for (let at = 0; at < nodes; at++) await ring.adopt(join(ring.dir, `node-${at + 1}`));
    ring.clientIds.push((await readClientFile(ring.clientFile)).identity.credential.id);
    return ring;
  }

  start = async (): Promise<void> => {
    await this.nodes.startAll();
    this.client = await this.connect();
  };

  /** A new client, closed with the ring. */
  connect = async (options: ConnectOptions & { file?: string; build?: Build } = {}): Promise<Ring> => {
    const { file = this.clientFile, timeout = OPERATION_TIMEOUT_MS, seeds, ca, build = this.build } = options;
    const { connect } = await build.library();
    const client = await connect(file, { timeout, seeds, ca });
    this.clients.push(client);
    return client;
  };

  /** Runs the command in the ring's folder, with its client file. */
  cli = (args: string[], options: RunOptions = {}): Promise<Finished> =>
    ringfort(args, {
      cwd: this.dir,
      build: this.build,
      ...options,
      env: { RINGFORT_RING: this.clientFile, ...options.env },
    });

  /** Runs the command with `--admin`, and with the running nodes as seeds, since the founders may all be gone. */
  admin = (args: string[], options?: RunOptions): Promise<Finished> => {
    const seeds = this.nodes.filter(({ running }) => running).flatMap(({ url }) => ['--seed', url]);
    return this.cli([...args, '--admin', this.adminFile, ...seeds], options);
  };

  /** Writes a new node's folder. It joins when it is started. */
  invite = async (options?: RunOptions): Promise<NodeProcess> => {
    const folder = join(this.dir, `node-${this.nodes.length + 1}`);
    succeeded(await this.admin(['invite', folder, '--node', await this.freeUrl(this.nodes.length)], options));
    return this.adopt(folder);
  };

  /** Writes a client file with a credential of its own. */
  grant = async (name: string, args: string[] = [], options?: RunOptions): Promise<{ id: string; file: string }> => {
    const file = join(this.dir, `${name}.json`);
    succeeded(await this.admin(['grant', file, ...args], options));
    const { id } = (await readClientFile(file)).identity.credential;
    this.clientIds.push(id);
    return { id, file };
  };

  /** Waits until the ring is settled; given `members`, until it is settled with exactly those. */
  settled = (members?: readonly NodeProcess[]): Promise<Status> => {
    const ids = (nodes: readonly { id: string }[]) => String(nodes.map(({ id }) => id).sort());
    const probe = async () => {
      const status = await this.client.status();
      if (status.settled && (!members || ids(members) === ids(status.nodes))) return status;
      const states = status.nodes.map(({ id, state }) => `${this.nodes.byId(id).name} ${state}`);
      throw new Error(`epoch ${status.epoch}: ${states.join(', ')}`);
    };
    return until('the ring is settled', probe, { every: 100 });
  };

  /** Loses everything between nodes and clients of different sides. Whoever is on no side reaches all. */
  partition = (...sides: (readonly { id: string }[])[]): void => {
    const sideOf = (id: string | undefined) => sides.findIndex((side) => side.some((each) => each.id === id));
    for (const { id, proxy } of this.nodes) {
      proxy.lose(({ caller }) => sideOf(id) >= 0 && sideOf(caller) >= 0 && sideOf(caller) !== sideOf(id));
    }
  };

  /** Puts a node or a credential behind one slow line for good, which all its links share. */
  throttle = ({ id }: { id: string }, bytesPerSecond: number, delayMs = 0): Line => {
    const line = new Line(bytesPerSecond, delayMs);
    this.lines.set(id, line);
    return line;
  };

  heal = (): void => {
    for (const proxy of this.proxies) proxy.heal();
  };

  /** A port that nothing else takes while this ring lives. */
  freePort = (): Promise<number> => this.ports.take();

  stop = async (): Promise<void> => {
    if (!live.delete(this)) return;
    await Promise.all([this.nodes.killAll(), ...this.clients.map((client) => client.close())]);
    for (const proxy of this.proxies) proxy.close();
    this.ports.release();
    await removeFolder(this.dir);
  };

  private async freeUrl(at: number): Promise<string> {
    return `ws://${this.options.host?.(at) ?? '127.0.0.1'}:${await this.freePort()}`;
  }

  /** Adds the node of a folder to `nodes`, and does not start it. */
  async adopt(folder: string): Promise<NodeProcess> {
    const { identity, url } = await readNodeFile(folder);
    const { id } = identity.credential;
    let listen = new URL(url).host;
    let proxy: Proxy | undefined;
    if (this.options.proxies) {
      const port = await this.freePort();
      const others = () => [...this.nodes.map((node) => node.id), ...this.clientIds].filter((other) => other !== id);
      listen = `127.0.0.1:${port}`;
      proxy = new Proxy(port, others, ({ caller, reply }) => {
        const [from, to] = reply ? [id, caller] : [caller, id];
        const { delayMs } = this.options;
        return this.lines.get(to)?.down ?? this.lines.get(from)?.up ?? (delayMs && new Lane(Infinity, delayMs()));
      });
      this.proxies.push(proxy);
      await proxy.listen(Number(new URL(url).port));
    }
    const own = this.options.launch?.(this.nodes.length);
    const args = [...(this.options.nodeArgs ?? []), ...(own?.args ?? [])];
    const metrics = this.options.metrics ? `127.0.0.1:${await this.freePort()}` : undefined;
    const node = new NodeProcess({ id, folder, url, listen, proxy, metrics }, { ...own, args }, this.build);
    this.nodes.push(node);
    return node;
  }
}

/** Founds a ring, waits until every node is ready, and connects a client. */
export async function startRing(options?: RingOptions): Promise<TestRing> {
  const ring = await TestRing.create(options);
  try {
    await ring.start();
  } catch (error) {
    printLogs(ring);
    await ring.stop();
    throw error;
  }
  return ring;
}

/** Throws with the command's own complaint unless it exited with 0. */
export function succeeded(finished: Finished): Finished {
  if (finished.code !== 0) throw new Error(`the command exited with ${finished.code}: ${finished.stderr}`);
  return finished;
}

function printLogs({ nodes }: TestRing): void {
  for (const { name, id, url, transcript } of nodes.filter((node) => node.transcript.length > 0)) {
    const tail = transcript.slice(-Number(process.env.TAIL ?? 15));
    console.error([`\n===== ${name} ${id.slice(0, 8)} ${url}`, ...tail].join('\n'));
  }
}

let shared = new Set<TestRing>();

/** `.mocharc.json` requires this file, which makes these the root hooks of every worker. */
export const mochaHooks = {
  beforeEach() {
    shared = new Set(live);
  },
  async afterEach(this: Mocha.Context) {
    if (this.currentTest?.state === 'failed') live.forEach(printLogs);
    await Promise.all([...live].filter((ring) => !shared.has(ring)).map((ring) => ring.stop()));
  },
  afterAll: () => Promise.all([...live].map((ring) => ring.stop())),
};
