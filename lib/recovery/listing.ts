import type { Hex } from '../base/bytes.ts';
import { noAnswer } from '../base/errors.ts';
import { MAX_PAGE_ENTRIES } from '../base/limits.ts';
import { listingCall, type Listed, type SealedRange } from '../protocol/recovery.ts';
import { contains } from '../ring/keys.ts';
import type { NodeParts } from '../seat/context.ts';

/** One seat's word on all that it has, from the start of a range up to `reach`. */
export interface Listing {
  entries: Listed[];
  reach: Hex;
}

/** Undefined if the seat does not answer, is not ready, or gives a list that no correct seat would. */
export async function askListing(
  { peers }: NodeParts<'peers'>,
  from: Hex,
  asked: SealedRange,
): Promise<Listing | undefined> {
  const entries = await peers.call(from, listingCall, asked).catch(noAnswer);
  // An entry that claims nothing needs no proof, and a page of those would let a liar advance by a hair at a time.
  const isSound = ({ key, slot, lock }: Listed, at: number, all: Listed[]): boolean =>
    contains(asked.range, key) && key > (all[at - 1]?.key ?? '') && (slot > 0 || lock !== null);
  if (!entries?.every(isSound)) return undefined;
  return { entries, reach: entries[MAX_PAGE_ENTRIES - 1]?.key ?? asked.range.last };
}
