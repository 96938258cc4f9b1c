/** Order on the circle. Keys are compared as text, which is much cheaper than as numbers. */
import type { Hex } from '../../base/bytes.ts';
import type { Member } from '../../ring/seats.ts';

/** Whether `key` is met going clockwise from `from`, excluded, to `to`, included. From a point to itself is a full turn. */
export function isWithin(from: Hex, key: Hex, to: Hex): boolean {
  return from < to ? from < key && key <= to : from < key || key <= to;
}

/** As `isWithin`, with both ends excluded. */
export function isBetween(from: Hex, key: Hex, to: Hex): boolean {
  return key !== to && isWithin(from, key, to);
}

/** Whether `a` has less far to go clockwise to `key` than `b`. */
export function isCloser(a: Member, b: Member, key: Hex): boolean {
  return b.position !== key && isWithin(b.position, a.position, key);
}

/** Takes the member that has the least far to go to `key` out of `members`. */
export function takeClosest(members: Member[], key: Hex): Member | undefined {
  let best = 0;
  for (let at = 1; at < members.length; at++)
    if (isCloser(members[at] as Member, members[best] as Member, key)) best = at;
  return members.splice(best, 1)[0];
}
