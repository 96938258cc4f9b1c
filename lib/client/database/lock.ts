/** A lock is a queue of keys under its name, each on its holder's lease. The one that was created first has it. */
import { RingfortError, noAnswer } from '../../base/errors.ts';
import { MAX_PAGE_ENTRIES, MAX_ROW_KEY_BYTES } from '../../base/limits.ts';
import { isText } from '../../wire/codec.ts';
import type { Deadline } from '../quorum/deadline.ts';
import type { Database, Lock, LockOptions, Row } from './api.ts';
import { invalid } from './forms.ts';
import { grantLease, type HeldLease } from './leases.ts';
import type { Line } from './line.ts';

const DEFAULT_TTL_MS = 10_000;
const RETRY_MS = 100;

export async function acquire(db: Database, line: Line, name: string, options: LockOptions): Promise<Lock> {
  const { ttl = DEFAULT_TTL_MS, timeout = Infinity, signal } = options;
  if (!isText(name, MAX_ROW_KEY_BYTES - 17) || name === '')
    throw invalid(`a lock's name is 1 to ${MAX_ROW_KEY_BYTES - 17} bytes of text`);
  let lease: HeldLease | undefined;
  try {
    return await line.session.deadlines.within({ timeout, signal }, async (deadline) => {
      // A waiter whose lease ends, as in an outage, goes to the back of the queue.
      do {
        deadline.obstacle = undefined;
        const own = (lease = await grantLease(line, { ttl }).catch(unlessPassing));
        if (own && !deadline.isOver) {
          const key = `${name}/${own.id.replace(/^0+/, '')}`;
          const token = await waitForTurn(db, name, key, own, deadline).catch(unlessPassing);
          if (token !== undefined && !own.signal.aborted) return holding(db, key, token, own);
        }
        await own?.[Symbol.asyncDispose]();
      } while (await deadline.pause(RETRY_MS));
      throw deadline.failure();
    });
  } catch (error) {
    await lease?.revoke({ timeout: Math.min(ttl, DEFAULT_TTL_MS / 5) }).catch(noAnswer);
    throw error;
  }
}

/** A waiter outlasts these. */
function unlessPassing(error: unknown): undefined {
  if (error instanceof RingfortError && ['UNAVAILABLE', 'OUTCOME_UNKNOWN', 'LEASE_EXPIRED'].includes(error.code))
    return undefined;
  throw error;
}

/** Returns the token, or undefined if the key is gone. */
async function waitForTurn(
  db: Database,
  name: string,
  key: string,
  lease: HeldLease,
  deadline: Deadline,
): Promise<number | undefined> {
  const { signal } = lease;
  const { revision: token } = await db.put(key, '', { lease: lease.id, signal });
  for (;;) {
    try {
      const { before, revision } = await nextInFront(db, name, token, signal);
      if (!before) return (await db.get(key, { signal }))?.createRevision === token ? token : undefined;
      deadline.obstacle = `the lock ${JSON.stringify(name)} is held by another`;
      for await (const _ of db.watch(before.rawKey, { afterRevision: revision, previous: false, signal })) break;
    } catch (error) {
      if (!(error instanceof RingfortError) || !['UNAVAILABLE', 'COMPACTED'].includes(error.code)) throw error;
      await deadline.pause(RETRY_MS);
    }
    signal.throwIfAborted();
  }
}

/** Other keys may lie under the name too, such as those of the lock `name/other`. */
async function nextInFront(
  db: Database,
  name: string,
  token: number,
  signal: AbortSignal,
): Promise<{ before?: Row; revision: number }> {
  const prefix = `${name}/`;
  const choices = { sortBy: 'createRevision', reverse: true, keysOnly: true, signal } as const;
  for (let limit = 4, most = token - 1; ; limit = MAX_PAGE_ENTRIES) {
    const { rows, more, revision } = await db.range({ prefix }, { ...choices, limit, maxCreateRevision: most });
    const before = rows.find((row) => row.lease !== undefined && /^[0-9a-f]{1,16}$/.test(row.key.slice(prefix.length)));
    if (before || !more) return { before, revision };
    most = (rows.at(-1) as Row).createRevision - 1;
  }
}

function holding(db: Database, key: string, token: number, lease: HeldLease): Lock {
  const watchKey = async (): Promise<void> => {
    const { signal } = lease;
    for (let afterRevision = token; !signal.aborted;) {
      try {
        for await (const { events } of db.watch(key, { afterRevision, previous: false, signal })) {
          if (events.some(({ type }) => type === 'delete')) return;
        }
      } catch (error) {
        if (!(error instanceof RingfortError) || error.code !== 'COMPACTED') throw error;
        const { rows, revision } = await db.range(key, { signal, timeout: Infinity });
        if (rows[0]?.createRevision !== token) return;
        afterRevision = revision;
      }
    }
  };
  const lose = (): void => lease.end(lease.expired(`no longer holds ${key}`));
  watchKey().then(lose, lose);
  return {
    key,
    token,
    get signal() {
      return lease.signal;
    },
    release: (options) => lease.revoke(options),
    [Symbol.asyncDispose]: () => lease[Symbol.asyncDispose](),
  };
}
