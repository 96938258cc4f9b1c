/** Who is asked for what. Each key comes from one peer, and from a second only if the first holds it up. */
import type { Hex } from '../base/bytes.ts';
import { Cache } from '../base/cache.ts';
import {
  LARGE_CONTENT_BYTES,
  MAX_FETCHES_PER_PEER,
  MAX_FETCH_ITEMS,
  MAX_FRAME_BYTES,
  MAX_MEMBERS,
} from '../base/limits.ts';
import type { Scope } from '../base/ports.ts';
import { Semaphore } from '../base/semaphore.ts';
import { Signal } from '../base/signal.ts';
import { outwait } from '../net/outwait.ts';
import type { Listed } from '../protocol/recovery.ts';
import type { NodeParts } from '../seat/context.ts';
import type { Haul, Transfer } from './transfer.ts';

type Parts = NodeParts<'host' | 'chain' | 'store' | 'peers'>;

const LEAST_PATIENCE_MS = 100;
const MOST_PATIENCE_MS = 1000;
/** A peer is overtaken by one that has been this many times as fast. */
const LAG_FACTOR = 4;
/** Noise looks like a slow head, so after this long up to f more peers are asked. The first is not cut short. */
const PULL_ALONE_MS = 10_000;

interface Fetch extends Haul {
  readonly ended: Signal;
}

/** On whose behalf something is fetched. */
export interface Errand {
  isWanted(): boolean;
  onFetched(from: Hex, items: number): void;
  /** If given, bulky entities are not fetched but noted here, and the errand must not count them as held. */
  readonly deferred?: Set<Hex>;
}

interface Source {
  readonly turns: Semaphore;
  /** Bytes a second, in its latest large fetch. */
  rate: number;
  usualMs: number;
}

export class Fetcher {
  private readonly scope: Scope;
  private readonly node: Parts;
  private readonly transfer: Transfer;
  /** For each key, the latest fetch that asks for it. */
  private readonly underWay = new Map<Hex, Fetch>();
  private readonly pulls = new Set<string>();
  private readonly sources = new Cache<Hex, Source>(MAX_MEMBERS);

  constructor(scope: Scope, node: Parts, transfer: Transfer) {
    this.scope = scope;
    this.node = node;
    this.transfer = transfer;
  }

  /** Gets a later head of one uid, if the peer has one. It does not queue behind a takeOver or a catch-up. */
  async pull(key: Hex, from: Hex): Promise<void> {
    if (this.pulls.has(from + key)) return;
    this.pulls.add(from + key);
    try {
      const claim = { key, slot: this.node.store.slotOf(key) + 1, lock: null };
      const overtaken = new Set<Fetch>();
      for (let other; (other = this.fetchOf(key, overtaken));) {
        const mostMs = overtaken.size < this.node.chain.current.faults ? PULL_ALONE_MS : Infinity;
        if (!(await this.outwait(other, from, mostMs))) overtaken.add(other);
      }
      if (!this.transfer.covers(claim)) await this.fetch(from, [key], (haul) => this.transfer.pull(haul, key));
    } finally {
      this.pulls.delete(from + key);
    }
  }

  /**
   * Returns once this node has all that a peer has listed, or else with false. Several peers that list the same keys
   * share them out: each takes its part of what is free, so the fastest set the pace.
   */
  async obtain(from: Hex, claims: Listed[], errand: Errand): Promise<boolean> {
    const { transfer } = this;
    const isMet = (claim: Listed): boolean => errand.deferred?.has(claim.key) || transfer.covers(claim);
    const overtaken = new Set<Fetch>();
    let lacking = claims.filter((claim) => !isMet(claim));
    const fetchShare = async (): Promise<boolean> => {
      const free = lacking.filter(({ key }) => !this.fetchOf(key, overtaken));
      const size = Math.min(MAX_FETCH_ITEMS, Math.ceil(lacking.length / this.node.chain.current.quorum));
      const share = free.slice(0, size).filter((claim) => !isMet(claim));
      if (share.length === 0 || !errand.isWanted()) return true;
      const keys = share.map(({ key }) => key);
      const { items } = await this.fetch(from, keys, (haul) => transfer.fetch(haul, keys), errand.deferred);
      errand.onFetched(from, items);
      // A large head comes without its lock, so a correct peer may need a second call. It never needs one in vain.
      return items > 0 || isMet(share[0] as Listed);
    };
    for (; lacking.length > 0; lacking = lacking.filter((claim) => !isMet(claim))) {
      if (!errand.isWanted()) return false;
      const others = lacking.map(({ key }) => this.fetchOf(key, overtaken));
      const [first] = others;
      if (!first || others.includes(undefined)) {
        if (!(await this.sourceOf(from).turns.run(fetchShare))) return false;
      } else if (!(await this.outwait(first, from))) overtaken.add(first);
    }
    return true;
  }

  private fetchOf(key: Hex, overtaken: Set<Fetch>): Fetch | undefined {
    const fetch = this.underWay.get(key);
    return fetch && !overtaken.has(fetch) ? fetch : undefined;
  }

  /** `rival` is the peer that could be asked instead. */
  private outwait(fetch: Fetch, rival: Hex, mostMs?: number): Promise<boolean> {
    const { rate, usualMs } = this.sourceOf(rival);
    return outwait(this.scope, this.node.peers, {
      from: fetch.from,
      ended: fetch.ended,
      patienceMs: Math.min(MOST_PATIENCE_MS, LEAST_PATIENCE_MS + LAG_FACTOR * usualMs),
      mostBytes: () => MAX_FETCHES_PER_PEER * (MAX_FRAME_BYTES + fetch.bytes),
      leastRate: rate / LAG_FACTOR,
      mostMs,
    });
  }

  private async fetch(from: Hex, keys: Hex[], work: (haul: Haul) => Promise<void>, deferred?: Set<Hex>): Promise<Haul> {
    const { clock } = this.node.host;
    const began = clock.elapsed();
    const fetch = { from, items: 0, bytes: 0, deferred, ended: new Signal() };
    for (const key of keys) this.underWay.set(key, fetch);
    try {
      await work(fetch);
    } finally {
      for (const key of keys) if (this.underWay.get(key) === fetch) this.underWay.delete(key);
      fetch.ended.emit();
    }
    const source = this.sourceOf(from);
    const ms = Math.max(1, clock.elapsed() - began);
    if (fetch.items > 0) source.usualMs += (ms - source.usualMs) / 4;
    if (fetch.bytes > LARGE_CONTENT_BYTES) source.rate = (1000 * fetch.bytes) / ms;
    return fetch;
  }

  private sourceOf(id: Hex): Source {
    let source = this.sources.get(id);
    if (!source) this.sources.set(id, (source = { turns: new Semaphore(MAX_FETCHES_PER_PEER), rate: 0, usualMs: 50 }));
    return source;
  }
}
