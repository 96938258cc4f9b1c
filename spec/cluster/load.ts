/** Work for a ring to do, and checks of what it did. */
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'chai';
import type { KeyLocation, Ring } from '../../lib/client/api.ts';
import type { Call } from '../support/linearizability.ts';
import { Recorder, type Verbs } from '../support/recorder.ts';
import { until } from '../support/until.ts';
import type { NodeProcess, TestRing } from './harness.ts';
import type { Pace } from './pace.ts';

/** For an operation that must fail. One that must succeed gets the ring's long timeout. */
export const BRIEFLY = { timeout: 700 };

/** Seeded, so that a test makes the same choices each time, though the processes' timing differs. */
export function dice(seed: number): (sides: number) => number {
  let state = seed;
  return (sides) => {
    state = (Math.imul(state, 1_664_525) + 1_013_904_223) >>> 0;
    return Math.floor((state / 2 ** 32) * sides);
  };
}

export function keysOf(prefix: string, count: number): string[] {
  return Array.from({ length: count }, (_, at) => `${prefix}-${at}`);
}

export async function inParallel<T, R>(items: readonly T[], each: (item: T) => Promise<R>, width = 256): Promise<R[]> {
  const results: R[] = [];
  let next = 0;
  const work = async () => {
    for (let at = next++; at < items.length; at = next++) results[at] = await each(items[at]);
  };
  await Promise.all(Array.from({ length: width }, work));
  return results;
}

export function codeOf(operation: Promise<unknown>): Promise<string> {
  return operation.then(
    (result) => `no error, but ${JSON.stringify(result)}`,
    (error) => error.code ?? String(error),
  );
}

export async function textOf(client: Ring, key: string): Promise<string | undefined> {
  const found = await client.get(key);
  return found && Buffer.from(found.value).toString();
}

/** What a test has written with no other writer about, and so knows to be there. */
export class Ledger {
  private readonly entries = new Map<string, { value: string | undefined; version: number }>();

  get keys(): string[] {
    return [...this.entries.keys()];
  }

  versionOf(key: string): number {
    return this.entries.get(key)?.version ?? 0;
  }

  /** Each value names its key and version, so that no other can pass for it. A key may be given several times. */
  async put(client: Ring, keys: string[], bytes = 0): Promise<void> {
    await inParallel(keys, async (key) => {
      const version = this.versionOf(key) + 1;
      const value = `${key}@${version}`.padEnd(bytes, '.');
      this.entries.set(key, { value, version });
      expect(await client.put(key, value), key).to.deep.equal({ version });
    });
  }

  async delete(client: Ring, keys: string[]): Promise<void> {
    await inParallel(keys, async (key) => {
      const version = this.versionOf(key) + 1;
      expect(await client.delete(key), key).to.deep.equal({ deleted: true, version });
      this.entries.set(key, { value: undefined, version });
    });
  }

  async expectReadable(client: Ring, keys = this.keys): Promise<void> {
    await inParallel(keys, async (key) => {
      const { value, version } = this.entries.get(key)!;
      const found = await client.get(key);
      expect(found && Buffer.from(found.value).toString(), key).to.equal(value);
      if (found) expect(found.version, key).to.equal(version);
    });
  }

  /** By the node's own word, which repairs nothing. */
  async expectHeldBy(node: NodeProcess, client: Ring, keys = this.keys): Promise<void> {
    const check = async (key: string) => {
      const { seat } = await until(`${node.name} answers for ${key}`, async () => {
        const seat = (await client.locate(key)).seats.find((each) => each.node === node.id);
        return seat?.version !== null && { seat };
      });
      if (seat) expect(seat.version, `${key} on ${node.name}`).to.equal(this.versionOf(key));
    };
    await inParallel(keys, check);
  }
}

export async function locateAll(client: Ring, keys: string[]): Promise<Map<string, KeyLocation>> {
  return new Map(await inParallel(keys, async (key) => [key, await client.locate(key)] as const, 64));
}

export function holdersOf({ seats }: KeyLocation): string[] {
  return seats.map(({ node }) => node);
}

/** The keys for which the number of seats on `nodes` is as wanted. A test needs some, so none is a failure. */
export function keysWith(
  locations: Map<string, KeyLocation>,
  nodes: readonly NodeProcess[],
  wanted: (seats: number) => boolean,
): string[] {
  const seatsOn = (location: KeyLocation) => nodes.filter(({ id }) => holdersOf(location).includes(id)).length;
  const keys = [...locations].filter(([, location]) => wanted(seatsOn(location))).map(([key]) => key);
  expect(keys, 'keys with such seats').to.not.be.empty;
  return keys;
}

/** Halves a ring of six, so that each half has three of the four seats of some keys, wherever the nodes lie. */
export function halvesOf(locations: Map<string, KeyLocation>, { nodes }: TestRing): NodeProcess[][] {
  const sets = [...locations.values()].map(holdersOf);
  for (const one of sets) {
    const other = sets.find((set) => set.filter((id) => one.includes(id)).length === 2);
    if (!other) continue;
    const shared = one.filter((id) => other.includes(id));
    return [one, other].map((set, at) => set.filter((id) => id !== shared[at]).map((id) => nodes.byId(id)));
  }
  throw new Error('no two peer sets share exactly two nodes');
}

