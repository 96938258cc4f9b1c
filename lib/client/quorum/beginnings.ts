/**
 * Seats hold up a large entity's first write while a member runs release 1. That reason passes, so they cannot say
 * "never" to a request. A client therefore asks first, and a write that it fails for this reason has not left.
 */
import type { Hex } from '../../base/bytes.ts';
import { Cache } from '../../base/cache.ts';
import { RingfortError, noAnswer } from '../../base/errors.ts';
import { MAX_BEGINNINGS_ASKED, MAX_KNOWN_ENTITIES } from '../../base/limits.ts';
import type { Scope } from '../../base/ports.ts';
import { Semaphore } from '../../base/semaphore.ts';
import { beginningCall, oldMember } from '../../protocol/large.ts';
import type { Uid } from '../../ring/keys.ts';
import { isLargeService } from '../../services/table.ts';
import { commonest } from './commonest.ts';
import type { Party } from './party.ts';

const ASK_MS = 1000;
/** How long the word that no member is old holds, for all entities. */
const ALL_NEW_MS = 10_000;

export class Beginnings {
  private readonly scope: Scope;
  private readonly party: Party;
  private readonly begun = new Cache<Hex, true>(MAX_KNOWN_ENTITIES);
  private readonly turns = new Semaphore(MAX_BEGINNINGS_ASKED);
  private allNewUntil = -Infinity;

  constructor(scope: Scope, party: Party) {
    this.scope = scope;
    this.party = party;
  }

  isInDoubt(key: Hex, { service }: Uid): boolean {
    return isLargeService(service) && !this.begun.get(key) && this.party.host.clock.elapsed() >= this.allNewUntil;
  }

  noteBegun(key: Hex): void {
    this.begun.set(key, true);
  }

  /** Calls `then` once, with the refusal if there is one. It does not ask if `isWanted` is false when its turn comes. */
  ask(key: Hex, uid: Uid, isWanted: () => boolean, then: (refusal?: RingfortError) => void): void {
    const inTurn = async (): Promise<RingfortError | undefined> =>
      isWanted() && this.isInDoubt(key, uid) ? new Promise((resolve) => this.poll(key, uid, resolve)) : undefined;
    this.scope.run(async () => then(await this.turns.run(inTurn)));
  }

  /** Ends with a refusal if 2f+1 seats would hold the write up, or else as soon as that cannot be. */
  private poll(key: Hex, { service, name }: Uid, then: (refusal: RingfortError | undefined) => void): void {
    const { chain, peers, host } = this.party;
    const { faults, quorum } = chain.current;
    const named: Hex[] = [];
    const said = { noObjection: 0, begun: 0, allNew: 0 };
    const askSeat = async (seat: Hex): Promise<void> => {
      const answer = await peers.call(seat, beginningCall, { service, name }, ASK_MS).catch(noAnswer);
      if (answer?.hasBegun && ++said.begun > faults) this.noteBegun(key);
      if (answer?.old === null && ++said.allNew > faults) this.allNewUntil = host.clock.elapsed() + ALL_NEW_MS;
      const old = peers.isOld(seat) ? seat : !answer?.hasBegun && answer?.old;
      if (old && named.push(old) === quorum) then(new RingfortError('SERVICE_ERROR', oldMember(commonest(named))));
      if (!old && ++said.noObjection === faults + 1) then(undefined);
    };
    for (const { id } of chain.current.seatsOf(key)) this.scope.run(() => askSeat(id));
  }
}
