/** Troubles that last far longer than a storm, or move far more bytes. They are dear, so a run has at most one. */
import { noAnswer } from '../../lib/base/errors.ts';
import {
  MAX_CLIENT_REQUESTS_IN_FLIGHT,
  MAX_VALUE_BYTES,
  MAX_WAITING_REQUESTS_PER_CREDENTIAL,
  REQUEST_LIFE_MS,
} from '../../lib/base/limits.ts';
import type { Client } from '../../lib/client/api.ts';
import { blobKey } from '../../lib/protocol/blob.ts';
import { naturalKey } from '../../lib/ring/keys.ts';
import { KEYS } from '../../lib/services/table.ts';
import { whyHandingOver } from './end-state.ts';
import { CLOCK_NOTICED_MS, LINE_RATES, type Faults } from './faults.ts';
import type { SimNode } from './node.ts';
import { Violation, must } from './violation.ts';
import { HEALED, type Workload } from './workload.ts';
import type { World } from './world.ts';

const HOUR_MS = 3_600_000;
const CLOCK_STEPS_MS = [45_000, 200_000, HOUR_MS, 24 * HOUR_MS, 100 * HOUR_MS];
const CROWD_KEYS = 140;
/** Of a flood's keys, one in so many is written again after healing. */
const FLOOD_SAMPLE = 64;
const SPREAD_KEYS = 40;
const SYNCS_TO_BE_READY = 30;
/** Each virtual second of a hot key costs a good part of a real one. */
const HOT_PATIENCE_MS = 20_000;
/** What a line may carry besides the values: headers, proofs and upkeep. */
const OVERHEAD_BYTES = 256 * 1024;

export interface Setting {
  world: World;
  faults: Faults;
  work: Workload;
  /** Resolves once the storm is healed, its calls have ended and the correct nodes are ready. */
  calm: () => Promise<void>;
}

/** Each starts in the storm, and mends what it has broken before it ends. */
export const ORDEALS = {
  'long outage': longOutage,
  'outage under a flood': outageUnderFlood,
  'stepped clocks': steppedClocks,
  'slow disks': slowDisks,
  'client on a slow line': clientOnSlowLine,
  'node on a slow line': nodeOnSlowLine,
  'hot key': hotKey,
};
export type Ordeal = keyof typeof ORDEALS;

/** For minutes some nodes or all are out of each other's reach, and a client keeps writing new keys. */
async function longOutage({ world, faults, work }: Setting): Promise<void> {
  const { random, time, scope } = world;
  const client = random.pick(world.clients);
  const sides = random.pick([2, 2, Infinity]);
  const mend = splitNodes(world, faults, (at) => (sides === Infinity ? at : random.below(sides)));
  const end = time.now + 60_000 + random.below(120_000);
  work.use('fresh');
  for (let count = 0; time.now < end; count++) {
    await work.attempt(client, `new ${count}`, work.put());
    await scope.sleep(random.below(20_000));
  }
  mend();
}

/** The same at the size of the quotas: one credential leaves as many updates undecided as the seats will take. */
async function outageUnderFlood({ world, faults, work, calm }: Setting): Promise<void> {
  await calm();
  const client = world.clients[0]!;
  const ring = await client.connected;
  const hasty = { timeout: 200 };
  const put = (at: number) =>
    at % FLOOD_SAMPLE === 0
      ? work.putInBulk(client, `new ${at}`, 0, hasty)
      : ring.put(`new ${at}`, work.put().value, hasty);
  const mend = splitNodes(world, faults, (at) => at);
  let count = 0;
  await inParallel(MAX_CLIENT_REQUESTS_IN_FLIGHT, async () => {
    while (count < MAX_WAITING_REQUESTS_PER_CREDENTIAL + MAX_CLIENT_REQUESTS_IN_FLIGHT) {
      await put(count++).catch(noAnswer);
    }
  });
  await world.scope.sleep(REQUEST_LIFE_MS + 10_000);
  mend();
  // A new key comes first: a put of one of the flood's keys would close its slot, and so make room in the quota.
  await work.finish(client, 'fresh', work.put());
}

