/** Puts a backup in the place of a database. Readers see the old one until the last slot, and then the new one whole. */
import { noAnswer } from '../../base/errors.ts';
import { MAX_PAGE_BYTES } from '../../base/limits.ts';
import { UPDATES, sizeOfPair, type Granted, type Method, type Pair } from '../../protocol/database.ts';
import type { CallOptions } from '../quorum/deadline.ts';
import type { DatabaseContent } from './dump.ts';
import type { Line } from './line.ts';

export interface RestoreOptions extends CallOptions {
  /** Fail with `VERSION_MISMATCH` rather than replace a key or a lease. */
  ifEmpty?: boolean;
}

const STAGED_ITEMS = 512;
const STAGED_BYTES = MAX_PAGE_BYTES / 2;

/** Returns the revision afterwards, or undefined if the content was abandoned. The timeout is for each call. */
export async function restoreDatabase(
  line: Line,
  { settings, items }: DatabaseContent,
  { ifEmpty = false, ...options }: RestoreOptions,
): Promise<number | undefined> {
  const { deadlines, host } = line.session;
  const token = host.random.bytes(6).readUIntBE(0, 6);
  const update = <A>(method: Method<A, number>, args: A, { timeout, signal } = options): Promise<number> =>
    deadlines.within({ timeout, signal }, (deadline) => line.update(method, args, deadline));
  let staged = { token, leases: [] as Granted[], pairs: [] as Pair[] };
  let bytes = 0;
  let sending: Promise<unknown> = update(UPDATES.beginRestore, { token, ...settings });
  /** One part is on its way while the next is read. */
  async function send(): Promise<void> {
    await sending;
    sending = update(UPDATES.stage, staged);
    // A failure is thrown when its turn comes, and must not count as unhandled until then.
    sending.catch(() => {});
    [staged, bytes] = [{ token, leases: [], pairs: [] }, 0];
  }

  await sending;
  let revision: number | undefined;
  let after: number | undefined;
  try {
    for await (const item of items) {
      if ('revision' in item) {
        revision = item.revision;
        continue;
      }
      const size = 'key' in item ? sizeOfPair(item) : 0;
      const count = staged.leases.length + staged.pairs.length;
      if (count === STAGED_ITEMS || (count > 0 && bytes + size > STAGED_BYTES)) await send();
      if ('key' in item) staged.pairs.push(item);
      else staged.leases.push(item);
      bytes += size;
    }
    if (revision === undefined) return undefined;
    await send();
    await sending;
    return (after = await update(UPDATES.endRestore, { token, revision, ifEmpty }));
  } finally {
    // If this fails too, the next restore or a drop frees what was staged.
    if (after === undefined) await update(UPDATES.cancelRestore, token, { timeout: options.timeout }).catch(noAnswer);
  }
}
