/** Timers, for which no wall clock counts. Each seat times them on its own, and an expiry needs the word of several. */
import { EMPTY, ZERO, type Hex } from '../base/bytes.ts';
import { Malformed } from '../base/errors.ts';
import { MAX_KEY_BYTES, MAX_PAGE_ENTRIES } from '../base/limits.ts';
import type { Hasher } from '../crypto/hash.ts';
import type { Uid } from '../ring/keys.ts';
import { isLargeService } from '../services/table.ts';
import { bytes, decode, encode, hex, list, nullable, record, uint32, uint48, type Codec } from '../wire/codec.ts';
import { beginFields } from '../wire/fields.ts';
import { defineCall, defineNotice } from '../wire/message.ts';
import { uidFields } from './head.ts';
import { parseRequest, requestBody, type Request } from './request.ts';

/** A timer's id is its key in the `TIMERS` tree, and this is its value. */
export interface Timer {
  /** The slot that set it. */
  slot: number;
  ms: number;
}

export function encodeTimer({ slot, ms }: Timer): Buffer {
  return beginFields().uint48(slot).uint48(ms).end();
}

export function decodeTimer(value: Buffer): Timer {
  return { slot: value.readUIntBE(0, 6), ms: value.readUIntBE(6, 6) };
}

/** One setting of a timer. */
export interface Due {
  id: Buffer;
  slot: number;
}

const timerId = bytes(MAX_KEY_BYTES);
const due = record<Due>({ id: timerId, slot: uint48 });

/** "By my count, these have run out." A seat says it again until they are gone. */
export const dueNotice = defineNotice(
  'due',
  'nodes',
  record<{ key: Hex; epoch: number; timers: Due[] }>({ key: hex, epoch: uint32, timers: list(due, MAX_PAGE_ENTRIES) }),
);

/** "That slot was decided at least so long ago", and so was each before it. */
export interface Age {
  slot: number;
  ms: number;
}

/** By rising slot. */
export const ages: Codec<Age[]> = list(record<Age>({ slot: uint48, ms: uint48 }), MAX_PAGE_ENTRIES);

export const agesCall = defineCall('ages', 'nodes', hex, ages);

/** How long a timer still has by one seat's count, or null if the seat does not know it. */
export const timeLeftCall = defineCall(
  'timeLeft',
  'anyone',
  record<Uid & { id: Buffer }>({ ...uidFields, id: timerId }),
  record<{ epoch: number; ms: number | null }>({ epoch: uint32, ms: nullable(uint48) }),
);

export const EXPIRE = '$expire';

/** The same bytes at every seat. Nobody signs it: each seat votes for it only on what it has heard itself. */
export function expiryOf(hasher: Hasher, { service, name }: Uid, timer: Due): Request {
  const operations = [{ method: EXPIRE, args: encode(due, timer) }];
  const body = {
    signer: ZERO,
    session: 0,
    sequence: 0,
    issuedAt: 0,
    service,
    name,
    kind: 'update' as const,
    operations,
  };
  return parseRequest(hasher, Buffer.from(encode(requestBody, body)));
}

export function isExpiry({ signer, service }: Request): boolean {
  return signer === ZERO && isLargeService(service);
}

/** What an expiry is for. Undefined unless it has the one form that `expiryOf` gives. */
export function dueIn(hasher: Hasher, request: Request): Due | undefined {
  try {
    const timer = decode(due, request.operations[0]?.args ?? EMPTY);
    return expiryOf(hasher, request, timer).hash === request.hash ? timer : undefined;
  } catch (error) {
    if (error instanceof Malformed) return undefined;
    throw error;
  }
}
