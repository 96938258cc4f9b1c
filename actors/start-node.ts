/** Gives a node its real disk, port and log, and takes them back in order when it ends. */
import { setTimeout as sleep } from 'node:timers/promises';
import { short } from '../lib/base/bytes.ts';
import { RingfortError, messageOf } from '../lib/base/errors.ts';
import { MAX_CLIENT_LINKS } from '../lib/base/limits.ts';
import type { Log } from '../lib/base/ports.ts';
import type { Identity } from '../lib/ring/genesis.ts';
import { readNodeFile } from '../storage/identity/identity-files.ts';
import { openNodeStore } from '../storage/level/open.ts';
import { settle, type NodeOptions, type NodeSettings } from './node-options.ts';
import { assembleNode } from './node.ts';
import { describeLimit, measureRoom } from './runtime/descriptors.ts';
import { LateMeter, createHost } from './runtime/host.ts';
import { openLog } from './runtime/log.ts';
import { startSystem } from './runtime/supervision.ts';
import { watchdog } from './runtime/watchdog.ts';
import { Certificates, type TlsFiles } from './transport/certificates.ts';
import { Listener } from './transport/listener.ts';
import { socketTransport } from './transport/transport.ts';

const READY_POLL_MS = 20;
const FEW_CLIENTS = 256;

export interface RunningNode {
  /** Its public key, in hex. */
  readonly id: string;
  /** Its advertised address. */
  readonly url: string;
  /** Resolves once it holds all its seats and has caught up. Rejects if it stops first. */
  ready(): Promise<void>;
  /** Stops it cleanly. It stays a member. */
  stop(): Promise<void>;
  /** Resolves after `stop`, or once it has left the ring. Rejects if it failed. */
  readonly stopped: Promise<void>;
  /** @internal Takes the TLS files that `read` gives, or logs why it keeps the old ones. */
  reloadTls(read: () => Promise<TlsFiles>): Promise<void>;
  /** @internal Makes every live actor of that kind throw, and returns how many did. */
  crash(kind: string): number;
}

/** Runs the node of a folder that `ringfort init` or `ringfort invite` made. It resolves once the node listens. */
export async function startNode(folder: string, options: NodeOptions = {}): Promise<RunningNode> {
  if (typeof folder !== 'string') throw new RingfortError('INVALID_ARGUMENT', "give the path of a node's folder");
  const file = await readNodeFile(folder);
  const settings = settle(options, file);
  const lifetime = new Lifetime(await openLog(settings.logLevel));
  try {
    return await launch(folder, file.identity, settings, lifetime);
  } catch (error) {
    await lifetime.release();
    throw error;
  }
}

async function launch(
  folder: string,
  identity: Identity,
  settings: NodeSettings,
  lifetime: Lifetime,
): Promise<RunningNode> {
  const { url, listen, tls, ca, seeds, evictAfterMs, services } = settings;
  const { id } = identity.credential;
  const { log } = lifetime;
  const fail = (error: Error): void => void lifetime.end(error);

  const meter = new LateMeter();
  const host = createHost(log, meter);
  const room = measureRoom();
  // The store comes before any port, so that a second process on this folder is told about the folder.
  const store = await openNodeStore(folder, host, { genesis: identity.genesis, id, onFailure: fail });
  lifetime.hold(() => store.close());
  if (settings.metrics) {
    const { serveMetrics } = await import('./runtime/metrics.ts');
    const metrics = await serveMetrics(settings.metrics, room.metrics);
    lifetime.hold(() => metrics.close());
    meter.attach(metrics.meter);
  }
  const listener = await Listener.bind({ ...listen, tls, room }, log);
  lifetime.hold(() => listener.close());
  const certificates = new Certificates({ tls, ca }, listener, url, log);
  lifetime.hold(() => certificates.stop());

  let transport = socketTransport(host, certificates.trust, listener);
  if (settings.misbehave) {
    const mode = settings.misbehave;
    const { misbehaving } = await import('../lib/misbehaviour/misbehaving.ts');
    transport = misbehaving(mode, transport);
    log.warn('node.misbehaving', { mode }, `THIS NODE MISBEHAVES ON PURPOSE (${mode}), and counts as a faulty one`);
  }

  const system = startSystem(host, fail);
  lifetime.hold(() => system.stop());
  log.info('node.started', { id, url, listen }, `Node ${short(id)} listens for ${url}`);
  if (settings.exposed) {
    log.warn('transport.plain', { url, listen }, 'Plain ws:// leaves this machine, and shows who talks; prefer wss://');
  }
  if (room.clients < MAX_CLIENT_LINKS) {
    const { limit, clients } = room;
    const text = `This node has room for only ${clients} links to clients: ${describeLimit(room)}`;
    log[clients < FEW_CLIENTS ? 'warn' : 'info']('node.few_descriptors', { limit, clients }, text);
  }
  const onLeft = (): void => void lifetime.end();
  const parts = { host, identity, store, transport, url, seeds, evictAfterMs, services, onLeft, onRefused: fail };
  const node = assembleNode(system.root, { ...parts, watchdog, serviceTimeoutMs: settings.serviceTimeout });
  listener.whyNotReady = () => node.whyNotReady();
  lifetime.begin();

  return {
    id,
    url,
    stopped: lifetime.stopped,
    stop: () => lifetime.end(),
    reloadTls: (read) => certificates.reload(read),
    crash: (kind) => system.crash(kind),
    async ready() {
      while (system.root.alive) {
        if (node.whyNotReady() === undefined) return;
        await sleep(READY_POLL_MS);
      }
      await lifetime.stopped;
      throw new RingfortError('CLOSED', 'the node has stopped');
    },
  };
}

/** What a node holds, and how it ended. */
class Lifetime {
  readonly log: Log;
  readonly stopped: Promise<void>;
  private readonly held: (() => Promise<void> | void)[] = [];
  private failure: unknown;
  private readonly begun = opening();
  private readonly ended = opening();

  constructor(log: Log) {
    this.log = log;
    // An end that comes while the node is starting waits for the start, which may yet acquire more.
    this.stopped = Promise.all([this.begun.opened, this.ended.opened]).then(() => this.finish());
    this.stopped.catch(() => {});
  }

  hold(release: () => Promise<void> | void): void {
    this.held.push(release);
  }

  begin(): void {
    this.begun.open();
  }

  /** Never rejects: `stopped` tells of a failure. */
  end(failure?: Error): Promise<void> {
    this.failure ??= failure;
    this.ended.open();
    return this.stopped.catch(() => {});
  }

  async release(): Promise<void> {
    for (const release of this.held.splice(0).reverse()) {
      try {
        await release();
      } catch (error) {
        this.failure ??= error;
      }
    }
  }

  private async finish(): Promise<void> {
    await this.release();
    if (this.failure === undefined) {
      this.log.info('node.stopped', {}, 'The node has stopped');
      return;
    }
    this.log.error('node.failed', { err: this.failure }, `The node has stopped: ${messageOf(this.failure)}`);
    throw this.failure;
  }
}

function opening(): { opened: Promise<void>; open(): void } {
  let open = (): void => {};
  const opened = new Promise<void>((resolve) => (open = resolve));
  return { opened, open };
}
