/** What can go wrong in a run. It keeps within the fault model, and can undo all that it has done. */
import { MISBEHAVIOURS } from '../../lib/misbehaviour/modes.ts';
import { whyHandingOver } from './end-state.ts';
import { HABITS, Liar } from './liar.ts';
import type { SimNode } from './node.ts';
import { Plot } from './plot.ts';
import { SOURCE_LIES } from './source-lies.ts';
import { Twins } from './twins.ts';
import { carries } from './wire.ts';
import type { World } from './world.ts';

export const FAULTS = [
  'crash',
  'power cut',
  'actor crash',
  'freeze',
  'slow disk',
  'wipe',
  'isolate',
  'partition',
  'one-way partition',
  'break links',
  'congestion',
  'slow line',
  'lose messages',
  'clock',
  'join',
  'leave',
  'remove',
  'long sleep',
] as const;
/** Only plotters can 'divide'. */
export type Fault = (typeof FAULTS)[number] | 'divide';

export const VILLAINS = ['liar', 'liar', 'liar', 'twins', 'twins', 'misbehaves', 'dead'] as const;
export type Villain = (typeof VILLAINS)[number];

export const COLLUSIONS = ['liar', 'twins'] as const;
export type Collusion = (typeof COLLUSIONS)[number];

/** In bytes a second. */
export const LINE_RATES = [128, 128, 256, 1024].map((kib) => kib * 1024);

const NODE_ACTORS = ['ring', 'consensus', 'consensus', 'uid', 'uid', 'recovery', 'range', 'store', 'client'];
const LOSABLE = ['vote', 'commit', 'commit', 'roundChange', 'proposal', 'lock', 'requests', 'reply', 'chain', 'fetch'];
const MOST_JOINS = 4;
/** A clock that was set is noticed at the next sweep of the links. */
export const CLOCK_NOTICED_MS = 5500;

type Barrier = (from: string, to: string) => boolean;

interface Loss {
  what: string;
  spared: Set<string>;
}

export class Faults {
  private readonly world: World;
  private readonly barriers = new Set<Barrier>();
  private readonly undoings = new Set<() => void>();
  private readonly twins: Twins[] = [];
  private readonly reforms: (() => void)[] = [];
  /** Faulty until `reform`. */
  private readonly villains = new Set<SimNode>();
  private readonly dead = new Set<SimNode>();
  /** Faulty until every handover is over: an unfinished one may have counted on what they lost. */
  private readonly wiped = new Set<SimNode>();
  private readonly farClocks = new Set<SimNode>();
  private readonly losses = new Set<Loss>();
  private readonly rates = new Map<string, number>();
  private plot: Plot | undefined;
  private joins = 0;
  private quietAt = 0;

  constructor(world: World) {
    this.world = world;
    world.network.rate = (place) => this.rates.get(place) ?? Infinity;
    world.network.blocked = (from, to) => {
      for (const barrier of this.barriers) if (barrier(from, to)) return true;
      return false;
    };
  }

  get correct(): SimNode[] {
    return this.world.nodes.filter((node) => !this.villains.has(node));
  }

  /** Makes f nodes faulty in one way, with one plan. */
  collude(villain: Collusion): void {
    const { world } = this;
    this.plot = new Plot(world.random);
    world.reached.add('collusion');
    for (let count = 0; count < world.faults; count++) this.corrupt(villain);
    this.plot.split(this.correct.map(({ name }) => name));
  }

  /** To be called at most f times, before the nodes have opened their stores. */
  corrupt(villain: Villain): void {
    const { world, plot } = this;
    const { random } = world;
    const node = random.pick(this.correct);
    this.villains.add(node);
    if (villain === 'liar') {
      const choose = () => ({
        habits: HABITS.filter((habit) => random.chance(plot && habit === 'flatters' ? 0.8 : 0.4)),
        sourceLie: random.pick([...SOURCE_LIES, undefined]),
      });
      const { habits, sourceLie } = plot?.agreed('ways', choose) ?? choose();
      const liar = new Liar(world, node, habits, sourceLie, plot);
      world.reached.add('liar');
      this.reforms.push(() => liar.reform());
    } else if (villain === 'twins') {
      const twins = new Twins(world, node, plot);
      this.twins.push(twins);
      this.barriers.add((from, to) => twins.separates(from, to));
      this.reforms.push(() => twins.reform());
    } else if (villain === 'misbehaves') {
      node.isLiar = true;
      node.misbehaviour = random.pick(MISBEHAVIOURS);
      world.note(node.name, `misbehaves: ${node.misbehaviour}`);
      world.reached.add('--misbehave');
      this.reforms.push(() => (node.misbehaviour = undefined));
    } else {
      this.dead.add(node);
      this.until(random.below(500), () => node.crash());
    }
  }

