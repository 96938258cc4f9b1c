/** A ring on loopback with one process for each node, and its dashboard. */
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from '../../actors/client/connect.ts';
import type { Gateway } from '../../actors/gateway/gateway.ts';
import { messageOf, noAnswer } from '../../lib/base/errors.ts';
import { MAX_DEV_NODES } from '../../lib/base/limits.ts';
import { plural } from '../../lib/base/text.ts';
import type { Ring } from '../../lib/client/api.ts';
import { readClientFile } from '../../storage/identity/identity-files.ts';
import { startDashboard, type Controls, type Dashboard } from '../dashboard/server.ts';
import { note, printLine } from '../shell/print.ts';
import { foundUnlessThere, inviteInto, nodeFoldersIn, portOf, refuseIfRunning, type NodeFolder } from './folder.ts';
import { KeptNode, type News } from './kept-node.ts';
import { newsLine, nextSteps, nodeTable } from './words.ts';

/** After this long, a start is no longer routine, and the nodes' recovery is shown. */
const QUIET_START_MS = 10_000;
const RECONNECT_MS = 1000;

export interface DevOptions {
  dir: string;
  nodes: number;
  faults: number;
  port: number;
  dashboardPort?: number;
  /** `HOST:PORT`. */
  gateway?: string;
  /** In milliseconds. */
  evictAfter: number;
  service?: string[];
  serviceTimeout: number;
  misbehave?: string;
}

export class DevRing {
  private readonly options: DevOptions;
  private readonly nodes: KeptNode[] = [];
  private misbehaving: NodeFolder | undefined;
  private client: Ring | undefined;
  private dashboard: Dashboard | undefined;
  private gateway: Gateway | undefined;
  private quiet = true;
  private stopped = false;

  constructor(options: DevOptions) {
    this.options = options;
  }

  /** Returns once the ring is ready. `given` tells which options the user chose. */
  async start(given: (option: keyof DevOptions) => boolean): Promise<void> {
    const { dir, misbehave, gateway } = this.options;
    const serveGateway = gateway === undefined ? undefined : await (await import('./gateway.ts')).planGateway(gateway);
    const founded = await foundUnlessThere(dir, this.options);
    const places = await nodeFoldersIn(dir);
    await refuseIfRunning(dir, places);
    const { faults } = (await readClientFile(join(dir, 'client.json'))).identity.genesis;
    const actual = { nodes: places.length, faults, port: portOf(places[0] as NodeFolder) };
    for (const option of ['nodes', 'faults', 'port'] as const) {
      if (!given(option) || this.options[option] === actual[option]) continue;
      note(
        `--${option} ${this.options[option]} is ignored: ${dir} already holds a ring. Pass another --dir for a new one.`,
      );
    }
    if (this.stopped) return;

    if (misbehave) this.misbehaving = places.at(-1);
    for (const place of places) this.keep(place);
    const shape = `${plural(places.length, 'node')}, tolerating ${faults} faulty`;
    await printLine(`${founded ? 'Founded a' : 'Reopened the'} ring in ${dir}: ${shape}.\n`);
    await printLine(
      nodeTable(this.nodes, ({ place }) => (place === this.misbehaving ? `misbehaves: ${misbehave}` : '')),
    );

    const slow = setTimeout(() => (this.quiet = false), QUIET_START_MS);
    await this.allBegun().finally(() => clearTimeout(slow));
    await this.serveDashboard(this.options.dashboardPort ?? actual.port - 1);
    if (this.client && !this.stopped) this.gateway = await serveGateway?.(this.client);
    // With a liar in the ring, the one fault that a key can bear may be spent on it.
    const victim = this.nodes.find(({ pid, place }) => pid !== undefined && (!misbehave || place === this.misbehaving));
    await printLine(nextSteps(dir, victim, this.dashboard?.url, this.gateway?.url));
    this.quiet = false;
  }

  async stop(): Promise<void> {
    this.stopped = true;
    await Promise.all([this.dashboard?.close(), this.gateway?.stop()]);
    await Promise.all([this.client?.close(), ...this.nodes.map((node) => node.stop())]);
  }

  /** A misbehaving node may never say that it is ready, so only its failure counts. */
  private allBegun(): Promise<unknown> {
    const honest = this.nodes.filter(({ place }) => place !== this.misbehaving);
    return Promise.race([honest, this.nodes].map((nodes) => Promise.all(nodes.map(({ begun }) => begun))));
  }

  private keep(place: NodeFolder): KeptNode {
    const { service = [], serviceTimeout, evictAfter, misbehave } = this.options;
    const args = [
      `--evict-after=${evictAfter}ms`,
      `--service-timeout=${serviceTimeout}ms`,
      ...service.map((file) => `--service=${file}`),
    ];
    if (place === this.misbehaving) args.push(`--misbehave=${misbehave}`);
    const node = new KeptNode(place, args, (from, news) => this.tell(from, news));
    this.nodes.push(node);
    return node;
  }

  private tell(node: KeptNode, news: News): void {
    if (this.stopped || (this.quiet && (news.kind === 'recovery' || news.kind === 'ready'))) return;
    void printLine(newsLine(node, news));
    if (news.kind === 'process') this.dashboard?.announce(`${node.name} ${news.text}`, node.place.id);
  }

  private async serveDashboard(port: number): Promise<void> {
    while (!this.stopped && !(this.client = await connect(join(this.options.dir, 'client.json')).catch(noAnswer))) {
      await sleep(RECONNECT_MS);
    }
    if (!this.client) return;
    const nameOf = (id: string): string | undefined => this.nodes.find(({ place }) => place.id === id)?.name;
    try {
      this.dashboard = await startDashboard({ client: this.client, port, nameOf, controls: this.controls() });
    } catch (error) {
      note(`Going on without the dashboard. ${messageOf(error).replace('--port', '--dashboard-port')}`);
    }
  }

  private controls(): Controls {
    const find = (id: string): KeptNode => {
      const node = this.nodes.find(({ place }) => place.id === id);
      if (!node) throw new Error('That node was not started by this "ringfort dev".');
      return node;
    };
    return {
      kill: (id) => find(id).kill(),
      restart: (id) => find(id).restart(),
      add: async () => {
        if (this.nodes.length >= MAX_DEV_NODES) throw new Error(`"ringfort dev" runs at most ${MAX_DEV_NODES} nodes.`);
        const node = this.keep(await inviteInto(this.options.dir));
        this.tell(node, { kind: 'process', text: `was added as pid ${node.pid} at ${node.place.url}` });
      },
    };
  }
}
