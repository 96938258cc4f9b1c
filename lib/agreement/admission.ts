/** Which requests a seat takes up, and how many may wait. */
import type { Hex } from '../bytes.ts';
import { Cache } from '../cache.ts';
import { isIssuedBy, type Credential } from '../crypto/credential.ts';
import { checkProof, type Proof } from '../crypto/sheet.ts';
import { Malformed } from '../errors.ts';
import {
  MAX_CLOCK_LEAD_MS,
  MAX_RETRIES_AT_ONCE,
  MAX_RETRIES_PER_SECOND,
  MAX_STORE_BACKLOG_BYTES,
  MAX_WAITING_BYTES,
  MAX_WAITING_BYTES_PER_CREDENTIAL,
  MAX_WAITING_REQUESTS,
  MAX_WAITING_REQUESTS_PER_CREDENTIAL,
} from '../limits.ts';
import type { NodeContext } from '../node.ts';
import { refusal, type Request, type SignedRequest, type Verdict } from '../replica/request.ts';
import type { Ledger } from './ledger.ts';

/** A request whose signature has been checked. */
export interface Vouched {
  readonly request: Request;
  readonly credential: Credential;
  proof(): Proof;
}

export function toSigned(vouched: Vouched): SignedRequest {
  return { bytes: vouched.request.bytes, credential: vouched.credential, proof: vouched.proof() };
}

/** Checks a request that another seat passed on. A correct seat passes on no forgery, so one is `Malformed`. */
export function vouchFor({ chain }: NodeContext, request: Request, { credential, proof }: SignedRequest): Vouched {
  const isGenuine =
    credential.id === request.signer &&
    isIssuedBy(chain.notary, chain.current.genesis.authority, credential) &&
    checkProof(chain.notary, request.signer, request.hash, proof);
  if (!isGenuine) throw new Malformed('a request has a bad signature or credential');
  return { request, credential, proof: () => proof };
}

/** Why this seat will not vote for a request now, if it will not. */
export function objectionToVote(node: NodeContext, ledger: Ledger, vouched: Vouched): Verdict | undefined {
  // Issue times move the uid's floor: one far ahead would shut out every other client.
  if (vouched.request.issuedAt > node.peers.ringTime() + MAX_CLOCK_LEAD_MS) {
    return refusal('UNAVAILABLE', "the request is dated in the future by the ring's clock");
  }
  return ledger.objectionTo(vouched.request, vouched.credential);
}

interface Usage {
  requests: number;
  bytes: number;
}

/** Counts waiting requests, for each credential and in all. */
export class Quota {
  readonly total: Usage = { requests: 0, bytes: 0 };
  private readonly node: NodeContext;
  private readonly bySigner = new Map<Hex, Usage>();
  /** For each credential, the time by which it will have earned the retries that it has had. */
  private readonly retriesEarnedAt = new Cache<Hex, number>(MAX_WAITING_REQUESTS);

  constructor(node: NodeContext) {
    this.node = node;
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

  /** Takes one retry from a credential's allowance, if there is any left. */
  takeRetry(signer: Hex): boolean {
    const now = this.node.host.clock.elapsed();
    const msEach = 1000 / MAX_RETRIES_PER_SECOND;
    const earnedAt = Math.max(now, this.retriesEarnedAt.get(signer) ?? now) + msEach;
    if (earnedAt - now > MAX_RETRIES_AT_ONCE * msEach) return false;
    this.retriesEarnedAt.set(signer, earnedAt);
    return true;
  }

  private add(own: Usage, requests: number, bytes: number): void {
    own.requests += requests;
    own.bytes += bytes;
    this.total.requests += requests;
    this.total.bytes += bytes;
  }
}
