/** Entities with rows, into a backup and out of one. */
import { RingfortError } from '../../base/errors.ts';
import type { RowContent, SavedAlarm, SavedRow } from '../../protocol/rows.ts';
import type { Uid } from '../../ring/keys.ts';
import { declaredName } from '../../services/table.ts';
import type { Client } from '../api.ts';
import { Unreadable, gapFor } from './entry.ts';
import { describeUid, type Gap, type RowItem, type RowsEntry } from './lines.ts';

interface Triage {
  blame(error: unknown): Promise<Unreadable>;
  read<T>(attempt: () => Promise<T>): Promise<T>;
}

/** One that fails halfway is left in the backup as abandoned, since what was written cannot be taken back. */
export async function* entriesOfRows(
  source: Pick<Client, 'readRows' | 'stateOf'>,
  triage: Triage,
  uid: Uid,
): AsyncGenerator<RowsEntry | Gap> {
  const [service, { name }] = [declaredName(uid.service), uid];
  let failure: Unreadable | undefined;
  const begin = (): Promise<RowContent | undefined | 'denied'> =>
    source.readRows(service, name).catch(async (error: unknown) => {
      if (!(error instanceof RingfortError) || error.code !== 'DENIED') throw error;
      return (await source.stateOf(uid.service, name)) && 'denied';
    });
  async function* guarded(items: RowContent['items']): AsyncGenerator<RowItem> {
    try {
      yield* items;
      yield { isWhole: true };
    } catch (error) {
      failure = await triage.blame(error);
    }
  }
  try {
    const content = await triage.read(begin);
    if (content === 'denied') throw new Unreadable('only the admin may export rows: pass --admin FILE');
    if (content) yield { kind: 'rows', service, name, now: content.now, items: guarded(content.items) };
    if (failure) throw failure;
  } catch (error) {
    yield gapFor(describeUid(uid), error);
  }
}

class Abandoned extends Error {}

export async function restoreRows(store: Pick<Client, 'restoreRows'>, entry: RowsEntry): Promise<void> {
  async function* items(): AsyncGenerator<SavedAlarm | SavedRow> {
    let isWhole = false;
    for await (const item of entry.items) {
      if ('isWhole' in item) isWhole = true;
      else yield item;
    }
    if (!isWhole) throw new Abandoned();
  }
  try {
    await store.restoreRows(entry.service, entry.name, { now: entry.now, items: items() });
  } catch (error) {
    if (!(error instanceof Abandoned)) throw error;
  }
}
