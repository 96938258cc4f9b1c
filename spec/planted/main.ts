/**
 * `npm run planted-bugs [-- NAME…]`: shows that the scenes pass on a scratch copy, and that each fails once its bug is
 * planted. A name picks the bugs whose own names contain it.
 */
import { execFile } from 'node:child_process';
import { cpSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { plant, type Bug } from './bug.ts';
import { BUGS } from './bugs.ts';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));
const MOCHA = dirname(createRequire(import.meta.url).resolve('mocha/package.json'));
const COPIED = ['lib', 'storage', 'actors', 'spec', 'package.json', 'tsconfig.json'];
const AT_ONCE = 2;
const TIMEOUT_MS = 300_000;

interface Played {
  title: string;
  err: { message?: string };
}

const original = (file: string) => readFileSync(join(ROOT, file), 'utf8');

function play(copy: string, spec: string, scenes: string[]): Promise<Played[]> {
  const titles = scenes.map((scene) => scene.replace(/[^\w ]/g, '\\$&')).join('|');
  const mocha = ['--import', 'tsx', join(MOCHA, 'bin/mocha.js'), '--no-config', '--timeout', '0', '--reporter', 'json'];
  const args = [...mocha, join('spec/sim', spec), '--grep', `(${titles})$`];
  const options = { cwd: copy, env: { ...process.env, TRACE: '' }, timeout: TIMEOUT_MS, maxBuffer: Infinity };
  return new Promise((resolve, reject) => {
    execFile(process.execPath, args, options, (error, stdout) => {
      const played: Played[] = stdout.startsWith('{') ? JSON.parse(stdout).tests : [];
      if (played.length === scenes.length) resolve(played);
      else reject(new Error(`${played.length} of ${scenes.length} scenes of ${spec} ran`, { cause: error }));
    });
  });
}

async function passes(copy: string, spec: string, bugs: Bug[]): Promise<boolean> {
  const scenes = new Set(bugs.filter((bug) => bug.spec === spec).map(({ scene }) => scene));
  const played = await play(copy, spec, [...scenes]);
  for (const { title, err } of played)
    console.log(err.message === undefined ? `  passes  ${title}` : `  FAILS   ${title}: ${err.message}`);
  return played.every(({ err }) => err.message === undefined);
}

async function isCaught(copy: string, bug: Bug): Promise<boolean> {
  const planted = plant(bug, original);
  for (const [file, text] of planted) writeFileSync(join(copy, file), text);
  const { message } = (await play(copy, bug.spec, [bug.scene]))[0]!.err;
  for (const file of planted.keys()) writeFileSync(join(copy, file), original(file));
  const caught = message !== undefined && bug.symptom.test(message);
  console.log(`\n${caught ? 'caught' : 'MISSED'}  ${bug.name} (${[...planted.keys()].join(', ')})`);
  console.log(`  scene: ${bug.scene}\n  ${message?.split('\n')[0] ?? 'the scene passes'}`);
  return caught;
}

/** Each copy takes the next item when it is free. Returns those that failed the test, once no copy is in use. */
async function failing<T>(copies: string[], items: T[], test: (copy: string, item: T) => Promise<boolean>) {
  const left = [...items];
  const failed: T[] = [];
  const working = copies.map(async (copy) => {
    for (let item; (item = left.shift());) if (!(await test(copy, item))) failed.push(item);
  });
  await Promise.allSettled(working);
  await Promise.all(working);
  return failed;
}

function copyInto(copy: string): string {
  for (const name of COPIED) cpSync(join(ROOT, name), join(copy, name), { recursive: true });
  symlinkSync(dirname(MOCHA), join(copy, 'node_modules'), 'junction');
  return copy;
}

async function run(scratch: string, bugs: Bug[]): Promise<boolean> {
  const copies = Array.from({ length: Math.min(AT_ONCE, bugs.length) }, (_, at) => copyInto(join(scratch, `${at}`)));
  const specs = [...new Set(bugs.map(({ spec }) => spec))];
  console.log('With nothing planted:');
  if ((await failing(copies, specs, (copy, spec) => passes(copy, spec, bugs))).length > 0) return false;
  const missed = await failing(copies, bugs, isCaught);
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
const scratch = mkdtempSync(join(tmpdir(), 'ringfort-planted-'));
try {
  if (!(await run(scratch, chosen))) process.exitCode = 1;
} finally {
  rmSync(scratch, { recursive: true });
}
