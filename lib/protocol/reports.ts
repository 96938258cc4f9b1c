/** What a node says about itself. All of it is its own word, except evidence, which anyone can check. */
import { MAX_REPORTED_EVIDENCE, MAX_SERVED_RANGES } from '../base/limits.ts';
import { evidence, type Evidence } from '../ring/evidence.ts';
import { range, type Range, type Uid } from '../ring/keys.ts';
import { bool, list, nothing, nullable, oneOf, record, uint32, uint48, uintUpTo } from '../wire/codec.ts';
import { defineCall } from '../wire/message.ts';
import { uidFields } from './head.ts';

/** The ranges for which a node is a ready seat of an epoch. */
export interface Served {
  epoch: number;
  ranges: Range[];
}

const OWN_STATES = ['ready', 'joining', 'catching-up', 'taking-over', 'releasing'] as const;
export type OwnState = (typeof OWN_STATES)[number];

export interface Report extends Served {
  state: OwnState;
  hasUnreleased: boolean;
  replicas: number;
  progress: { thousandths: number; fetched: number } | null;
  evidence: Evidence[];
}

export const servedFields = { epoch: uint32, ranges: list(range, MAX_SERVED_RANGES) };

/** It names no uid, so a node's own credential may ask too, as `leave` does. */
export const reportCall = defineCall(
  'report',
  'anyone',
  nothing,
  record<Report>({
    ...servedFields,
    state: oneOf(OWN_STATES),
    hasUnreleased: bool,
    replicas: uint48,
    progress: nullable(record({ thousandths: uintUpTo(1000), fetched: uint48 })),
    evidence: list(evidence, MAX_REPORTED_EVIDENCE),
  }),
);

/** What this node has stored, ready or not, and without repairing it. */
export const ownVersionCall = defineCall(
  'ownVersion',
  'anyone',
  record<Uid>(uidFields),
  record<{ epoch: number; version: number }>({ epoch: uint32, version: uint48 }),
);

export function isServed(served: Served | undefined, epoch: number, { first, last }: Range): boolean {
  return served?.epoch === epoch && served.ranges.some((each) => each.first <= first && last <= each.last);
}
