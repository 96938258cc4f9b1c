/**
 * Reads in one round trip. The call's id is the nonce, and the link vouches for who answers. A large answer travels
 * once: seats vouch for its hash, and the client fetches it from one of them.
 */
import { fromHex, type Hex } from '../base/bytes.ts';
import { LARGE_CONTENT_BYTES, MAX_ANSWER_BYTES } from '../base/limits.ts';
import { Domain, type Hasher } from '../crypto/hash.ts';
import type { Uid } from '../ring/keys.ts';
import { bytes, hex, nullable, record, uint32 } from '../wire/codec.ts';
import { defineCall } from '../wire/message.ts';
import { uidFields } from './head.ts';
import { operationFields, type Operation } from './request.ts';

export interface Query extends Uid, Operation {}

const queryFields = { ...uidFields, ...operationFields };

export interface Answer {
  epoch: number;
  outcome: Buffer;
}

export const readCall = defineCall(
  'read',
  'anyone',
  record<Query>(queryFields),
  record<Answer>({ epoch: uint32, outcome: bytes(MAX_ANSWER_BYTES) }),
);

/** The outcome that a seat gave in brief. Nil if it has let go of it, and the state has moved on. */
export const outcomeCall = defineCall(
  'outcome',
  'anyone',
  record<Query & { hash: Hex }>({ ...queryFields, hash: hex }),
  nullable(bytes(MAX_ANSWER_BYTES)),
);

/** A list that holds one binary of 32 bytes, where an outcome is a list of two. */
const BRIEF_START = Buffer.of(0x91, 0xc4, 32);

export function hashOfOutcome(hasher: Hasher, outcome: Buffer): Hex {
  return hasher.hash(Domain.outcome, outcome);
}

export function isLarge(outcome: Buffer): boolean {
  return outcome.length > LARGE_CONTENT_BYTES;
}

export function inBrief(hash: Hex): Buffer {
  return Buffer.concat([BRIEF_START, fromHex(hash)]);
}

/** Undefined for an outcome that is whole. */
export function hashInBrief(outcome: Buffer): Hex | undefined {
  return outcome[0] === BRIEF_START[0] ? outcome.toString('hex', BRIEF_START.length) : undefined;
}
