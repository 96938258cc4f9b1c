/** `npm run sim -- --seed N` replays one run with its trace; `--seeds A..B` runs many, on `--jobs N` threads. */
import { once } from 'node:events';
import { parseArgs } from 'node:util';
import { Worker } from 'node:worker_threads';
import { runSeed } from './run.ts';
import { Tally, type Summary } from './tally.ts';

const USAGE = 'usage: npm run sim -- --seed N | --seeds A..B [--jobs N]';
const TEXT = { type: 'string' } as const;

function seedsAsked(): { first: number; last: number; jobs: number; isTraced: boolean } | undefined {
  try {
    const { seed, seeds, jobs = '1' } = parseArgs({ options: { seed: TEXT, seeds: TEXT, jobs: TEXT } }).values;
    const [, first, last = first] =
      (seed ? /^(\d{1,9})$/.exec(seed) : /^(\d{1,9})\.\.(\d{1,9})$/.exec(seeds ?? '')) ?? [];
    if ((seed && seeds) || !(Number(first) <= Number(last)) || !/^[1-9]\d?$/.test(jobs)) return undefined;
    return { first: Number(first), last: Number(last), jobs: Number(jobs), isTraced: seed !== undefined };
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

async function sweep(first: number, last: number, jobs: number): Promise<boolean> {
  const tally = new Tally();
  const next = new Int32Array(new SharedArrayBuffer(4)).fill(first);
  const add = (summary: Summary) => {
    const { seed, faults, ordeal, failure } = summary;
    tally.add(summary);
    if (failure !== undefined)
      console.log(`seed ${seed} (f = ${faults}${ordeal ? `, ${ordeal}` : ''}) FAILS: ${failure}`);
  };
  const start = () => new Worker(new URL('sweeper.js', import.meta.url), { workerData: { next, last } });
  await Promise.all(Array.from({ length: jobs }, () => once(start().on('message', add), 'exit')));
  console.log(tally.report());
  return tally.failures === 0;
}

const asked = seedsAsked();
if (!asked) {
  console.error(USAGE);
  process.exitCode = 2;
} else if (!(await (asked.isTraced ? replay(asked.first) : sweep(asked.first, asked.last, asked.jobs))))
  process.exitCode = 1;
