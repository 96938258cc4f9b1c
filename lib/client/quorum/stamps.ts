import type { Hex } from '../../base/bytes.ts';
import { Cache } from '../../base/cache.ts';
import { noAnswer } from '../../base/errors.ts';
import { MAX_CLIENT_FLOORS } from '../../base/limits.ts';
import type { Scope } from '../../base/ports.ts';
import type { Link } from '../../net/link.ts';
import { floorCall } from '../../protocol/floors.ts';
import type { Uid } from '../../ring/keys.ts';
import type { Party } from './party.ts';

/** What a request was stamped with. */
export interface Stamp {
  readonly sequence: number;
  readonly issuedAt: number;
}

/** Stamps requests, above the floor of a uid that was written while the ring's clocks were fast. */
export class Stamps {
  private readonly party: Party;
  private sequence = 0;
  private readonly floors = new Cache<Hex, number>(MAX_CLIENT_FLOORS);
  /** The last sequence number that was given out before each link opened. */
  private readonly openedAfter = new WeakMap<Link, number>();

  constructor(scope: Scope, party: Party) {
    this.party = party;
    party.peers.opened.on(scope, (link) => this.openedAfter.set(link, this.sequence));
  }

  next(key: Hex): Stamp {
    const issuedAt = Math.max(Math.round(this.party.peers.ringTime()), this.floorOf(key) + 1);
    return { sequence: ++this.sequence, issuedAt };
  }

  floorOf(key: Hex): number {
    return this.floors.get(key) ?? 0;
  }

  /**
   * Learns the floor that a request has fallen below. Returns whether the request is void: f+1 seats had that floor
   * before it was made, so it has never run and never will. No clock has a say in that.
   */
  learnFloor({ service, name }: Uid, key: Hex, { sequence, issuedAt }: Stamp): Promise<boolean> {
    const { chain, peers } = this.party;
    const { faults, quorum } = chain.current;
    const seats = new Set(chain.current.seatsOf(key).map(({ id }) => id));
    const links = [...peers.links()].filter(({ peer }) => peer.address && seats.delete(peer.id));
    const floors: number[] = [];
    let witnesses = 0;
    return new Promise((resolve, reject) => {
      const ask = async (link: Link): Promise<void> => {
        const floor = await peers.call(link, floorCall, { service, name }).catch(noAnswer);
        if (!floor) return;
        if (floor.atOpening >= issuedAt && (this.openedAfter.get(link) ?? 0) < sequence) witnesses++;
        // The highest that a correct seat vouches for.
        if (floors.push(floor.now) > faults) this.floors.set(key, floors.sort((a, b) => b - a)[faults] as number);
        // The rest may be faulty, and the uid's next request is waiting.
        if (floors.length >= quorum) resolve(witnesses > faults);
      };
      Promise.all(links.map(ask)).then(() => resolve(witnesses > faults), reject);
    });
  }
}
