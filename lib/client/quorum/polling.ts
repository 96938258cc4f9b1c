import type { Hex } from '../../base/bytes.ts';
import { RingfortError, noAnswer, type ErrorCode } from '../../base/errors.ts';
import { runsRelease1 } from '../../protocol/large.ts';
import type { Query } from '../../protocol/reads.ts';
import type { Roster } from '../../ring/roster.ts';
import type { Member } from '../../ring/seats.ts';
import { isLargeService } from '../../services/table.ts';
import type { Deadline } from './deadline.ts';
import type { Lanes } from './lanes.ts';
import type { Party } from './party.ts';

export const RETRY_MS = 50;
export const MOST_RETRY_MS = 500;

/** One read, asked of the seats of one epoch. What makes their answers enough is for each kind of poll to say. */
export abstract class Polling {
  protected readonly party: Party;
  protected readonly query: Query;
  protected readonly roster: Roster;
  protected readonly seats: readonly Member[];
  protected isOver = false;
  private readonly agreed: Lanes;
  private readonly key: Hex;
  private readonly deadline: Deadline;
  private readonly refusals: ErrorCode[] = [];
  private isAgreeing = false;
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

  protected abstract ask(seat: number, retryMs: number): void;

  /** Asks the seat again after a while, unless f+1 have refused for good. */
  protected refused(seat: number, error: unknown, retryMs: number): void {
    if (this.isOutlived()) return;
    const { quorum, faults, seats } = this.roster;
    if (error instanceof RingfortError) {
      const { code, message } = error;
      this.refusals[seat] = code;
      this.deadline.obstacle = `fewer than ${quorum} of the ${seats} seats answered (${this.reasonOf(seat, message)})`;
      const isFinal = code === 'DENIED' || code === 'SERVICE_ERROR';
      if (!isFinal || this.refusals.filter((each) => each === code).length <= faults) {
        return this.later(retryMs, () => this.ask(seat, Math.min(2 * retryMs, MOST_RETRY_MS)));
      }
    }
    this.isOver = true;
    this.reject(error);
  }

  /**
   * Agreement brings lagging seats along, and ends however busy the uid is. The plain reads go on, and run into the same
   * refusal if it is one that lasts.
   */
  protected alsoAgree(): void {
    const { key, query, deadline } = this;
    if (this.isAgreeing || this.isOutlived()) return;
    this.isAgreeing = true;
    this.agreed
      .run(key, query, { method: query.method, args: query.args }, deadline)
      .then((outcome) => this.end(outcome), noAnswer)
      .catch(this.reject);
  }

  /** A seat of release 1 only says that it does not know the call. */
  private reasonOf(seat: number, message: string): string {
    const { id } = this.seats[seat] as Member;
    return isLargeService(this.query.service) && this.party.peers.isOld(id) ? runsRelease1(id) : message;
  }

  protected later(ms: number, action: () => void): void {
    this.deadline.pause(ms).then(action).catch(this.reject);
  }

  protected isOutlived(): boolean {
    if (!this.isOver && (this.deadline.isOver || this.party.chain.current !== this.roster)) this.end(undefined);
    return this.isOver;
  }

  protected end(outcome: Buffer | undefined): void {
    this.isOver = true;
    this.resolve(outcome);
  }
}

export function otherEpoch(): RingfortError {
  return new RingfortError('UNAVAILABLE', 'a seat is in another epoch');
}
