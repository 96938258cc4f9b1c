/** Catch-up: compare range digests with a fellow seat, go down where they differ, and fetch only that. */
import type { Hex } from '../bytes.ts';
import { noAnswer } from '../errors.ts';
import { MAX_FETCH_ITEMS, MAX_SUMMARIES } from '../limits.ts';
import type { NodeContext } from '../node.ts';
import type { Scope } from '../ports.ts';
import { SUMMARY_BITS, type Summary } from '../replica/store.ts';
import { overlap, shift, toKey, toNumber, type Range } from '../ring/keys.ts';
import { Semaphore } from '../semaphore.ts';
import { summariesCall } from './calls.ts';
import { askListing } from './listing.ts';
import { TRANSFER_TIMEOUT_MS, type Transfer } from './transfer.ts';

/** A part with this few items is listed rather than divided. */
const FEW_ITEMS = 128;
/** A peer that shows differences for this long and delivers nothing is wasting our time. */
const PATIENCE_MS = 10_000;
/** A busy peer is slow to answer each call, however little it asks. */
const PARTS_AT_ONCE = 8;
const BITS_PER_LEVEL = Math.log2(MAX_SUMMARIES);

/** Cuts a range wherever the first `bits` bits of a key change. */
function divide(range: Range, bits: number): Range[] {
  const width = 1n << BigInt(256 - bits);
  const parts: Range[] = [];
  for (let first = (toNumber(range.first) / width) * width; first <= toNumber(range.last); first += width) {
    parts.push(overlap(range, { first: toKey(first), last: toKey(first + width - 1n) }) as Range);
  }
  return parts;
}

/** The ranges in which a peer may have something that we lack, or undefined if it does not say. Most are alike. */
export async function unlikeRanges(node: NodeContext, peer: Hex, all: Range[]): Promise<Set<Range> | undefined> {
  const { epoch } = node.chain.current;
  const unlike = new Set<Range>();
  for (let start = 0; start < all.length; start += MAX_SUMMARIES) {
    const ranges = all.slice(start, start + MAX_SUMMARIES);
    const theirs = await node.peers.call(peer, summariesCall, { epoch, ranges }, TRANSFER_TIMEOUT_MS).catch(noAnswer);
    for (const [at, range] of ranges.entries()) {
      const summary = theirs?.[at];
      if (!summary) return undefined;
      if (await differs(node, range, summary)) unlike.add(range);
    }
  }
  return unlike;
}

async function differs({ store }: NodeContext, range: Range, theirs: Omit<Summary, 'uids'>): Promise<boolean> {
  return theirs.items > 0 && !theirs.digest.equals((await store.summary(range)).digest);
}

export class Comparison {
  private readonly scope: Scope;
  private readonly node: NodeContext;
  private readonly transfer: Transfer;
  private readonly peer: Hex;
  private readonly epoch: number;
  private readonly onFetched: (items: number) => void;
  private readonly turns = new Semaphore(PARTS_AT_ONCE);
  private gainedAt: number;
  private hasFailed = false;

  constructor(scope: Scope, node: NodeContext, transfer: Transfer, peer: Hex, onFetched: (items: number) => void) {
    this.scope = scope;
    this.node = node;
    this.transfer = transfer;
    this.peer = peer;
    this.onFetched = onFetched;
    this.epoch = node.chain.current.epoch;
    this.gainedAt = node.host.clock.elapsed();
  }

  /** Returns whether this node now has all that the peer had in the range. */
  async run(range: Range, bits = BITS_PER_LEVEL): Promise<boolean> {
    const { peers } = this.node;
    const ranges = divide(range, bits);
    const asked = { epoch: this.epoch, ranges };
    const theirs = await this.inTurn(() =>
      peers.call(this.peer, summariesCall, asked, TRANSFER_TIMEOUT_MS).catch(noAnswer),
    );
    const deeper = Math.min(bits + BITS_PER_LEVEL, SUMMARY_BITS);
    const settle = async (part: Range, at: number): Promise<void> => {
      const summary = theirs?.[at];
      if (!summary) this.hasFailed = true;
      else if (!(await differs(this.node, part, summary))) return;
      else if (summary.items > FEW_ITEMS && bits < SUMMARY_BITS) await this.run(part, deeper);
      else if (!(await this.inTurn(() => this.fetchMissing(part)))) this.hasFailed = true;
    };
    await Promise.all(ranges.map(settle));
    return !this.hasFailed;
  }

  private inTurn<T>(work: () => Promise<T>): Promise<T | undefined> {
    return this.turns.run(async () => (this.isWorthIt() ? work() : undefined));
  }

  private isWorthIt(): boolean {
    return !this.hasFailed && this.scope.alive && this.node.host.clock.elapsed() - this.gainedAt < PATIENCE_MS;
  }

  private async fetchMissing(range: Range): Promise<boolean> {
    const { node, transfer, peer, epoch } = this;
    const listing = await askListing(node, peer, { range, epoch, sealedBy: epoch });
    if (!listing || !this.isWorthIt()) return false;
    // A lock is its holder's to drive.
    const claims = listing.entries.map(({ key, slot }) => ({ key, slot, lock: null }));
    for (let at = 0; at < claims.length; at += MAX_FETCH_ITEMS) {
      const missing = claims.slice(at, at + MAX_FETCH_ITEMS).filter((claim) => !transfer.covers(claim));
      const gained = await transfer.fetch(
        peer,
        missing.map(({ key }) => key),
      );
      if (gained > 0) {
        this.gainedAt = node.host.clock.elapsed();
        this.onFetched(gained);
      }
      if (!missing.every((claim) => transfer.covers(claim))) return false;
    }
    return listing.reach === range.last || this.fetchMissing({ first: shift(listing.reach, 1n), last: range.last });
  }
}
