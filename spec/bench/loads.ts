import { randomBytes } from 'node:crypto';
import { run, type Figures, type Worker } from './measure.ts';
import type { Connection, FullConnection, Subject } from './subjects.ts';

const KEYS = 10_000;
const IN_FLIGHT = 256;
const VALUE_BYTES = 256;
const RECORD_BYTES = 1000;
const ZIPF = 0.99;

const noise = randomBytes(1 << 20);

/** Random bytes, so that neither store gains from compression. */
export function someValue(bytes = VALUE_BYTES): Buffer {
  const at = Math.floor(Math.random() * (noise.length - bytes));
  return noise.subarray(at, at + bytes);
}

export const keyAt = (index: number) => `key-${String(index).padStart(7, '0')}`;
const anyKey = (keys = KEYS) => keyAt(Math.floor(Math.random() * keys));
const times = (count: number, worker: Worker): Worker[] => Array.from({ length: count }, () => worker);

async function mustGet(connection: Connection, key: string): Promise<void> {
  if (!(await connection.get(key))) throw new Error(`${key} is missing`);
}

/** Puts each key from `from` up to `to` once. */
export function fill(
  subject: Subject,
  connection: Connection,
  from = 0,
  to = KEYS,
  bytes = VALUE_BYTES,
): Promise<Figures> {
  let next = from;
  return run(
    subject,
    times(IN_FLIGHT, () => connection.put(keyAt(next++), someValue(bytes))),
    () => next < to,
  );
}

export const puts = (connection: Connection, inFlight = IN_FLIGHT, keys = KEYS) =>
  times(inFlight, () => connection.put(anyKey(keys), someValue()));

export const gets = (connection: Connection) => times(IN_FLIGHT, () => mustGet(connection, anyKey()));

export const transactions = (connection: FullConnection) =>
  times(IN_FLIGHT, () => {
    const first = Math.floor(Math.random() * KEYS);
    return connection.putBoth(keyAt(first), keyAt((first + KEYS / 2) % KEYS), someValue());
  });

/** One operation lasts from a put until every watch has seen it. */
export async function watchedPuts(writer: Connection, watchers: FullConnection[], each: number): Promise<Worker[]> {
  let seen = () => {};
  await Promise.all(
    watchers.flatMap((watcher) => Array.from({ length: each }, () => watcher.watch('watched', () => seen()))),
  );
  return times(1, () => {
    let left = watchers.length * each;
    const all = new Promise<void>((resolve) => (seen = () => --left === 0 && resolve()));
    return Promise.all([all, writer.put('watched', someValue())]);
  });
}

export const fillRecords = (subject: Subject, connection: Connection) =>
  fill(subject, connection, 0, KEYS, RECORD_BYTES);

let total = 0;
const cumulative = Float64Array.from({ length: KEYS }, (_, rank) => (total += (rank + 1) ** -ZIPF));

function popularKey(): string {
  const point = Math.random() * total;
  let [low, high] = [0, KEYS - 1];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (cumulative[middle] < point) low = middle + 1;
    else high = middle;
  }
  return keyAt(low);
}

/** YCSB's mixes. In F a write reads its record first, and the two count as one operation. */
export const MIXES = {
  'A: half reads, half updates': { reads: 0.5, readsFirst: false },
  'B: 95% reads': { reads: 0.95, readsFirst: false },
  'C: reads only': { reads: 1, readsFirst: false },
  'F: half reads, half read-modify-write': { reads: 0.5, readsFirst: true },
};

export function mix(connection: Connection, { reads, readsFirst }: { reads: number; readsFirst: boolean }): Worker[] {
  return times(IN_FLIGHT, async () => {
    const key = popularKey();
    const isRead = Math.random() < reads;
    if (isRead || readsFirst) await mustGet(connection, key);
    if (!isRead) await connection.put(key, someValue(RECORD_BYTES));
  });
}
