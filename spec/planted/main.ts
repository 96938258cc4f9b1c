/** `npm run planted-bugs`: shows that the scenes pass on a scratch copy, and that each fails once its bug is planted. */
import { spawnSync } from 'node:child_process';
import { cpSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { BUGS, SCENE_FILES, plant, type Bug } from './bugs.ts';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));
const MOCHA = dirname(createRequire(import.meta.url).resolve('mocha/package.json'));
const COPIED = ['lib', 'storage', 'actors', 'spec', 'package.json', 'tsconfig.json', '.mocharc.json'];
const TIMEOUT_MS = 300_000;

interface Played {
  title: string;
  err: { message?: string };
}

const original = (file: string) => readFileSync(join(ROOT, file), 'utf8');

function play(copy: string, bugs: Bug[]): Played[] {
  const titles = bugs.map(({ scene }) => scene.replace(/[^\w ]/g, '\\$&')).join('|');
  const args = [join(MOCHA, 'bin/mocha.js'), ...SCENE_FILES, '--reporter', 'json', '--grep', `(${titles})$`];
  const env = { ...process.env, TRACE: '' };
  const { stdout, stderr, error } = spawnSync(process.execPath, args, {
    cwd: copy,
    env,
    encoding: 'utf8',
    timeout: TIMEOUT_MS,
  });
  const played: Played[] = stdout.startsWith('{') ? JSON.parse(stdout).tests : [];
  if (played.length === bugs.length) return played;
  throw new Error(`${played.length} of ${bugs.length} scenes ran: ${error?.message ?? stderr}`);
}

function isCaught(copy: string, bug: Bug): boolean {
  const planted = plant(bug, original);
  for (const [file, text] of planted) writeFileSync(join(copy, file), text);
  const { message } = play(copy, [bug])[0]!.err;
  for (const file of planted.keys()) writeFileSync(join(copy, file), original(file));
  const caught = message !== undefined && bug.symptom.test(message);
  console.log(`\n${caught ? 'caught' : 'MISSED'}  ${bug.name} (${[...planted.keys()].join(', ')})`);
  console.log(`  scene: ${bug.scene}\n  ${message?.split('\n')[0] ?? 'the scene passes'}`);
  return caught;
}

function run(copy: string): boolean {
  for (const name of COPIED) cpSync(join(ROOT, name), join(copy, name), { recursive: true });
  symlinkSync(dirname(MOCHA), join(copy, 'node_modules'), 'junction');
  console.log('With nothing planted:');
  const unplanted = play(copy, BUGS);
  for (const { title, err } of unplanted)
    console.log(err.message ? `  FAILS   ${title}: ${err.message}` : `  passes  ${title}`);
  if (unplanted.some(({ err }) => err.message)) return false;
  const caught = BUGS.filter((bug) => isCaught(copy, bug)).length;
  console.log(`\n${caught} of ${BUGS.length} planted bugs were caught.`);
  return caught === BUGS.length;
}

const copy = mkdtempSync(join(tmpdir(), 'ringfort-planted-'));
try {
  if (!run(copy)) process.exitCode = 1;
} finally {
  rmSync(copy, { recursive: true });
}
