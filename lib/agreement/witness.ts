import { short, type Hex } from '../base/bytes.ts';
import { Cache } from '../base/cache.ts';
import { WITNESSED_DECISIONS } from '../base/limits.ts';
import type { Scope } from '../base/ports.ts';
import { relayNotice } from '../protocol/agreement.ts';
import { areConflictingVotes, evidence, isSignedStatement } from '../ring/evidence.ts';
import type { Subject } from '../ring/proofs.ts';
import { compareRanks, type Claim } from '../ring/statement.ts';
import type { NodeParts } from '../seat/context.ts';
import { encode } from '../wire/codec.ts';
import type { Heard } from './heard.ts';

type Parts = NodeParts<'host' | 'keys' | 'chain' | 'store' | 'peers'>;

/** Honest seats split their votes too, so a busy key would otherwise double the traffic. */
const RELAY_GAP_MS = 50;

interface Sighting {
  slot: number;
  /** By seat. */
  votes: (Heard | undefined)[];
  decided: Claim | undefined;
}

/**
 * Catches a node that tells different seats different things. Each seat remembers recent votes, and passes on one that
 * differs from the decision; whoever was told otherwise then holds both. Nothing in agreement depends on it.
 */
export class Witness {
  private readonly node: Parts;
  private readonly undecided = new Map<Hex, Sighting>();
  /** Few, since a relay follows its decision at once, and what is kept for long is dear to collect. */
  private readonly decided = new Cache<Hex, Sighting>(WITNESSED_DECISIONS);
  private readonly relayedAt = new Map<Hex, number>();

  constructor(scope: Scope, node: Parts) {
    this.node = node;
    node.peers.listen(scope, relayNotice, ({ signer, vote }) => {
      const { statement, proof } = vote;
      const seat = node.chain.current.seatOf(statement.key, signer);
      const isGenuine = (): boolean => isSignedStatement(node.chain.notary, signer, vote);
      const known = this.sightingOf(statement)?.votes[seat];
      if (known) this.compare(known, { statement, signer, isGenuine, proof: () => proof });
    });
  }

  watch({ key, slot }: Subject): void {
    this.undecided.set(key, { slot, votes: [], decided: undefined });
  }

  forget(key: Hex): void {
    this.undecided.delete(key);
  }

  see(vote: Heard, seat: number): void {
    const sighting = this.sightingOf(vote.statement);
    if (!sighting) return;
    const known = sighting.votes[seat];
    if (known && compareRanks(known.statement, vote.statement) >= 0) return this.compare(known, vote);
    sighting.votes[seat] = vote;
    if (sighting.decided) this.relayIfOdd(vote, sighting.decided);
  }

  conclude(key: Hex, decided: Claim): void {
    const sighting = this.undecided.get(key);
    if (!sighting) return;
    this.decided.set(key, sighting);
    sighting.decided = decided;
    for (const vote of sighting.votes) if (vote) this.relayIfOdd(vote, decided);
  }

  private sightingOf({ key, slot }: Subject): Sighting | undefined {
    const open = this.undecided.get(key);
    const sighting = open?.slot === slot ? open : this.decided.get(key);
    return sighting?.slot === slot ? sighting : undefined;
  }

  private relayIfOdd(vote: Heard, decided: Claim): void {
    const { statement, signer } = vote;
    const { keys, chain, peers, host } = this.node;
    if (statement.digest === decided.digest || signer === keys.id) return;
    const now = host.clock.elapsed();
    if (now - (this.relayedAt.get(signer) ?? -Infinity) < RELAY_GAP_MS) return;
    this.relayedAt.set(signer, now);
    const others = chain.current
      .seatsOf(statement.key)
      .flatMap(({ id }) => (id === signer || id === keys.id ? [] : id));
    peers.send(others, relayNotice, { signer, vote: { statement, proof: vote.proof() } });
  }

  private compare(known: Heard, other: Omit<Heard, 'writeProof'>): void {
    const { store, host } = this.node;
    const { signer } = known;
    if (other.signer !== signer || !areConflictingVotes(known.statement, other.statement)) return;
    if (store.shelf('evidence').has(signer) || !known.isGenuine() || !other.isGenuine()) return;
    const first = { statement: known.statement, proof: known.proof() };
    const second = { statement: other.statement, proof: other.proof() };
    store.shelve('evidence', signer, Buffer.from(encode(evidence, { signer, first, second })));
    host.log.warn('evidence.kept', { accused: signer }, `Node ${short(signer)} signed two votes in one round`);
  }
}
