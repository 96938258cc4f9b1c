import type { Hex } from '../base/bytes.ts';
import { Domain } from '../crypto/hash.ts';
import type { Notary } from '../crypto/notary.ts';
import { checkProof, proof, type Proof } from '../crypto/sheet.ts';
import { bytes, hex, record, type Codec } from '../wire/codec.ts';
import { MAX_STATEMENT_BYTES, compareRanks, decodeStatement, encodeStatement, type Statement } from './statement.ts';

/** A statement that anyone can check. */
export interface SignedStatement {
  statement: Statement;
  proof: Proof;
}

/** Two votes of one node in one round. Only a faulty node can have signed both. */
export interface Evidence {
  signer: Hex;
  first: SignedStatement;
  second: SignedStatement;
}

const leaf = bytes(MAX_STATEMENT_BYTES);
const statement: Codec<Statement> = { write: encodeStatement, read: (raw) => decodeStatement(leaf.read(raw)) };

export const signedStatement: Codec<SignedStatement> = record<SignedStatement>({ statement, proof });

export const evidence: Codec<Evidence> = record<Evidence>({
  signer: hex,
  first: signedStatement,
  second: signedStatement,
});

export function isSignedStatement(notary: Notary, signer: Hex, signed: SignedStatement): boolean {
  return checkProof(notary, signer, notary.hash(Domain.statement, encodeStatement(signed.statement)), signed.proof);
}

export function areConflictingVotes(a: Statement, b: Statement): boolean {
  const sameRound = a.key === b.key && a.slot === b.slot && compareRanks(a, b) === 0;
  return a.kind === 'vote' && b.kind === 'vote' && sameRound && a.digest !== b.digest;
}

export function isConclusive(notary: Notary, { signer, first, second }: Evidence): boolean {
  return (
    areConflictingVotes(first.statement, second.statement) &&
    isSignedStatement(notary, signer, first) &&
    isSignedStatement(notary, signer, second)
  );
}
