/** Puts a backup in the place of a database. Readers see the old one until the last slot, and then the new one whole. */
import { MAX_PAGE_BYTES } from '../../base/limits.ts';
import { UPDATES, sizeOfPair, type Granted, type Method, type Pair } from '../../protocol/database.ts';
import type { CallOptions } from '../quorum/deadline.ts';
import type { DatabaseSettings } from './api.ts';
import type { Line } from './line.ts';

export interface DatabaseContent extends DatabaseSettings {
  revision: number;
  /** A lease has to come before the rows that name it. */
  items: AsyncIterable<Granted | Pair> | Iterable<Granted | Pair>;
}

const STAGED_ITEMS = 512;
const STAGED_BYTES = MAX_PAGE_BYTES / 2;

/** Returns the revision afterwards. `options` apply to each call. */
export async function restoreDatabase(line: Line, content: DatabaseContent, options: CallOptions): Promise<number> {
  const { deadlines, host } = line.session;
  const { keep, keepFor, quota, revision, items } = content;
  const token = host.random.bytes(6).readUIntBE(0, 6);
  const update = <A>(method: Method<A, number>, args: A): Promise<number> =>
    deadlines.within(options, (deadline) => line.update(method, args, deadline));
  await update(UPDATES.beginRestore, { token, keep, keepFor, quota });
  let staged = { token, leases: [] as Granted[], pairs: [] as Pair[] };
  let bytes = 0;
  for await (const item of items) {
    const size = 'key' in item ? sizeOfPair(item) : 0;
    if (staged.leases.length + staged.pairs.length === STAGED_ITEMS || (bytes > 0 && bytes + size > STAGED_BYTES)) {
      await update(UPDATES.stage, staged);
      [staged, bytes] = [{ token, leases: [], pairs: [] }, 0];
    }
    if ('key' in item) staged.pairs.push(item);
    else staged.leases.push(item);
    bytes += size;
  }
  await update(UPDATES.stage, staged);
  return update(UPDATES.endRestore, { token, revision });
}
