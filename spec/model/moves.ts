/**
 * What one correct seat can do next at r = 4, found by running the production rules. Between moves a seat is only its
 * pledge and what it has signed. docs/state-machine.md says why no schedule is lost by that.
 */
import type { Effect, Event, Pledge, Rules } from '../../lib/agreement/rules.ts';
import { compareRanks, type Claim, type Rank } from '../../lib/ring/statement.ts';

export const DIGESTS = ['A', 'B'];
const SEATS = [0, 1, 2, 3];
const QUORUM = 3;
const ONE_CORRECT = 2;
const PLACE = { seat: 0, firstLeader: 0 };

/** A statement's epoch, round and digest as one number, which grows with the rank. */
type Mark = number;
const NO_LOCK: Mark = -1;
const UNSENT = 99;

export interface Seat {
  readonly role: 'stays' | 'leaves' | 'joins';
  /** A newcomer has none until it has taken over. */
  readonly pledge: Pledge | null;
  /** Bit sets of marks. */
  readonly votes: number;
  readonly commits: number;
  /** For each rank, the lowest lock that the seat has named in a round change. */
  readonly claims: readonly Mark[];
  /** The lock it held on sealing the first epoch: the least that it can tell a newcomer. */
  readonly sealedWith: Mark;
  /** A rule that it has broken by itself. */
  readonly fault: string | null;
}

/** A seat in two parts: what shapes its own moves, and what it adds to the statements that anyone can use. */
export interface Parts {
  own: string;
  /** For each rank, two bits for each possible statement, so that the tallies of three seats can be added. */
  tallies: number[];
}

interface Outcome {
  seats: Set<Seat>;
  /** Bit set of the digests that the seat can decide. */
  decides: number;
}

/** Alternative bursts of events, and what they are known to do to each seat. */
interface Delivery {
  bursts: Event[][];
  outcomes: Map<Seat, Outcome>;
}

function pairs<T>(items: T[]): [T, T][] {
  return items.flatMap((first, index) => items.slice(index + 1).map((second): [T, T] => [first, second]));
}

function signedBoth(marks: number): boolean {
  return (marks & (marks >> 1) & 0x55555555) !== 0;
}

export function cached<K, V>(cache: Map<K, V>, key: K, make: () => V): V {
  if (!cache.has(key)) cache.set(key, make());
  return cache.get(key)!;
}

export class Moves {
  readonly #rules: Rules;
  readonly #rounds: number[];
  readonly #ranks: Rank[];
  readonly #marks: Claim[];
  readonly #seats = new Map<string, Seat>();
  readonly #deliveries = new Map<string, Delivery>();
  readonly #entered = new Map<Seat, Map<Mark, Seat>>();

  /** `rounds` has the number of rounds in each epoch, of which there are one or two. */
  constructor(rules: Rules, rounds: number[]) {
    this.#rules = rules;
    this.#rounds = rounds;
    this.#ranks = rounds.flatMap((length, epoch) => Array.from({ length }, (_, round) => ({ epoch, round })));
    this.#marks = this.#ranks.flatMap((rank) => DIGESTS.map((digest) => ({ ...rank, digest })));
  }

  blank(role: Seat['role']): Seat {
    const pledge = role === 'joins' ? null : { epoch: 0, round: 0, voted: null, lock: null };
    const claims = this.#ranks.map(() => UNSENT);
    return this.#intern({ role, pledge, votes: 0, commits: 0, claims, sealedWith: UNSENT, fault: null });
  }

