/** The admin's ways in and out of an entity with rows. */
import { EMPTY } from '../base/bytes.ts';
import { noAnswer } from '../base/errors.ts';
import { MAX_PAGE_BYTES, MAX_PAGE_ENTRIES } from '../base/limits.ts';
import type { Method } from '../protocol/database.ts';
import {
  ADMIN_QUERIES,
  ADMIN_UPDATES,
  SNAPSHOT_MS,
  type Saved,
  type SavedAlarm,
  type SavedPage,
  type SavedRow,
  type RowContent,
} from '../protocol/rows.ts';
import { WITH_ROWS } from '../services/define.ts';
import { encode } from '../wire/codec.ts';
import type { Client } from './api.ts';
import type { CallOptions } from './quorum/deadline.ts';
import type { Session } from './quorum/session.ts';

export function rowsOf(session: Session): Pick<Client, 'readRows' | 'restoreRows'> {
  const { deadlines, host } = session;
  const newToken = (): number => 1 + host.random.bytes(5).readUIntBE(0, 5);

  const callerFor =
    (service: string, name: string, options: CallOptions, kind: 'update' | 'query') =>
    <A, R>(method: Method<A, R>, args: A): Promise<R> =>
      deadlines.within(options, async (deadline) => {
        const operation = { method: method.name, args: encode(method.args, args) };
        return method.result.read(await session[kind]({ service: WITH_ROWS + service, name }, operation, deadline));
      });

  return {
    async readRows(service, name, options = {}) {
      const [query, update] = [callerFor(service, name, options, 'query'), callerFor(service, name, options, 'update')];
      const whole = await query(ADMIN_QUERIES.$page, { token: 0, start: EMPTY });
      if (!whole.exists) return undefined;
      if (!whole.next) return { now: whole.now, items: [...whole.alarms, ...whole.rows] };
      const token = newToken();
      await update(ADMIN_UPDATES.$snapshot, token);
      const first = await query(ADMIN_QUERIES.$page, { token, start: EMPTY });
      let keptAt = host.clock.elapsed();
      async function* items(): AsyncGenerator<SavedAlarm | SavedRow> {
        try {
          for (let page: SavedPage = first; ; page = await query(ADMIN_QUERIES.$page, { token, start: page.next })) {
            yield* [...page.alarms, ...page.rows];
            if (!page.next) return;
            if (host.clock.elapsed() - keptAt < SNAPSHOT_MS / 10) continue;
            await update(ADMIN_UPDATES.$keepSnapshot, token);
            keptAt = host.clock.elapsed();
          }
        } finally {
          // Failing that, it lapses.
          await update(ADMIN_UPDATES.$endSnapshot, token).catch(noAnswer);
        }
      }
      return { now: first.now, items: items() };
    },

    async restoreRows(service, name, { now, items }, options = {}) {
      const update = callerFor(service, name, options, 'update');
      const token = newToken();
      await update(ADMIN_UPDATES.$beginRestore, token);
      try {
        for await (const staged of inStages(items)) await update(ADMIN_UPDATES.$stage, { token, ...staged });
      } catch (error) {
        await update(ADMIN_UPDATES.$cancelRestore, token).catch(noAnswer);
        throw error;
      }
      await update(ADMIN_UPDATES.$endRestore, { token, now });
    },
  };
}

async function* inStages(items: RowContent['items']): AsyncGenerator<Saved> {
  let staged: Saved = { alarms: [], rows: [] };
  let bytes = 0;
  for await (const item of items) {
    const size = 'key' in item ? 3 * item.key.length + item.value.length : 3 * item.alarm.length;
    const count = staged.alarms.length + staged.rows.length;
    if (count === MAX_PAGE_ENTRIES || (count > 0 && bytes + size > MAX_PAGE_BYTES / 2)) {
      yield staged;
      [staged, bytes] = [{ alarms: [], rows: [] }, 0];
    }
    if ('key' in item) staged.rows.push(item);
    else staged.alarms.push(item);
    bytes += size;
  }
  yield staged;
}
