/** A large answer to a query travels once. Seats vouch for its hash, and the client fetches it from one of them. */
import { fromHex, type Hex } from '../base/bytes.ts';
import { Cache } from '../base/cache.ts';
import { Domain, type Hasher } from '../crypto/hash.ts';
import { LARGE_CONTENT_BYTES, MAX_REQUEST_BYTES, OUTCOME_CACHE_BYTES } from '../base/limits.ts';
import type { Link } from '../net/link.ts';
import type { NodeContext } from '../seat/context.ts';
import type { Uid } from '../ring/keys.ts';
import type { Services } from './hosted.ts';
import { bytes, hex, nullable, record } from '../wire/codec.ts';
import { defineCall } from '../wire/message.ts';
import { NEVER_WRITTEN, uidFields } from '../protocol/head.ts';
import { operationFields, type Operation } from '../protocol/request.ts';

export interface Query extends Uid, Operation {}

export const queryFields = { ...uidFields, ...operationFields };

/** The outcome that a seat gave in brief. Nil if it has let go of it, and the state has moved on. */
export const outcomeCall = defineCall(
  'outcome',
  'anyone',
  record<Query & { hash: Hex }>({ ...queryFields, hash: hex }),
  nullable(bytes(MAX_REQUEST_BYTES)),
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

/** Answers queries from this node's present state. */
export class Outcomes {
  private readonly node: NodeContext;
  private readonly services: Services;
  /** By natural key and hash. A busy key has moved on by the time that its reader comes back. */
  private readonly given = new Cache<string, Buffer>(OUTCOME_CACHE_BYTES, ({ length }) => length);

  constructor(node: NodeContext, services: Services) {
    this.node = node;
    this.services = services;
  }

  /** In brief, if it is large and the asker knows that form. */
  answer(key: Hex, query: Query, asker: Link | undefined): Buffer {
    const { store, chain, peers } = this.node;
    const outcome = this.services.query(query.service, store.head(key) ?? NEVER_WRITTEN, query);
    if (!isLarge(outcome) || !asker || peers.levelOf(asker) < 2) return outcome;
    const hash = hashOfOutcome(chain.notary, outcome);
    if (!this.given.get(key + hash)) this.given.set(key + hash, Buffer.from(outcome));
    return inBrief(hash);
  }

  whole(key: Hex, query: Query, hash: Hex): Buffer | null {
    const kept = this.given.get(key + hash);
    if (kept) return kept;
    const outcome = this.answer(key, query, undefined);
    return hashOfOutcome(this.node.chain.notary, outcome) === hash ? outcome : null;
  }
}
