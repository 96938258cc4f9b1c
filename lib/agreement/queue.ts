import type { Hex } from '../base/bytes.ts';
import { MAX_BATCH_BYTES, REQUEST_LIFE_MS, SESSION_LIFE_MS } from '../base/limits.ts';
import type { Link } from '../net/link.ts';
import { refusal, replyNotice, type Request, type Verdict } from '../protocol/request.ts';
import { isExpiry } from '../protocol/timers.ts';
import type { NodeParts } from '../seat/context.ts';
import { isLargeService } from '../services/table.ts';
import { encodeNotice } from '../wire/message.ts';
import { objectionToVote, type Quota, type Vouched } from './admission.ts';
import type { Ledger } from './ledger.ts';

type Parts = NodeParts<'host' | 'keys' | 'chain' | 'store' | 'peers'>;

/** What a request adds to a proposal besides its own bytes, at most: its credential and its proof. */
const SIGNED_REQUEST_BYTES = 1536;

interface Waiting {
  vouched: Vouched;
  readonly since: number;
  /** The slot that was open, or next, when it came. */
  readonly cameIn: number;
  /** Where the reply goes. Undefined while the request has only been passed on by a seat. */
  link: Link | undefined;
  expiresAt: number;
}

export function reply(link: Link | undefined, { hash }: Request, verdict: Verdict): void {
  if (!link || link.congested) return;
  link.send(encodeNotice(replyNotice, { request: hash, code: verdict.code, content: verdict.content }));
}

/** The requests that wait for one uid, oldest first. It outlives a crash of the uid's actor. */
export class Queue {
  readonly key: Hex;
  readonly ledger: Ledger;
  private readonly node: Parts;
  private readonly quota: Quota;
  private readonly waiting = new Map<Hex, Waiting>();
  private waitingBytes = 0;

  constructor(node: Parts, quota: Quota, ledger: Ledger, key: Hex) {
    this.node = node;
    this.quota = quota;
    this.ledger = ledger;
    this.key = key;
  }

  get isEmpty(): boolean {
    return this.waiting.size === 0;
  }

  /** What the requests weigh, up to a batch's worth. */
  get bytes(): number {
    return Math.min(this.waitingBytes, MAX_BATCH_BYTES);
  }

  get(hash: Hex): Vouched | undefined {
    return this.waiting.get(hash)?.vouched;
  }

  cameIn(hash: Hex): number {
    return this.waiting.get(hash)?.cameIn ?? 0;
  }

  /** Whether one batch could serve that many clients. They are told apart by their links, as many share a credential. */
  hasClients(count: number): boolean {
    if (this.waiting.size < count) return false;
    const links = new Set<Link>();
    let left = this.ledger.batchSize;
    for (const { link } of this.waiting.values()) {
      if (left-- === 0) break;
      if (link && links.add(link).size === count) return true;
    }
    return false;
  }

  /** Queues a request or answers it. Returns whether the queue grew. */
  admit(vouched: Vouched, link: Link | undefined): boolean {
    const { request, credential } = vouched;
    const now = this.node.host.clock.elapsed();
    const known = this.waiting.get(request.hash);
    if (known?.vouched.unchecked && !vouched.unchecked) known.vouched = vouched;
    if (link ? this.renew(request.hash, link) : known) return false;
    const verdict = this.ledger.verdictOn(this.key, request, credential, link) ?? this.refusalOf(vouched);
    if (verdict) reply(link, request, verdict);
    else {
      const cameIn = this.ledger.slotOf(this.key) + 1;
      this.waiting.set(request.hash, { vouched, since: now, cameIn, link, expiresAt: now + REQUEST_LIFE_MS });
      this.waitingBytes += request.bytes.length;
    }
    return !verdict;
  }

  /** Returns whether it is queued. Only its client keeps a request alive; seats would keep each other's copies for ever. */
  renew(hash: Hex, link: Link): boolean {
    const known = this.waiting.get(hash);
    if (known?.vouched.request.signer !== link.peer.id) return false;
    known.link = link;
    if (!this.isTooOld(known.vouched.request)) known.expiresAt = this.node.host.clock.elapsed() + REQUEST_LIFE_MS;
    return true;
  }

  /** The oldest requests that fit a batch, in an order that every seat with the same requests arrives at. */
  nextBatch(isWanted?: (hash: Hex, cameIn: number) => boolean): Vouched[] {
    const batch: Vouched[] = [];
    let bytes = 0;
    for (const waiting of this.inLine()) {
      const { vouched } = waiting;
      if (isWanted && !isWanted(vouched.request.hash, waiting.cameIn)) continue;
      if (objectionToVote(this.node, this.ledger, this.key, vouched)) {
        this.remove(waiting);
        continue;
      }
      bytes += vouched.request.bytes.length + SIGNED_REQUEST_BYTES;
      if (bytes > MAX_BATCH_BYTES || batch.length === this.ledger.batchSize) break;
      batch.push(vouched);
    }
    return batch.sort(({ request: a }, { request: b }) => a.issuedAt - b.issuedAt || (a.hash < b.hash ? -1 : 1));
  }

