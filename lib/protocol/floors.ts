/** Clocks that were fast leave a uid's floor in the future, and it cannot come down. So clients are told where it is. */
import type { Uid } from '../ring/keys.ts';
import { record, uint48 } from '../wire/codec.ts';
import { defineCall } from '../wire/message.ts';
import { uidFields } from './head.ts';

interface Floor {
  /** For the asker's credential. */
  now: number;
  /** It was at least this when the link opened, so no request of a later making that bears this time was ever run. */
  atOpening: number;
}

export const floorCall = defineCall(
  'floor',
  'anyone',
  record<Uid>(uidFields),
  record<Floor>({ now: uint48, atOpening: uint48 }),
);
