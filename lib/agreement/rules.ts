/**
 * Agreement on one slot, as one seat sees it: (state, event) → (state, effects), generated for any f.
 * Whoever feeds in an event has checked its signatures and proofs; the rules decide what follows from it.
 */
import type { Hex } from '../base/bytes.ts';
import { compareRanks, type Claim } from '../ring/statement.ts';

/** What must survive a crash, and be on disk before anything that follows from it is sent. */
export interface Pledge {
  readonly epoch: number;
  readonly round: number;
  /** This round's one vote. */
  readonly voted: Hex | null;
  readonly lock: Claim | null;
}

interface Mark {
  readonly round: number;
  readonly digest: Hex;
}

interface RoundChange {
  readonly round: number;
  readonly lock: Claim | null;
}

/** Where a seat stands in its peer set. `firstLeader` sets off the rotation, and differs by uid and slot. */
export interface Place {
  readonly seat: number;
  readonly firstLeader: number;
}

/** The lists hold the latest word of each seat, so no peer can make them grow. */
export interface SeatState extends Pledge, Place {
  readonly votes: readonly (Mark | null)[];
  readonly commits: readonly (Mark | null)[];
  readonly roundChanges: readonly (RoundChange | null)[];
  /** Seats not worth waiting for. A wrong hint costs a round, never safety. */
  readonly absent: readonly boolean[];
  /** The digests whose batches this seat has. */
  readonly inHand: readonly Hex[];
  readonly proposed: boolean;
  readonly decided: Hex | null;
}

export type Event =
  /** The seat executed what it has queued, to this digest. */
  | { type: 'offer'; digest: Hex }
  /** A batch that others named has arrived. */
  | { type: 'batch'; digest: Hex }
  | { type: 'vote' | 'commit'; seat: number; round: number; digest: Hex }
  | { type: 'roundChange'; seat: number; round: number; lock: Claim | null }
  /** From the leader of `round`: a batch, the locks named in 2f+1 round changes, and the batch's own proven lock. */
  | { type: 'proposal'; round: number; digest: Hex; claims: readonly (Claim | null)[]; lock: Claim | null }
  /** A proven lock, with its batch. */
  | { type: 'lock'; lock: Claim }
  | { type: 'absent'; seat: number }
  | { type: 'timeout' };

export type Effect =
  | { type: 'vote' | 'commit'; round: number; digest: Hex }
  | { type: 'roundChange'; round: number; lock: Claim | null; again: boolean }
  /** Keep the statements that prove this lock. */
  | { type: 'lock'; lock: Claim; provenBy: 'vote' | 'commit' }
  /** Send the batch, justified by the round changes of `seats`. */
  | { type: 'propose'; round: number; digest: Hex; seats: number[] }
  | { type: 'fetch'; digest: Hex }
  | { type: 'decide'; round: number; digest: Hex };

export interface Step {
  state: SeatState;
  effects: Effect[];
}

export interface Rules {
  /** Begins a slot, or goes on from a pledge: after a restart, in a new epoch, or with a lock that was taken over. */
  start(place: Place, epoch: number, pledge: Pledge | null): Step;
  step(state: SeatState, event: Event): Step;
  /** Whether an `offer` would be acted on. Making one costs an execution, so it is made only then. */
  wantsOffer(state: SeatState): boolean;
  leaderOf(place: Place, round: number): number;
}

type Draft = { -readonly [Field in keyof SeatState]: SeatState[Field] };

