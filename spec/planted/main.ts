/**
 * `npm run planted-bugs [-- NAME…]`: shows that the scenes pass, and that each fails once its bug is planted. A name
 * picks the bugs whose own names contain it. A bug is planted in a bundle in memory, so no file changes.
 */
import { fork, type ChildProcess } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build, type PluginBuild } from 'esbuild';
import { plant, type Bug } from './bug.ts';
import { BUGS } from './bugs.ts';
import type { Order, Played } from './player.ts';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));
const AT_ONCE = 2;
const TIMEOUT_MS = 120_000;

const original = (file: string) => readFileSync(join(ROOT, file), 'utf8');

async function bundleOf(spec: string, planted = new Map<string, string>()): Promise<string> {
  const setup = (bundler: PluginBuild) => {
    for (const [file, contents] of planted) {
      const filter = new RegExp(`^${join(ROOT, file).replace(/[\\^$.*+?()[\]{}|]/g, '\\$&')}$`);
      bundler.onLoad({ filter }, () => ({ contents, loader: 'ts' }));
    }
  };
  const { outputFiles } = await build({
    entryPoints: [join(ROOT, 'spec/sim', spec)],
    tsconfig: join(ROOT, 'tsconfig.json'),
    bundle: true,
    packages: 'external',
    platform: 'node',
    write: false,
    logLevel: 'silent',
    plugins: [{ name: 'plant', setup }],
  });
  return outputFiles[0]!.text;
}

function startPlayer(): ChildProcess {
  const execArgv = [...process.execArgv, '--max-semi-space-size=64'];
  return fork(join(ROOT, 'spec/planted/player.ts'), { execArgv, env: { ...process.env, TRACE: '' } });
}

function play(player: ChildProcess, order: Order): Promise<Played[]> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => player.kill('SIGKILL'), TIMEOUT_MS);
    const end = (played: Played[]) => {
      clearTimeout(timer);
      player.off('message', end).off('exit', fail);
      if (played.length === order.scenes.length) resolve(played);
      else reject(new Error(`${played.length} of these scenes ran to an end: ${order.scenes.join('; ')}`));
    };
    const fail = () => end([]);
    player.on('message', end).on('exit', fail).send(order);
  });
}

async function passes(player: ChildProcess, spec: string, bugs: Bug[]): Promise<boolean> {
  const scenes = [...new Set(bugs.filter((bug) => bug.spec === spec).map(({ scene }) => scene))];
  const played = await play(player, { bundle: await bundleOf(spec), scenes });
  for (const { title, failure } of played)
    console.log(failure === undefined ? `  passes  ${title}` : `  FAILS   ${title}: ${failure}`);
  return played.every(({ failure }) => failure === undefined);
}

async function isCaught(player: ChildProcess, bug: Bug): Promise<boolean> {
  const planted = plant(bug, original);
  const { failure } = (await play(player, { bundle: await bundleOf(bug.spec, planted), scenes: [bug.scene] }))[0]!;
  const caught = failure !== undefined && bug.symptom.test(failure);
  console.log(`\n${caught ? 'caught' : 'MISSED'}  ${bug.name} (${[...planted.keys()].join(', ')})`);
  console.log(`  scene: ${bug.scene}\n  ${failure?.split('\n')[0] ?? 'the scene passes'}`);
  return caught;
}

/** Each player takes the next item when it is free. Returns those that failed the test. */
async function failing<T>(
  players: ChildProcess[],
  items: T[],
  test: (player: ChildProcess, item: T) => Promise<boolean>,
) {
  const left = [...items];
  const failed: T[] = [];
  const working = players.map(async (player) => {
    for (let item; (item = left.shift());) if (!(await test(player, item))) failed.push(item);
  });
  await Promise.all(working);
  return failed;
}

async function run(players: ChildProcess[], bugs: Bug[]): Promise<boolean> {
  const specs = [...new Set(bugs.map(({ spec }) => spec))];
  console.log('With nothing planted:');
  if ((await failing(players, specs, (player, spec) => passes(player, spec, bugs))).length > 0) return false;
  const missed = await failing(players, bugs, isCaught);
  console.log(`\n${bugs.length - missed.length} of ${bugs.length} planted bugs were caught.`);
  for (const { name } of missed) console.log(`  missed: ${name}`);
  return missed.length === 0;
}

const names = process.argv.slice(2);
const unknown = names.find((name) => !BUGS.some((bug) => bug.name.includes(name)));
if (unknown !== undefined) {
  console.error(`No planted bug has "${unknown}" in its name. There are:`);
  for (const { name } of BUGS) console.error(`  ${name}`);
  process.exit(2);
}
const chosen = BUGS.filter((bug) => names.length === 0 || names.some((name) => bug.name.includes(name)));
const players = Array.from({ length: Math.min(AT_ONCE, chosen.length) }, startPlayer);
try {
  if (!(await run(players, chosen))) process.exitCode = 1;
} finally {
  for (const player of players) player.kill('SIGKILL');
}
