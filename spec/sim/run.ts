/** One seed: a storm of faults under load, then healing, then the checks of progress and of the stores. */
import type { SimClient } from './client.ts';
import { COUNTER, counter } from './counter.ts';
import { Diarist, diary } from './diarist.ts';
import { whyHandingOver, whySlotIsOpen } from './end-state.ts';
import { Faults } from './faults.ts';
import { Onlooker } from './onlooker.ts';
import { ORDEALS } from './ordeals.ts';
import { planOf, type Plan, type Strike } from './plan.ts';
import { Rogue } from './rogue.ts';
import { Violation } from './violation.ts';
import { Tenant } from './tenant.ts';
import { carries, type Envelope } from './wire.ts';
import { HEALED, Workload } from './workload.ts';
import { World } from './world.ts';

const CROWD = { clients: 4, puts: 3 };

export interface Result {
  plan: Plan;
  world: World;
  failure: Error | undefined;
}

export async function runSeed(seed: number, trace?: (line: string) => void): Promise<Result> {
  const plan = planOf(seed);
  const world = new World({ ...plan, services: [counter, diary], trace });
  const failure = await world.play(() => new Run(world, plan).play()).catch((error: Error) => error);
  return { plan, world, failure: failure ?? undefined };
}

class Run {
  private readonly world: World;
  private readonly plan: Plan;
  private readonly faults: Faults;
  private readonly work: Workload;
  private readonly tableKeys: string[];
  private rogue: Rogue | undefined;
  private isStormy = true;

  constructor(world: World, plan: Plan) {
    this.world = world;
    this.plan = plan;
    this.faults = new Faults(world);
    this.work = new Workload(world, plan.keys);
    this.tableKeys = plan.keys.filter((key) => key !== COUNTER);
  }

  async play(): Promise<void> {
    const { world, plan, faults, work } = this;
    const { random, network, wire, scope } = world;
    const identity = world.credential('client');
    // Liars look at this to see whether there is one to lie about.
    if (plan.scale) world.reached.add('database');
    else if (plan.hasRows) world.reached.add('rows');
    if (plan.collusion) faults.collude(plan.collusion);
    for (const villain of plan.villains) faults.corrupt(villain);
    network.delay = () => 1 + random.below(random.chance(0.8) ? 3 : plan.mostDelayMs);
    network.loss = plan.loss;
    wire.duplication = plan.duplication;
    for (let at = 0; at < plan.clients; at++) world.connect(random.chance(0.5) ? identity : undefined);
    for (const strike of plan.strikes) scope.after(strike.atMs, () => this.aim(strike));
    if (plan.tricks.length > 0) this.rogue = new Rogue(world);
    const onlooker = plan.interest && new Onlooker(world, plan.interest, this.tableKeys);
    const tenant = plan.scale ? new Tenant(world) : plan.hasRows ? new Diarist(world) : undefined;
    const calls = Promise.all([this.load(onlooker), this.crowd(), tenant?.load(plan.stormMs)]);
    const healed = scope.sleep(plan.stormMs).then(() => this.heal());
    const calm = () => Promise.all([calls, healed]).then(() => world.ready(faults.correct));
    await Promise.all([calls, this.undergoOrdeal(calm, healed).then(() => this.useHealed())]);
    await Promise.all([onlooker?.finish(), tenant?.finish()]);
    await world.ready(faults.correct);

    faults.reform();
    await world.until(() => whyHandingOver(world));
    await Promise.all(work.keys.map((key) => this.readBack(key)));
    await this.settle();
    await tenant?.checkEnd();
    if (!plan.unaided) return;
    await this.writeEverything();
    await this.settle();
  }

  private async heal(): Promise<void> {
    const { network, wire } = this.world;
    this.isStormy = false;
    network.loss = wire.duplication = 0;
    await this.faults.heal();
  }

  private async undergoOrdeal(calm: () => Promise<void>, healed: Promise<void>): Promise<void> {
    const { world, plan, faults, work } = this;
    if (plan.ordeal) {
      await world.scope.sleep(world.random.below(plan.stormMs));
      world.reached.add(plan.ordeal);
      await ORDEALS[plan.ordeal]({ world, faults, work, calm });
      world.note('world', `ends its ordeal: ${plan.ordeal}`);
    }
    await healed;
  }

  private async settle(): Promise<void> {
    const { world } = this;
    await world.settled();
    await world.until(() => whySlotIsOpen(world, 0), 'open slot');
    if (!whySlotIsOpen(world)) return;
    // Each slot of the roster is a change, so a vote for one that was given up stays until the next.
    world.reached.add('roster vote left');
    if (!(await world.change('revoke', world.credential('client').credential.id, HEALED.timeout))) {
      throw new Violation('progress', 'after healing, a vote that was left on the roster holds up the next change');
    }
    await world.settled();
    // An eviction that is still being asked for may win a lone vote in the next slot.
    await world.until(() => whySlotIsOpen(world, world.roster.epoch + 1), 'open slot');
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
    const { world, plan, rogue } = this;
    const { random, scope } = world;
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

  /** Each client makes one update after another. */
  private async crowd(): Promise<void> {
    const { world, plan, work } = this;
    if (plan.crowdAtMs === undefined) return;
    while (world.clients.length < CROWD.clients) world.connect(world.clients[0]!.identity);
    await world.scope.sleep(plan.crowdAtMs);
    const write = async (client: SimClient) => {
      for (let done = 0; done < CROWD.puts; done++) await work.attempt(client, plan.keys[0]!, work.put());
    };
    await Promise.all(world.clients.map(write));
  }

  /** A read that follows a call at once is the one most likely to meet a seat that lags. */
  private async act(client: SimClient, key: string): Promise<void> {
    const { world, work, plan } = this;
    const { random, scope, clients } = world;
    await scope.sleep(random.pick([0, 0, 0, 4, 12]));
    const bytes = random.chance(0.3) ? plan.largeBytes : 0;
    if (bytes > 0) world.reached.add('large values');
    if (key === COUNTER) world.reached.add('service');
    await work.attempt(client, key, work.anyCall(key, bytes));
    if (this.isStormy && random.chance(0.5)) await work.attempt(random.pick(clients), key, { type: 'get' });
  }

  /** Must succeed while the faulty nodes are still at work. */
  private async useHealed(): Promise<void> {
    const { world, plan, work } = this;
    const { keys } = plan;
    await Promise.all(world.clients.map((client, at) => work.finish(client, keys[at % keys.length]!, { type: 'get' })));
    await (plan.unaided ? work.finish(world.clients[0]!, keys[0]!, work.put()) : this.writeEverything());
  }

  /** The faulty client's credential must work too, in honest hands. */
  private writeEverything(): Promise<void> {
    if (this.rogue) this.world.connect(this.rogue.identity);
    return this.work.writeEverything();
  }

  private async readBack(key: string): Promise<void> {
    const { world, plan, work } = this;
    const client = world.random.pick(world.clients);
    const { version = 0 } = world.checks.latest.get(world.keyOf(key)) ?? {};
    await work.finish(client, key, { type: 'get' });
    const slots = world.seatsOf(key).map((node) => node.isUp && node.context.store.slotOf(world.keyOf(key)));
    if (plan.unaided || new Set(slots).size === 1) return;
    await work.finish(client, key, key === COUNTER ? work.put() : { ...work.put(), ifVersion: version });
  }
}
