import { RingfortError } from '../../base/errors.ts';
import { MAX_CLIENT_OPERATIONS, MAX_LINK_WAIT_MS } from '../../base/limits.ts';
import type { Cancel, Scope } from '../../base/ports.ts';

export interface CallOptions {
  /** In milliseconds. For an iteration, it applies to each step that has to ask the ring. */
  timeout?: number;
  signal?: AbortSignal;
}

export const DEFAULT_TIMEOUT_MS = 10_000;
/** How much longer the default runs each time that it finds bytes on their way. */
const STRETCH_MS = 2000;
/** The longest that a timer can wait. */
const LONGEST_MS = 2 ** 31 - 1;

/** The life of one operation. Its caller is answered when it ends; the work behind it should then stop. */
export class Deadline {
  isOver = false;
  /** An update has left the client, so it may be applied whatever happens from here on. */
  hasLeft = false;
  /** The latest reason for not being done, for the error if time runs out. */
  obstacle: string | undefined;
  timeoutMs: number;
  private readonly scope: Scope;

  constructor(scope: Scope, timeoutMs: number) {
    this.scope = scope;
    this.timeoutMs = timeoutMs;
  }

  /** Waits before a retry. Returns whether there is still time for one. */
  async pause(ms: number): Promise<boolean> {
    if (!this.isOver) await this.scope.sleep(ms);
    return !this.isOver;
  }

  /** What the caller gets when time runs out. */
  failure(): RingfortError {
    const why = `after ${this.timeoutMs} ms: ${this.obstacle ?? 'too few seats answered'}`;
    return this.hasLeft
      ? new RingfortError('OUTCOME_UNKNOWN', `the update may yet be applied; gave up ${why}`)
      : new RingfortError('UNAVAILABLE', `the ring is unavailable; gave up ${why}`);
  }
}

export function checkTimeout(timeout: unknown): asserts timeout is number {
  if (typeof timeout !== 'number' || !(timeout > 0)) {
    throw new RingfortError('INVALID_ARGUMENT', 'a timeout is a number of milliseconds above 0');
  }
}

/** Gives each operation its timeout and its abort signal, and ends them all when the scope does. */
export class Deadlines {
  private readonly scope: Scope;
  private readonly defaultMs: number | undefined;
  private readonly isBackedUp: () => boolean;
  private readonly running = new Set<(error: unknown) => void>();

  /** A timeout that somebody chose is kept exactly. Without one, an operation is not given up while a line is backed up. */
  constructor(scope: Scope, defaultMs: number | undefined, isBackedUp = (): boolean => false) {
    this.isBackedUp = isBackedUp;
    this.scope = scope;
    this.defaultMs = defaultMs;
    scope.onStop(() => {
      for (const fail of this.running) fail(closed());
    });
  }

  /** An abort rejects with the signal's reason, as in `fetch`. */
  within<T>({ timeout = this.defaultMs, signal }: CallOptions, work: (deadline: Deadline) => Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      if (!this.scope.alive) throw closed();
      if (timeout !== undefined) checkTimeout(timeout);
      signal?.throwIfAborted();
      if (this.running.size >= MAX_CLIENT_OPERATIONS) {
        throw new RingfortError('UNAVAILABLE', `this client already has ${MAX_CLIENT_OPERATIONS} operations under way`);
      }
      const deadline = new Deadline(this.scope, timeout ?? DEFAULT_TIMEOUT_MS);
      const end = (): void => {
        deadline.isOver = true;
        this.running.delete(fail);
        cancelTimer();
        signal?.removeEventListener('abort', abort);
      };
      const fail = (error: unknown): void => {
        end();
        reject(error);
      };
      const abort = (): void => fail(signal?.reason);
      const expire = (): void => {
        const mayStretch = timeout === undefined && deadline.timeoutMs < MAX_LINK_WAIT_MS && this.isBackedUp();
        if (!mayStretch) return fail(deadline.failure());
        deadline.timeoutMs += STRETCH_MS;
        cancelTimer = this.scope.after(STRETCH_MS, expire);
      };
      let cancelTimer: Cancel = this.scope.after(Math.min(deadline.timeoutMs, LONGEST_MS), expire);
      this.running.add(fail);
      signal?.addEventListener('abort', abort);
      try {
        work(deadline).then((result) => {
          end();
          resolve(result);
        }, fail);
      } catch (error) {
        fail(error);
      }
    });
  }
}

function closed(): RingfortError {
  return new RingfortError('CLOSED', 'the client is closed; an update that was under way may yet be applied');
}
