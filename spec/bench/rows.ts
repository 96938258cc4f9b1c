/** What a call of a service with rows costs, by how many rows there are, and what the time limit adds. */
import { watchdog } from '../../dist/actors/runtime/watchdog.js';
import accounts from './accounts.mjs';
import { FIGURE_TITLES, cellsOf, measure, table, whole } from './measure.ts';
import { peakResidentMB, startTable, using } from './subjects.ts';

const MILLION = 1_000_000 / Number(process.env.BENCH_SHRINK ?? 1);
const FILLED_AT_ONCE = 1000;

export async function rows(): Promise<void> {
  const row = table('A payment between any two rows of a service, and a query of one', [
    'rows',
    'call',
    'in flight',
    ...FIGURE_TITLES,
    'peak resident MB',
  ]);
  await using(startTable({ nodeArgs: ['--service', `${import.meta.dirname}/accounts.mjs`] }), async (subject) => {
    const bank = (await subject.open()).service(accounts, 'bench');
    let filled = 0;
    for (const size of [1000, MILLION]) {
      for (; filled < size; filled += FILLED_AT_ONCE) await bank.open(filled, FILLED_AT_ONCE);
      const any = () => Math.floor(Math.random() * size);
      const calls = { update: () => bank.pay(any(), any()), query: () => bank.balance(any()) };
      for (const [call, inFlight] of [
        ['update', 1],
        ['update', 256],
        ['query', 256],
      ] as const) {
        const figures = await measure(subject, Array(inFlight).fill(calls[call]));
        const peak = Math.max(...subject.ring.nodes.map(peakResidentMB));
        row(whole(size), call, whole(inFlight), ...cellsOf(figures), whole(peak));
      }
    }
  });
  const [count, before] = [2000, process.cpuUsage()];
  for (let left = count; left > 0; left--) watchdog(1000, () => left);
  const { user, system } = process.cpuUsage(before);
  console.log(
    `\nThe time limit costs a seat ${whole((user + system) / count)} µs of CPU for a batch, or for up to 16 queries.`,
  );
}
