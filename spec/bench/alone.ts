/** Ringfort against its own fault-free figures. */
import { setTimeout as sleep } from 'node:timers/promises';
import { MISBEHAVIOURS } from '../../lib/misbehaviour/modes.ts';
import type { RingOptions } from '../cluster/harness.ts';
import { fill, gets, puts } from './loads.ts';
import { FIGURE_TITLES, RUN_MS, cellsOf, measure, ms, percent, runFor, table, whole } from './measure.ts';
import { diskBytes, peakResidentMB, startTable, using } from './subjects.ts';

const withRing = (options: RingOptions, use: Parameters<typeof using>[1]) => using(startTable(options), use);

export async function faults(): Promise<void> {
  const row = table('Puts with one of four nodes faulty', ['fault', ...FIGURE_TITLES, 'of fault-free']);
  let faultFree = 0;
  let longest = '';
  await withRing({}, async (subject, client) => {
    await fill(subject, client);
    const healthy = await measure(subject, puts(client));
    faultFree = healthy.perSecond;
    row('none', ...cellsOf(healthy), '');
    // With 256 in flight, a put spends most of its time in a queue, which would hide a pause.
    const few = puts(client, 16);
    const calm = await runFor(RUN_MS, subject, few);
    const killing = sleep(RUN_MS / 2).then(() => subject.ring.nodes[3].kill());
    const across = await runFor(RUN_MS, subject, few);
    await killing;
    longest = `With 16 in flight, the slowest put across the kill took ${ms(across.longest)} ms; before it, ${ms(calm.longest)} ms.`;
    const without = await measure(subject, puts(client));
    row('killed', ...cellsOf(without), percent(without.perSecond, faultFree));
  });
  for (const mode of MISBEHAVIOURS) {
    await withRing({ launch: (at) => ({ args: at === 3 ? ['--misbehave', mode] : [] }) }, async (subject, client) => {
      await fill(subject, client);
      const figures = await measure(subject, puts(client));
      row(mode, ...cellsOf(figures), percent(figures.perSecond, faultFree));
    });
  }
  console.log(`\n${longest}`);
}

export function size(): Promise<void> {
  const columns = ['keys', 'puts/s', 'p99 ms', 'of the first', 'peak resident MB', 'disk bytes/key', 'restart s'];
  const row = table('A growing store: puts to any of its keys, and one node of four', columns);
  return withRing({}, async (subject, client) => {
    const { nodes } = subject.ring;
    let filled = 0;
    let first: number | undefined;
    for (const keys of [100_000, 1_000_000]) {
      await fill(subject, client, filled, (filled = keys));
      const disk = diskBytes(nodes[0]) / keys;
      const { perSecond, p99 } = await measure(subject, puts(client, undefined, keys));
      const resident = Math.max(...nodes.map(peakResidentMB));
      await nodes[0].stop();
      const began = performance.now();
      await nodes[0].start();
      const restart = ((performance.now() - began) / 1000).toFixed(1);
      first ??= perSecond;
      row(whole(keys), whole(perSecond), ms(p99), percent(perSecond, first), whole(resident), whole(disk), restart);
    }
  });
}

export function takeOver(): Promise<void> {
  const row = table('takeOver by a fifth node, from a ring of 100,000 keys', [
    'keys moved',
    'keys/s',
    'puts/s',
    'ratio',
  ]);
  return withRing({}, async (subject, client) => {
    const { perSecond } = await fill(subject, client, 0, 100_000);
    const joiner = await subject.ring.invite();
    await joiner.start();
    const { fetched, ms: took } = await joiner.waitForLog('recovery.take_over.done');
    const rate = (1000 * fetched) / took;
    row(whole(fetched), whole(rate), whole(perSecond), `${(rate / perSecond).toFixed(1)}×`);
  });
}

export async function rings(): Promise<void> {
  const counted = ['messages_sent', 'signatures_checked'].map((name) => `ringfort_${name}_total`);
  const columns = [
    'ring',
    'puts/s',
    'p99 ms',
    'gets/s',
    'messages per put',
    'checks per put',
    'alone: messages',
    'checks',
  ];
  const row = table('Larger rings on the same machine; counts are over all nodes', columns);
  for (const [nodes, faults] of [
    [4, 1],
    [8, 1],
    [16, 1],
    [7, 2],
  ]) {
    await withRing({ nodes, faults, metrics: true }, async (subject, client) => {
      const totalOf = async (name: string) =>
        (await Promise.all(subject.ring.nodes.map((node) => node.metric(name)))).reduce((sum, each) => sum + each);
      const perPut = async (inFlight: number) => {
        let done = 0;
        const workers = puts(client, inFlight).map((put) => () => put().then(() => done++));
        const before = await Promise.all(counted.map(totalOf));
        await runFor(RUN_MS / 2, subject, workers);
        const after = await Promise.all(counted.map(totalOf));
        return after.map((count, at) => ((count - before[at]) / done).toFixed(1));
      };
      await fill(subject, client);
      const written = await measure(subject, puts(client));
      const read = await measure(subject, gets(client));
      const rates = [whole(written.perSecond), ms(written.p99), whole(read.perSecond)];
      row(`${nodes} nodes, f = ${faults}`, ...rates, ...(await perPut(256)), ...(await perPut(1)));
    });
  }
}
