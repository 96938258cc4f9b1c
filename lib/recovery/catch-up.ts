/** Catch-up: compare range digests with a fellow seat, go down where they differ, and fetch only that. */
import type { Hex } from '../base/bytes.ts';
import { noAnswer } from '../base/errors.ts';
import { MAX_PAGE_ENTRIES, MAX_PARTS_PER_PEER, MAX_SUMMARIES } from '../base/limits.ts';
import type { Scope } from '../base/ports.ts';
import { Semaphore } from '../base/semaphore.ts';
import { summariesCall } from '../protocol/recovery.ts';
import { overlap, shift, toKey, toNumber, type Range } from '../ring/keys.ts';
import type { NodeParts } from '../seat/context.ts';
import { SUMMARY_BITS } from '../seat/store.ts';
import type { Errand, Fetcher } from './fetcher.ts';
import { askListing } from './listing.ts';

type Parts = NodeParts<'chain' | 'store' | 'peers'>;

/** A part with this few items is listed rather than divided: each listing waits for the peer's disk. */
const FEW_ITEMS = MAX_PAGE_ENTRIES / 2;
const BITS_PER_LEVEL = Math.log2(MAX_SUMMARIES);
const LEAST_RETRY_MS = 125;
const MOST_RETRY_MS = 1000;

/** Cuts a range wherever the first `bits` bits of a key change. */
function divide(range: Range, bits: number): Range[] {
  const width = 1n << BigInt(256 - bits);
  const parts: Range[] = [];
  for (let first = (toNumber(range.first) / width) * width; first <= toNumber(range.last); first += width) {
    parts.push(overlap(range, { first: toKey(first), last: toKey(first + width - 1n) }) as Range);
  }
  return parts;
}

export interface Purpose extends Errand {
  /** Whether a step that fails is tried again. If not, it ends the comparison. */
  mustFinish(): boolean;
  /** This node now has all that the peer had in this part of a range that was given to `run`. */
  onAlike(part: Range, whole: Range): void;
}

/** One pass over ranges with one peer, in one epoch. A step that is tried again loses nothing of the others. */
export class Comparison {
  private readonly scope: Scope;
  private readonly node: Parts;
  private readonly fetcher: Fetcher;
  private readonly peer: Hex;
  private readonly purpose: Purpose;
  private readonly epoch: number;
  private readonly turns = new Semaphore(MAX_PARTS_PER_PEER);
  private hasFailed = false;

  constructor(scope: Scope, node: Parts, fetcher: Fetcher, peer: Hex, purpose: Purpose) {
    this.scope = scope;
    this.node = node;
    this.fetcher = fetcher;
    this.peer = peer;
    this.epoch = node.chain.current.epoch;
    const isWanted = (): boolean => !this.hasFailed && node.chain.current.epoch === this.epoch && purpose.isWanted();
    this.purpose = { ...purpose, isWanted };
  }

  /** Most ranges are alike, so the first look is at many at once. */
  async run(ranges: Range[]): Promise<void> {
    const groups: Range[][] = [];
    for (let at = 0; at < ranges.length; at += MAX_SUMMARIES) groups.push(ranges.slice(at, at + MAX_SUMMARIES));
    await Promise.all(groups.map((group) => this.compare(group, 0, undefined)));
  }

  private async compare(ranges: Range[], bits: number, within: Range | undefined): Promise<void> {
    const { peers, store } = this.node;
    const theirs = await this.persist(async () => {
      const summaries = await peers.call(this.peer, summariesCall, { epoch: this.epoch, ranges }).catch(noAnswer);
      return summaries?.length === ranges.length ? summaries : undefined;
    });
    const deeper = Math.min(bits + BITS_PER_LEVEL, SUMMARY_BITS);
    const settling = theirs?.map(async ({ items, digest }, at) => {
      const part = ranges[at] as Range;
      const whole = within ?? part;
      if (items === 0 || digest.equals((await store.summary(part)).digest)) this.purpose.onAlike(part, whole);
      else if (items > FEW_ITEMS && bits < SUMMARY_BITS) await this.compare(divide(part, deeper), deeper, whole);
      else await this.fetchMissing(part, whole);
    });
    await Promise.all(settling ?? []);
  }

  private async fetchMissing(range: Range, whole: Range): Promise<void> {
    const { node, fetcher, peer, epoch, purpose } = this;
    const reach = await this.persist(async () => {
      const listing = await askListing(node, peer, { range, epoch, sealedBy: epoch });
      // A lock is its holder's to drive.
      const claims = listing?.entries.map(({ key, slot }) => ({ key, slot, lock: null }));
      return claims && (await fetcher.obtain(peer, claims, purpose)) ? listing?.reach : undefined;
    });
    if (reach === undefined) return;
    purpose.onAlike({ first: range.first, last: reach }, whole);
    if (reach < range.last) await this.fetchMissing({ first: shift(reach, 1n), last: range.last }, whole);
  }

  /** A step keeps its turn while it waits to be tried again, which bounds what a failing peer is asked. */
  private persist<T>(step: () => Promise<T | undefined>): Promise<T | undefined> {
    return this.turns.run(async () => {
      for (let pause = LEAST_RETRY_MS; this.purpose.isWanted(); pause = Math.min(2 * pause, MOST_RETRY_MS)) {
        const result = await step();
        if (result !== undefined) return result;
        if (this.purpose.mustFinish()) await this.scope.sleep(pause);
        else this.hasFailed = true;
      }
      return undefined;
    });
  }
}