  /** Strikes `node`, or strikes anywhere if the fault has no single victim. */
  strike(fault: Fault, node: SimNode): void {
    const { world } = this;
    const { random, network } = world;
    const ms = random.pick([5, 30, 100, 300, 800]) * (1 + random.fraction());
    if (random.chance(0.3)) {
      this.plot?.split(this.correct.map(({ name }) => name));
      for (const twins of this.twins) twins.reshuffle();
    }
    switch (fault) {
      case 'crash':
        return this.restart(node.crash({ landed: random.chance(0.3) }), ms);
      case 'power cut':
        world.reached.add('power cut');
        for (const each of world.nodes)
          this.restart(each.crash({ landed: random.chance(0.3) }), ms * random.fraction());
        return;
      case 'long sleep':
        return this.sleep(node);
      case 'actor crash':
        return this.crashActors(node);
      case 'freeze': {
        const { name, process } = random.chance(0.8) ? node : random.pick(world.clients);
        world.note(name, `freezes for ${Math.ceil(ms)} ms`);
        process?.freeze();
        return this.until(ms, () => process?.thaw());
      }
      case 'slow disk':
        world.note(node.name, 'has a slow disk');
        node.syncMs = () => random.below(ms / 4);
        return this.until(2 * ms, () => (node.syncMs = () => random.below(3)));
      case 'wipe':
        return this.wipe(node, ms);
      case 'isolate':
        return this.partition(new Set([node.name]), random.pick(['both', 'both', 'out', 'in']), ms);
      case 'partition':
      case 'one-way partition': {
        const side = [...world.nodes, ...world.clients].filter((each) => each === node || random.chance(0.4));
        return this.partition(new Set(side.map(({ name }) => name)), fault === 'partition' ? 'both' : 'out', ms);
      }
      case 'break links':
        world.note(node.name, 'has its links broken');
        return network.cut((from) => from === node.name && random.chance(0.7));
      case 'congestion':
        world.note(node.name, `does not read for ${Math.ceil(ms)} ms`);
        network.congested = (_, to) => to === node.name;
        return this.until(ms, () => (network.congested = () => false));
      case 'slow line': {
        const { name } = random.chance(0.6) ? node : random.pick(world.clients);
        return this.until(4 * ms, this.limit(name, random.pick(LINE_RATES)));
      }
      case 'divide':
        return this.divide(ms);
      case 'lose messages': {
        const spared = new Set(world.nodes.filter(() => random.chance(0.3)).map(({ name }) => name));
        return this.lose({ what: random.pick(LOSABLE), spared }, ms);
      }
      case 'clock':
        return this.setClock(node);
      case 'join':
        if (this.joins++ < MOST_JOINS) world.invite().start();
        return;
      case 'leave':
      case 'remove':
        if (world.roster.member(node.id)) world.scope.run(() => world.change(fault, node.id, 3000).then(() => {}));
    }
  }

  /** Lasts until what it returns is called. */
  block(barrier: Barrier): () => void {
    this.barriers.add(barrier);
    return () => void this.barriers.delete(barrier);
  }

  /** Lasts until what it returns is called. */
  limit(place: string, bytesPerSecond: number): () => void {
    this.world.note(place, `has a line of ${bytesPerSecond / 1024} KiB/s`);
    this.world.reached.add('slow line');
    this.rates.set(place, bytesPerSecond);
    return () => void this.rates.delete(place);
  }

  /** Ends every passing fault. The villains go on. */
  async heal(): Promise<void> {
    const { world } = this;
    await world.scope.sleep(this.quietAt - world.time.now);
    world.note('world', 'heals');
    for (const undo of this.undoings) undo();
  }

