import { hashOfOutcome, inBrief, isLarge, readCall, type Answer } from '../../protocol/reads.ts';
import type { Member } from '../../ring/seats.ts';
import { MOST_RETRY_MS, Polling, RETRY_MS, otherEpoch } from './polling.ts';

/**
 * Asks the seats of one epoch until 2f+1 have given equal answers that name it. Each seat has one question at a time,
 * so a silent one holds up no other's retry, and nothing is asked twice of a slow link.
 */
export class Poll extends Polling {
  /** Each seat's latest word, with a large outcome in brief. */
  private readonly words: Buffer[] = [];
  /** The seats that have answered since they were last asked. */
  private answered: number[] = [];
  /** The large outcome behind a word, from a seat of release 1. Those seats cannot be asked for it later. */
  private readonly wholes: (Buffer | undefined)[] = [];
  private differences = 0;

  protected ask(seat: number, retryMs: number): void {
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
      return this.refused(seat, otherEpoch(), retryMs);
    }
    const word = isLarge(outcome) ? inBrief(hashOfOutcome(this.party.chain.notary, outcome)) : outcome;
    this.wholes[seat] = this.wholeOf(word) ?? (word === outcome ? undefined : outcome);
    this.words[seat] = word;
    if (this.answered.push(seat) < quorum && this.differences === 0) return;
    if (this.words.filter((each) => each.equals(word)).length >= quorum) {
      this.end(this.wholes[seat] ?? word);
    } else if (this.answered.length >= quorum) this.differed();
  }

  private wholeOf(word: Buffer): Buffer | undefined {
    return this.wholes.find((whole, seat) => whole && word.equals(this.words[seat] as Buffer));
  }

  /** Answers differ while a write is under way, so asking once more usually does. */
  private differed(): void {
    const seats = this.answered;
    const askAgain = (): void => seats.forEach((seat) => this.ask(seat, RETRY_MS));
    this.answered = [];
    if (++this.differences === 1) return askAgain();
    this.later(Math.min(RETRY_MS * 2 ** (this.differences - 2), MOST_RETRY_MS), askAgain);
    this.alsoAgree();
  }
}
