/** The calls of a seeded run: those that may fail in a storm, and those that must succeed after it. */
import { decodeSessions } from '../../lib/replica/sessions.ts';
import type { Call, Outcome } from '../support/linearizability.ts';
import type { SimClient } from './client.ts';
import { COUNTER } from './counter.ts';
import { Violation, must } from './violation.ts';
import type { World } from './world.ts';

export const HEALED = { timeout: 60_000 };

export class Workload {
  /** Those whose calls are on record. Every credential must be able to write each of them in the end. */
  readonly keys: string[];
  /** The same goes for these, which get too many calls for their histories to be checked. */
  private readonly bulkKeys = new Set<string>();
  private readonly world: World;
  /** The latest version that any client has been told of, by key. */
  private readonly versions = new Map<string, number>();
  private values = 0;

  constructor(world: World, keys: string[]) {
    this.world = world;
    this.keys = [...keys];
    for (const key of keys) world.keyOf(key);
  }

  /** A put of a value that no other put has. */
  put(bytes = 0): Call & { type: 'put' } {
    const value = `v${++this.values}`.padEnd(bytes, '.');
    this.world.checks.offered.add(value);
    return { type: 'put', value };
  }

  anyCall(key: string, bytes: number): Call {
    const { random } = this.world;
    if (key === COUNTER) return random.chance(0.8) ? this.put() : { type: 'get' };
    const put = this.put(bytes);
    const ifVersion = this.versions.get(key) ?? 0;
    return random.pick<Call>([put, put, put, put, { ...put, ifVersion }, { type: 'delete' }, { type: 'get' }]);
  }

  /** May end in any way. */
  async attempt(client: SimClient, key: string, call: Call): Promise<void> {
    this.use(key);
    const outcome = await client.perform(key, call, this.world.random.pick([100, 1000, 3000]));
    if ('version' in outcome) this.versions.set(key, outcome.version);
  }

  /** Must succeed. A client learns of a floor that lies ahead by being refused, so it then has a second try. */
  async finish(client: SimClient, key: string, call: Call, when = 'after healing'): Promise<void> {
    this.use(key);
    const began = this.world.time.host().clock.now();
    let outcome = await client.perform(key, call);
    if (call.type === 'put' && outcome.type === 'unknown' && this.floorOf(key) >= began) {
      this.world.reached.add('floor ahead');
      outcome = await client.perform(key, { ...call, ...this.put() });
    }
    if (!hasFailed(outcome)) return;
    const why = this.world.recorder.errors.get(outcome);
    throw new Violation('progress', `${when}, the ${call.type} of ${key} by ${client.name} failed: ${why}`);
  }

  /** A put that is not on record. */
  async putInBulk(client: SimClient, key: string, bytes = 0, options = HEALED): Promise<void> {
    this.bulkKeys.add(key);
    await (await client.connected).put(key, this.put(bytes).value, options);
  }

  /** Each credential in turn writes each key that the run has used. */
  async writeEverything(): Promise<void> {
    const { clients, random } = this.world;
    const writers = [...new Map(clients.map((client) => [client.identity, client])).values()];
    const inTurn = async (write: (client: SimClient) => Promise<void>) => {
      for (const client of random.shuffled(writers)) await write(client);
    };
    await Promise.all([
      ...this.keys.map((key) => inTurn((client) => this.finish(client, key, this.put()))),
      ...[...this.bulkKeys].map((key) => inTurn((client) => must('after healing', this.putInBulk(client, key)))),
    ]);
  }

  use(key: string): void {
    if (!this.keys.includes(key)) this.keys.push(key);
  }

  private floorOf(key: string): number {
    const { world } = this;
    return decodeSessions(world.checks.latest.get(world.keyOf(key))?.sessions).floor;
  }
}

function hasFailed({ type }: Outcome): boolean {
  return type === 'unknown' || type === 'unavailable';
}
