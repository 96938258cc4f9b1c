import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Subject } from './subjects.ts';

export const RUN_MS = Number(process.env.BENCH_SECONDS ?? 4) * 1000;
const RUNS = 3;
/** V8 goes on compiling for that long. */
const WARM_UP_MS = 2 * RUN_MS;
const LOOK_MS = 100;
const MOST_LOOKS = 30;
/** Linux counts a process's CPU time in hundredths of a second. */
export const MS_PER_TICK = 10;

/** Does one operation. A load is as many of these as are in flight, each called again as soon as it is done. */
export type Worker = () => Promise<unknown>;

export interface Figures {
  perSecond: number;
  p50: number;
  p99: number;
  longest: number;
  /** For one operation, in microseconds: of all the servers together, and of the client. */
  serverCpu: number;
  clientCpu: number;
}

function cpuMs(subject: Subject): [servers: number, client: number] {
  const { user, system } = process.cpuUsage();
  const servers = subject.pids().reduce((sum, pid) => {
    const fields = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ');
    return sum + (Number(fields[11]) + Number(fields[12])) * MS_PER_TICK;
  }, 0);
  return [servers, (user + system) / 1000];
}

/** Runs the workers for as long as `goesOn` says, which is asked before each operation. */
export async function run(subject: Subject, workers: Worker[], goesOn: () => boolean): Promise<Figures> {
  const latencies: number[] = [];
  const cpuBefore = cpuMs(subject);
  const began = performance.now();
  await Promise.all(
    workers.map(async (work) => {
      while (goesOn()) {
        const start = performance.now();
        await work();
        latencies.push(performance.now() - start);
      }
    }),
  );
  const seconds = (performance.now() - began) / 1000;
  const [serverCpu, clientCpu] = cpuMs(subject).map((used, at) => (1000 * (used - cpuBefore[at])) / latencies.length);
  const sorted = Float64Array.from(latencies).sort();
  const at = (share: number) => sorted[Math.floor(share * (sorted.length - 1))];
  return { perSecond: latencies.length / seconds, p50: at(0.5), p99: at(0.99), longest: at(1), serverCpu, clientCpu };
}

export function runFor(ms: number, subject: Subject, workers: Worker[]): Promise<Figures> {
  const end = performance.now() + ms;
  return run(subject, workers, () => performance.now() < end);
}

/** Until the servers have done what a run left over, such as a compaction, or for a few seconds if they never rest. */
async function quiet(subject: Subject): Promise<void> {
  for (let looks = 0; looks < MOST_LOOKS; looks++) {
    const [before] = cpuMs(subject);
    await sleep(LOOK_MS);
    if (cpuMs(subject)[0] - before <= LOOK_MS / 5) return;
  }
}

/**
 * For each store a warm-up, and then the run with the median rate of three. They take turns, so that a busy spell of the
 * machine falls on all alike.
 */
export async function measureInTurns(entrants: [Subject, Worker[]][]): Promise<Figures[]> {
  const runs = entrants.map((): Figures[] => []);
  for (let count = 0; count <= RUNS; count++) {
    for (const [at, [subject, workers]] of entrants.entries()) {
      runs[at].push(await runFor(count === 0 ? WARM_UP_MS : RUN_MS, subject, workers));
      if (entrants.length > 1) await quiet(subject);
    }
  }
  return runs.map(([, ...timed]) => timed.sort((a, b) => a.perSecond - b.perSecond)[RUNS >> 1]);
}

export const measure = async (subject: Subject, workers: Worker[]) => (await measureInTurns([[subject, workers]]))[0];

export const whole = (value: number) => Math.round(value).toLocaleString('en-US');
export const ms = (value: number) => value.toFixed(value < 10 ? 2 : 1);

export const FIGURE_TITLES = ['ops/s', 'p50 ms', 'p99 ms', 'CPU µs/op, servers + client'];
export const cellsOf = ({ perSecond, p50, p99, serverCpu, clientCpu }: Figures) => [
  whole(perSecond),
  ms(p50),
  ms(p99),
  `${whole(serverCpu)} + ${whole(clientCpu)}`,
];
export const percent = (part: number, all: number) => `${Math.round((100 * part) / all)}%`;

/** Starts a Markdown table, and returns what prints a row of it. */
export function table(title: string, columns: string[]): (...cells: string[]) => void {
  const row = (...cells: string[]) => console.log(`| ${cells.join(' | ')} |`);
  console.log(`\n${title}\n`);
  row(...columns);
  row(...columns.map((_, at) => (at === 0 ? '---' : '--:')));
  return row;
}
