/** Many clients that write to one uid, over links of unequal length. */
import type { Client } from '../../lib/client/api.ts';
import { SeededRandom } from '../support/virtual-time.ts';
import type { World } from './world.ts';

export type Put = (client: Client) => Promise<unknown>;

export const median = (values: number[]): number => values.toSorted((a, b) => a - b)[values.length >> 1]!;

/** Gives each pair of places a one-way delay of its own, from 5 to 45 ms. */
export function spreadOut({ network }: World, seed: number): void {
  const random = new SeededRandom(seed);
  const delays = new Map<string, number>();
  network.delay = (from, to) => {
    const pair = from < to ? `${from} ${to}` : `${to} ${from}`;
    if (!delays.has(pair)) delays.set(pair, 5 + random.below(41));
    return delays.get(pair)!;
  };
}

export class Crowd {
  private readonly world: World;
  private readonly clients: Client[];
  private readonly put: Put;

  constructor(world: World, clients: Client[], put: Put) {
    this.world = world;
    this.clients = clients;
    this.put = put;
  }

  static async gather(world: World, size: number, put: Put): Promise<Crowd> {
    const identity = world.credential('client');
    const clients = await Promise.all(Array.from({ length: size }, () => world.connect(identity).connected));
    const crowd = new Crowd(world, clients, put);
    // This opens the links, and teaches the seats how long a round takes.
    await crowd.oneAtATime();
    return crowd;
  }

  /** Each of these returns how long every put took, in virtual milliseconds. */
  async oneAtATime(): Promise<number[]> {
    const times: number[] = [];
    for (const client of this.clients) times.push(await this.timed(client));
    return times;
  }

  /** Each put goes to the client that has been idle for longest, since a client sends one request at a time. */
  async atRandom(count: number, perSecond: number): Promise<number[]> {
    const { random, scope } = this.world;
    const idle = [...this.clients];
    const puts: Promise<number>[] = [];
    while (puts.length < count) {
      await scope.sleep(Math.round((-1000 * Math.log(1 - random.fraction())) / perSecond));
      const client = idle.shift();
      puts.push(this.timed(client ?? random.pick(this.clients)).finally(() => client && idle.push(client)));
    }
    return Promise.all(puts);
  }

  /** Each client has one put in flight. */
  async flatOut(each: number): Promise<number[]> {
    const times: number[] = [];
    const work = async (client: Client) => {
      for (let done = 0; done < each; done++) times.push(await this.timed(client));
    };
    await Promise.all(this.clients.map(work));
    return times;
  }

  private async timed(client: Client): Promise<number> {
    const began = this.world.time.now;
    await this.put(client);
    return this.world.time.now - began;
  }
}
