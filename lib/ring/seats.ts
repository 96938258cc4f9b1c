/** Who holds which seat: a pure function of the members and a natural key. */
import { ZERO, type Hex } from '../base/bytes.ts';
import { LAST_KEY, firstAtOrAfter, replicaKey, seatOffset, shift, toKey, toNumber, type Range } from './keys.ts';

export interface Member {
  readonly id: Hex;
  readonly position: Hex;
  /** Names the store that its votes are recorded in. With another store it is another seat holder. */
  readonly store: Hex;
}

/** The index of the key's Chord owner among members sorted by position. */
export function ownerIndex(members: readonly Member[], key: Hex): number {
  return firstAtOrAfter(members, key, (member) => member.position) % members.length;
}

/**
 * Each replica key goes to its Chord owner. An owner of several keeps the lowest seat, and each of the others goes to
 * the next node along that has none, so that one liar never votes twice.
 */
export function assignSeats(members: readonly Member[], key: Hex, seats: number): Member[] {
  const owners = Array.from({ length: seats }, (_, seat) => ownerIndex(members, replicaKey(key, seat, seats)));
  const taken = new Set(owners);
  return owners.map((owner, seat) => {
    let holder = owner;
    if (owners.indexOf(owner) !== seat) {
      while (taken.has(holder)) holder = (holder + 1) % members.length;
      taken.add(holder);
    }
    return members[holder] as Member;
  });
}

/** Cuts the natural keys wherever a replica key passes a member. Within each range, the seats are the same. */
export function rangesOfEqualSeats(members: readonly Member[], seats: number): Range[] {
  const offsets = Array.from({ length: seats }, (_, seat) => seatOffset(seat, seats));
  const cuts = new Set([LAST_KEY]);
  for (const member of members) {
    const position = toNumber(member.position);
    for (const offset of offsets) cuts.add(toKey(position - offset));
  }
  const lasts = [...cuts].sort();
  return lasts.map((last, at) => ({ first: at === 0 ? ZERO : shift(lasts[at - 1] as Hex, 1n), last }));
}
