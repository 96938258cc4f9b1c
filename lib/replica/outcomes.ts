import type { Hex } from '../base/bytes.ts';
import { Cache } from '../base/cache.ts';
import { OUTCOME_CACHE_BYTES } from '../base/limits.ts';
import type { Link } from '../net/link.ts';
import { NEVER_WRITTEN } from '../protocol/head.ts';
import { hashOfOutcome, inBrief, isLarge, type Query } from '../protocol/reads.ts';
import type { NodeParts } from '../seat/context.ts';
import type { Services } from './hosted.ts';

type Parts = NodeParts<'chain' | 'store' | 'peers'>;

/** Answers queries from this node's present state. */
export class Outcomes {
  private readonly node: Parts;
  private readonly services: Services;
  /** By natural key and hash. A busy key has moved on by the time that its reader comes back. */
  private readonly given = new Cache<string, Buffer>(OUTCOME_CACHE_BYTES, ({ length }) => length);

  constructor(node: Parts, services: Services) {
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
