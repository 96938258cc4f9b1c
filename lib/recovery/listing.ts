import type { Hex } from '../bytes.ts';
import { noAnswer } from '../errors.ts';
import { MAX_PAGE_ENTRIES } from '../limits.ts';
import type { NodeContext } from '../node.ts';
import { contains } from '../ring/keys.ts';
import { listingCall, type Listed, type SeatRange } from './calls.ts';
import { TRANSFER_TIMEOUT_MS } from './transfer.ts';

/** One seat's word on all that it has, from the start of a range up to `reach`. */
export interface Listing {
  from: Hex;
  entries: Listed[];
  reach: Hex;
}

/** Undefined if the seat does not answer, is not ready, or answers out of order. */
export async function askListing(
  { peers }: NodeContext,
  from: Hex,
  asked: SeatRange & { sealedBy: number },
): Promise<Listing | undefined> {
  const entries = await peers.call(from, listingCall, asked, TRANSFER_TIMEOUT_MS).catch(noAnswer);
  const isOrdered = entries?.every(({ key }, at) => contains(asked.range, key) && key > (entries[at - 1]?.key ?? ''));
  if (!entries || !isOrdered) return undefined;
  return { from, entries, reach: entries[MAX_PAGE_ENTRIES - 1]?.key ?? asked.range.last };
}
