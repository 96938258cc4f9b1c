import type { Hex } from '../bytes.ts';
import { RingfortError, type ErrorCode } from '../errors.ts';
import { MAX_CLIENT_READS_IN_FLIGHT } from '../limits.ts';
import { readCall, type Answer, type Query } from '../replica/reads.ts';
import { Semaphore } from '../semaphore.ts';
import type { Deadline } from './deadline.ts';
import { Lanes } from './lanes.ts';
import type { Party, Submitter } from './submitter.ts';

const ANSWER_TIMEOUT_MS = 3000;
const RETRY_MS = 50;
const MOST_RETRY_MS = 500;

/** The seats answered, but not alike; or too few did. */
type Miss = 'differed' | 'unanswered';

/** Linearizable reads. */
export class Reader {
  private readonly party: Party;
  private readonly agreed: Lanes;
  private readonly inFlight = new Semaphore(MAX_CLIENT_READS_IN_FLIGHT);

  constructor(party: Party, submitter: Submitter) {
    this.party = party;
    this.agreed = new Lanes(submitter, 'read');
  }

  /** Resolves with the query's outcome. */
  read(key: Hex, query: Query, deadline: Deadline): Promise<Buffer> {
    return this.inFlight.run(
      () =>
        new Promise((resolve, reject) => {
          this.keepAsking(key, query, deadline, resolve, reject).catch(reject);
        }),
    );
  }

  /**
   * Answers differ while a write is under way, so asking once more usually does. After that the read also goes through
   * agreement, which brings lagging seats along and ends however busy the key is.
   */
  private async keepAsking(
    key: Hex,
    query: Query,
    deadline: Deadline,
    resolve: (outcome: Buffer) => void,
    reject: (error: unknown) => void,
  ): Promise<void> {
    let differences = 0;
    let isSettled = false;
    const differed = (): void => {
      if (++differences !== 2) return;
      const { method, args } = query;
      this.agreed.run(key, query, { method, args }, deadline).then(
        (outcome) => {
          isSettled = true;
          resolve(outcome);
        },
        // The plain reads go on, and run into the same refusal if it is one that lasts.
        () => undefined,
      );
    };
    for (let pause = RETRY_MS; !deadline.isOver && !isSettled;) {
      const { epoch } = this.party.chain.current;
      const result = await this.ask(key, query, deadline, resolve);
      if (typeof result !== 'string') return resolve(result);
      if (result === 'differed') differed();
      if ((result === 'differed' && differences === 1) || epoch !== this.party.chain.current.epoch) continue;
      await deadline.pause(pause);
      pause = Math.min(2 * pause, MOST_RETRY_MS);
    }
    reject(deadline.failure());
  }

  /**
   * One round trip: 2f+1 equal answers that name the epoch whose seats gave them. It reports a difference as soon as
   * 2f+1 have answered, since the rest may never; if they still make a quorum, that goes to `late`.
   */
  private ask(key: Hex, query: Query, deadline: Deadline, late: (outcome: Buffer) => void): Promise<Buffer | Miss> {
    const { chain, peers } = this.party;
    const { epoch, quorum, faults } = chain.current;
    const seats = chain.current.seatsOf(key);
    const answers: Buffer[] = [];
    const refusals: ErrorCode[] = [];
    return new Promise((resolve, reject) => {
      const refused = (error: unknown): void => {
        if (!(error instanceof RingfortError)) return reject(error);
        refusals.push(error.code);
        deadline.obstacle = `fewer than ${quorum} of the ${seats.length} seats answered (${error.message})`;
        const isFinal = error.code === 'DENIED' || error.code === 'SERVICE_ERROR';
        if (isFinal && refusals.filter((code) => code === error.code).length > faults) reject(error);
        else if (refusals.length > faults && (!isFinal || refusals.length >= quorum)) resolve('unanswered');
      };
      const answered = ({ epoch: named, outcome }: Answer): void => {
        if (named !== epoch) return refused(new RingfortError('UNAVAILABLE', 'a seat is in another epoch'));
        answers.push(outcome);
        if (answers.length < quorum) return;
        if (answers.filter((each) => each.equals(outcome)).length < quorum) return resolve('differed');
        resolve(outcome);
        late(outcome);
      };
      for (const { id } of seats) peers.call(id, readCall, query, ANSWER_TIMEOUT_MS).then(answered, refused);
    });
  }
}
