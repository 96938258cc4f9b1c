/** Loads keys from another store, or from a table, into a database. */
import { MAX_PAGE_BYTES } from '../../base/limits.ts';
import type { Pair } from '../../protocol/database.ts';
import type { Database, Step } from '../database/api.ts';

const KEYS_AT_ONCE = 512;

/** Other keys stay as they are. Of two pairs for one key, the later wins. */
export async function putAll(db: Pick<Database, 'txn'>, pairs: AsyncIterable<Pair>): Promise<void> {
  const steps = new Map<string, Step>();
  let bytes = 0;
  const send = async (): Promise<void> => {
    if (steps.size > 0) await db.txn({ success: [...steps.values()] });
    steps.clear();
    bytes = 0;
  };
  for await (const { key, value } of pairs) {
    if (steps.size === KEYS_AT_ONCE || bytes + key.length + value.length > MAX_PAGE_BYTES) await send();
    steps.set(key.toString('latin1'), { put: key, value });
    bytes += key.length + value.length;
  }
  await send();
}
