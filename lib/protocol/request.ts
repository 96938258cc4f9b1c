/** What a client asks seats to agree on, and what they answer. */
import { short, type Hex } from '../base/bytes.ts';
import type { ErrorCode } from '../base/errors.ts';
import {
  MAX_ANSWER_BYTES,
  MAX_DATABASE_OPERATIONS,
  MAX_METHOD_NAME_BYTES,
  MAX_REQUEST_BYTES,
  MAX_REQUEST_OPERATIONS,
  MAX_SERVICE_OPERATIONS,
  MAX_SMALL_REQUEST_BYTES,
} from '../base/limits.ts';
import { credential, type Credential } from '../crypto/credential.ts';
import { Domain, type Hasher } from '../crypto/hash.ts';
import { proof, sheetCopy, type Proof } from '../crypto/sheet.ts';
import type { Uid } from '../ring/keys.ts';
import { DATABASES, declaredName, hasRows, isLargeService, isTable } from '../services/table.ts';
import { bool, bytes, decode, hex, list, nullable, oneOf, record, text, uint48, type Codec } from '../wire/codec.ts';
import { asReason, defineCall, defineNotice, errorCode } from '../wire/message.ts';
import { pack } from '../wire/msgpack.ts';
import { uidFields } from './head.ts';

/** Every service has these, whether or not its code is loaded. */
export const VERSION_QUERY = '$version';
export const STATE_QUERY = '$state';
export const RESTORE_UPDATE = '$restore';

export interface Operation {
  method: string;
  /** An encoded list. */
  args: Buffer;
}

export interface RequestBody extends Uid {
  signer: Hex;
  session: number;
  /** Rises within a session. */
  sequence: number;
  issuedAt: number;
  /** A read changes nothing but the session table, and is answered from a state that includes it. */
  kind: 'update' | 'read';
  operations: Operation[];
}

/** A body with the very bytes that were signed. */
export interface Request extends RequestBody {
  bytes: Buffer;
  hash: Hex;
}

/** A request as one seat passes it to another. */
export interface SignedRequest {
  bytes: Buffer;
  credential: Credential;
  proof: Proof;
}

export interface Verdict {
  /** Null if the request was executed. `UNAVAILABLE` means "not now". */
  code: ErrorCode | null;
  /** The operations' outcomes, or else the reason as text. */
  content: Buffer;
}

export interface Reply extends Verdict {
  request: Hex;
}

export const operationFields = { method: text(MAX_METHOD_NAME_BYTES), args: bytes(MAX_REQUEST_BYTES) };

export const requestBody: Codec<RequestBody> = record<RequestBody>({
  signer: hex,
  session: uint48,
  sequence: uint48,
  issuedAt: uint48,
  ...uidFields,
  kind: oneOf(['update', 'read']),
  operations: list(record<Operation>(operationFields), MAX_DATABASE_OPERATIONS),
});

export const signedRequest: Codec<SignedRequest> = record<SignedRequest>({
  bytes: bytes(MAX_REQUEST_BYTES),
  credential,
  proof,
});

export const outcomes: Codec<Buffer[]> = list(bytes(MAX_ANSWER_BYTES), MAX_DATABASE_OPERATIONS);

export const requestsNotice = defineNotice('requests', 'anyone', sheetCopy);

/** Keeps a queued request alive as a second copy would. False if it is not queued. */
export const remindCall = defineCall(
  'remind',
  'anyone',
  record<{ key: Hex; request: Hex }>({ key: hex, request: hex }),
  bool,
);

export const replyNotice = defineNotice(
  'reply',
  'nodes',
  record<Reply>({ request: hex, code: nullable(errorCode), content: bytes(MAX_ANSWER_BYTES) }),
);

/** Throws `Malformed`. */
export function parseRequest(hasher: Hasher, encoded: Buffer, hash = hasher.hash(Domain.request, encoded)): Request {
  const { signer, session, sequence, issuedAt, service, name, kind, operations } = decode(requestBody, encoded);
  return { signer, session, sequence, issuedAt, service, name, kind, operations, bytes: encoded, hash };
}

/** Results are kept in the session table. A table's are small, and a large entity stops when they are not. */
export function mostOperations({ service, kind }: Pick<Request, 'service' | 'kind'>): number {
  if (kind === 'read') return 1;
  if (service === DATABASES) return MAX_DATABASE_OPERATIONS;
  return isTable(service) || isLargeService(service) ? MAX_REQUEST_OPERATIONS : MAX_SERVICE_OPERATIONS;
}

/** Release 1 closes the link on a request with more bytes or operations than any of its own. */
export function fitsLevel(level: number, requests: Buffer[]): boolean {
  const fits = (body: Buffer): boolean =>
    body.length <= MAX_SMALL_REQUEST_BYTES && decode(requestBody, body).operations.length <= MAX_REQUEST_OPERATIONS;
  return level > 1 || requests.every(fits);
}

/** What a seat asks in order to bring a slot to its end: a read that any node can run, of no secret to a seat. */
export const NUDGE: Operation = { method: VERSION_QUERY, args: Buffer.from(pack([])) };

export function isNudge({ kind, operations }: Request): boolean {
  return kind === 'read' && operations[0]?.method === NUDGE.method && operations[0].args.equals(NUDGE.args);
}

export function refusal(code: ErrorCode, reason: string): Verdict {
  return { code, content: Buffer.from(asReason(reason)) };
}

export function missingService(node: Hex, service: string): string {
  const named = `${JSON.stringify(declaredName(service))}${hasRows(service) ? ' with rows' : ''}`;
  return `node ${short(node)} has no service ${named}: start the nodes with --service`;
}

/** Release 1 has the same words. */
export function isMissingService(message: string): boolean {
  return /^node \w+ has no service ".*: start the nodes with --service$/.test(message);
}

export const FORGOTTEN: Verdict = refusal('OUTCOME_UNKNOWN', 'the seats no longer remember requests that old');