  reform(): void {
    this.world.note('world', 'has no faulty nodes any more');
    for (const reform of this.reforms) reform();
    this.barriers.clear();
    // What a link lost while it stayed open is otherwise repaired only by the slow routine catch-up.
    for (const node of this.villains) node.stop().start();
  }

  private until(ms: number, action: () => unknown): void {
    const undo = () => {
      if (this.undoings.delete(undo)) action();
    };
    this.undoings.add(undo);
    this.world.scope.after(ms, undo);
  }

  private restart(node: SimNode, ms: number): void {
    if (!this.dead.has(node)) this.until(ms, () => node.start());
  }

  /** Long enough to be evicted, if this ring evicts soon. */
  private sleep(node: SimNode): void {
    const { world } = this;
    const ms = 3000 + world.random.below(1500);
    this.quietAt = Math.max(this.quietAt, world.time.now + ms);
    const { process } = node;
    if (world.random.chance(0.7)) return this.restart(node.crash(), ms);
    world.note(node.name, `freezes for ${ms} ms`);
    process?.freeze();
    this.until(ms, () => process?.thaw());
  }

  private crashActors(node: SimNode): void {
    const { world } = this;
    const { random } = world;
    const isNode = random.chance(0.85);
    const { name, process } = isNode ? node : random.pick(world.clients);
    const kind = random.pick(isNode ? NODE_ACTORS : ['ring', 'client']);
    if (!process?.crash(kind)) return;
    world.note(name, `has its ${kind} actors crash`);
    world.reached.add('actor crash');
  }

  private wipe(node: SimNode, ms: number): void {
    const { world, wiped, villains } = this;
    if (wiped.size > 0 && !whyHandingOver(world)) wiped.clear();
    if (node.hasLeft || villains.has(node) || (!wiped.has(node) && wiped.size + villains.size >= world.faults)) return;
    wiped.add(node);
    this.restart(node.wipe(), ms);
  }

  private partition(side: Set<string>, way: 'both' | 'out' | 'in', ms: number): void {
    const { world } = this;
    const barrier: Barrier = (from, to) =>
      side.has(from) !== side.has(to) && (way === 'both' || side.has(way === 'out' ? from : to));
    world.note('world', `cuts off ${[...side].join(' ')} (${way}) for ${Math.ceil(ms)} ms`);
    world.reached.add('partition');
    this.barriers.add(barrier);
    // Either what is under way is lost with its link, or it arrives late.
    const breaksLinks = world.random.chance(0.5);
    this.until(ms, () => {
      if (breaksLinks) world.network.cut(barrier);
      this.barriers.delete(barrier);
    });
  }

  /** Parts the plot's two camps, while the plotters still reach both. */
  private divide(ms: number): void {
    const { world, plot } = this;
    const camps = new Map([...this.correct, ...world.clients].map(({ name }) => [name, plot!.isDeceived(name)]));
    world.note('world', `parts the plotters' two camps for ${Math.ceil(ms)} ms`);
    this.until(
      ms,
      this.block((from, to) => camps.has(from) && camps.has(to) && camps.get(from) !== camps.get(to)),
    );
  }

  private lose(loss: Loss, ms: number): void {
    const { world, losses } = this;
    world.note('world', `loses each ${loss.what} for ${Math.ceil(ms)} ms, except to ${[...loss.spared].join(' ')}`);
    losses.add(loss);
    world.wire.drops = (envelope) => {
      for (const { what, spared } of losses) {
        if (!spared.has(envelope.to) && carries(envelope, what)) return true;
      }
      return false;
    };
    this.until(ms, () => losses.delete(loss));
  }

  /** It stays wrong, so at most f nodes' clocks are far out. */
  private setClock(node: SimNode): void {
    const { world, farClocks } = this;
    const { random } = world;
    const isClient = random.chance(0.4);
    if (!isClient && farClocks.size < world.faults) farClocks.add(node);
    const { name, host } = isClient ? random.pick(world.clients) : node;
    host.skewMs =
      random.pick([-1, 1]) * random.pick(isClient || farClocks.has(node) ? [40_000, 3_600_000] : [500, 4000]);
    world.note(name, `has its clock set ${host.skewMs} ms out`);
    world.reached.add('wrong clock');
    this.quietAt = Math.max(this.quietAt, world.time.now + CLOCK_NOTICED_MS);
  }
}
