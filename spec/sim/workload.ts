/** The calls of a seeded run: those that may fail in a storm, and those that must succeed after it. */
import { decodeSessions } from '../../lib/replica/sessions.ts';
import type { Call, Outcome } from '../support/linearizability.ts';
import type { SimClient } from './client.ts';
import { COUNTER } from './counter.ts';
import { Violation } from './violation.ts';
import type { World } from './world.ts';

export class Workload {
  /** Every credential must be able to write each of these in the end. */
  readonly keys: string[];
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
    const outcome = await client.perform(key, call, this.world.random.pick([100, 1000, 3000]));
    if ('version' in outcome) this.versions.set(key, outcome.version);
  }

  /** Must succeed. A client learns of a floor that lies ahead by being refused, so it then has a second try. */
  async finish(client: SimClient, key: string, call: Call, when = 'after healing'): Promise<void> {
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

  private floorOf(key: string): number {
    const { world } = this;
    return decodeSessions(world.checks.latest.get(world.keyOf(key))?.sessions).floor;
  }
}

function hasFailed({ type }: Outcome): boolean {
  return type === 'unknown' || type === 'unavailable';
}