  /** The next batch, fit to be shown to other seats. */
  checkedBatch(): Vouched[] {
    for (;;) {
      const batch = this.nextBatch();
      const forged = batch.filter(({ unchecked }) => unchecked && !unchecked.isGenuine());
      if (forged.length === 0) return batch;
      for (const { request } of forged) this.dropForged(this.waiting.get(request.hash) as Waiting);
    }
  }

  /** Answers the requests that the uid's state has settled, and drops those that waited too long. */
  settle(): void {
    const { clock, meter } = this.node.host;
    const now = clock.elapsed();
    for (const waiting of this.waiting.values()) {
      const { request, credential } = waiting.vouched;
      const verdict = this.ledger.verdictOn(this.key, request, credential, waiting.link);
      if (verdict) {
        reply(waiting.link, request, verdict);
        meter.count('operations', request.kind, request.operations.length);
        meter.time('operation', now - waiting.since, request.kind);
      } else if (waiting.expiresAt > now) continue;
      else this.quota.abandon(request.signer, this.key);
      this.remove(waiting);
    }
  }

  /** Whether someone can pay for another round: a waiting request's credential, or for a lock this node itself. */
  takeRetry(isLocked: boolean): boolean {
    if (isLocked && this.quota.retries.take(this.node.keys.id)) return true;
    for (const { vouched } of this.waiting.values()) if (this.quota.retries.take(vouched.request.signer)) return true;
    return false;
  }

  clear(): void {
    for (const waiting of this.waiting.values()) this.remove(waiting);
  }

  /** A large entity's slot may have room for one request only. So when they are many, each signer's oldest come first. */
  private inLine(): Iterable<Waiting> {
    const fits = this.waiting.size <= this.ledger.batchSize && this.waitingBytes <= MAX_BATCH_BYTES / 2;
    const [first] = this.waiting.values();
    if (fits || !isLargeService(first?.vouched.request.service ?? '')) return this.waiting.values();
    const counts = new Map<Hex, number>();
    const ranks: Waiting[][] = [];
    for (const waiting of this.waiting.values()) {
      const { signer } = waiting.vouched.request;
      const rank = counts.get(signer) ?? 0;
      counts.set(signer, rank + 1);
      (ranks[rank] ??= []).push(waiting);
    }
    return ranks.flat();
  }

  /** Takes the request's quota unless it refuses. */
  private refusalOf(vouched: Vouched): Verdict | undefined {
    const { node, key } = this;
    const { request, credential } = vouched;
    if (this.isTooOld(request)) return refusal('UNAVAILABLE', "the request is too old by the ring's clock");
    const isOpen = node.store.openSlot(key) !== undefined;
    const objection = objectionToVote(node, this.ledger, key, vouched);
    // With a slot open, this seat may have voted for the request before it had a reason not to: it cannot say "never".
    if (objection) return isOpen ? { code: 'UNAVAILABLE', content: objection.content } : objection;
    // Otherwise a credential that may only read could fill the disk with empty heads.
    if (credential.readOnly && !isOpen && this.ledger.slotOf(key) === 0) {
      return refusal('UNAVAILABLE', 'there is nothing to agree on');
    }
    // A fellow seat's nudge has no client behind it that this seat can see.
    const isNudged = credential.role === 'node' && key !== node.chain.rosterKey;
    if (
      !isOpen &&
      (isNudged ? !this.quota.nudges.take(request.signer) : this.quota.hasAbandonedTooMany(request.signer))
    ) {
      return refusal('UNAVAILABLE', 'this credential has left too many updates undecided');
    }
    return this.quota.take(request) ? undefined : refusal('UNAVAILABLE', 'the node is busy');
  }

  /** It gets no refusal: this seat may have voted for it, and others may hold a good copy. That vote is charged for. */
  private dropForged(waiting: Waiting): void {
    this.remove(waiting);
    this.quota.abandon(waiting.vouched.request.signer, this.key);
    this.node.host.meter.count('rejected_frames', 'bad_signature');
    waiting.link?.close('the requests have a bad signature');
  }

  private isTooOld(request: Request): boolean {
    return !isExpiry(request) && request.issuedAt < this.node.peers.ringTime() - SESSION_LIFE_MS;
  }

  private remove({ vouched }: Waiting): void {
    this.waiting.delete(vouched.request.hash);
    this.waitingBytes -= vouched.request.bytes.length;
    this.quota.giveBack(vouched.request);
  }
}
