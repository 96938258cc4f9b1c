/** What a command costs from a shell, where most of its time goes on starting. */
import { readFileSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { startRing, succeeded, type TestRing } from '../cluster/harness.ts';
import { THIS_BUILD, type Build } from '../cluster/processes.ts';
import { MS_PER_TICK, table, whole } from './measure.ts';

const ROUNDS = Number(process.env.BENCH_ROUNDS ?? 21);

const median = (values: number[]) => values.toSorted((a, b) => a - b)[values.length >> 1];

/** Of the children that have ended, so not of the ring's nodes. */
function childrenCpuMs(): number {
  const fields = readFileSync('/proc/self/stat', 'utf8').split(') ')[1].split(' ');
  return (Number(fields[13]) + Number(fields[14])) * MS_PER_TICK;
}

/** V8's coverage lists every script that ran. */
async function filesLoaded(ring: TestRing, build: Build, words: string): Promise<number> {
  const folder = join(ring.dir, `coverage ${build.name} ${words}`);
  succeeded(await ring.cli(words.split(' '), { build, env: { NODE_V8_COVERAGE: folder } }));
  const { result } = JSON.parse(readFileSync(join(folder, readdirSync(folder)[0]), 'utf8'));
  return result.filter(({ url }) => url.startsWith('file:')).length;
}

export async function commands(): Promise<void> {
  const { RELEASE_1 } = await import('../upgrade/releases.ts');
  const cases = [
    ...['--version', 'get a', 'put a b', 'get a --db app', 'put a b --db app'].map((words) => ({
      build: THIS_BUILD,
      words,
    })),
    ...['--version', 'get a'].map((words) => ({ build: RELEASE_1, words })),
  ].map((each) => ({ ...each, times: [] as number[], cpuTimes: [] as number[] }));

  const ring = await startRing();
  try {
    await ring.client.put('a', 'b');
    succeeded(await ring.cli(['put', 'a', 'b', '--db', 'app']));
    // In turns, so that a busy spell of the machine falls on all alike.
    for (let round = 0; round < ROUNDS; round++) {
      for (const { build, words, times, cpuTimes } of cases) {
        const [began, cpuBefore] = [performance.now(), childrenCpuMs()];
        succeeded(await ring.cli(words.split(' '), { build }));
        times.push(performance.now() - began);
        cpuTimes.push(childrenCpuMs() - cpuBefore);
      }
    }

    const versions = cases.filter(({ words }) => words === '--version');
    const against = versions.map(({ build }) => `time / --version of ${build.name}`);
    const row = table(`Commands, medians of ${ROUNDS}`, ['command', 'build', 'ms', 'CPU ms', 'files', ...against]);
    for (const { build, words, times, cpuTimes } of cases) {
      const figures = [median(times), median(cpuTimes), await filesLoaded(ring, build, words)].map(whole);
      const ratios = versions.map((version) => `${(median(times) / median(version.times)).toFixed(2)}×`);
      row(`\`${words}\``, build.name, ...figures, ...ratios);
    }
  } finally {
    await ring.stop();
  }
}
