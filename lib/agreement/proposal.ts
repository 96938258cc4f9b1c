/** Checks the signatures and proofs in a leader's proposal. Whether they justify it is for the rules to say. */
import { ZERO } from '../base/bytes.ts';
import { Malformed } from '../base/errors.ts';
import { MAX_BATCH_BYTES } from '../base/limits.ts';
import type { Proposal } from '../protocol/agreement.ts';
import { parseRequest, type Request } from '../protocol/request.ts';
import { isSignedStatement } from '../ring/evidence.ts';
import { naturalKey } from '../ring/keys.ts';
import type { NodeParts } from '../seat/context.ts';
import { objectionToVote, vouchFor } from './admission.ts';
import type { Queue } from './queue.ts';

/** Whether distinct seats really sent these round changes. */
export function isBacked({ chain }: NodeParts<'chain'>, { key, slot, epoch, round, backing }: Proposal): boolean {
  const seats = chain.current.seatsOf(key);
  if (new Set(backing.map(({ seat }) => seat)).size !== backing.length) return false;
  return backing.every(({ seat, lock, proof }) => {
    const member = seats[seat];
    const digest = lock?.digest ?? ZERO;
    const statement = { kind: 'roundChange', key, slot, epoch, round, digest, lockedAt: lock } as const;
    return member !== undefined && isSignedStatement(chain.notary, member.id, { statement, proof });
  });
}

/** The fresh requests of a proposal, if this seat would vote for every one. */
export function acceptedRequests(
  node: NodeParts<'chain' | 'peers'>,
  queue: Queue,
  proposal: Proposal,
): Request[] | undefined {
  const { notary } = node.chain;
  const bytes = proposal.requests.reduce((sum, signed) => sum + signed.bytes.length, 0);
  if (proposal.requests.length > queue.ledger.batchSize || bytes > MAX_BATCH_BYTES) return undefined;
  try {
    const all = proposal.requests.map((signed) => {
      const request = parseRequest(notary, signed.bytes);
      return queue.get(request.hash) ?? vouchFor(node, request, signed);
    });
    const isAcceptable = all.every(
      (vouched) =>
        naturalKey(notary, vouched.request) === queue.key && !objectionToVote(node, queue.ledger, queue.key, vouched),
    );
    return isAcceptable ? all.map(({ request }) => request) : undefined;
  } catch (error) {
    if (error instanceof Malformed) return undefined;
    throw error;
  }
}
