/** What a node says about itself. All of it is its own word, except evidence, which anyone can check. */
import {
  MAX_KEY_BYTES,
  MAX_REPORTED_DATABASES,
  MAX_REPORTED_EVIDENCE,
  MAX_SERVED_RANGES,
  MAX_REPORTED_SERVICES,
  MAX_SERVICE_NAME_BYTES,
} from '../base/limits.ts';
import { evidence, type Evidence } from '../ring/evidence.ts';
import { range, type Range, type Uid } from '../ring/keys.ts';
import { bool, list, nothing, nullable, oneOf, record, text, uint32, uint48, uintUpTo } from '../wire/codec.ts';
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

export interface DatabaseSummary {
  name: string;
  revision: number;
  keys: number;
  /** With its history. */
  bytes: number;
  /** Without, which is what the quota counts. */
  liveBytes: number;
  quota: number;
}

export function largestFirst(a: DatabaseSummary, b: DatabaseSummary): number {
  return b.bytes - a.bytes || (a.name < b.name ? -1 : 1);
}

export interface CopyReport {
  name: string;
  thousandths: number;
  bytes: number;
}

/** Of the databases that the asker may read. */
export interface DatabaseReport {
  epoch: number;
  count: number;
  largest: DatabaseSummary[];
  copies: CopyReport[];
}

const name = text(MAX_KEY_BYTES);

/** A call of its own, since release 1 decodes a report with no further field. Its nodes refuse this one. */
export const databaseReportCall = defineCall(
  'db.report',
  'anyone',
  nothing,
  record<DatabaseReport>({
    epoch: uint32,
    count: uint48,
    largest: list(
      record<DatabaseSummary>({
        name,
        revision: uint48,
        keys: uint48,
        bytes: uint48,
        liveBytes: uint48,
        quota: uint48,
      }),
      MAX_REPORTED_DATABASES,
    ),
    copies: list(record<CopyReport>({ name, thousandths: uintUpTo(1000), bytes: uint48 }), MAX_REPORTED_DATABASES),
  }),
);

/** The services for which this node's code has given other results than the ring's. Release 1 refuses this too. */
export const differencesCall = defineCall(
  'differences',
  'anyone',
  nothing,
  record<{ epoch: number; services: string[] }>({
    epoch: uint32,
    services: list(text(MAX_SERVICE_NAME_BYTES), MAX_REPORTED_SERVICES),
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
