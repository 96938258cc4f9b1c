/** Which requests a seat takes up, and how many may wait. */
import { EMPTY, ZERO, type Hex } from '../base/bytes.ts';
import { Malformed } from '../base/errors.ts';
import {
  MAX_ABANDONED_VOTES_PER_CREDENTIAL,
  MAX_CLOCK_LEAD_MS,
  MAX_NUDGES_AT_ONCE,
  MAX_NUDGES_PER_SECOND,
  MAX_RETRIES_AT_ONCE,
  MAX_RETRIES_PER_SECOND,
  MAX_STORE_BACKLOG_BYTES,
  MAX_WAITING_BYTES,
  MAX_WAITING_BYTES_PER_CREDENTIAL,
  MAX_WAITING_REQUESTS,
  MAX_WAITING_REQUESTS_PER_CREDENTIAL,
} from '../base/limits.ts';
import { Ration } from '../base/ration.ts';
import { isIssuedBy, type Credential } from '../crypto/credential.ts';
import { checkProof, type Proof } from '../crypto/sheet.ts';
import { refusal, type Request, type SignedRequest, type Verdict } from '../protocol/request.ts';
import { isExpiry } from '../protocol/timers.ts';
import type { NodeParts } from '../seat/context.ts';
import type { Ledger } from './ledger.ts';

/** A request that is known to be its signer's: by its signature, or by the link that it came over. */
export interface Vouched {
  readonly request: Request;
  readonly credential: Credential;
  /** Given while only the link vouches for it. That is enough to vote for it, but not to show it to another seat. */
  readonly unchecked?: { isGenuine(): boolean };
  proof(): Proof;
}

/** For requests from `Queue.checkedBatch`: a seat that passes on a forgery loses its link. */
export function toSigned(vouched: Vouched): SignedRequest {
  return { bytes: vouched.request.bytes, credential: vouched.credential, proof: vouched.proof() };
}

const NO_SIGNATURE = Buffer.alloc(64);
const THE_SEATS: Credential = { role: 'client', id: ZERO, prefix: '', readOnly: false, signature: NO_SIGNATURE };

/** An expiry has no signer. It is the ledger that objects to one which too few seats have called for. */
export function asTheSeats(request: Request): Vouched {
  return { request, credential: THE_SEATS, proof: () => ({ index: 0, path: EMPTY, signature: NO_SIGNATURE }) };
}

/** The roster takes any id as revoked, also the one that stands for the seats. */
export function isRevoked({ chain }: NodeParts<'chain'>, { credential }: Vouched): boolean {
  return credential !== THE_SEATS && chain.current.isRevoked(credential.id);
}

/** Checks a request that another seat passed on. A correct seat passes on no forgery, so one is `Malformed`. */
export function vouchFor(
  { chain }: NodeParts<'chain'>,
  request: Request,
  { credential, proof }: SignedRequest,
): Vouched {
  if (isExpiry(request)) return asTheSeats(request);
  const isGenuine =
    credential.id === request.signer &&
    isIssuedBy(chain.notary, chain.current.genesis.authority, credential) &&
    checkProof(chain.notary, request.signer, request.hash, proof);
  if (!isGenuine) throw new Malformed('a request has a bad signature or credential');
  return { request, credential, proof: () => proof };
}

/** Why this seat will not vote for a request now, if it will not. */
export function objectionToVote(
  node: NodeParts<'chain' | 'peers'>,
  ledger: Ledger,
  key: Hex,
  vouched: Vouched,
): Verdict | undefined {
  const { request, credential } = vouched;
  const denied = ledger.denialOf(key, request, credential);
  if (denied !== undefined) return refusal('DENIED', denied);
  // Not "denied": it may have been applied before the credential was revoked.
  if (isRevoked(node, vouched)) return refusal('UNAVAILABLE', 'this credential is revoked');
  // Issue times move the uid's floor: one far ahead would shut out every other client.
  const isAhead = request.issuedAt > node.peers.ringTime() + MAX_CLOCK_LEAD_MS;
  if (isAhead && request.issuedAt > ledger.latestTimeFor(key, request)) {
    return refusal('UNAVAILABLE', "the request is dated in the future by the ring's clock");
  }
  return ledger.objectionTo(key, request, credential);
}

interface Usage {
  requests: number;
  bytes: number;
}

/** Counts waiting requests, for each credential and in all. */
export class Quota {
  readonly total: Usage = { requests: 0, bytes: 0 };
  private readonly node: NodeParts<'host' | 'store'>;
  private readonly bySigner = new Map<Hex, Usage>();
  private readonly abandoned = new Map<Hex, Set<Hex>>();
  readonly retries: Ration;
  readonly nudges: Ration;

  constructor(node: NodeParts<'host' | 'store'>) {
    this.node = node;
    this.retries = new Ration(node.host.clock, MAX_RETRIES_PER_SECOND, MAX_RETRIES_AT_ONCE);
    this.nudges = new Ration(node.host.clock, MAX_NUDGES_PER_SECOND, MAX_NUDGES_AT_ONCE);
  }

  /** Takes room for a request, if there is any. */
  take({ signer, bytes }: Request): boolean {
    const own = this.bySigner.get(signer) ?? { requests: 0, bytes: 0 };
    const isFull =
      own.requests >= MAX_WAITING_REQUESTS_PER_CREDENTIAL ||
      own.bytes + bytes.length > MAX_WAITING_BYTES_PER_CREDENTIAL ||
      this.total.requests >= MAX_WAITING_REQUESTS ||
      this.total.bytes + bytes.length > MAX_WAITING_BYTES ||
      this.node.store.backlogBytes > MAX_STORE_BACKLOG_BYTES;
    if (isFull) return false;
    this.bySigner.set(signer, own);
    this.add(own, 1, bytes.length);
    return true;
  }

  giveBack({ signer, bytes }: Request): void {
    const own = this.bySigner.get(signer) as Usage;
    this.add(own, -1, -bytes.length);
    if (own.requests === 0) this.bySigner.delete(signer);
  }

  /** A vote has to be kept until its slot is decided, so each credential may leave only so many. */
  abandon(signer: Hex, key: Hex): void {
    if (this.node.store.openSlot(key)) this.abandoned.set(signer, (this.abandoned.get(signer) ?? new Set()).add(key));
  }

  hasAbandonedTooMany(signer: Hex): boolean {
    return (this.abandoned.get(signer)?.size ?? 0) >= MAX_ABANDONED_VOTES_PER_CREDENTIAL;
  }

  /** Gives back the room of the votes whose slots have been decided since. */
  forgive(): void {
    for (const [signer, keys] of this.abandoned) {
      for (const key of keys) if (!this.node.store.openSlot(key)) keys.delete(key);
      if (keys.size === 0) this.abandoned.delete(signer);
    }
  }

  private add(own: Usage, requests: number, bytes: number): void {
    own.requests += requests;
    own.bytes += bytes;
    this.total.requests += requests;
    this.total.bytes += bytes;
  }
}
