/** One seed: a storm of faults under load, then healing, then the checks of progress and of the stores. */
import type { Call } from '../support/linearizability.ts';
import type { SimClient } from './client.ts';
import { whyHandingOver } from './end-state.ts';
import { Faults } from './faults.ts';
import { Onlooker } from './onlooker.ts';
import { planOf, type Plan, type Strike } from './plan.ts';
import { Rogue } from './rogue.ts';
import { Violation } from './violation.ts';
import { carries, type Envelope } from './wire.ts';
import { World } from './world.ts';

export interface Result {
  plan: Plan;
  world: World;
  failure: Error | undefined;
}

export async function runSeed(seed: number, trace?: (line: string) => void): Promise<Result> {
  const plan = planOf(seed);
  const world = new World({ ...plan, trace });
  const failure = await world.play(() => new Run(world, plan).play()).catch((error: Error) => error);
  return { plan, world, failure: failure ?? undefined };
}

class Run {
  private readonly world: World;
  private readonly plan: Plan;
  private readonly faults: Faults;
  /** The latest version that any client has been told of, by key. */
  private readonly versions = new Map<string, number>();
  private isStormy = true;
  private values = 0;

  constructor(world: World, plan: Plan) {
    this.world = world;
    this.plan = plan;
    this.faults = new Faults(world);
  }

  async play(): Promise<void> {
    const { world, plan, faults } = this;
    const { random, network, wire, scope } = world;
    const identity = world.credential('client');
    for (const key of plan.keys) world.keyOf(key);
    for (const villain of plan.villains) faults.corrupt(villain);
    network.delay = () => 1 + random.below(random.chance(0.8) ? 3 : plan.mostDelayMs);
    network.loss = plan.loss;
    wire.duplication = plan.duplication;
    for (let at = 0; at < plan.clients; at++) world.connect(random.chance(0.5) ? identity : undefined);
    for (const strike of plan.strikes) scope.after(strike.atMs, () => this.aim(strike));
    const onlooker = plan.interest && new Onlooker(world, plan.interest, plan.keys);
    const calls = this.load(onlooker);
    await scope.sleep(plan.stormMs);

    this.isStormy = false;
    network.loss = wire.duplication = 0;
    await faults.heal();
    await Promise.all([calls, ...world.clients.map((client, at) => this.useHealed(client, at))]);
    await onlooker?.finish();
    await world.ready(faults.correct);

    faults.reform();
    await world.until(() => whyHandingOver(world));
    await Promise.all(plan.keys.map((key) => this.readBack(key)));
    await world.settled();
  }

  private aim({ fault, moment }: Strike): void {
    const { world, faults } = this;
    const { random, wire, scope } = world;
    if (!moment) return faults.strike(fault, random.pick(world.nodes));
    const watch = (envelope: Envelope) => {
      if (!carries(envelope, moment) || random.chance(0.6)) return;
      const victim = random.pick([envelope.from, envelope.from, envelope.to]);
      const node = world.nodes.find((each) => each.name === victim);
      if (!node) return;
      wire.watchers.delete(watch);
      scope.after(random.below(3), () => this.isStormy && faults.strike(fault, node));
    };
    wire.watchers.add(watch);
  }

  private async load(onlooker: Onlooker | undefined): Promise<void> {
    const { world, plan } = this;
    const { random, scope } = world;
    const rogue = plan.tricks.length > 0 ? new Rogue(world) : undefined;
    const calls: Promise<void>[] = [];
    for (const atMs of plan.burstsAtMs) {
      await scope.sleep(atMs - world.time.now);
      const contended = random.pick(plan.keys);
      if (random.chance(0.7)) rogue?.play(random.pick(plan.tricks), contended);
      if (onlooker) calls.push(scope.sleep(random.below(40)).then(() => onlooker.look()));
      for (const client of world.clients) {
        const key = random.chance(0.7) ? contended : random.pick(plan.keys);
        if (random.chance(0.8)) calls.push(this.act(client, key));
      }
    }
    await Promise.all(calls);
  }

  /** A read that follows a call at once is the one most likely to meet a seat that lags. */
  private async act(client: SimClient, key: string): Promise<void> {
    const { random, scope, clients } = this.world;
    await scope.sleep(random.pick([0, 0, 0, 4, 12]));
    await this.call(client, key, this.anyCall(key));
    if (this.isStormy && random.chance(0.5)) await this.call(random.pick(clients), key, { type: 'get' });
  }

  private async call(client: SimClient, key: string, call: Call): Promise<void> {
    const outcome = await client.perform(key, call, this.world.random.pick([100, 1000, 3000]));
    if ('version' in outcome) this.versions.set(key, outcome.version);
  }

  private anyCall(key: string): Call {
    const value = `v${++this.values}`;
    const ifVersion = this.versions.get(key) ?? 0;
    const put = { type: 'put', value } as const;
    return this.world.random.pick<Call>([
      put,
      put,
      put,
      put,
      { ...put, ifVersion },
      { type: 'delete' },
      { type: 'get' },
    ]);
  }

  /** Must succeed while the faulty nodes are still at work. */
  private async useHealed(client: SimClient, at: number): Promise<void> {
    const { keys } = this.plan;
    const key = keys[at % keys.length]!;
    await this.finish(client, key, { type: 'get' });
    if (at === 0 || !this.plan.unaided) await this.finish(client, key, { type: 'put', value: `v${++this.values}` });
  }

  private async readBack(key: string): Promise<void> {
    const { world, plan } = this;
    const client = world.random.pick(world.clients);
    const { version = 0 } = world.checks.latest.get(world.keyOf(key)) ?? {};
    await this.finish(client, key, { type: 'get' });
    const slots = world.seatsOf(key).map((node) => node.isUp && node.context.store.slotOf(world.keyOf(key)));
    if (plan.unaided || new Set(slots).size === 1) return;
    await this.finish(client, key, { type: 'put', value: `v${++this.values}`, ifVersion: version });
  }

  private async finish(client: SimClient, key: string, call: Call): Promise<void> {
    const { type } = await client.perform(key, call);
    if (type !== 'unknown' && type !== 'unavailable') return;
    throw new Violation('progress', `after healing, the ${call.type} of ${key} by ${client.name} ended as ${type}`);
  }
}
