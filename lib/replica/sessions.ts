/** At most once: the part of a uid's state that remembers recent requests. Its time is that of decided requests. */
import { EMPTY, type Hex } from '../base/bytes.ts';
import { MAX_SESSIONS_PER_CREDENTIAL, MAX_SESSION_TABLE_BYTES, SESSION_LIFE_MS } from '../base/limits.ts';
import type { Request } from '../protocol/request.ts';
import { FieldReader, beginFields } from '../wire/fields.ts';

interface Session {
  readonly session: number;
  readonly sequence: number;
  /** The latest issue time of any of its requests. */
  readonly issuedAt: number;
  readonly request: Hex;
  readonly outcomes: Buffer;
}

/** Each credential has its own count and floor, so that no client can shut out another. */
interface Account {
  readonly signer: Hex;
  readonly floor: number;
  readonly sessions: Session[];
}

export interface SessionTable {
  /** A request issued at or before a floor may have been forgotten, so it is refused. */
  readonly floor: number;
  readonly accounts: Account[];
}

/** Encoded sizes. */
const SESSION_BYTES = 54;
const ACCOUNT_BYTES = 42;
const TABLE_BYTES = 10;

function readSession(from: FieldReader): Session {
  return {
    session: from.uint48(),
    sequence: from.uint48(),
    issuedAt: from.uint48(),
    request: from.hex(),
    outcomes: from.bytes(),
  };
}

function readAccount(from: FieldReader): Account {
  return { signer: from.hex(), floor: from.uint48(), sessions: from.list(readSession) };
}

export function decodeSessions(encoded: Buffer = EMPTY): SessionTable {
  if (encoded.length === 0) return { floor: 0, accounts: [] };
  const from = new FieldReader(encoded);
  return { floor: from.uint48(), accounts: from.list(readAccount) };
}

/** Every seat must arrive at the same bytes, since their hash is part of the state. */
export function encodeSessions({ floor, accounts }: SessionTable): Buffer {
  const out = beginFields().uint48(floor).uint32(accounts.length);
  for (const account of accounts) {
    out.hex(account.signer).uint48(account.floor).uint32(account.sessions.length);
    for (const { session, sequence, issuedAt, request, outcomes } of account.sessions) {
      out.uint48(session).uint48(sequence).uint48(issuedAt).hex(request).bytes(outcomes);
    }
  }
  return out.end();
}

/** The request's outcomes if it was executed; "forgotten" if it may have been, and never will be from now on. */
export function recall({ floor, accounts }: SessionTable, request: Request): Buffer | 'new' | 'forgotten' {
  const own = accounts.find(({ signer }) => signer === request.signer);
  const last = own?.sessions.find((each) => each.session === request.session);
  if (last?.request === request.hash) return last.outcomes;
  if (last && last.sequence >= request.sequence) return 'forgotten';
  return request.issuedAt <= Math.max(floor, own?.floor ?? 0) ? 'forgotten' : 'new';
}

/** The floor that holds for every credential, read without decoding the rest. */
export function commonFloorOf(encoded: Buffer = EMPTY): number {
  return encoded.length === 0 ? 0 : new FieldReader(encoded).uint48();
}

export function floorFor({ floor, accounts }: SessionTable, signer: Hex): number {
  return Math.max(floor, accounts.find((each) => each.signer === signer)?.floor ?? 0);
}

/** The latest time that a request can bear without moving the uid's time on, or else the first above its floor. */
export function latestTimeFor(table: SessionTable, signer: Hex): number {
  let latest = floorFor(table, signer) + 1;
  for (const { sessions } of table.accounts) for (const { issuedAt } of sessions) latest = Math.max(latest, issuedAt);
  return latest;
}

export function remember({ floor, accounts }: SessionTable, request: Request, outcomes: Buffer): SessionTable {
  const { signer, sequence } = request;
  const own = accounts.find((each) => each.signer === signer);
  const last = own?.sessions.find((each) => each.session === request.session);
  const issuedAt = Math.max(request.issuedAt, last?.issuedAt ?? 0);
  const sessions = own?.sessions.filter((each) => each !== last) ?? [];
  sessions.push({ session: request.session, sequence, issuedAt, request: request.hash, outcomes });
  return {
    floor,
    accounts: [...accounts.filter((each) => each !== own), { signer, floor: own?.floor ?? 0, sessions }],
  };
}

/** Lets entries go by age, count and size. Each one that goes leaves a floor at or above its time. */
export function prune(sessions: SessionTable, latestIssue: number): SessionTable {
  let floor = Math.max(sessions.floor, latestIssue - SESSION_LIFE_MS);
  const isYoung = ({ issuedAt }: Session): boolean => issuedAt > floor;
  let accounts: Account[] = [];
  for (const each of sessions.accounts) {
    const young = each.sessions.every(isYoung) ? each : { ...each, sessions: each.sessions.filter(isYoung) };
    if (young.sessions.length === 0 && young.floor <= floor) continue;
    accounts.push(withoutOldest(young, young.sessions.length - MAX_SESSIONS_PER_CREDENTIAL));
  }
  const sizes = accounts.map(sizeOf);
  let excess = sizes.reduce((sum, size) => sum + size, TABLE_BYTES) - MAX_SESSION_TABLE_BYTES;
  while (excess > 0) {
    const largest = sizes.reduce((most, size) => Math.max(most, size));
    const at = sizes.indexOf(largest);
    const heaviest = accounts[at] as Account;
    if (heaviest.sessions.length === 0) {
      floor = accounts.reduce((highest, each) => Math.max(highest, each.floor), floor);
      accounts = [];
      break;
    }
    accounts[at] = withoutOldest(heaviest, 1);
    sizes[at] = sizeOf(accounts[at]);
    excess -= largest - sizes[at];
  }
  return { floor, accounts };
}

function withoutOldest(own: Account, count: number): Account {
  if (count <= 0) return own;
  const byAge = own.sessions.toSorted((a, b) => a.issuedAt - b.issuedAt);
  const floor = Math.max(own.floor, byAge[count - 1]?.issuedAt ?? 0);
  return { signer: own.signer, floor, sessions: byAge.slice(count) };
}

function sizeOf({ sessions }: Account): number {
  return sessions.reduce((sum, { outcomes }) => sum + SESSION_BYTES + outcomes.length, ACCOUNT_BYTES);
}
