/** A whole ring with its clients, on virtual time. Seeds and scripted scenes both play in one. */
import { RingfortError, type ErrorCode } from '../../lib/base/errors.ts';
import type { CounterName, Host, LogLine, Scope } from '../../lib/base/ports.ts';
import type { Scale } from '../../lib/large/scale.ts';
import { admit, foundRing } from '../../lib/ring/founding.ts';
import type { Identity } from '../../lib/ring/genesis.ts';
import { FOUNDING_STORE, type Roster } from '../../lib/ring/roster.ts';
import { Recorder } from '../support/recorder.ts';
import { VirtualNetwork } from '../support/virtual-network.ts';
import { VirtualTime, silentMeter, type SeededRandom, type VirtualProcess } from '../support/virtual-time.ts';
import { Checks } from './checks.ts';
import { SimClient } from './client.ts';
import { whyUnsettled } from './end-state.ts';
import { SimNode } from './node.ts';
import { traceMessages } from './trace.ts';
import { Violation, type Check } from './violation.ts';
import { Wire } from './wire.ts';

const POLL_MS = 50;
const PATIENCE_MS = 120_000;
/** The ring may refuse a change, or fail to decide it in time. */
const CHANGE_FAILURES: ErrorCode[] = ['INVALID_ARGUMENT', 'UNAVAILABLE', 'OUTCOME_UNKNOWN'];

export const TINY: Scale = {
  pageBytes: 256,
  checkpointSlots: 4,
  checkpointFreshBytes: 4096,
  checkpointChangedBytes: 4096,
  recentSlots: 2,
  fetchPages: 3,
  bulkyBytes: 1024,
};

export interface WorldOptions {
  seed?: number;
  faults?: number;
  nodes?: number;
  history?: number;
  evictAfterMs?: number;
  /** Users' services, which every node starts with. */
  services?: SimNode['services'];
  /** Lets a scene write through the client itself: values need not have been offered, and may repeat. */
  anyValues?: boolean;
  /** Real ones, for a scene whose stores are then read by the product. */
  signatures?: Host['signatures'];
  /** By default so small that pages split, checkpoints pass and copies take many calls. */
  scale?: Scale;
  trace?: (line: string) => void;
}

export class World {
  readonly time: VirtualTime;
  readonly random: SeededRandom;
  readonly network: VirtualNetwork;
  readonly wire: Wire;
  readonly checks: Checks;
  readonly recorder = new Recorder();
  /** For the simulator's own timers and tasks. */
  readonly scope: Scope;
  readonly faults: number;
  readonly evictAfterMs: number;
  readonly scale: Scale;
  /** Founders in ring order, then newcomers. Twins are not among them. */
  readonly nodes: SimNode[];
  readonly clients: SimClient[] = [];
  /** The situations that this run has got into. */
  readonly reached = new Set<string>();
  /** Summed over all nodes and clients. */
  readonly counts: Partial<Record<CounterName, number>> = {};
  readonly admin: Identity;
  readonly services: SimNode['services'];
  readonly anyValues: boolean;
  private readonly trace: WorldOptions['trace'];
  private commands = 0;

  constructor(options: WorldOptions = {}) {
    const { seed = 1, faults = 1, nodes = 3 * faults + 1, history = 3, evictAfterMs, trace } = options;
    this.services = options.services ?? [];
    this.anyValues = options.anyValues ?? false;
    this.time = new VirtualTime(seed);
    if (options.signatures) this.time.signatures = options.signatures;
    this.random = this.time.random;
    this.scope = this.time.start().root;
    this.faults = faults;
    this.evictAfterMs = evictAfterMs ?? 3_600_000;
    this.scale = options.scale ?? TINY;
    this.trace = trace;
    this.network = new VirtualNetwork(this.time);
    this.network.resolve = (_, url) => url.slice('ws://'.length);
    this.wire = new Wire(this.network);
    const founded = foundRing(this.time.host(), { nodes, faults, history });
    this.admin = founded.admin;
    this.checks = new Checks(this, founded.admin.genesis);
    this.nodes = founded.nodes.map((identity, at) => new SimNode(this, `n${at}`, identity, FOUNDING_STORE));
    if (trace) traceMessages(this);
  }

  /** The latest that any node has adopted. */
  get roster(): Roster {
    return this.checks.chain.current;
  }

  note(who: string, text: string): void {
    this.trace?.(`${(this.time.now / 1000).toFixed(3).padStart(8)}  ${who.padEnd(6)} ${text}`);
  }

