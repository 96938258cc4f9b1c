/** Uses a service with rows and alarms during a run. Its rows are a diary of all that it has done, to judge it by. */
import { isDeepStrictEqual } from 'node:util';
import { RingfortError } from '../../lib/base/errors.ts';
import { oldMember } from '../../lib/protocol/large.ts';
import { ROWS } from '../../lib/rows/records.ts';
import { defineService } from '../../lib/services/define.ts';
import { decodeValue } from '../../lib/services/values.ts';
import { EVERY_KEY } from '../../lib/tree/tree.ts';
import { SimClient } from './client.ts';
import { Violation, must } from './violation.ts';
import { HEALED } from './workload.ts';
import type { World } from './world.ts';

interface Entry {
  mark: string;
  /** Null for an alarm, which bears the mark that set it. */
  caller: string | null;
  now: number;
}

/** Returns how many entries there are. */
function note(rows, entry: Entry): number {
  const count = rows.count({ prefix: '' }) + 1;
  rows.put(String(count).padStart(4), entry);
  return count;
}

export const diary = defineService({
  name: 'diary',
  storage: 'rows',
  updates: {
    write({ rows, caller, now, setAlarm }, mark: string, ms: number | null, throws: boolean) {
      const count = note(rows, { mark, caller, now });
      if (ms !== null) setAlarm(mark, ms);
      if (throws) throw new Error('as asked');
      return count;
    },
  },
  queries: { read: ({ rows, caller }) => ({ caller, entries: rows.range({ prefix: '' }).map(([, entry]) => entry) }) },
  alarm: ({ rows, now }, mark) => void note(rows, { mark, caller: null, now }),
});

export class Diarist {
  private readonly world: World;
  /** As far as any node has got, and as far as any finished call has shown. */
  private readonly entries: Entry[] = [];
  private told = 0;
  /** The marks that may be written, with when each one's alarm may run. */
  private readonly asked = new Map<string, { caller: string; dueAt: number | undefined }>();
  private marks = 0;

  constructor(world: World) {
    this.world = world;
    world.checks.onEntity = ({ now: { trees } }) => {
      const rows = [...trees.tree(ROWS).rows(EVERY_KEY)].slice(this.entries.length);
      for (const [, value] of rows) this.follow(decodeValue(value) as Entry);
    };
  }

  /** Each client makes one call after another for a while. They may end in any way. */
  async load(untilMs: number): Promise<void> {
    const { random, scope, time, clients } = this.world;
    const work = async (client: SimClient) => {
      for (let left = 3; left > 0 && time.now < untilMs; left--) {
        await scope.sleep(random.pick([0, 0, random.below(untilMs / 2)]));
        const options = { timeout: random.pick([300, 1000, 3000]) };
        await this.write(client, options, random.pick([null, 0, 300, 900]), random.chance(0.15)).catch(this.excuse);
        if (random.chance(0.5)) await this.read(client, options).catch(this.excuse);
      }
    };
    await Promise.all(clients.slice(0, 2).map(work));
  }

  /** For a ring that has healed, though its faulty nodes are still at work. */
  async finish(): Promise<void> {
    const { world } = this;
    const client = world.random.pick(world.clients.slice(0, 2));
    const write = (by: SimClient) => this.write(by, HEALED, null, false);
    // A client learns of a floor that lies ahead by being refused, and the admin overrules a liar's claim to be old.
    await write(client).catch(async (error) => {
      const by = this.blamesLiar(error) ? new SimClient(world, 'admin', world.admin) : client;
      await write(by).catch(() => must('after healing', write(by)));
    });
    await world.until(() => this.whyAlarmWaits());
    await must('after healing', this.read(client, HEALED));
  }

  /** For a ring that has settled. A write of unknown outcome may have set an alarm since. */
  async checkEnd(): Promise<void> {
    await this.world.until(() => this.whyAlarmWaits());
  }

  private whyAlarmWaits(): string | undefined {
    const isRung = (mark: string) => this.entries.some((each) => each.mark === mark && each.caller === null);
    const waiting = this.entries.find(({ mark }) => this.asked.get(mark)?.dueAt !== undefined && !isRung(mark));
    return waiting && `the alarm ${waiting.mark} has not run`;
  }

  private follow(entry: Entry): void {
    const { entries, world } = this;
    const { mark, caller, now } = entry;
    const asked = this.asked.get(mark);
    const earlier = entries.filter((each) => each.mark === mark).length;
    const fail = (...why: ConstructorParameters<typeof Violation>) => world.time.fail(new Violation(...why));
    if (!asked || (caller !== null && caller !== asked.caller)) fail('authenticity', `${caller} did not write ${mark}`);
    else if (earlier !== Number(caller === null)) fail('at most once', `${mark} is noted after ${earlier} times`);
    else if (caller === null && !(world.time.now >= asked.dueAt!))
      fail('alarm', `${mark} ran before ${asked.dueAt} ms`);
    if (now < (entries.at(-1)?.now ?? 0)) fail('serial history', `the time goes back at ${mark}`);
    if (caller === null) world.reached.add('alarm');
    entries.push(entry);
  }

  private async write(client: SimClient, options: { timeout: number }, ms: number | null, throws: boolean) {
    const ring = await client.connected;
    const { told, world } = this;
    const mark = `m${++this.marks}`;
    if (!throws) this.asked.set(mark, { caller: ring.caller, dueAt: ms === null ? undefined : world.time.now + ms });
    world.note(client.name, `writes ${mark} in the diary`);
    const count = await ring.service(diary, 'diary', options).write(mark, ms, throws);
    if (count <= told || this.entries[count - 1]?.mark !== mark) {
      throw new Violation('serial history', `${mark}, written after entry ${told}, was told that it is entry ${count}`);
    }
    this.told = Math.max(this.told, count);
  }

  private async read(client: SimClient, options: { timeout: number }): Promise<void> {
    const ring = await client.connected;
    const { told } = this;
    const found = await ring.service(diary, 'diary', options).read();
    const { length } = found.entries;
    if (length < told || !isDeepStrictEqual(found, { caller: ring.caller, entries: this.entries.slice(0, length) })) {
      throw new Violation('serial history', `after entry ${told}, the diary read ${JSON.stringify(found)}`);
    }
    this.told = Math.max(this.told, length);
  }

  /** A faulty node that keeps its level to itself passes for one of release 1. */
  private blamesLiar({ message }: Error): boolean {
    return this.world.nodes.some(({ id, isLiar }) => isLiar && message.includes(oldMember(id)));
  }

  private readonly excuse = (error: unknown): void => {
    if (!(error instanceof RingfortError)) throw error;
    const isExpected = ['UNAVAILABLE', 'OUTCOME_UNKNOWN'].includes(error.code) || error.message === 'as asked';
    if (!isExpected && !this.blamesLiar(error)) throw error;
  };
}