  /** The seat after one step of the rules, unless that has taken it past the last round. */
  record(seat: Seat, { epoch, round, voted, lock }: Pledge, effects: Effect[]): Seat | undefined {
    if (round >= this.#rounds[epoch]!) return undefined;
    const next = { ...seat, pledge: { epoch, round, voted, lock: this.#claim(this.#mark(lock)) } };
    for (const effect of effects) {
      const signs = effect.type === 'vote' || effect.type === 'commit' || effect.type === 'roundChange';
      if (!signs) continue;
      if (compareRanks({ epoch, round: effect.round }, seat.pledge) < 0) next.fault = 'signed in a round it had left';
      if (effect.type === 'vote') next.votes |= 1 << this.#mark({ epoch, ...effect });
      if (effect.type === 'commit') next.commits |= 1 << this.#mark({ epoch, ...effect });
      if (effect.type === 'roundChange') {
        const rank = this.#rank({ epoch, round: effect.round });
        next.claims = next.claims.with(rank, Math.min(next.claims[rank]!, this.#mark(effect.lock)));
      }
    }
    if (signedBoth(next.votes)) next.fault = 'voted twice in one round';
    if (signedBoth(next.commits)) next.fault = 'committed twice in one round';
    if (compareRanks(next.pledge, seat.pledge) < 0) next.fault = 'went back to an earlier round';
    return this.#intern(next);
  }

  partsOf({ role, pledge, votes, commits, claims, sealedWith, fault }: Seat): Parts {
    const tallies = claims.map((claim, rank) => {
      const signed = [votes, commits].flatMap((bits) => [(bits >> (2 * rank)) & 1, (bits >> (2 * rank + 1)) & 1]);
      const named = claim === UNSENT ? 0 : 4 ** (signed.length + claim - NO_LOCK);
      return signed.reduce((tally, bit, place) => tally + bit * 4 ** place, named);
    });
    return { own: JSON.stringify([role, pledge, pledge && tallies[this.#rank(pledge)], sealedWith, fault]), tallies };
  }

  /** What each seat can do, given all that the correct seats of `world` have signed, and that the liar signs anything. */
  within(world: readonly Seat[]): { certifiable: number; of: (seat: Seat) => Outcome[] } {
    const signers = (kind: 'votes' | 'commits') =>
      this.#marks.map((_, mark) => world.reduce((count, seat) => count + ((seat[kind] >> mark) & 1), 1));
    const votes = signers('votes');
    const commits = signers('commits');
    const proven = [NO_LOCK];
    let certifiable = 0;
    for (const [mark, { digest }] of this.#marks.entries()) {
      if (votes[mark]! >= QUORUM || commits[mark]! >= ONE_CORRECT) proven.push(mark);
      if (commits[mark]! >= QUORUM) certifiable |= 1 << DIGESTS.indexOf(digest);
    }
    const deliveries = this.#rounds.map((_, epoch) => [
      this.#unprompted(epoch),
      this.#statements('vote', epoch, votes),
      this.#statements('commit', epoch, commits),
      this.#locks(proven),
      ...this.#proposals(epoch, world, proven),
    ]);
    const of = (seat: Seat): Outcome[] => {
      if (!seat.pledge) return [{ seats: this.#takeOver(seat, world, proven), decides: 0 }];
      const { epoch, lock } = seat.pledge;
      if (epoch > 0 && seat.role === 'leaves') return [];
      const outcomes = deliveries[epoch]!.map((delivery) => this.#deliver(delivery, seat));
      if (epoch + 1 === this.#rounds.length) return outcomes;
      return [...outcomes, { seats: new Set([this.#enterEpoch(seat, this.#mark(lock))]), decides: 0 }];
    };
    return { certifiable, of };
  }

  describe({ role, votes, commits, pledge }: Seat): string {
    const name = ({ digest, epoch, round }: Claim) => `${digest}@${epoch}.${round}`;
    const list = (bits: number) => this.#marks.flatMap((claim, mark) => ((bits >> mark) & 1 ? [name(claim)] : []));
    const lock = pledge?.lock ? name(pledge.lock) : 'none';
    return `a seat that ${role}: votes [${list(votes).join(' ')}], commits [${list(commits).join(' ')}], lock ${lock}`;
  }

  /** Offers, timeouts and, forged if need be, the round changes that take a seat to any later round. */
  #unprompted(epoch: number): Delivery {
    return this.#delivery(`unprompted ${epoch}`, () => [
      [],
      [{ type: 'timeout' }],
      ...DIGESTS.map((digest): Event[] => [{ type: 'offer', digest }]),
      ...this.#laterRounds(epoch).map((round) =>
        SEATS.map((seat): Event => ({ type: 'roundChange', seat, round, lock: null })),
      ),
    ]);
  }

  /** A batch, and any number of the votes or commits that exist for it in one round, so no threshold is assumed. */
  #statements(type: 'vote' | 'commit', epoch: number, signers: number[]): Delivery {
    return this.#delivery(`${type} ${epoch} ${signers.join('')}`, () =>
      this.#marks.flatMap(({ epoch: signedIn, round, digest }, mark) => {
        if (signedIn !== epoch) return [];
        const words = SEATS.slice(0, signers[mark]).map((seat): Event => ({ type, seat, round, digest }));
        return words.map((_, last): Event[] => [{ type: 'batch', digest }, ...words.slice(0, last + 1)]);
      }),
    );
  }

  #locks(proven: Mark[]): Delivery {
    return this.#delivery(`lock ${proven.join()}`, () =>
      proven.slice(1).map((mark) => [{ type: 'lock', lock: this.#marks[mark]! }]),
    );
  }

  /** Every leader may be the liar: any batch with any proven lock, on two real round changes and its own. */
  #proposals(epoch: number, world: readonly Seat[], proven: Mark[]): Delivery[] {
    return this.#laterRounds(epoch).map((round) => {
      const rank = this.#rank({ epoch, round });
      const named = world.map((seat) => seat.claims[rank]!).filter((mark) => mark !== UNSENT);
      named.sort((a, b) => a - b);
      return this.#delivery(`proposal ${rank} ${named.join()} ${proven.join()}`, () =>
        pairs(named).flatMap((pair) => {
          const claims = [...pair, NO_LOCK].map((mark) => this.#claim(mark));
          return proven.flatMap((mark) =>
            DIGESTS.map((digest): Event[] => [{ type: 'proposal', round, digest, claims, lock: this.#claim(mark) }]),
          );
        }),
      );
    });
  }

  /** A newcomer hears the liar and two sealed seats, and so gets their highest lock or any proven one above it. */
  #takeOver(seat: Seat, world: readonly Seat[], proven: Mark[]): Set<Seat> {
    const sealed = world.map(({ sealedWith }) => sealedWith).filter((mark) => mark !== UNSENT);
    const least = Math.min(...pairs(sealed).map((pair) => Math.max(...pair)));
    return new Set(proven.filter((mark) => mark >= least).map((mark) => this.#enterEpoch(seat, mark)));
  }

  #enterEpoch(seat: Seat, mark: Mark): Seat {
    const known = cached(this.#entered, seat, () => new Map<Mark, Seat>());
    return cached(known, mark, () => {
      const pledge = { epoch: 0, round: 0, voted: null, ...seat.pledge, lock: this.#claim(mark) };
      const sealed = seat.pledge ? { ...seat, sealedWith: mark } : seat;
      if (seat.role === 'leaves') return this.record(sealed, { epoch: 1, round: 0, voted: null, lock: null }, [])!;
      const { state, effects } = this.#rules.start(PLACE, 1, pledge);
      return this.record(sealed, state, effects)!;
    });
  }

  #deliver({ bursts, outcomes }: Delivery, seat: Seat): Outcome {
    return cached(outcomes, seat, () => {
      const outcome: Outcome = { seats: new Set(), decides: 0 };
      const started = this.#rules.start(PLACE, seat.pledge!.epoch, seat.pledge);
      for (const burst of bursts) {
        let { state } = started;
        const effects = [...started.effects];
        for (const event of burst) {
          const step = this.#rules.step(state, event);
          state = step.state;
          effects.push(...step.effects);
        }
        for (const effect of effects)
          if (effect.type === 'decide') outcome.decides |= 1 << DIGESTS.indexOf(effect.digest);
        const next = this.record(seat, state, effects);
        if (next && next !== seat) outcome.seats.add(next);
      }
      return outcome;
    });
  }

  #delivery(key: string, bursts: () => Event[][]): Delivery {
    return cached(this.#deliveries, key, () => ({ bursts: bursts(), outcomes: new Map() }));
  }

  #intern(seat: Seat): Seat {
    return cached(this.#seats, JSON.stringify(seat), () => seat);
  }

  #laterRounds(epoch: number): number[] {
    return Array.from({ length: this.#rounds[epoch]! - 1 }, (_, index) => index + 1);
  }

  #rank(rank: Rank): number {
    return this.#ranks.findIndex((other) => compareRanks(rank, other) === 0);
  }

  #mark(claim: Claim | null): Mark {
    return claim ? this.#rank(claim) * DIGESTS.length + DIGESTS.indexOf(claim.digest) : NO_LOCK;
  }

  #claim(mark: Mark): Claim | null {
    return this.#marks[mark] ?? null;
  }
}