/** Given all the keys that were ever written: each is alike on its r seats, and no node stores any other. */
export async function expectExactCopies({ client, nodes, settled }: TestRing, keys: string[]): Promise<void> {
  const check = async () => {
    const status = await settled();
    const expected = new Map(status.nodes.map(({ id }) => [id, 0]));
    for (const [key, location] of await locateAll(client, keys)) {
      const versions = location.seats.map(({ version }) => version);
      expect(new Set(holdersOf(location)).size, key).to.equal(3 * status.faults + 1);
      expect(versions[0], key).to.be.above(0);
      expect(new Set(versions).size, `${key} has versions ${versions.join(', ')}`).to.equal(1);
      for (const { replicaKey, node } of location.seats) {
        const owner = status.nodes.find(({ position }) => position >= replicaKey) ?? status.nodes[0];
        expect(holdersOf(location), `the owner of a replica key of ${key}`).to.include(owner.id);
        expected.set(node, expected.get(node)! + 1);
      }
    }
    for (const { id, replicas } of status.nodes) expect(replicas, nodes.byId(id).name).to.equal(expected.get(id));
    return true;
  };
  // An update is acknowledged before its last seats have applied it.
  await until('each key has exactly its copies', check, { every: 200 });
}

const HOT_KEYS = keysOf('hot', 4);

/** Clients that race on a few hot keys, and leave a trail of keys written once, where a lost write stays lost. */
export class Race {
  readonly recorder = new Recorder();
  /** Operations that ended as unavailable or unknown. */
  private failed = 0;
  private readonly finished: number[];
  private readonly racers: Promise<void>[];
  private running = true;
  private hurried = false;
  private error: unknown;

  /** With `paces`, one for each client, they say when it rests. */
  constructor(
    private readonly clients: Verbs[],
    private readonly paces?: Pace[],
  ) {
    this.finished = clients.map(() => 0);
    this.racers = clients.map((_, at) =>
      this.race(at).catch((error) => {
        this.error ??= error;
      }),
    );
  }

  static async start(ring: TestRing, clients = 4): Promise<Race> {
    return new Race(await Promise.all(Array.from({ length: clients }, () => ring.connect())));
  }

  get keys(): string[] {
    return [...new Set(this.recorder.operations.map(({ key }) => key))];
  }

  /** Waits until every client has finished that many more operations. */
  async progress(operations = 10): Promise<void> {
    const goals = this.finished.map((count) => count + operations);
    const reached = () => {
      const left = goals.map((goal, at) => Math.max(0, goal - this.finished[at]));
      if (this.error === undefined && left.some(Boolean)) throw new Error(`they have ${left.join(', ')} to go`);
      return true;
    };
    this.hurried = true;
    await until(`each client has finished ${operations} more operations`, reached, { every: 5 });
    this.hurried = false;
    if (this.error !== undefined) throw this.error;
  }

  /** So far, no operation has failed and the history is linearizable. */
  expectFaultless(): void {
    this.recorder.assertLinearizable();
    expect(this.failed, 'operations that failed').to.equal(0);
  }

  /** Ends the race, reads every key back, and checks the whole history. */
  async finish({ mayFail = false } = {}): Promise<void> {
    this.running = false;
    await Promise.all(this.racers);
    if (this.error !== undefined) throw this.error;
    const last = async (key: string, call: Call) => {
      const { type } = await this.recorder.perform('last', this.clients[0], key, call);
      expect(type, `the last ${call.type} of ${key}`).to.not.be.oneOf(['unknown', 'unavailable']);
    };
    await inParallel(this.keys, (key) => last(key, { type: 'get' }));
    // A put shows the version of a key that is absent.
    await inParallel(HOT_KEYS, (key) => last(key, { type: 'put', value: 'last' }));
    if (mayFail) this.recorder.assertLinearizable();
    else this.expectFaultless();
  }

  private async race(at: number): Promise<void> {
    const roll = dice(at + 1);
    const versions = new Map<string, number>();
    let step = 0;
    while (this.running) {
      const value = `${at}.${step++}`;
      const hot = HOT_KEYS[roll(HOT_KEYS.length)];
      const moves: [string, Call][] = [
        [hot, { type: 'get' }],
        [hot, { type: 'get' }],
        [hot, { type: 'put', value }],
        [hot, { type: 'put', value, ifVersion: versions.get(hot) ?? 0 }],
        [hot, { type: 'delete' }],
        [`trail-${value}`, { type: 'put', value }],
      ];
      const [key, call] = moves[roll(moves.length)];
      const outcome = await this.recorder.perform(`client ${at}`, this.clients[at], key, call);
      if ('version' in outcome) versions.set(key, outcome.version);
      if (outcome.type === 'unknown' || outcome.type === 'unavailable') this.failed++;
      else this.finished[at]++;
      // While the test waits for something else, such as a node's start, that gets most of the machine.
      await (this.paces?.[at].rest() ?? sleep(roll(this.hurried ? 5 : 300)));
    }
  }
}
