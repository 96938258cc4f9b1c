import type { Hex } from '../../base/bytes.ts';
import { RingfortError, noAnswer, type ErrorCode } from '../../base/errors.ts';
import { hashOfOutcome, inBrief, isLarge, readCall, type Answer, type Query } from '../../protocol/reads.ts';
import type { Roster } from '../../ring/roster.ts';
import type { Member } from '../../ring/seats.ts';
import type { Deadline } from './deadline.ts';
import type { Lanes } from './lanes.ts';
import type { Party } from './party.ts';

const RETRY_MS = 50;
const MOST_RETRY_MS = 500;

/**
 * Asks the seats of one epoch until 2f+1 have given equal answers that name it. Each seat has one question at a time,
 * so a silent one holds up no other's retry, and nothing is asked twice of a slow link.
 */
export class Poll {
  private readonly party: Party;
  private readonly agreed: Lanes;
  private readonly key: Hex;
  private readonly query: Query;
  private readonly deadline: Deadline;
  private readonly roster: Roster;
  private readonly seats: readonly Member[];
  /** Each seat's latest word, with a large outcome in brief. */
  private readonly words: (Buffer | ErrorCode)[] = [];
  /** The seats that have answered since they were last asked. */
  private answered: number[] = [];
  /** The large outcome behind a word, from a seat of release 1. Those seats cannot be asked for it later. */
  private readonly wholes: (Buffer | undefined)[] = [];
  private differences = 0;
  private isOver = false;
  private resolve: (outcome: Buffer | undefined) => void = () => {};
  private reject: (error: unknown) => void = () => {};

  constructor(party: Party, agreed: Lanes, key: Hex, query: Query, deadline: Deadline) {
    this.party = party;
    this.agreed = agreed;
    this.key = key;
    this.query = query;
    this.deadline = deadline;
    this.roster = party.chain.current;
    this.seats = this.roster.seatsOf(key);
  }

  /** Undefined if the epoch or the deadline ends first. */
  run(): Promise<Buffer | undefined> {
    return new Promise((resolve, reject) => {
      this.resolve = resolve;
      this.reject = reject;
      for (let seat = 0; seat < this.seats.length; seat++) this.ask(seat, RETRY_MS);
    });
  }

  private ask(seat: number, retryMs: number): void {
    if (this.isOutlived()) return;
    this.party.peers.call((this.seats[seat] as Member).id, readCall, this.query).then(
      (answer) => this.take(seat, answer, retryMs),
      (error: unknown) => this.refused(seat, error, retryMs),
    );
  }

  private take(seat: number, { epoch, outcome }: Answer, retryMs: number): void {
    if (this.isOver) return;
    const { quorum } = this.roster;
    if (epoch !== this.roster.epoch) {
      return this.refused(seat, new RingfortError('UNAVAILABLE', 'a seat is in another epoch'), retryMs);
    }
    const word = isLarge(outcome) ? inBrief(hashOfOutcome(this.party.chain.notary, outcome)) : outcome;
    this.wholes[seat] = this.wholeOf(word) ?? (word === outcome ? undefined : outcome);
    this.words[seat] = word;
    if (this.answered.push(seat) < quorum && this.differences === 0) return;
    if (this.words.filter((each) => typeof each !== 'string' && each.equals(word)).length >= quorum) {
      this.end(this.wholes[seat] ?? word);
    } else if (this.answered.length >= quorum) this.differed();
  }

  private wholeOf(word: Buffer): Buffer | undefined {
    return this.wholes.find((whole, seat) => whole && word.equals(this.words[seat] as Buffer));
  }

  /**
   * Answers differ while a write is under way, so asking once more usually does. After that the read also goes through
   * agreement, which brings lagging seats along and ends however busy the key is.
   */
  private differed(): void {
    const { key, query, deadline } = this;
    const seats = this.answered;
    const askAgain = (): void => seats.forEach((seat) => this.ask(seat, RETRY_MS));
    this.answered = [];
    if (++this.differences === 1) return askAgain();
    this.later(Math.min(RETRY_MS * 2 ** (this.differences - 2), MOST_RETRY_MS), askAgain);
    if (this.differences > 2) return;
    // The plain reads go on, and run into the same refusal if it is one that lasts.
    this.agreed
      .run(key, query, { method: query.method, args: query.args }, deadline)
      .then((outcome) => this.end(outcome), noAnswer)
      .catch(this.reject);
  }

  private refused(seat: number, error: unknown, retryMs: number): void {
    if (this.isOutlived()) return;
    const { quorum, faults, seats } = this.roster;
    if (error instanceof RingfortError) {
      const { code, message } = error;
      this.words[seat] = code;
      this.wholes[seat] = undefined;
      this.deadline.obstacle = `fewer than ${quorum} of the ${seats} seats answered (${message})`;
      const isFinal = code === 'DENIED' || code === 'SERVICE_ERROR';
      if (!isFinal || this.words.filter((each) => each === code).length <= faults) {
        return this.later(retryMs, () => this.ask(seat, Math.min(2 * retryMs, MOST_RETRY_MS)));
      }
    }
    this.isOver = true;
    this.reject(error);
  }

  private later(ms: number, action: () => void): void {
    this.deadline.pause(ms).then(action).catch(this.reject);
  }

  private isOutlived(): boolean {
    if (!this.isOver && (this.deadline.isOver || this.party.chain.current !== this.roster)) this.end(undefined);
    return this.isOver;
  }

  private end(outcome: Buffer | undefined): void {
    this.isOver = true;
    this.resolve(outcome);
  }
}
