/** Watching a database. A client asks each seat for the events after a position, and is answered when there are any. */
import { fromHex } from '../base/bytes.ts';
import { MAX_ANSWER_BYTES, MAX_KEY_BYTES, MAX_PAGE_ENTRIES } from '../base/limits.ts';
import { bool, bytes, list, nullable, record, text, uint32, uint48, type Codec } from '../wire/codec.ts';
import { FieldReader, beginFields } from '../wire/fields.ts';
import { defineNotice } from '../wire/message.ts';
import { keysFields, readPair, writePair, type Keys, type Pair } from './database.ts';

/** A change's place in the log: its revision in 6 bytes, and its number within that in 2, as hex. */
export type Position = string;

export const POSITION_BYTES = 8;
export const LAST_IN_REVISION = 0xffff;

export function positionOf(revision: number, number = LAST_IN_REVISION): Position {
  return revision.toString(16).padStart(12, '0') + number.toString(16).padStart(4, '0');
}

export const revisionAt = (position: Position): number => parseInt(position.slice(0, 12), 16);

/** The latest revision that is whole at a position. */
export const wholeAt = (position: Position): number => revisionAt(position) - (position.endsWith('ffff') ? 0 : 1);

export interface Happening {
  pair: Pair;
  previous: Pair | undefined;
}

/** An event is compared as bytes, which start with its position. */
export function encodeEvent(at: Position, { pair, previous }: Happening): Buffer {
  const out = writePair(beginFields().hex(at), pair);
  return (previous ? writePair(out, previous) : out).end();
}

export const positionOfEvent = (event: Buffer): Position => event.toString('hex', 0, POSITION_BYTES);

export function decodeEvent(event: Buffer): Happening {
  const from = new FieldReader(event.subarray(POSITION_BYTES));
  return { pair: readPair(from), previous: from.isAtEnd ? undefined : readPair(from) };
}

export interface Ask extends Keys {
  /** The client's number for the watch. */
  id: number;
  after: Position;
  previous: boolean;
  /** Answer even if there is no event, to say how far that holds. */
  atOnce: boolean;
}

/** "These are all the events in your range from just after `after` up to `through`." */
export interface Telling {
  id: number;
  after: Position;
  through: Position;
  events: Buffer[];
  /** In place of all that: the log no longer reaches back so far, but only to this revision. */
  compacted: number | null;
}

const positionBytes = bytes(POSITION_BYTES, POSITION_BYTES);
const position: Codec<Position> = { write: fromHex, read: (raw) => positionBytes.read(raw).toString('hex') };

export const askNotice = defineNotice(
  'db.ask',
  'anyone',
  record<{ name: string; asks: Ask[]; ended: number[] }>({
    name: text(MAX_KEY_BYTES),
    asks: list(
      record<Ask>({ id: uint48, ...keysFields, after: position, previous: bool, atOnce: bool }),
      MAX_PAGE_ENTRIES,
    ),
    ended: list(uint48, MAX_PAGE_ENTRIES),
  }),
);

export const tellNotice = defineNotice(
  'db.tell',
  'nodes',
  record<{ epoch: number; tellings: Telling[] }>({
    epoch: uint32,
    tellings: list(
      record<Telling>({
        id: uint48,
        after: position,
        through: position,
        events: list(bytes(MAX_ANSWER_BYTES, POSITION_BYTES), MAX_PAGE_ENTRIES),
        compacted: nullable(uint48),
      }),
      MAX_PAGE_ENTRIES,
    ),
  }),
);
