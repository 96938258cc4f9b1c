/** One watch of a database: what its seats have told, and how far f+1 of them agree. */
import type { Hex } from '../../base/bytes.ts';
import { MAX_PAGE_BYTES } from '../../base/limits.ts';
import { compactedRevision } from '../../database/view.ts';
import {
  POSITION_BYTES,
  decodeEvent,
  positionOf,
  positionOfEvent,
  revisionAt,
  wholeAt,
  type Happening,
  type Position,
  type Telling,
} from '../../protocol/events.ts';
import type { DatabaseEvent, Revision } from './api.ts';
import { rowOf } from './forms.ts';

/** A consumer with this much waiting is not sent more. */
const BUFFER_BYTES = MAX_PAGE_BYTES;

type Told = Pick<Telling, 'through' | 'events' | 'compacted'>;

const before = (event: Buffer): Position =>
  (event.readBigUInt64BE(0) - 1n).toString(16).padStart(2 * POSITION_BYTES, '0');

/** How far two seats say the same. */
function agreedThrough(a: Told, b: Told): Position {
  let alike = 0;
  while (alike < a.events.length && b.events[alike]?.equals(a.events[alike] as Buffer)) alike++;
  const firstOthers = [a.events[alike], b.events[alike]].flatMap((event) => (event ? before(event) : []));
  return [a.through, b.through, ...firstOthers].sort()[0] as Position;
}

const weightOf = (told: Told | undefined): number =>
  told?.events.reduce((sum, { length }) => sum + length + 128, 0) ?? 0;

export class Stream {
  /** Everything up to here has been confirmed. */
  after: Position;
  failure: { error: unknown } | undefined;
  /** The seats that are to be asked again, once there is room. */
  readonly spent = new Set<Hex>();
  private readonly givesProgress: boolean;
  /** Each seat's word on what follows `after`. */
  private readonly told = new Map<Hex, Told>();
  /** The last may not be whole yet. */
  private readonly waiting: (Revision & { bytes: number })[] = [];
  private waitingBytes = 0;
  private given: number;
  private wake = (): void => {};

  constructor(afterRevision: number, givesProgress: boolean) {
    this.after = positionOf(afterRevision);
    this.given = afterRevision;
    this.givesProgress = givesProgress;
  }

  get hasRoom(): boolean {
    return this.waitingBytes < BUFFER_BYTES || !this.hasWhole;
  }

  /** What it holds on one seat's word. */
  heldFrom(seat: Hex): number {
    return weightOf(this.told.get(seat));
  }

  hasHeard(seat: Hex): boolean {
    const told = this.told.get(seat);
    return told !== undefined && told.events.length > 0;
  }

  /** Tallies count the seats of one epoch. */
  forgetTellings(): void {
    this.told.clear();
  }

  hear(seat: Hex, { after, through, events, compacted }: Telling, faults: number): void {
    const positions = events.map(positionOfEvent);
    const isInOrder = positions.every((at, index) => at > (positions[index - 1] ?? after) && at <= through);
    if (after > this.after || !isInOrder) return;
    if (compacted === null || after === this.after)
      this.told.set(
        seat,
        compacted === null ? { through, events, compacted } : { through: after, events: [], compacted },
      );
    if (compacted !== null || events.length > 0) this.spent.add(seat);
    if (compacted !== null && after === this.after) this.spent.delete(seat);
    this.trim();
    const all = [...this.told.values()];
    const [best] = all
      .map((own) => ({
        own,
        through:
          all
            .map((other) => agreedThrough(own, other))
            .sort()
            .at(-1 - faults) ?? '',
      }))
      .sort((a, b) => (a.through < b.through ? 1 : -1));
    if (best && best.through > this.after) return this.confirm(best.own.events, best.through);
    const oldest = all.flatMap((each) => each.compacted ?? []).sort((a, b) => b - a)[faults];
    if (oldest !== undefined) this.fail(compactedRevision(wholeAt(this.after), oldest), true);
  }

  /** Unless `afterTheRest`, it lets go of what is waiting, since the consumer may never come back. */
  fail(error: unknown, afterTheRest = false): void {
    if (!this.failure || !afterTheRest) this.failure = { error };
    if (!afterTheRest) this.waiting.length = 0;
    this.wake();
  }

  async take(): Promise<Revision> {
    for (;;) {
      if (this.hasWhole) {
        const { revision, events, bytes } = this.waiting.shift() as Revision & { bytes: number };
        this.waitingBytes -= bytes;
        return { revision: (this.given = revision), events };
      }
      if (this.failure) throw this.failure.error;
      if (this.givesProgress && wholeAt(this.after) > this.given)
        return { revision: (this.given = wholeAt(this.after)), events: [] };
      await new Promise<void>((resolve) => (this.wake = resolve));
    }
  }

  private get hasWhole(): boolean {
    return (this.waiting[0]?.revision ?? Infinity) <= wholeAt(this.after);
  }

  private confirm(events: Buffer[], through: Position): void {
    for (const event of events) {
      const at = positionOfEvent(event);
      if (at > through) break;
      const revision = revisionAt(at);
      if (this.waiting.at(-1)?.revision !== revision) this.waiting.push({ revision, events: [], bytes: 0 });
      const last = this.waiting.at(-1) as Revision & { bytes: number };
      last.events.push(eventOf(decodeEvent(event)));
      last.bytes += event.length + 256;
      this.waitingBytes += event.length + 256;
    }
    this.after = through;
    this.trim();
    this.wake();
  }

  /** Cuts what has been confirmed off each seat's word. A claim of compaction holds only for the position that it names. */
  private trim(): void {
    for (const [seat, told] of this.told) {
      told.events = told.events.filter((event) => positionOfEvent(event) > this.after);
      if (told.compacted === null ? told.through > this.after : told.through === this.after) continue;
      this.told.delete(seat);
      if (told.compacted !== null) this.spent.add(seat);
    }
  }
}

function eventOf({ pair, previous }: Happening): DatabaseEvent {
  const { key: rawKey, version } = pair;
  const event: DatabaseEvent = { type: version === 0 ? 'delete' : 'put', key: rawKey.toString(), rawKey };
  if (version > 0) event.row = rowOf(pair);
  if (previous) event.previous = rowOf(previous);
  return event;
}
