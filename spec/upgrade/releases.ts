/** Earlier releases, built from their commits with their own dependencies, and kept in the system's temporary folder. */
import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { rename, rm, stat } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { promisify } from 'node:util';
import { makeFolder, removeFolder, type Build } from '../cluster/processes.ts';

const REPOSITORY = fileURLToPath(new URL('../..', import.meta.url));
const STEP_TIMEOUT_MS = 600_000;

export const RELEASE_1 = await release('release 1', 'b4482769ce17d1c355b53bbdb5a6e9425817172a');

async function release(name: string, commit: string): Promise<Build> {
  await findCommit(name, commit);
  const user = process.getuid?.();
  const folder = join(tmpdir(), `ringfort-release-${commit}-${user ?? 0}`);
  if (!existsSync(folder)) await build(name, commit, folder);
  // Anyone can make a folder of that name, and we are about to run what is in it.
  if (user !== undefined && (await stat(folder)).uid !== user) throw new Error(`${folder} belongs to another user`);
  return {
    name,
    command: join(folder, 'dist/bin/ringfort.js'),
    library: () => import(pathToFileURL(join(folder, 'dist/actors/index.js')).href),
  };
}

function step(cwd: string, command: string, ...args: string[]): Promise<unknown> {
  const env = { ...process.env, GIT_TERMINAL_PROMPT: '0' };
  return promisify(execFile)(command, args, { cwd, env, timeout: STEP_TIMEOUT_MS });
}

/** A shallow clone lacks it, until it is fetched. */
async function findCommit(name: string, commit: string): Promise<void> {
  try {
    await step(REPOSITORY, 'git', 'cat-file', '-e', `${commit}^{commit}`).catch(() =>
      step(REPOSITORY, 'git', 'fetch', '--no-tags', 'origin', commit),
    );
  } catch (cause) {
    const problem = `${name} is built from commit ${commit}, which is not in this checkout and cannot be fetched from origin`;
    throw new Error(`${problem}. Run this in a clone that has the whole history.`, { cause });
  }
}

/** The folder appears only when the build is whole. */
async function build(name: string, commit: string, folder: string): Promise<void> {
  console.log(`Building ${name} in ${folder}`);
  const draft = await makeFolder();
  try {
    const archive = join(draft, 'source.tar');
    await step(REPOSITORY, 'git', 'archive', '--output', archive, commit);
    await step(draft, 'tar', '-xf', archive);
    await rm(archive);
    // Its tools would take longer to install than all the rest, and its types were checked when it was released.
    const lean = ['--omit=dev', '--ignore-scripts', '--prefer-offline', '--no-audit', '--no-fund'];
    await step(draft, 'npm', 'ci', '--prefix', draft, ...lean);
    await step(draft, join(REPOSITORY, 'node_modules/.bin/tsc'), '--noCheck', '--declaration', 'false');
    await rename(draft, folder).catch((error) => {
      // Another run may have finished first.
      if (!existsSync(folder)) throw error;
    });
  } finally {
    await removeFolder(draft);
  }
}