export function generateRules(faults: number): Rules {
  const seats = 3 * faults + 1;
  const quorum = 2 * faults + 1;
  const oneCorrect = faults + 1;
  const silence = Array.from({ length: seats }, () => null);
  const allPresent = silence.map(() => false);

  const leaderOf = (place: Place, round: number): number => (place.firstLeader + round) % seats;

  function start({ seat, firstLeader }: Place, epoch: number, pledge: Pledge | null): Step {
    const resumed = pledge?.epoch === epoch ? pledge : null;
    const lock = pledge?.lock ?? null;
    const state: Draft = {
      seat,
      firstLeader,
      epoch,
      round: resumed?.round ?? 0,
      voted: resumed?.voted ?? null,
      lock,
      votes: silence,
      commits: silence,
      roundChanges: silence,
      absent: allPresent,
      inHand: lock ? [lock.digest] : [],
      proposed: false,
      decided: null,
    };
    const effects: Effect[] = [];
    if (lock?.epoch === epoch && lock.round > state.round) enter(state, lock.round);
    repeat(state, effects);
    advance(state, effects);
    return { state, effects };
  }

  function step(before: SeatState, event: Event): Step {
    const effects: Effect[] = [];
    if (before.decided !== null) return { state: before, effects };
    const state: Draft = { ...before };
    take(state, event, effects);
    advance(state, effects);
    return { state, effects };
  }

  function take(state: Draft, event: Event, effects: Effect[]): void {
    switch (event.type) {
      case 'offer':
        if (!wantsOffer(state)) return;
        hold(state, event.digest);
        return state.round === 0 ? vote(state, event.digest, effects) : propose(state, event.digest, effects);
      case 'batch':
        return hold(state, event.digest);
      case 'vote':
        state.votes = withLatest(state.votes, event.seat, { round: event.round, digest: event.digest });
        return setAbsent(state, event.seat, false);
      case 'commit':
        state.commits = withLatest(state.commits, event.seat, { round: event.round, digest: event.digest });
        return setAbsent(state, event.seat, false);
      case 'roundChange':
        state.roundChanges = withLatest(state.roundChanges, event.seat, { round: event.round, lock: event.lock });
        return setAbsent(state, event.seat, false);
      case 'proposal':
        if (event.round === 0 || event.round < state.round || !isJustified(event)) return;
        if (event.round > state.round) enter(state, event.round);
        if (state.voted !== null) return;
        hold(state, event.digest);
        return vote(state, event.digest, effects);
      case 'lock':
        if (event.lock.epoch > state.epoch || compareRanks(event.lock, state.lock) <= 0) return;
        hold(state, event.lock.digest);
        return adopt(state, event.lock, effects);
      case 'absent':
        return setAbsent(state, event.seat, event.seat !== state.seat);
      case 'timeout':
        return mayLeave(state) ? changeRound(state, state.round + 1, effects) : repeat(state, effects);
    }
  }

  /** Draws every conclusion that the state allows. */
  function advance(state: Draft, effects: Effect[]): void {
    const certified = agreed(state.commits, quorum);
    if (certified) {
      if (!state.inHand.includes(certified.digest))
        return void effects.push({ type: 'fetch', digest: certified.digest });
      state.decided = certified.digest;
      return void effects.push({ type: 'decide', ...certified });
    }
    lockIfProven(state, agreed(state.votes, quorum), 'vote', effects);
    lockIfProven(state, agreed(state.commits, oneCorrect), 'commit', effects);

    const followed = roundToFollow(state);
    if (followed > state.round) changeRound(state, followed, effects);
    else if (isHopeless(state) && mayLeave(state)) changeRound(state, state.round + 1, effects);

    if (!state.lock) return;
    if (state.round === 0 && state.voted === null) vote(state, state.lock.digest, effects);
    if (mayPropose(state)) propose(state, state.lock.digest, effects);
  }

  /** If a batch may have been decided, one of any 2f+1 round changes names its lock, and no higher lock differs. */
  function isJustified({ digest, claims, lock }: Event & { type: 'proposal' }): boolean {
    if (claims.length < quorum || (lock && lock.digest !== digest)) return false;
    return claims.every((claim) => compareRanks(claim, lock) <= 0);
  }

  function lockIfProven(state: Draft, won: Mark | null, provenBy: 'vote' | 'commit', effects: Effect[]): void {
    if (!won) return;
    const lock = { epoch: state.epoch, round: won.round, digest: won.digest };
    if (compareRanks(lock, state.lock) <= 0) return;
    if (!state.inHand.includes(lock.digest)) return void effects.push({ type: 'fetch', digest: lock.digest });
    effects.push({ type: 'lock', lock, provenBy });
    adopt(state, lock, effects);
  }

  /** A lock of a round that this seat has left is kept but not committed: its round change did not name it. */
  function adopt(state: Draft, lock: Claim, effects: Effect[]): void {
    state.lock = lock;
    if (lock.epoch !== state.epoch || lock.round < state.round) return;
    if (lock.round > state.round) enter(state, lock.round);
    effects.push({ type: 'commit', round: lock.round, digest: lock.digest });
  }

  function vote(state: Draft, digest: Hex, effects: Effect[]): void {
    state.voted = digest;
    effects.push({ type: 'vote', round: state.round, digest });
  }

  function propose(state: Draft, digest: Hex, effects: Effect[]): void {
    state.proposed = true;
    effects.push({ type: 'propose', round: state.round, digest, seats: backers(state).slice(0, quorum) });
  }

  function changeRound(state: Draft, round: number, effects: Effect[]): void {
    enter(state, round);
    effects.push({ type: 'roundChange', round, lock: state.lock, again: false });
  }

  /** Says again what this seat has said in its round. */
  function repeat(state: Draft, effects: Effect[]): void {
    const { round, voted, lock } = state;
    if (round > 0) effects.push({ type: 'roundChange', round, lock, again: true });
    if (voted !== null) effects.push({ type: 'vote', round, digest: voted });
    if (lock && compareRanks(lock, state) === 0) effects.push({ type: 'commit', round, digest: lock.digest });
  }

  /** The seats whose round change the leader can use: a claim above its own lock has not been proven to it. */
  function backers(state: SeatState): number[] {
    return state.roundChanges.flatMap((change, seat) =>
      change?.round === state.round && compareRanks(change.lock, state.lock) <= 0 ? [seat] : [],
    );
  }

  function mayPropose(state: SeatState): boolean {
    if (state.round === 0 || state.proposed || state.voted !== null) return false;
    return leaderOf(state, state.round) === state.seat && backers(state).length >= quorum;
  }

  function wantsOffer(state: SeatState): boolean {
    if (state.lock || state.decided !== null) return false;
    return state.round === 0 ? state.voted === null : mayPropose(state);
  }

  /** A round above 0 is left only once 2f+1 seats have reached it, so that no seat runs ahead alone. */
  function mayLeave(state: SeatState): boolean {
    if (state.round === 0 || state.voted !== null || compareRanks(state.lock, state) === 0) return true;
    return state.roundChanges.filter((change) => change && change.round >= state.round).length >= quorum;
  }

  /** The highest round that f+1 seats, so a correct one, have reached. */
  function roundToFollow(state: SeatState): number {
    if (state.roundChanges === silence) return 0;
    return state.roundChanges.map((change) => change?.round ?? 0).sort((a, b) => b - a)[faults] ?? 0;
  }

  /**
   * Whether it is plain that this round will lock nothing: the vote is split, or its leader is away. A liar and a
   * wrong hint can make every round look so. Hence, once each seat has had its turn to lead, only time ends a round.
   */
  function isHopeless(state: SeatState): boolean {
    const { round, votes, absent } = state;
    if (round > seats || compareRanks(state.lock, state) === 0) return false;
    if (round > 0 && state.voted === null && absent[leaderOf(state, round)]) return true;
    let cast = 0;
    let best = 0;
    let awaited = 0;
    for (let seat = 0; seat < seats; seat++) {
      const mark = votes[seat];
      if (mark?.round === round) {
        cast++;
        best = Math.max(best, support(votes, mark));
      } else if (!absent[seat]) awaited++;
    }
    return best < cast && best + awaited < quorum;
  }

  return { start, step, wantsOffer, leaderOf };
}

function enter(state: Draft, round: number): void {
  state.round = round;
  state.voted = null;
  state.proposed = false;
}

function hold(state: Draft, digest: Hex): void {
  if (!state.inHand.includes(digest)) state.inHand = [...state.inHand, digest];
}

function setAbsent(state: Draft, seat: number, absent: boolean): void {
  if (state.absent[seat] !== absent) state.absent = state.absent.with(seat, absent);
}

/** Of two words for one round, the first stands. */
function withLatest<T extends { round: number }>(
  words: readonly (T | null)[],
  seat: number,
  word: T,
): readonly (T | null)[] {
  return (words[seat]?.round ?? -1) < word.round ? words.with(seat, word) : words;
}

function support(marks: readonly (Mark | null)[], { round, digest }: Mark): number {
  let count = 0;
  for (const mark of marks) if (mark?.round === round && mark.digest === digest) count++;
  return count;
}

/** The mark of the highest round that `needed` seats share. */
function agreed(marks: readonly (Mark | null)[], needed: number): Mark | null {
  let best: Mark | null = null;
  for (const mark of marks) {
    if (mark && (!best || mark.round > best.round) && support(marks, mark) >= needed) best = mark;
  }
  return best;
}
