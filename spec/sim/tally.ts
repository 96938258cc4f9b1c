/** How many runs got into each situation, by f. */
import type { Result } from './run.ts';

const FAULT_LEVELS = [1, 2, 3];
const TOTALS = ['runs', 'failed', 'operations'];

export class Tally {
  failures = 0;
  private readonly rows = new Map(TOTALS.map((name) => [name, [0, 0, 0]]));
  private readonly began = process.cpuUsage();

  add({ plan, world, failure }: Result): void {
    const count = (name: string, amount = 1) => {
      if (!this.rows.has(name)) this.rows.set(name, [0, 0, 0]);
      this.rows.get(name)![plan.faults - 1]! += amount;
    };
    if (failure) this.failures++;
    count('runs');
    count('failed', failure ? 1 : 0);
    count('operations', world.recorder.operations.length);
    for (const situation of world.reached) count(`runs with: ${situation}`);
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
    ].join('\n');
  }
}
