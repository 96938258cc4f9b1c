import type { Hex } from '../base/bytes.ts';
import type { Credential } from '../crypto/credential.ts';
import type { Link } from '../net/link.ts';
import type { Request, Verdict } from '../protocol/request.ts';
import type { Batch, Quorum } from '../ring/proofs.ts';

/** A batch that has been run, on the side. */
export interface Execution {
  readonly digest: Hex;
  readonly batch: Batch;
  /** Makes it the uid's state. */
  apply(certificate: Quorum): void;
}

/** What agreement needs of the state that it decides on: users' uids have one kind, and the roster another. */
export interface Ledger {
  /** The most requests in one batch. */
  readonly batchSize: number;
  /** The latest decided slot that this node has. */
  slotOf(key: Hex): number;
  /** Why a credential is not good for a request. It must not depend on what is stored, which it would give away. */
  denialOf(key: Hex, request: Request, credential: Credential): string | undefined;
  /** The answer to a request that needs no further slot. */
  verdictOn(key: Hex, request: Request, credential: Credential, asker: Link | undefined): Verdict | undefined;
  /** The latest issue time that this uid's own state excuses, whatever the clocks say. */
  latestTimeFor(key: Hex, request: Request): number;
  /** Why this seat will not vote for a request now. It is not asked about those of a locked batch. */
  objectionTo(key: Hex, request: Request, credential: Credential): Verdict | undefined;
  /**
   * Runs requests as the next slot. Undefined if this node lacks the code, or if they ran too long. That brings about
   * an objection to one of them, unless they are decided: then they are only put off.
   */
  execute(key: Hex, requests: Request[], isDecided?: boolean): Execution | undefined;
  /** Whether the uid's decided batch is to be executed again, should no peer give its state first. */
  isPutOff?(key: Hex): boolean;
  /** Fetches the slots that a seat has and this node lacks. */
  pull(key: Hex, from: Hex): Promise<void>;
}
