import { ZERO, type Hex } from '../base/bytes.ts';
import { Cache } from '../base/cache.ts';
import { OUTCOME_CACHE_BYTES } from '../base/limits.ts';
import type { Link } from '../net/link.ts';
import { NEVER_WRITTEN } from '../protocol/head.ts';
import { hashOfOutcome, inBrief, isLarge, type Query } from '../protocol/reads.ts';
import type { NodeParts } from '../seat/context.ts';
import { isLargeService } from '../services/table.ts';
import type { Services } from './hosted.ts';

type Parts = NodeParts<'chain' | 'store' | 'peers'>;

interface LargeEntities {
  query(key: Hex, query: Query, slot: null, caller: Hex): Buffer | undefined;
}

/** Answers queries from this node's present state. */
export class Outcomes {
  private readonly node: Parts;
  private readonly services: Services;
  private readonly large: LargeEntities;
  /** By natural key and hash. A busy key has moved on by the time that its reader comes back. */
  private readonly given = new Cache<string, Buffer>(OUTCOME_CACHE_BYTES, ({ length }) => length);

  constructor(node: Parts, services: Services, large: LargeEntities) {
    this.large = large;
    this.node = node;
    this.services = services;
  }

  answer(key: Hex, query: Query, asker: Link | undefined): Buffer {
    const { services, node } = this;
    const outcome = isLargeService(query.service)
      ? (this.large.query(key, query, null, asker?.peer.id ?? ZERO) as Buffer)
      : services.query(query.service, node.store.head(key) ?? NEVER_WRITTEN, query);
    return this.shortened(key, outcome, asker);
  }

  /** In brief, if it is large and the asker knows that form. */
  shortened(key: Hex, outcome: Buffer, asker: Link | undefined): Buffer {
    const { chain, peers } = this.node;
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
