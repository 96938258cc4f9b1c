/** Large entities: the record in their heads, and how seats read them and pass them on. */
import { EMPTY, ZERO, short, type Hex } from '../base/bytes.ts';
import { RingfortError } from '../base/errors.ts';
import { MAX_ANSWER_BYTES, MAX_FETCH_ITEMS, MAX_FETCH_PAGES, MAX_PAGE_BYTES, MAX_STEP_BYTES } from '../base/limits.ts';
import type { Uid } from '../ring/keys.ts';
import type { Roots } from '../tree/versions.ts';
import { bool, bytes, hex, list, nullable, record, uint32, uint48, type Codec } from '../wire/codec.ts';
import { FieldReader, beginFields } from '../wire/fields.ts';
import { defineCall } from '../wire/message.ts';
import { head, uidFields, type Head, type Version } from './head.ts';
import type { Answer, Query } from './reads.ts';
import { operationFields } from './request.ts';

/** It covers this record, how pages split and merge, and how the entity's operations are executed. */
export const TREE_FORMAT = 1;

/** The trees that every large entity has. Its service's own follow. */
export const SESSIONS = 0;
export const TIMERS = 1;
export const FIRST_OWN_TREE = 2;

/** The value of a large entity's head. */
export interface Crown extends Roots {
  /** Of the row changes of the slot that led here. */
  changesHash: Hex;
  /** The latest checkpoint, which may be this very slot, and its `nextId`. */
  checkpointSlot: number;
  checkpointId: number;
  /** Since that checkpoint: the bytes of the pages that were made and are still in use, and of row changes. */
  freshBytes: number;
  changedBytes: number;
  /** Roughly what all the trees hold. */
  bytes: number;
  /** No timer counts from before this slot. */
  timersFrom: number;
  /** Where the search for old sessions goes on. */
  sweptSession: Buffer;
  /** The service's own small state. Empty at first. */
  own: Buffer;
}

export const FIRST_CROWN: Crown = {
  roots: [],
  nextId: 0,
  changesHash: ZERO,
  checkpointSlot: 0,
  checkpointId: 0,
  freshBytes: 0,
  changedBytes: 0,
  bytes: 0,
  timersFrom: 0,
  sweptSession: EMPTY,
  own: EMPTY,
};

export function encodeCrown(crown: Crown): Buffer {
  const out = beginFields().byte(TREE_FORMAT).uint32(crown.roots.length);
  for (const root of crown.roots) {
    if (root) out.uint48(root.rows).uint48(root.id).hex(root.hash);
    else out.uint48(0);
  }
  out.uint48(crown.nextId).hex(crown.changesHash).uint48(crown.checkpointSlot).uint48(crown.checkpointId);
  out.uint48(crown.freshBytes).uint48(crown.changedBytes).uint48(crown.bytes).uint48(crown.timersFrom);
  return Buffer.from(out.bytes(crown.sweptSession).bytes(crown.own).end());
}

/** Of a proven head, or of none. Throws `INVALID_ARGUMENT` if a later release wrote it. */
export function crownOf(proven: Pick<Version, 'value'> | undefined): Crown {
  if (!proven?.value) return FIRST_CROWN;
  const from = new FieldReader(proven.value);
  const format = from.byte();
  if (format > TREE_FORMAT) {
    const versions = `tree format ${format}, and this release reads up to ${TREE_FORMAT}`;
    throw new RingfortError('INVALID_ARGUMENT', `the database has ${versions}; upgrade Ringfort`);
  }
  return {
    roots: from.list(() => {
      const rows = from.uint48();
      return rows === 0 ? null : { rows, id: from.uint48(), hash: from.hex() };
    }),
    nextId: from.uint48(),
    changesHash: from.hex(),
    checkpointSlot: from.uint48(),
    checkpointId: from.uint48(),
    freshBytes: from.uint48(),
    changedBytes: from.uint48(),
    bytes: from.uint48(),
    timersFrom: from.uint48(),
    sweptSession: from.bytes(),
    own: from.bytes(),
  };
}

/** One slot: its certified head, and the row changes that lead to it. A checkpoint that was copied has none. */
export interface Step {
  head: Head;
  changes: Buffer | null;
}

export const step: Codec<Step> = record<Step>({ head, changes: nullable(bytes(MAX_STEP_BYTES)) });

export interface SlotAnswer extends Answer {
  slot: number;
}

/** A query at one slot, or if that is null, at the seat's latest once its open lock is applied. */
export const readAtCall = defineCall(
  'readAt',
  'anyone',
  record<Query & { slot: number | null }>({ ...uidFields, ...operationFields, slot: nullable(uint48) }),
  record<SlotAnswer>({ epoch: uint32, slot: uint48, outcome: bytes(MAX_ANSWER_BYTES) }),
);

export interface StepsAsked {
  key: Hex;
  /** The asker's slot, and how many bytes of the next step it has. */
  after: number;
  offset: number;
  /** A checkpoint that the asker is copying already, or 0. */
  preferred: number;
}

export interface Steps {
  /** Encoded steps in order. If there is only one, it may be a part, and `isCut` says that more of it follows. */
  steps: Buffer[];
  isCut: boolean;
  /** In place of steps that are no longer kept. */
  checkpoint: Head | null;
}

export const stepsCall = defineCall(
  'steps',
  'nodes',
  record<StepsAsked>({ key: hex, after: uint48, offset: uint32, preferred: uint48 }),
  record<Steps>({ steps: list(bytes(MAX_PAGE_BYTES), MAX_FETCH_ITEMS), isCut: bool, checkpoint: nullable(head) }),
);

/** Pages of a checkpoint: as many of the first as fit, up to one that the seat lacks. */
export const pagesCall = defineCall(
  'pages',
  'nodes',
  record<{ key: Hex; checkpoint: number; ids: number[] }>({
    key: hex,
    checkpoint: uint48,
    ids: list(uint48, MAX_FETCH_PAGES),
  }),
  list(bytes(MAX_ANSWER_BYTES), MAX_FETCH_PAGES),
);

export interface Beginning {
  hasBegun: boolean;
  /** A member that the seat takes for one of release 1. */
  old: Hex | null;
}

export const beginningCall = defineCall(
  'beginning',
  'anyone',
  record<Uid>(uidFields),
  record<Beginning>({ hasBegun: bool, old: nullable(hex) }),
);

export function runsRelease1(id: Hex): string {
  return `node ${short(id)} runs release 1, which has no databases or rows: upgrade it`;
}

export function oldMember(id: Hex): string {
  return `${runsRelease1(id)}, or make the first write as the admin`;
}
