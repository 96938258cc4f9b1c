/**
 * At most once, for a large entity: a row for each session, under its signer and its number. A row goes once the floor
 * has passed it, so no count of sessions pushes one out. A row under the signer alone lists its large results.
 */
import { EMPTY, HASH_BYTES } from '../base/bytes.ts';
import {
  MAX_LARGE_RESULTS_PER_CREDENTIAL,
  MAX_LARGE_RESULT_BYTES_PER_CREDENTIAL,
  SLOT_BYTES,
  SMALL_RESULT_BYTES,
} from '../base/limits.ts';
import { SESSIONS } from '../protocol/large.ts';
import type { Request } from '../protocol/request.ts';
import type { Forest, Trees } from '../tree/forest.ts';
import { beginFields } from '../wire/fields.ts';

const NUMBER_BYTES = 6;
const KEY_BYTES = HASH_BYTES + NUMBER_BYTES;
/** A row's sequence number, latest issue time and request hash. Its outcomes follow, unless they were let go of. */
const FIXED_BYTES = 2 * NUMBER_BYTES + HASH_BYTES;
/** In a signer's list: a session's number, and the size of its results. */
const LISTED_BYTES = NUMBER_BYTES + 4;
const LEAST_SWEPT_ROWS = 4;

const keyOf = ({ signer, session }: Request): Buffer => beginFields().hex(signer).uint48(session).end();
const issuedAtIn = (row: Buffer): number => row.readUIntBE(NUMBER_BYTES, NUMBER_BYTES);
const isLargeRow = (row: Buffer | undefined): boolean =>
  row !== undefined && row.length > FIXED_BYTES + SMALL_RESULT_BYTES;

/** The request's outcomes if it was executed; "forgotten" if it may have been, and never will be from now on. */
export function recallIn(trees: Trees, floor: number, request: Request): Buffer | 'new' | 'forgotten' {
  const row = trees.tree(SESSIONS).get(keyOf(request));
  if (row && row.readUIntBE(0, NUMBER_BYTES) >= request.sequence) {
    const isSame = row.length > FIXED_BYTES && row.toString('hex', 2 * NUMBER_BYTES, FIXED_BYTES) === request.hash;
    return isSame ? row.subarray(FIXED_BYTES) : 'forgotten';
  }
  return request.issuedAt <= floor ? 'forgotten' : 'new';
}

export function rememberIn(forest: Forest, request: Request, outcomes: Buffer): void {
  const key = keyOf(request);
  const old = forest.tree(SESSIONS).get(key);
  const issuedAt = Math.max(request.issuedAt, old ? issuedAtIn(old) : 0);
  const row = beginFields().uint48(request.sequence).uint48(issuedAt).hex(request.hash).raw(outcomes).end();
  forest.put(SESSIONS, key, row);
  if (isLargeRow(old) || isLargeRow(row)) relist(forest, key, isLargeRow(row) ? outcomes.length : 0);
}

/** Looks at the next few rows, more than the slot has added, and removes those below the floor. Returns where it ended. */
export function sweepSessions(forest: Forest, from: Buffer, floor: number, requests: number): Buffer {
  const old: [Buffer, boolean][] = [];
  let [rows, bytes, next] = [LEAST_SWEPT_ROWS + 2 * requests, 0, EMPTY];
  for (const [key, row] of forest.tree(SESSIONS).rows({ start: from, end: null })) {
    if (rows-- === 0 || bytes > SLOT_BYTES) {
      next = key;
      break;
    }
    bytes += row.length;
    if (key.length === KEY_BYTES && issuedAtIn(row) <= floor) old.push([key, isLargeRow(row)]);
  }
  for (const [key, isListed] of old) {
    forest.delete(SESSIONS, key);
    if (isListed) relist(forest, key, 0);
  }
  return next;
}

/** Moves a session to the end of its signer's list, or off it. The oldest lose their results when the list is full. */
function relist(forest: Forest, key: Buffer, bytes: number): void {
  const [signer, session] = [key.subarray(0, HASH_BYTES), key.subarray(HASH_BYTES)];
  const stored = forest.tree(SESSIONS).get(signer) ?? EMPTY;
  const listed: Buffer[] = [];
  for (let at = 0; at < stored.length; at += LISTED_BYTES) {
    if (session.compare(stored, at, at + NUMBER_BYTES) !== 0) listed.push(stored.subarray(at, at + LISTED_BYTES));
  }
  if (bytes > 0) listed.push(beginFields().raw(session).uint32(bytes).end());
  let total = listed.reduce((sum, each) => sum + each.readUInt32BE(NUMBER_BYTES), 0);
  while (listed.length > MAX_LARGE_RESULTS_PER_CREDENTIAL || total > MAX_LARGE_RESULT_BYTES_PER_CREDENTIAL) {
    const oldest = listed.shift() as Buffer;
    const own = Buffer.concat([signer, oldest.subarray(0, NUMBER_BYTES)]);
    total -= oldest.readUInt32BE(NUMBER_BYTES);
    forest.put(SESSIONS, own, Buffer.from((forest.tree(SESSIONS).get(own) as Buffer).subarray(0, FIXED_BYTES)));
  }
  if (listed.length > 0) forest.put(SESSIONS, signer, Buffer.concat(listed));
  else forest.delete(SESSIONS, signer);
}
