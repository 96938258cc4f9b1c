/** One machine: the production node, on a disk that outlives its processes. */
import { assembleNode, type AssembledNode } from '../../actors/node.ts';
import type { Hex } from '../../lib/base/bytes.ts';
import { DEFAULT_SERVICE_TIMEOUT_MS } from '../../lib/base/limits.ts';
import type { Host, Watchdog } from '../../lib/base/ports.ts';
import type { Scale } from '../../lib/large/scale.ts';
import { misbehaving } from '../../lib/misbehaviour/misbehaving.ts';
import type { Misbehaviour } from '../../lib/misbehaviour/modes.ts';
import type { Identity } from '../../lib/ring/genesis.ts';
import type { NodeContext } from '../../lib/seat/context.ts';
import { DiskStore } from '../../storage/store/disk-store.ts';
import { MemoryDisk } from '../support/memory-disk.ts';
import type { SeededRandom, VirtualProcess } from '../support/virtual-time.ts';
import type { Surroundings } from './surroundings.ts';

interface Site extends Surroundings {
  readonly random: SeededRandom;
  readonly reached: Set<string>;
  readonly services: SimNode['services'];
  readonly evictAfterMs: number;
  readonly scale: Scale;
}

export class SimNode {
  readonly name: string;
  readonly id: Hex;
  readonly identity: Identity;
  readonly url: string;
  readonly host: Host & { skewMs: number };
  /** It may sign anything. */
  isLiar = false;
  /** It has left the ring and handed everything over. */
  hasLeft = false;
  /** How long a write takes to be synced. */
  syncMs: () => number;
  /** Applies from the next start. */
  misbehaviour: Misbehaviour | undefined;
  /** Applies from the next start. */
  services: Parameters<typeof assembleNode>[1]['services'];
  /** No time passes in a call. */
  watchdog: Watchdog = (_, work) => ({ result: work() });
  /** Undefined while it is down. */
  process: VirtualProcess | undefined;
  private readonly world: Site;
  private assembled: AssembledNode | undefined;
  private storeId: Hex;
  private disk: MemoryDisk;

  /** A twin has a name of its own, and shares all else. */
  constructor(world: Site, name: string, identity: Identity, storeId: Hex, url = `ws://${name}`) {
    this.world = world;
    this.name = name;
    this.id = identity.credential.id;
    this.identity = identity;
    this.url = url;
    this.host = world.hostOf(name);
    this.syncMs = () => world.random.below(3);
    this.services = world.services;
    this.storeId = storeId;
    this.disk = this.emptyDisk();
  }

  /** Of its latest process, once that has opened its store. */
  get context(): NodeContext {
    return this.assembled!.context;
  }

  get entities(): AssembledNode['entities'] {
    return this.assembled!.entities;
  }

  get isUp(): boolean {
    return this.process !== undefined && this.assembled !== undefined;
  }

  /** Of the records on its disk. */
  keysUnder(prefix: string): string[] {
    return [...this.disk.records.keys()].filter((key) => key.startsWith(prefix));
  }

  whyNotReady(): string | undefined {
    return this.isUp ? this.assembled!.whyNotReady() : 'is down';
  }

  start(): this {
    if (this.process || this.hasLeft) return this;
    const { world, host, identity, name, url } = this;
    const process = (this.process = world.startProcess(name));
    const onFailure = (error: Error) => world.checks.crashed(name, 'store', error);
    this.assembled = undefined;
    world.note(name, 'starts');
    process.root.run(async () => {
      const options = { genesis: identity.genesis, node: this.id, store: this.storeId, onFailure };
      const store = await DiskStore.open(this.disk, host, options);
      if (!process.root.alive) return;
      const transport = world.network.transport(name, host);
      this.assembled = assembleNode(process.root, {
        host,
        identity,
        store,
        url,
        transport: this.misbehaviour ? misbehaving(this.misbehaviour, transport) : transport,
        seeds: world.seeds(),
        evictAfterMs: world.evictAfterMs,
        scale: world.scale,
        services: this.services,
        serviceTimeoutMs: DEFAULT_SERVICE_TIMEOUT_MS,
        watchdog: (ms, work) => this.watchdog(ms, work),
        onLeft: () => {
          this.hasLeft = true;
          process.root.soon(() => this.stop());
        },
        onRefused: (error) => world.checks.crashed(name, 'membership', error),
      });
      world.checks.watch(this, process.root);
    });
    return this;
  }

  /** A power cut. The write under way is lost, unless it `landed`. */
  crash({ landed = false } = {}): this {
    if (!this.process) return this;
    this.world.reached.add('crash');
    return this.stop({ landed });
  }

  wipe(): this {
    this.crash();
    this.world.note(this.name, 'loses its disk');
    this.world.reached.add('wiped disk');
    this.storeId = this.world.random.bytes(32).toString('hex');
    this.disk = this.emptyDisk();
    return this;
  }

  /** The same, but not counted among a run's faults. */
  stop({ landed = false } = {}): this {
    this.world.note(this.name, 'loses power');
    this.disk.powerCut({ landed });
    this.process?.stop();
    this.process = undefined;
    return this;
  }

  private emptyDisk(): MemoryDisk {
    return new MemoryDisk((complete) => void this.process?.root.after(this.syncMs(), complete));
  }
}
