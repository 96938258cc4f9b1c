import type { Hex } from '../../base/bytes.ts';
import { address, type Address } from '../../ring/address.ts';
import { hex, list, nullable, record, uint48 } from '../../wire/codec.ts';
import { defineCall, type Call } from '../../wire/message.ts';

/** The length of a successor list. */
export const SUCCESSORS = 8;
/** How many members a step offers, so that a lookup can go round a dead one. */
export const CHOICES = 3;

/** One member's part in a lookup: the key's owner, or else members that are closer to it, the closest first. */
export interface Step {
  owner: Address | null;
  closer: Address[];
}

export const STEP: Call<Hex, Step> = defineCall(
  'chord.step',
  'anyone',
  hex,
  record<Step>({ owner: nullable(address), closer: list(address, CHOICES) }),
);

export interface Neighbours {
  /** Changes whenever the rest does. */
  edition: number;
  predecessor: Address | null;
  successors: Address[];
}

/** Also notifies. It names the edition that the caller has, or 0; the answer is null if that is still current. */
export const STABILIZE: Call<number, Neighbours | null> = defineCall(
  'chord.stabilize',
  'nodes',
  uint48,
  nullable(
    record<Neighbours>({ edition: uint48, predecessor: nullable(address), successors: list(address, SUCCESSORS) }),
  ),
);
