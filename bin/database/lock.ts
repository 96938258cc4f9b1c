/** Runs a command under a lock. */
import { messageOf } from '../../lib/base/errors.ts';
import type { Database, Lock } from '../../lib/client/database/api.ts';
import { DEFAULT_TIMEOUT_MS } from '../../lib/client/quorum/deadline.ts';
import { codeOf } from '../../storage/text/files.ts';
import { Exit, Failure } from '../shell/failure.ts';
import type { RingOptions } from '../shell/options.ts';
import { note } from '../shell/print.ts';
import { withClient } from '../shell/reach.ts';
import { whenAborted } from '../shell/signals.ts';
import { Job, exitCodeOf } from './job.ts';

export interface LockFlags extends RingOptions {
  db: string;
  ttl: number;
  killAfter: number;
  foreground?: boolean;
}

/** Each is passed on to the command. Before there is one, these end the wait. */
const ENDING = ['SIGINT', 'SIGTERM', 'SIGHUP', 'SIGQUIT'] as const;
const OTHERS = ['SIGUSR1', 'SIGUSR2', 'SIGWINCH'] as const;
const SAY_WAITING_MS = 1000;

/** Undefined if `interrupted` aborts first. */
async function waitFor(
  db: Database,
  name: string,
  { ttl, timeout }: LockFlags,
  interrupted: AbortSignal,
): Promise<Lock | undefined> {
  const giveUp = new AbortController();
  interrupted.addEventListener('abort', () => giveUp.abort());
  const timers = [
    timeout === undefined ? undefined : setTimeout(() => giveUp.abort(), timeout),
    process.stderr.isTTY ? setTimeout(note, SAY_WAITING_MS, `Waiting for ${JSON.stringify(name)}.`) : undefined,
  ];
  try {
    return await db.lock(name, { ttl, signal: giveUp.signal });
  } catch (error) {
    if (interrupted.aborted) return undefined;
    if (!giveUp.signal.aborted) throw error;
    const cause = `gave up waiting for the lock ${JSON.stringify(name)} after ${timeout} ms`;
    throw new Failure(Exit.unavailable, cause, 'The command was not run.');
  } finally {
    timers.forEach(clearTimeout);
  }
}

function cannotRun(file: string, error: unknown): never {
  const cause = `cannot run ${JSON.stringify(file)}`;
  if (codeOf(error) !== 'ENOENT') throw new Failure(Exit.cannotRun, `${cause}: ${messageOf(error)}`);
  const nextStep = "No shell reads the command. For one, give: -- sh -c 'COMMAND'";
  throw new Failure(Exit.noSuchCommand, `${cause}: there is no such command`, nextStep);
}

/** Returns the command's exit code. */
async function runUnder(lock: Lock, name: string, words: string[], flags: LockFlags): Promise<number> {
  const lost = (outcome: string): Failure =>
    new Failure(Exit.unavailable, `lost the lock ${JSON.stringify(name)}: ${messageOf(lock.signal.reason)}`, outcome);
  if (lock.signal.aborted) throw lost('The command was not run.');
  const env = { ...process.env, RINGFORT_LOCK_TOKEN: String(lock.token), RINGFORT_LOCK_KEY: lock.key };
  const job = await Job.start(words, env, flags.foreground ?? false).catch((error: unknown) =>
    cannotRun(words[0] as string, error),
  );
  for (const signal of [...ENDING, ...OTHERS]) process.on(signal, () => job.send(signal));
  // While this process is suspended nothing renews the lock, so the command has to stand still too.
  process.on('SIGTSTP', () => {
    job.send('SIGSTOP');
    process.kill(process.pid, 'SIGSTOP');
    job.send(lock.signal.aborted ? 'SIGKILL' : 'SIGCONT');
  });
  try {
    await Promise.race([job.exited, whenAborted(lock.signal)]);
    if (!lock.signal.aborted) return await job.exited;
    await job.end(flags.killAfter);
    throw lost('The command was ended, and its work may be incomplete.');
  } finally {
    job.dismissGuard();
  }
}

export function lock(name: string, words: string[], flags: LockFlags): Promise<void> {
  return withClient(flags, async (client) => {
    const interruption = new AbortController();
    for (const signal of ENDING) process.on(signal, () => interruption.abort(signal));
    const { signal: interrupted } = interruption;
    const held = await waitFor(client.database(flags.db), name, flags, interrupted);
    try {
      process.exitCode =
        held && !interrupted.aborted
          ? await runUnder(held, name, words, flags)
          : exitCodeOf(interrupted.reason as NodeJS.Signals);
    } finally {
      if (held) await release(held, flags);
    }
  });
}

/** A lock that cannot be released runs out by itself, so that changes no exit code. */
async function release(held: Lock, { ttl, timeout = DEFAULT_TIMEOUT_MS }: LockFlags): Promise<void> {
  const isLost = held.signal.aborted;
  await held.release({ timeout: Math.min(ttl, timeout) }).catch((error: unknown) => {
    if (!isLost) note(`Warning: the lock is left to run out, since releasing it failed: ${messageOf(error)}`);
  });
}
