/** What seats send each other. Only statements are signed; the rest carries its own proof, or is a mere hint. */
import type { Hex } from '../base/bytes.ts';
import { Malformed } from '../base/errors.ts';
import { MAX_BATCH_REQUESTS, MAX_SEATS, MAX_SHEET_LEAVES } from '../base/limits.ts';
import { proof, type Proof, type SheetCopy } from '../crypto/sheet.ts';
import { signedStatement, type SignedStatement } from '../ring/evidence.ts';
import { batch, lock, seatNumber, type Batch, type Lock, type Subject } from '../ring/proofs.ts';
import { MAX_STATEMENT_BYTES, type Claim, type Rank } from '../ring/statement.ts';
import { bytes, hex, list, nullable, record, signature, uint32, uint48, type Codec } from '../wire/codec.ts';
import { FieldReader, beginFields } from '../wire/fields.ts';
import { defineNotice } from '../wire/message.ts';
import { signedRequest, type SignedRequest } from './request.ts';

/** One seat's round change, as its leader shows it to the others. */
interface Backing {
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

const joinedLeaves = bytes(MAX_SHEET_LEAVES * (1 + MAX_STATEMENT_BYTES));

/** One binary, with each leaf after its length in one byte. */
const statementLeaves: Codec<Buffer[]> = {
  write(leaves) {
    const out = beginFields();
    for (const leaf of leaves) out.byte(leaf.length).raw(leaf);
    return out.end();
  },
  read(raw) {
    const leaves: Buffer[] = [];
    for (const from = new FieldReader(joinedLeaves.read(raw)); !from.isAtEnd;) {
      if (leaves.push(from.raw(from.byte())) > MAX_SHEET_LEAVES) throw new Malformed('a sheet has too many leaves');
    }
    return leaves;
  },
};

export const statementsNotice = defineNotice(
  'statements',
  'nodes',
  record<SheetCopy>({ signature, leaves: statementLeaves }),
);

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

/** The hashes of the requests that the sender will vote for in round 0 of a slot. */
export interface Hint extends Subject {
  requests: Hex[];
}

export const hintNotice = defineNotice(
  'hint',
  'nodes',
  record<Hint>({ ...subject, requests: list(hex, MAX_BATCH_REQUESTS) }),
);

/** "I have seen this slot decided": the receiver then asks for the certified state. */
export const decidedNotice = defineNotice('decided', 'nodes', record<Subject>(subject));

/** A vote that differs from the decision, for whoever was told otherwise. */
export const relayNotice = defineNotice(
  'relay',
  'nodes',
  record<{ signer: Hex; vote: SignedStatement }>({ signer: hex, vote: signedStatement }),
);
