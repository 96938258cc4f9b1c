/** What users keep doing while the nodes change under them. None of it may fail. */
import { expect } from 'chai';
import type { WriteOptions } from '../../lib/client/api.ts';
import { succeeded } from '../cluster/harness.ts';
import { Race } from '../cluster/load.ts';
import { Pace } from '../cluster/pace.ts';
import type { Verbs } from '../support/recorder.ts';
import { until } from '../support/until.ts';
import { brief, counterOf, type Versions } from './data.ts';
import type { User } from './user.ts';

const NOT_FOUND = 1;
const MISMATCH = 3;
/** For each kind of loop: its rest between steps, and the steps that it has to take beside each piece of work. */
const LIBRARY = { restPerWork: 15, steps: 10 };
const COMMAND = { restPerWork: 30, steps: 1 };
const COUNTER = { restPerWork: 30, steps: 2 };

/** A user's commands as a table, so that they can race with the library. */
function commandsOf(user: User): Verbs {
  const run = async (args: string[], { ifVersion }: WriteOptions = {}) => {
    const condition = ifVersion === undefined ? [] : ['--if-version', String(ifVersion)];
    const finished = await user.attempt([...args, ...condition, '--json']);
    if (finished.code === MISMATCH) throw Object.assign(new Error(finished.stderr), { code: 'VERSION_MISMATCH' });
    if (finished.code !== NOT_FOUND) succeeded(finished);
    return finished.stdout ? JSON.parse(finished.stdout) : undefined;
  };
  return {
    put: (key, value, options) => run(['put', key, String(value)], options),
    delete: (key, options) => run(['delete', key], options),
    async get(key) {
      const found = await run(['get', key]);
      return found && { version: found.version, value: Buffer.from(found.value) };
    },
  };
}

/** Each user races on a few keys by library and by command, adds to one counter, and watches. */
export class Traffic {
  private readonly race: Race;
  private readonly paces = new Map<Pace, number>();
  private readonly ending = new AbortController();
  private readonly loops: Promise<void>[] = [];
  private readonly watches: { name: string; seen: string[]; expected: () => string[] }[] = [];
  /** What each addition of 1 returned. */
  private readonly sums: number[] = [];
  private error: unknown;

  constructor(
    private readonly users: User[],
    watched: Versions[],
  ) {
    const paces = [LIBRARY, COMMAND].flatMap((kind) => users.map(() => this.paceOf(kind)));
    this.race = new Race([...users.map(({ client }) => client), ...users.map(commandsOf)], paces);
    for (const user of users) {
      const loops = [this.count(user), ...watched.map((versions) => this.watch(user, versions))];
      this.loops.push(...loops.map((loop) => loop.catch((error) => void (this.error ??= error))));
    }
  }

  /** Hurries during `work`. Returns once each loop has begun and ended its steps, and each watch has every version. */
  async alongside(work: () => Promise<void>): Promise<void> {
    for (const [pace, steps] of this.paces) pace.demand(steps);
    await work();
    await until('each loop has taken its steps', async () => {
      // This throws whatever has ended a racer.
      await this.race.progress(0).catch((error) => void (this.error ??= error));
      return this.error !== undefined || [...this.paces.keys()].every(({ isDone }) => isDone);
    });
    for (const { name, seen, expected } of this.watches) {
      await until(`${name} has every version`, () => this.error !== undefined || seen.length >= expected().length);
      if (this.error !== undefined) throw this.error;
      expect(seen, name).to.deep.equal(expected());
    }
    this.race.expectFaultless();
  }

  /** Ends it, and checks that the history is linearizable and that each addition counted once. */
  async finish(): Promise<void> {
    this.ending.abort();
    for (const pace of this.paces.keys()) pace.neverRest();
    await Promise.all([this.race.finish(), ...this.loops]);
    if (this.error !== undefined) throw this.error;
    expect(this.sums.toSorted((a, b) => a - b)).to.deep.equal(this.sums.map((_, at) => at + 1));
    for (const user of this.users) expect(await counterOf(user, 'traffic').value()).to.equal(this.sums.length);
  }

  private paceOf({ restPerWork, steps }: typeof LIBRARY): Pace {
    const pace = new Pace(restPerWork);
    this.paces.set(pace, steps);
    return pace;
  }

  private async count(user: User): Promise<void> {
    for (const pace = this.paceOf(COUNTER); !this.ending.signal.aborted; await pace.rest()) {
      this.sums.push(await counterOf(user, 'traffic').add(1));
    }
  }

  private async watch({ build, client }: User, { key, written }: Versions): Promise<void> {
    const afterVersion = written.length;
    const seen: string[] = [];
    this.watches.push({
      name: `the watch of ${key} by ${build.name}`,
      seen,
      expected: () => written.slice(afterVersion),
    });
    for await (const change of client.watch(key, { afterVersion, signal: this.ending.signal }))
      seen.push(brief(change));
  }
}
