/** What an entity with rows keeps in its trees, and in its head. */
import { FIRST_OWN_TREE, TIMERS, type Crown } from '../protocol/large.ts';
import { encodeTimer, type Timer } from '../protocol/timers.ts';
import { FieldReader, beginFields } from '../wire/fields.ts';

export const ROWS = FIRST_OWN_TREE;
/** While there is a snapshot, what each alarm and row that has changed since was then: 0 for absent, or 1 and its value. */
export const FORMER = FIRST_OWN_TREE + 1;
/** A restore builds `TIMERS` and `ROWS` in the trees that many further on. */
export const STAGING = 3;

/** A key's first byte says what it is of, so alarms and rows have one order between them. */
export const ALARM = 0;
export const ROW = 1;
/** The timer that ends a snapshot which its admin has left behind. */
export const SNAPSHOT_TIMER = Buffer.of(2);

export const treeOf = (kind: number | undefined): number => (kind === ROW ? ROWS : TIMERS);
export const keyOf = (kind: number, name: string): Buffer => Buffer.from(String.fromCharCode(kind) + name);
export const nameIn = (key: Buffer): string => key.toString('utf8', 1);

/** An alarm is a timer, and then the least `now` that it runs at. */
export function encodeAlarm(timer: Timer, at: number): Buffer {
  const first = encodeTimer(timer);
  return beginFields().raw(first).uint48(at).end();
}

export const alarmTimeIn = (alarm: Buffer): number => alarm.readUIntBE(alarm.length - 6, 6);

export interface Standing {
  /** Something has been written or restored. */
  exists: boolean;
  now: number;
  bytes: number;
  /** Its token, or 0 for none, and `now` when it was taken. */
  snapshot: number;
  snapshotAt: number;
  /** Its token, or 0 for none, and what it has staged. */
  restore: number;
  restoreBytes: number;
}

const NUMBERS = ['now', 'bytes', 'snapshot', 'snapshotAt', 'restore', 'restoreBytes'] as const;

export function encodeStanding(standing: Standing): Buffer {
  const out = beginFields().byte(Number(standing.exists));
  for (const name of NUMBERS) out.uint48(standing[name]);
  return out.end();
}

export function standingIn({ own }: Pick<Crown, 'own'>): Standing {
  const standing = { exists: own[0] === 1, now: 0, bytes: 0, snapshot: 0, snapshotAt: 0, restore: 0, restoreBytes: 0 };
  const from = new FieldReader(own.subarray(1));
  if (own.length > 0) for (const name of NUMBERS) standing[name] = from.uint48();
  return standing;
}
