/** The admin's operations on an entity with rows, which need none of its service's code. */
import { MAX_ALARM_NAME_BYTES, MAX_PAGE_ENTRIES, MAX_ROW_KEY_BYTES, MAX_VALUE_BYTES } from '../base/limits.ts';
import { bool, bytes, list, nothing, nullable, record, text, uint48 } from '../wire/codec.ts';
import { method } from './database.ts';

export interface SavedRow {
  key: string;
  /** As msgpack. */
  value: Buffer;
}

export interface SavedAlarm {
  alarm: string;
  /** How long it has still to wait, at most. */
  ms: number;
  /** The least `now` that it runs at. */
  at: number;
}

export interface Saved {
  alarms: SavedAlarm[];
  rows: SavedRow[];
}

/** One entity, all at one moment. */
export interface RowContent {
  now: number;
  items: AsyncIterable<SavedAlarm | SavedRow> | Iterable<SavedAlarm | SavedRow>;
}

export interface SavedPage extends Saved {
  exists: boolean;
  now: number;
  /** Where the next page starts. */
  next: Buffer | null;
}

const savedFields = {
  alarms: list(record<SavedAlarm>({ alarm: text(MAX_ALARM_NAME_BYTES), ms: uint48, at: uint48 }), MAX_PAGE_ENTRIES),
  rows: list(record<SavedRow>({ key: text(MAX_ROW_KEY_BYTES), value: bytes(MAX_VALUE_BYTES) }), MAX_PAGE_ENTRIES),
};
const place = bytes(MAX_ROW_KEY_BYTES + 2);

/** How long a snapshot lasts after it was last asked for. */
export const SNAPSHOT_MS = 600_000;

/** A token is a number above 0 that the admin makes up. Token 0 reads the present rows. */
export const ADMIN_QUERIES = {
  $page: method(
    '$page',
    record<{ token: number; start: Buffer }>({ token: uint48, start: place }),
    record<SavedPage>({ ...savedFields, exists: bool, now: uint48, next: nullable(place) }),
  ),
};

export const ADMIN_UPDATES = {
  $snapshot: method('$snapshot', uint48, nothing),
  $keepSnapshot: method('$keepSnapshot', uint48, nothing),
  $endSnapshot: method('$endSnapshot', uint48, nothing),
  $beginRestore: method('$beginRestore', uint48, nothing),
  $cancelRestore: method('$cancelRestore', uint48, nothing),
  $stage: method('$stage', record<Saved & { token: number }>({ token: uint48, ...savedFields }), nothing),
  $endRestore: method('$endRestore', record<{ token: number; now: number }>({ token: uint48, now: uint48 }), nothing),
};