  seeds(): string[] {
    return this.nodes.map(({ url }) => url);
  }

  /** The natural key of a name in the table. */
  keyOf(name: string): string {
    return this.checks.keyOf(name);
  }

  seatsOf(name: string, roster = this.roster): SimNode[] {
    return roster.seatsOf(this.keyOf(name)).map(({ id }) => this.nodes.find((node) => node.id === id)!);
  }

  hostOf(name: string): Host & { skewMs: number } {
    const log: LogLine = (event, fields, text) => {
      this.note(name, `logs: ${text}`);
      if (event === 'recovery.take_over.done' && fields.fetched !== 0) this.reached.add('takeOver with data');
      if (event === 'recovery.take_over.done') this.reached.add('takeOver');
      if (event === 'recovery.catch_up.done' && fields.fetched !== 0) this.reached.add('catch-up with data');
      if (event === 'evidence.kept') this.checks.accused(name, fields.accused as string);
    };
    const error: LogLine = (event, { err }, text) => this.checks.crashed(name, event, err ?? text);
    const count = (counter: CounterName, _?: string, amount = 1) => {
      this.counts[counter] = (this.counts[counter] ?? 0) + amount;
      if (counter === 'hints_followed') this.reached.add('hint followed');
    };
    return this.time.host({ log: { debug: log, info: log, warn: log, error }, meter: { ...silentMeter, count } });
  }

  startProcess(name: string): VirtualProcess {
    return this.time.start((error, kind) => this.checks.crashed(name, kind, error));
  }

  credential(role: 'node' | 'client', { prefix = '', readOnly = false } = {}): Identity {
    return admit(this.time.host(), this.admin, { role, prefix, readOnly });
  }

  /** A newcomer, which asks to join once it is started. */
  invite(): SimNode {
    const node = new SimNode(
      this,
      `n${this.nodes.length}`,
      this.credential('node'),
      this.random.bytes(32).toString('hex'),
    );
    this.nodes.push(node);
    return node;
  }

  connect(identity = this.credential('client')): SimClient {
    const client = new SimClient(this, `c${this.clients.length}`, identity);
    this.clients.push(client);
    return client;
  }

  /** Returns whether the ring is known to have made the change. */
  async change(type: 'leave' | 'remove' | 'revoke', id: string, timeout = 10_000): Promise<boolean> {
    const node = this.nodes.find((each) => each.id === id);
    const command = new SimClient(this, `cmd${this.commands++}`, type === 'leave' ? node!.identity : this.admin);
    this.note(command.name, `asks to ${type} ${node?.name ?? 'a client'}`);
    const client = await command.connected;
    try {
      await client.changeRoster(type, id, { timeout });
      return true;
    } catch (error) {
      if (error instanceof RingfortError && CHANGE_FAILURES.includes(error.code)) return false;
      throw error;
    } finally {
      await client.close();
    }
  }

  /** Waits until `whyNot` has nothing to say. */
  async until(whyNot: () => string | undefined, check: Check = 'progress', patienceMs = PATIENCE_MS): Promise<void> {
    const deadline = this.time.now + patienceMs;
    for (let why = whyNot(); why !== undefined; why = whyNot()) {
      if (this.time.now > deadline) throw new Violation(check, `after ${patienceMs / 1000} s, ${why}`);
      await this.scope.sleep(POLL_MS);
    }
  }

  /** Those that have departed are not waited for. */
  ready(nodes = this.nodes, patienceMs?: number): Promise<void> {
    return this.until(() => this.whyNotReady(nodes), 'progress', patienceMs);
  }

  whyNotReady(nodes = this.nodes): string | undefined {
    for (const node of nodes) {
      if (this.roster.hasDeparted(node.id)) continue;
      const why = node.whyNotReady();
      if (why) return `${node.name} ${why}`;
      if (node.context.chain.current.epoch < this.roster.epoch) return `${node.name} is in an old epoch`;
    }
    return undefined;
  }

  /** Every member is ready, and each key has exactly r copies of its latest state, on its seats. */
  async settled(): Promise<void> {
    await this.ready();
    await this.until(() => whyUnsettled(this), 'copies');
  }

  /** Starts the nodes and runs `script`. It rejects with the first violation. */
  async play(script: (world: World) => Promise<void>): Promise<void> {
    for (const node of this.nodes) node.start();
    await this.time.settle(script(this), 10 * PATIENCE_MS);
  }
}
