/** How many runs got into each situation, by f, and one digest of them all. */
import { hash } from 'node:crypto';
import type { Result } from './run.ts';

const FAULT_LEVELS = [1, 2, 3];
const TOTALS = ['runs', 'failed', 'operations'];

/** What is kept of a run. It can pass between threads. */
export interface Summary {
  seed: number;
  faults: number;
  ordeal: string | undefined;
  operations: number;
  reached: string[];
  failure: string | undefined;
  /** Of its counts of events and bytes, its length, its calls and the state of its chance. */
  digest: bigint;
}

export function summaryOf({ plan: { seed, faults, ordeal }, world, failure }: Result): Summary {
  const { time, network, recorder, random, reached } = world;
  const calls = recorder.operations.map(({ start, end, outcome }) => [start, end, outcome.type]);
  const course = JSON.stringify([seed, time.events, time.now, network.sent, calls, random.fraction()]);
  const digest = hash('sha256', course, 'buffer').readBigUInt64BE();
  return { seed, faults, ordeal, operations: calls.length, reached: [...reached], failure: failure?.message, digest };
}

export class Tally {
  failures = 0;
  private readonly rows = new Map(TOTALS.map((name) => [name, [0, 0, 0]]));
  private readonly began = process.cpuUsage();
  /** The same in whatever order the runs end. */
  private digest = 0n;

  add({ faults, operations, reached, failure, digest }: Summary): void {
    const count = (name: string, amount = 1) => {
      if (!this.rows.has(name)) this.rows.set(name, [0, 0, 0]);
      this.rows.get(name)![faults - 1]! += amount;
    };
    this.digest ^= digest;
    if (failure !== undefined) this.failures++;
    count('runs');
    count('failed', failure === undefined ? 0 : 1);
    count('operations', operations);
    for (const situation of reached) count(`runs with: ${situation}`);
  }

  report(): string {
    const line = (name: string, cells: unknown[]) =>
      name.padEnd(34) + cells.map((cell) => String(cell).padStart(9)).join('');
    const sum = (cells: number[]) => cells.reduce((a, b) => a + b);
    const names = [...TOTALS, ...[...this.rows.keys()].slice(TOTALS.length).sort()];
    const { user, system } = process.cpuUsage(this.began);
    const ms = (user + system) / 1000;
    return [
      line('', [...FAULT_LEVELS.map((faults) => `f = ${faults}`), 'all']),
      ...names.map((name) => line(name, [...this.rows.get(name)!, sum(this.rows.get(name)!)])),
      `${(ms / 1000).toFixed(0)} s of CPU, ${(ms / sum(this.rows.get('runs')!)).toFixed(0)} ms a seed`,
      `digest of all runs: ${this.digest.toString(16).padStart(16, '0')}`,
    ].join('\n');
  }
}
