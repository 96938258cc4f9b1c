/** Asking one seat for a uid's head and versions, which prove themselves. */
import { MAX_PAGE_ENTRIES } from '../base/limits.ts';
import type { Uid } from '../ring/keys.ts';
import { list, nullable, record, uint48 } from '../wire/codec.ts';
import { defineCall } from '../wire/message.ts';
import { publicHead, uidFields, version } from './head.ts';

/** The head, if it has reached version `atLeast`. */
export const headCall = defineCall(
  'head',
  'anyone',
  record<Uid & { atLeast: number }>({ ...uidFields, atLeast: uint48 }),
  nullable(publicHead),
);

/** One page of versions, from `newest` down. */
export const historyCall = defineCall(
  'history',
  'anyone',
  record<Uid & { newest: number; oldest: number }>({ ...uidFields, newest: uint48, oldest: uint48 }),
  list(version, MAX_PAGE_ENTRIES + 1),
);
