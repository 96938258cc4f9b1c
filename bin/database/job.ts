/** A command that must not outlast its right to run, with all that it starts. */
import { spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { constants } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';

const POLL_MS = 20;
/** Its stdin closes when this process is gone, however that came about. */
const GUARD = `process.stdin.resume().on('close', () => process.kill(Number(process.argv[1]), 'SIGKILL'))`;

/** As a shell reports it. */
export const exitCodeOf = (signal: NodeJS.Signals): number => 128 + constants.signals[signal];

export class Job {
  readonly exited: Promise<number>;
  /** Negative for a process group. */
  private readonly target: number;
  private readonly guard: ChildProcess;

  /** Rejects with the system's error if the command cannot be run. In the foreground, it stays in our process group. */
  static async start([file, ...args]: string[], env: NodeJS.ProcessEnv, isForeground: boolean): Promise<Job> {
    const detached = !isForeground && process.platform !== 'win32';
    const child = spawn(file as string, args, { env, detached, stdio: 'inherit' });
    if (child.pid === undefined) throw (await once(child, 'error'))[0];
    return new Job(child, detached ? -child.pid : child.pid);
  }

  private constructor(child: ChildProcess, target: number) {
    this.target = target;
    this.exited = new Promise((resolve) =>
      child.once('exit', (code, signal) => resolve(code ?? exitCodeOf(signal as NodeJS.Signals))),
    );
    this.guard = spawn(process.execPath, ['-e', GUARD, '--', String(target)], {
      env: { ...process.env, NODE_OPTIONS: undefined, NODE_EXTRA_CA_CERTS: undefined },
      detached: true,
      stdio: ['pipe', 'ignore', 'ignore'],
    });
    // Unguarded, it could outlive us.
    this.guard.once('error', () => this.send('SIGKILL'));
  }

  /** Returns whether anything was there to get it. */
  send(signal: NodeJS.Signals | 0): boolean {
    try {
      return process.kill(this.target, signal);
    } catch {
      return false;
    }
  }

  async end(graceMs: number): Promise<void> {
    this.send('SIGTERM');
    const due = performance.now() + graceMs;
    while (this.send(0) && performance.now() < due) await sleep(POLL_MS);
    this.send('SIGKILL');
    await this.exited;
  }

  /** What the command has left running on purpose goes on. */
  dismissGuard(): void {
    this.guard.kill('SIGKILL');
  }
}