/** Any number of clocks are set wrong, keys are written, and the clocks are set right again. */
async function steppedClocks({ world, work }: Setting): Promise<void> {
  const { random, scope } = world;
  const share = random.pick([0.3, 0.6, 1]);
  const nodes = world.nodes.filter(() => random.chance(share));
  const stepped = [...nodes, ...world.clients.filter(() => random.chance(0.4))];
  const anyStep = () => random.pick([-1, 1, 1]) * random.pick(CLOCK_STEPS_MS);
  const common = random.chance(0.8) ? anyStep() : undefined;
  const set = (skewOf: () => number) => {
    for (const { name, host } of stepped) world.note(name, `has its clock set ${(host.skewMs = skewOf())} ms out`);
    if (random.chance(0.5)) for (const node of nodes) if (node.process) node.crash().start();
  };
  set(() => common ?? anyStep());
  await scope.sleep(random.pick([300, CLOCK_NOTICED_MS]));
  const writers = [random.pick(world.clients), world.connect()];
  await Promise.all(work.keys.map((key) => work.attempt(random.pick(writers), key, work.put())));
  set(() => 0);
  await scope.sleep(CLOCK_NOTICED_MS);
}

/** Every sync takes about a second or more. A node restarts, and must become ready while the writes go on. */
async function slowDisks({ world, faults, work, calm }: Setting): Promise<void> {
  await calm();
  const { random, scope } = world;
  const client = random.pick(world.clients);
  const node = anyMember(world, faults).crash();
  const put = (name: string) => work.putInBulk(client, name);
  const missed = [...crowdAt(world, node), ...Array.from({ length: SPREAD_KEYS }, (_, at) => `spread ${at}`)];
  await must('with one node down', Promise.all(missed.map(put)));
  const usualMs = random.pick([800, 1200, 2000]);
  const usual = world.nodes.map(({ syncMs }) => syncMs);
  world.note('world', `has disks that take about ${usualMs} ms to sync`);
  for (const each of world.nodes) each.syncMs = () => usualMs * (0.5 + random.fraction());
  let count = 0;
  // Writers that kept in step would leave the disks idle between their turns.
  const write = () => scope.sleep(random.below(usualMs)).then(() => put(`slow ${count++}`));
  await whileWriting('on slow disks', 8, write, async () => {
    await scope.sleep(usualMs);
    await world.ready([node.start()], SYNCS_TO_BE_READY * usualMs);
  });
  for (const [at, syncMs] of usual.entries()) world.nodes[at]!.syncMs = syncMs;
}

/** A large value goes up a slow line once for each seat, and comes down about once. */
async function clientOnSlowLine({ world, faults, work, calm }: Setting): Promise<void> {
  await calm();
  const { random, checks } = world;
  const slow = world.connect();
  const writer = random.pick([slow, world.clients[0]!]);
  const bytes = anyLargeSize(world);
  const put = work.put(bytes);
  const when = 'on a slow line';
  const [reading, writing] = await Promise.all([slow.connected, writer.connected]);
  const mend = faults.limit(slow.name, random.pick(LINE_RATES));
  const up = (transfer: () => Promise<unknown>) =>
    costs(world, `from ${slow.name}`, 1.5 * world.roster.seats, bytes, transfer);
  const down = (transfer: () => Promise<unknown>) => costs(world, `to ${slow.name}`, world.faults + 2, bytes, transfer);
  if (random.chance(0.3)) {
    const content = Buffer.from(put.value);
    let hash = '';
    await up(async () => (hash = await must(when, writing.putBlob(content, HEALED))));
    checks.blobs.add(blobKey(checks.chain.notary, hash));
    await down(async () => {
      const found = await must(when, reading.getBlob(hash, HEALED));
      if (!found || !content.equals(found)) throw new Violation('durability', `the blob ${hash} is lost or altered`);
    });
  } else {
    await up(() => work.finish(writer, 'large', put, when));
    await down(() =>
      random.chance(0.7)
        ? work.finish(slow, 'large', { type: 'get' }, when)
        : must(when, readHistory(reading, put.value)),
    );
  }
  mend();
}

