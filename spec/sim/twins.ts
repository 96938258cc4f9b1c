/** Two honest processes with one identity, each talking to its own part of the world. Together they are one liar. */
import { FOUNDING_STORE } from '../../lib/ring/roster.ts';
import { SimNode } from './node.ts';
import type { Plot } from './plot.ts';
import type { World } from './world.ts';

export class Twins {
  private readonly world: World;
  private readonly first: SimNode;
  private readonly second: SimNode;
  private readonly sides = new Map<string, SimNode>();
  private readonly plot: Plot | undefined;
  private isOver = false;

  /** All pairs in one plot divide the world alike, and the twins on one side work together. */
  constructor(world: World, founder: SimNode, plot?: Plot) {
    this.plot = plot;
    this.world = world;
    this.first = founder;
    this.second = new SimNode(world, `${founder.name}'`, founder.identity, FOUNDING_STORE, founder.url);
    founder.isLiar = true;
    world.reached.add('twins');
    const { resolve } = world.network;
    world.network.resolve = (from, url) => (url === founder.url ? this.sideOf(from).name : resolve(from, url));
    plot?.station(this.first.name, false);
    plot?.station(this.second.name, true);
    this.second.start();
  }

  /** Whether one of the places is the twin that the other does not see. */
  separates(from: string, to: string): boolean {
    const hides = (twin: string, place: string) =>
      (twin === this.first.name || twin === this.second.name) && this.sideOf(place).name !== twin;
    return hides(from, to) || hides(to, from);
  }

  reshuffle(): void {
    this.world.note(this.first.name, 'and its twin change partners');
    this.sides.clear();
    this.world.network.cut((from, to) => this.separates(from, to));
  }

  reform(): void {
    this.isOver = true;
    this.second.stop();
  }

  private sideOf(place: string): SimNode {
    if (this.isOver) return this.first;
    if (this.plot) return this.plot.isDeceived(place) ? this.second : this.first;
    if (!this.sides.has(place)) this.sides.set(place, this.world.random.pick([this.first, this.second]));
    return this.sides.get(place)!;
  }
}
