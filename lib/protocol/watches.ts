/** Watching a uid: leased subscriptions, and a push for each new head. */
import type { Hex } from '../base/bytes.ts';
import { MAX_PAGE_ENTRIES } from '../base/limits.ts';
import type { Uid } from '../ring/keys.ts';
import { hex, list, nothing, record, uint48 } from '../wire/codec.ts';
import { defineCall, defineNotice } from '../wire/message.ts';
import { publicHead, uidFields, version, type PublicHead, type Version } from './head.ts';

export interface Subscription extends Uid {
  /** The latest version that the client has no need of. */
  known: number;
}

export interface Push {
  head: PublicHead;
  /** Versions before the head's, newest first, as far as there was room. */
  past: Version[];
}

/**
 * Starts or renews subscriptions. A seat that has more than the client knows pushes it at once, which makes up for a
 * lost push, and for a subscription that the seat had no room for.
 */
export const watchCall = defineCall(
  'watch',
  'anyone',
  list(record<Subscription>({ ...uidFields, known: uint48 }), MAX_PAGE_ENTRIES),
  nothing,
);

export const unwatchNotice = defineNotice('unwatch', 'anyone', hex);

export const pushNotice = defineNotice(
  'push',
  'nodes',
  record<Push>({ head: publicHead, past: list(version, MAX_PAGE_ENTRIES) }),
);

/** In place of a large push, which the client then fetches from one seat. */
export const changedNotice = defineNotice(
  'changed',
  'nodes',
  record<{ key: Hex; version: number }>({ key: hex, version: uint48 }),
);