/** A node that has missed large values, or a newcomer, fetches each about once over a slow line. */
async function nodeOnSlowLine({ world, faults, work, calm }: Setting): Promise<void> {
  await calm();
  const { random } = world;
  const client = random.pick(world.clients);
  const bytes = anyLargeSize(world);
  const names = ['large', 'larger'].slice(random.below(2));
  // With a faulty node about, the ring cannot do without another.
  const canSpare = faults.correct.length === world.nodes.length && !whyHandingOver(world);
  const absent = canSpare && random.chance(0.6) ? anyMember(world, faults).crash() : undefined;
  for (const name of names) await work.finish(client, name, work.put(bytes));
  const node = absent ?? world.invite();
  const mend = faults.limit(node.name, random.pick(LINE_RATES));
  await costs(world, `to ${node.name}`, world.faults + 2, names.length * bytes, () => world.ready([node.start()]));
  mend();
}

/** While a distant newcomer takes a key over, each burst of puts replaces its whole history and ends on a large value. */
async function hotKey({ world, work, calm }: Setting): Promise<void> {
  await calm();
  const { random, network, scope } = world;
  const client = random.pick(world.clients);
  const { delay } = network;
  const newcomer = world.invite().start();
  network.delay = (from, to) => (from === newcomer.name || to === newcomer.name ? 120 : 2);
  await world.until(() => (world.roster.member(newcomer.id) ? undefined : `${newcomer.name} has not joined`));
  let count = 0;
  while (!world.seatsOf(`hot ${count}`).includes(newcomer)) count++;
  const sizes = [...Array<number>(world.roster.genesis.history + 2).fill(0), MAX_VALUE_BYTES];
  const burst = () =>
    Promise.all([scope.sleep(150), ...sizes.map((size) => work.putInBulk(client, `hot ${count}`, size))]);
  const key = world.keyOf(`hot ${count}`);
  const whyNot = () =>
    newcomer.isUp && newcomer.context.holdings.isServing(key)
      ? undefined
      : `${newcomer.name} has not taken the hot key over`;
  await whileWriting('on a hot key', 1, burst, () => world.until(whyNot, 'progress', HOT_PATIENCE_MS));
  network.delay = delay;
}

/** Clients still reach every node. Returns what ends it. */
function splitNodes(world: World, faults: Faults, sideOf: (at: number) => number): () => void {
  const sides = new Map(world.nodes.map(({ name }, at) => [name, sideOf(at)]));
  world.note('world', `splits the nodes: ${[...sides].map((each) => each.join(' on ')).join(', ')}`);
  return faults.block((from, to) => sides.has(from) && sides.has(to) && sides.get(from) !== sides.get(to));
}

/** As many keys in one sixteenth of the key space as a store of a few thousand has in each. */
function crowdAt({ checks, roster }: World, node: SimNode): string[] {
  const parts = new Map<string, string[]>();
  for (let count = 0; ; count++) {
    const name = `crowd ${count}`;
    const key = naturalKey(checks.chain.notary, { service: KEYS, name });
    const names = parts.get(key[0]!) ?? [];
    parts.set(key[0]!, names);
    if (roster.seatOf(key, node.id) >= 0 && names.push(name) === CROWD_KEYS) return names;
  }
}

function anyMember(world: World, { correct }: Faults): SimNode {
  return world.random.pick(correct.filter(({ id }) => world.roster.member(id)));
}

function anyLargeSize({ random }: World): number {
  return MAX_VALUE_BYTES / random.pick([1, 1, 2, 4]);
}

async function readHistory(client: Client, expected: string): Promise<void> {
  const found = [];
  for await (const { value } of client.history('large', HEALED)) found.push(value && Buffer.from(value).toString());
  if (found.length !== 1 || found[0] !== expected) throw new Violation('history', 'a large value is lost or altered');
}

/** A transfer of `bytes` may put only so many copies on a line. */
async function costs(world: World, line: string, copies: number, bytes: number, transfer: () => Promise<unknown>) {
  const carried = () => world.network.carried.get(line) ?? 0;
  const before = carried();
  await transfer();
  const cost = carried() - before;
  if (cost <= copies * bytes + OVERHEAD_BYTES) return;
  throw new Violation('cost', `the line ${line} carried ${(cost / bytes).toFixed(1)} copies of ${bytes} bytes`);
}

async function whileWriting(when: string, writers: number, write: () => Promise<unknown>, task: () => Promise<void>) {
  let isOver = false;
  const load = inParallel(writers, async () => {
    while (!isOver) await must(when, write());
  });
  await Promise.all([load, task().finally(() => (isOver = true))]);
}

function inParallel(count: number, task: () => Promise<void>): Promise<unknown> {
  return Promise.all(Array.from({ length: count }, task));
}
