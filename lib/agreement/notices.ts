/** What seats send each other. Only statements are signed; the rest carries its own proof, or is a mere hint. */
import type { Hex } from '../bytes.ts';
import { proof, sheetCopy, type Proof } from '../crypto/sheet.ts';
import { MAX_BATCH_REQUESTS, MAX_SEATS } from '../limits.ts';
import { signedRequest, type SignedRequest } from '../replica/request.ts';
import { hex, list, nullable, record, uint32, uint48 } from '../wire/codec.ts';
import { defineNotice } from '../wire/message.ts';
import { batch, lock, seatNumber, type Batch, type Lock, type Subject } from './proofs.ts';
import type { Claim, Rank } from './statement.ts';

/** One seat's round change, as its leader shows it to the others. */
export interface Backing {
  seat: number;
  lock: Claim | null;
  proof: Proof;
}

/** Holds either a lock or fresh requests. */
export interface Proposal extends Subject, Rank {
  backing: Backing[];
  lock: Lock | null;
  requests: SignedRequest[];
}

const subject = { key: hex, slot: uint48 };
const rank = { epoch: uint32, round: uint32 };
const requests = list(signedRequest, MAX_BATCH_REQUESTS);
const backing = record<Backing>({ seat: seatNumber, lock: nullable(record<Claim>({ ...rank, digest: hex })), proof });

export const statementsNotice = defineNotice('statements', 'nodes', sheetCopy);

/** Queued requests, for a seat that may have missed them. */
export const queuedNotice = defineNotice('queued', 'nodes', requests);

export const lockNotice = defineNotice('lock', 'nodes', record<Subject & { lock: Lock }>({ ...subject, lock }));

export const proposalNotice = defineNotice(
  'proposal',
  'nodes',
  record<Proposal>({ ...subject, ...rank, backing: list(backing, MAX_SEATS), lock: nullable(lock), requests }),
);

export const wantNotice = defineNotice('want', 'nodes', record<Subject & { digest: Hex }>({ ...subject, digest: hex }));

export const batchNotice = defineNotice('batch', 'nodes', record<Subject & { batch: Batch }>({ ...subject, batch }));

/** "I have seen this slot decided": the receiver then asks for the certified state. */
export const decidedNotice = defineNotice('decided', 'nodes', record<Subject>(subject));
