import { readAtCall, type SlotAnswer } from '../../protocol/large.ts';
import type { Member } from '../../ring/seats.ts';
import { Polling, RETRY_MS, otherEpoch } from './polling.ts';

/** How long the second question gets before the read also goes through agreement. */
const AGREE_AFTER_MS = 1000;

/**
 * Reads a large entity, whose seats are seldom at one slot. It ends when 2f+1 seats have named a slot no later than some
 * S, and f+1 have given one answer at S or later. The 2f+1 include a correct seat that has locked the latest finished
 * update, so S is not stale. The f+1 include a correct seat, so the answer is true.
 */
export class SlotPoll extends Polling {
  /** Each seat's first answer, which it held for its open lock, and its answers to the second question. */
  private readonly first: (SlotAnswer | undefined)[] = [];
  private readonly second: SlotAnswer[][] = [];
  /** The lowest S that the first answers allow. It can only fall. */
  private least = Infinity;

  protected ask(seat: number, retryMs: number): void {
    if (this.isOutlived()) return;
    const slot = this.first[seat] ? this.least : null;
    const { service, name, method, args } = this.query;
    this.party.peers.call((this.seats[seat] as Member).id, readAtCall, { service, name, method, args, slot }).then(
      (answer) => {
        if (this.isOver) return;
        if (answer.epoch !== this.roster.epoch) return this.refused(seat, otherEpoch(), retryMs);
        if (slot === null) this.first[seat] = answer;
        else (this.second[seat] ??= []).push({ ...answer, slot });
        this.review(slot === null ? seat : undefined);
      },
      (error: unknown) => (slot === null || slot === this.least) && this.refused(seat, error, retryMs),
    );
  }

  /** `newcomer` is a seat whose first answer has just come. */
  private review(newcomer: number | undefined): void {
    const { quorum, faults } = this.roster;
    const named = this.first.flatMap((answer) => answer?.slot ?? []);
    const least = named.sort((a, b) => a - b)[quorum - 1];
    if (least === undefined) return;
    const fresh = this.seats.map((_, seat) =>
      [this.first[seat] ?? [], this.second[seat] ?? []].flat().filter(({ slot }) => slot >= least),
    );
    for (const { outcome } of fresh.flat()) {
      const alike = fresh.filter((own) => own.some((answer) => answer.outcome.equals(outcome)));
      if (alike.length > faults) return this.end(outcome);
    }
    const hasFallen = least < this.least;
    if (this.least === Infinity) this.later(AGREE_AFTER_MS, () => this.alsoAgree());
    this.least = least;
    for (const [seat, answer] of this.first.entries()) {
      if (answer && answer.slot !== least && (hasFallen || seat === newcomer)) this.ask(seat, RETRY_MS);
    }
  }
}
