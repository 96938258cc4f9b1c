import type { Hex } from '../base/bytes.ts';
import { Cache } from '../base/cache.ts';
import { RingfortError } from '../base/errors.ts';
import { OUTCOME_CACHE_BYTES } from '../base/limits.ts';
import type { Link } from '../net/link.ts';
import { NEVER_WRITTEN } from '../protocol/head.ts';
import { hashOfOutcome, inBrief, isLarge, type Query } from '../protocol/reads.ts';
import type { NodeParts } from '../seat/context.ts';
import { hasRows, isLargeService, isUsers } from '../services/table.ts';
import { Overrun, type Called, type TimeLimit } from '../services/time-limit.ts';
import type { Services } from './hosted.ts';

type Parts = NodeParts<'chain' | 'store' | 'peers'>;

interface LargeEntities {
  prepare(key: Hex, query: Query, slot: number | null, caller: Hex): (() => Buffer) | undefined;
}

/** The link proves who calls. */
export interface Asked {
  key: Hex;
  query: Query;
  /** Of a large entity. Null for the latest. */
  slot: number | null;
  asker: Link;
}

interface Job extends Called {
  run: (() => Buffer) | undefined;
  answer: Buffer | RingfortError | undefined;
}

/** What a service with rows says to one caller is no other's to fetch, or to guess at by its hash. */
const placeOf = ({ key, query, asker }: Asked, hash: Hex): string =>
  key + hash + (hasRows(query.service) ? asker.peer.id : '');

/** Answers queries from this node's present state. */
export class Outcomes {
  private readonly node: Parts;
  private readonly services: Services;
  private readonly large: LargeEntities;
  private readonly limit: TimeLimit;
  /** By natural key and hash. A busy key has moved on by the time that its reader comes back. */
  private readonly given = new Cache<string, Buffer>(OUTCOME_CACHE_BYTES, ({ length }) => length);

  constructor(node: Parts, services: Services, large: LargeEntities, limit: TimeLimit) {
    this.large = large;
    this.node = node;
    this.services = services;
    this.limit = limit;
  }

  /** Throws a refusal. */
  answer(asked: Asked): Buffer {
    return this.shortened(asked, this.outcomeOf(asked));
  }

  /** An outcome or a refusal for each. Loading a large entity may unload another, so there is at most one among them. */
  answerAll(all: Asked[]): (Buffer | RingfortError)[] {
    return this.outcomesOf(all).map((each, at) =>
      each instanceof RingfortError ? each : this.shortened(all[at] as Asked, each),
    );
  }

  whole(asked: Asked, hash: Hex): Buffer | null {
    const kept = this.given.get(placeOf(asked, hash));
    if (kept) return kept;
    const outcome = this.outcomeOf(asked);
    return hashOfOutcome(this.node.chain.notary, outcome) === hash ? outcome : null;
  }

  private outcomeOf(asked: Asked): Buffer {
    const outcome = isUsers(asked.query.service) ? this.outcomesOf([asked])[0] : this.prepare(asked)?.();
    if (outcome instanceof Buffer) return outcome;
    throw outcome ?? notRecent();
  }

  private outcomesOf(all: Asked[]): (Buffer | RingfortError)[] {
    const jobs = all.map((asked): Job => {
      const { service, method } = asked.query;
      const run = this.prepare(asked);
      return { service, method, caller: asked.asker.peer.id, run, answer: run ? undefined : notRecent() };
    });
    for (;;) {
      for (const job of jobs) {
        const bar = job.answer ? undefined : this.limit.barOf(job);
        if (bar !== undefined) job.answer = new RingfortError('UNAVAILABLE', bar);
      }
      const timed = this.limit.over(jobs.filter(({ answer }) => !answer));
      try {
        return timed((each) => jobs.map((job) => (job.answer ??= each(job, job.run as () => Buffer))));
      } catch (error) {
        if (!(error instanceof Overrun)) throw error;
        (error.called as Job).answer = new RingfortError('SERVICE_ERROR', error.message);
      }
    }
  }

  /** Does all that changes what this node has in memory, and returns the rest, which can be stopped at any point. */
  private prepare({ key, query, slot, asker }: Asked): (() => Buffer) | undefined {
    if (isLargeService(query.service)) return this.large.prepare(key, query, slot, asker.peer.id);
    const stored = this.node.store.head(key) ?? NEVER_WRITTEN;
    return () => this.services.query(query.service, stored, query);
  }

  /** In brief, if it is large and the asker knows that form. */
  private shortened(asked: Asked, outcome: Buffer): Buffer {
    const { chain, peers } = this.node;
    if (!isLarge(outcome) || peers.levelOf(asked.asker) < 2) return outcome;
    const hash = hashOfOutcome(chain.notary, outcome);
    if (!this.given.get(placeOf(asked, hash))) this.given.set(placeOf(asked, hash), Buffer.from(outcome));
    return inBrief(hash);
  }
}

function notRecent(): RingfortError {
  return new RingfortError('UNAVAILABLE', 'that slot is no longer a recent one');
}
