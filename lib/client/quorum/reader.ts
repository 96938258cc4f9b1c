import type { Hex } from '../../base/bytes.ts';
import { MAX_CLIENT_READS_IN_FLIGHT } from '../../base/limits.ts';
import { Semaphore } from '../../base/semaphore.ts';
import { hashInBrief, hashOfOutcome, outcomeCall, type Query } from '../../protocol/reads.ts';
import { isLargeService } from '../../services/table.ts';
import type { Deadline } from './deadline.ts';
import { Lanes } from './lanes.ts';
import type { Party } from './party.ts';
import { Poll } from './poll.ts';
import { SlotPoll } from './slot-poll.ts';
import { unproven, type Sources } from './sources.ts';
import type { Submitter } from './submitter.ts';

/** Linearizable reads. */
export class Reader {
  private readonly party: Party;
  private readonly sources: Sources;
  private readonly agreed: Lanes;
  private readonly inFlight = new Semaphore(MAX_CLIENT_READS_IN_FLIGHT);

  constructor(party: Party, submitter: Submitter, sources: Sources) {
    this.party = party;
    this.sources = sources;
    this.agreed = new Lanes(submitter, 'reads');
  }

  /** Resolves with the query's outcome. */
  read(key: Hex, query: Query, deadline: Deadline): Promise<Buffer> {
    const Kind = isLargeService(query.service) ? SlotPoll : Poll;
    return this.inFlight.run(async () => {
      while (!deadline.isOver) {
        const outcome = await new Kind(this.party, this.agreed, key, query, deadline).run();
        const hash = outcome && hashInBrief(outcome);
        const whole = hash ? await this.fetch(key, query, hash, deadline) : outcome;
        if (whole) return whole;
      }
      throw deadline.failure();
    });
  }

  /** Null if the seats that could have vouched for it have let go of it. */
  private fetch(key: Hex, query: Query, hash: Hex, deadline: Deadline): Promise<Buffer | null> {
    const { chain, peers } = this.party;
    const without = new Set<Hex>();
    return this.sources.fetch(key, deadline, async (seat) => {
      if (peers.levelOf(seat) === 1) return void without.add(seat);
      const outcome = await peers.call(seat, outcomeCall, { ...query, hash });
      if (outcome && hashOfOutcome(chain.notary, outcome) !== hash) throw unproven(seat, 'a value');
      return outcome ?? (without.add(seat).size >= chain.current.quorum ? null : undefined);
    });
  }
}
