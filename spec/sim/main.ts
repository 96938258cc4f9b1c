/** `npm run sim -- --seed N` replays one run with its trace; `--seeds A..B` runs many. */
import { parseArgs } from 'node:util';
import { runSeed } from './run.ts';
import { Tally } from './tally.ts';

const USAGE = 'usage: npm run sim -- --seed N | --seeds A..B';

function seedsAsked(): { first: number; last: number; isTraced: boolean } | undefined {
  try {
    const { seed, seeds } = parseArgs({ options: { seed: { type: 'string' }, seeds: { type: 'string' } } }).values;
    const [, first, last = first] =
      (seed ? /^(\d{1,9})$/.exec(seed) : /^(\d{1,9})\.\.(\d{1,9})$/.exec(seeds ?? '')) ?? [];
    if ((seed && seeds) || !(Number(first) <= Number(last))) return undefined;
    return { first: Number(first), last: Number(last), isTraced: seed !== undefined };
  } catch {
    return undefined;
  }
}

async function replay(seed: number): Promise<boolean> {
  const { plan, failure } = await runSeed(seed, console.log);
  console.log(`\nPlan: ${JSON.stringify(plan)}`);
  if (failure?.cause) console.log(failure.cause);
  console.log(failure ? `Seed ${seed} FAILS: ${failure.stack}` : `Seed ${seed} passes.`);
  return !failure;
}

async function sweep(first: number, last: number): Promise<boolean> {
  // Refusals are errors, and their stacks would be a large part of the cost. A replay has them.
  Error.stackTraceLimit = 0;
  const tally = new Tally();
  for (let seed = first; seed <= last; seed++) {
    const result = await runSeed(seed);
    tally.add(result);
    if (result.failure) console.log(`seed ${seed} (f = ${result.plan.faults}) FAILS: ${result.failure.message}`);
  }
  console.log(tally.report());
  return tally.failures === 0;
}

const asked = seedsAsked();
if (!asked) {
  console.error(USAGE);
  process.exitCode = 2;
} else if (!(await (asked.isTraced ? replay(asked.first) : sweep(asked.first, asked.last)))) process.exitCode = 1;
