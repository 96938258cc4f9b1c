/** Child processes and folders that do not outlive the test run, even if it is killed. */
import { spawn, type ChildProcessWithoutNullStreams } from 'node:child_process';
import { once } from 'node:events';
import { mkdtemp, rm } from 'node:fs/promises';
import type { Socket } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { PATIENCE_MS } from '../support/until.ts';

export const RINGFORT = fileURLToPath(new URL('../../dist/bin/ringfort.js', import.meta.url));

/** The code that a node, a command or a client runs. */
export interface Build {
  name: string;
  /** The path of its `ringfort` command. */
  command: string;
  library(): Promise<typeof import('../../actors/index.ts')>;
}

export const THIS_BUILD: Build = {
  name: 'this build',
  command: RINGFORT,
  library: () => import('../../actors/index.ts'),
};

export type Env = Record<string, string | undefined>;

export interface RunOptions {
  input?: string | Uint8Array;
  env?: Env;
  cwd?: string;
  /** Whose `ringfort` command to run. */
  build?: Build;
}

export interface Finished {
  /** Null if a signal ended it. */
  code: number | null;
  stdout: string;
  stderr: string;
  /** `stdout`, undecoded. */
  bytes: Buffer;
}

let reaper: Socket | undefined;

function tellReaper(held: boolean, pidOrFolder: number | string): void {
  if (!reaper) {
    const script = fileURLToPath(new URL('reaper.mjs', import.meta.url));
    const child = spawn(process.execPath, [script], { detached: true, stdio: ['pipe', 'ignore', 'ignore'] });
    child.unref();
    reaper = (child.stdin as Socket).unref();
  }
  reaper.write(`${JSON.stringify([held, pidOrFolder])}\n`);
}

export function launch([command, ...args]: string[], { env, cwd }: RunOptions = {}): ChildProcessWithoutNullStreams {
  // Reading extra certificates is a tenth of a start, and only npm may need them.
  const lean = command === process.execPath && { NODE_EXTRA_CA_CERTS: undefined };
  const child = spawn(command, args, { cwd, env: { ...process.env, ...lean, ...env } });
  const { pid } = child;
  if (pid !== undefined) {
    tellReaper(true, pid);
    child.once('exit', () => tellReaper(false, pid));
  }
  // A command may end without reading its input.
  child.stdin.on('error', () => undefined);
  return child;
}

/** Runs a command to its end, or kills it when patience runs out. */
export async function run(command: string[], options: RunOptions = {}): Promise<Finished> {
  const child = launch(command, options);
  const deadline = setTimeout(() => child.kill('SIGKILL'), 1.5 * PATIENCE_MS);
  child.stdin.end(options.input);
  const [stdout, stderr, [code]] = await Promise.all([
    child.stdout.toArray(),
    child.stderr.toArray(),
    once(child, 'close'),
  ]).finally(() => clearTimeout(deadline));
  const bytes = Buffer.concat(stdout);
  return { code, stdout: bytes.toString(), stderr: Buffer.concat(stderr).toString(), bytes };
}

export function ringfort(args: string[], options?: RunOptions): Promise<Finished> {
  return run([process.execPath, (options?.build ?? THIS_BUILD).command, ...args], options);
}

/** For a node or a command whose wall clock is that far ahead. */
export function shiftedBy(ms: number): { env: Env } {
  const NODE_OPTIONS = `--import=${new URL('inside/shifted-clock.mjs', import.meta.url).href}`;
  return { env: { NODE_OPTIONS, CLOCK_SHIFT_MS: String(ms) } };
}

export async function hasTool(tool: string): Promise<boolean> {
  return (await run(['sh', '-c', `command -v ${tool}`])).code === 0;
}

/** A container may forbid tracing. */
export async function canTrace(): Promise<boolean> {
  return (await hasTool('strace')) && (await run(['strace', 'true'])).code === 0;
}

export async function makeFolder(parent = tmpdir()): Promise<string> {
  const folder = await mkdtemp(join(parent, 'ringfort-'));
  tellReaper(true, folder);
  return folder;
}

export async function removeFolder(folder: string): Promise<void> {
  await rm(folder, { recursive: true, force: true, maxRetries: 10 });
  tellReaper(false, folder);
}
