/** takeOver, one page at a time: find the peer servers, match their lists, fetch each state once. */
import type { Hex } from '../bytes.ts';
import { MAX_FETCH_ITEMS } from '../limits.ts';
import type { NodeContext } from '../node.ts';
import type { Scope } from '../ports.ts';
import type { Range } from '../ring/keys.ts';
import type { Segment } from '../ring/roster.ts';
import type { Semaphore } from '../semaphore.ts';
import type { Listed } from './calls.ts';
import type { Holding } from './holdings.ts';
import { askListing, type Listing } from './listing.ts';
import { TRANSFER_TIMEOUT_MS, type Transfer } from './transfer.ts';

/** A peer lags if it takes this many times as long over its share as the quickest, and at least this long. */
const LAG = { factor: 3, leastMs: 250 };

export interface TakeOverTools {
  readonly node: NodeContext;
  readonly transfer: Transfer;
  /** Shared by all ranges, so that clients are still served. */
  readonly throttle: Semaphore;
  readonly onFetched: (from: Hex, items: number) => void;
}

/** The peer set of `epoch`, read once its seats have adopted `sealedBy`, tells all that came before `sealedBy`. */
interface Source {
  epoch: number;
  sealedBy: number;
}

/**
 * The peer set before ours comes first. Those after it serve when that one has released or lost its quorum. Last come
 * our earlier tenures: others may be waiting for us to become ready in one of those.
 */
function sourcesFor({ tenures, known }: Holding, currentEpoch: number): Source[] {
  const sources: Source[] = [];
  let end = currentEpoch;
  for (const { since } of tenures.toReversed()) {
    if (since <= known) break;
    for (let epoch = since - 1; epoch <= end; epoch++) sources.push({ epoch, sealedBy: Math.max(since, epoch) });
    end = since - 1;
  }
  return sources;
}

export class TakeOver {
  private readonly scope: Scope;
  private readonly tools: TakeOverTools;
  /** Peers that were slow. They are asked only for what nobody else has. */
  private readonly lagging = new Set<Hex>();
  /** Peers that stalled, or listed what they could not prove. They are tried again only if the others do not suffice. */
  private readonly discredited = new Set<Hex>();
  /** Peers that let their last listing time out. They are still asked, but not waited for. */
  private readonly silent = new Set<Hex>();
  /** The epoch of the last source that gave a page. */
  private servedBy = -1;

  constructor(scope: Scope, tools: TakeOverTools) {
    this.scope = scope;
    this.tools = tools;
  }

  /** Tries to become ready for the start of a piece. Returns how far it got, or else how far it is stuck. */
  async step(piece: Holding): Promise<{ isDone: boolean; last: Hex }> {
    const { chain, holdings } = this.tools.node;
    const sources = sourcesFor(piece, chain.current.epoch);
    let stuck = piece.range.last;
    // What served the last page is likely to serve this one.
    const isLikely = ({ epoch }: Source): number => Number(epoch === this.servedBy);
    for (const source of sources.sort((a, b) => isLikely(b) - isLikely(a))) {
      if (!this.scope.alive) break;
      const segment = chain.at(source.epoch)?.segments(piece.range)[0] as Segment;
      const last = await this.takePage(segment, source);
      if (last) {
        this.servedBy = source.epoch;
        holdings.markKnown({ first: segment.range.first, last }, source.sealedBy);
        return { isDone: true, last };
      }
      this.discredited.clear();
      if (segment.range.last < stuck) stuck = segment.range.last;
    }
    return { isDone: false, last: stuck };
  }

  /** A seat's list counts only once we hold all that it names. With 2f+1 such lists, no decision can be hidden. */
  private async takePage({ range, seats }: Segment, source: Source): Promise<Hex | undefined> {
    const { node, throttle } = this.tools;
    const { quorum } = node.chain.current;
    const listings = this.gather(
      seats.map(({ id }) => id),
      range,
      source,
    );
    for (;;) {
      const credible = listings.arrived.filter(({ from }) => !this.discredited.has(from));
      if (credible.length < quorum) {
        if (credible.length + listings.pending.size < quorum) return undefined;
        await Promise.race(listings.pending);
        continue;
      }
      const chosen = credible.sort((a, b) => (a.reach > b.reach ? -1 : 1)).slice(0, quorum);
      const last = (chosen.at(-1) as Listing).reach;
      const quick = this.shareOut(
        chosen.filter(({ from }) => !this.lagging.has(from)),
        last,
      );
      const shares = quick.size > 0 ? quick : this.shareOut(chosen, last);
      if (shares.size === 0) return last;
      await throttle.run(() => this.fetchShares(shares));
    }
  }

  private async fetchShares(shares: Map<Hex, Listed[]>): Promise<void> {
    const { clock } = this.tools.node.host;
    const began = clock.elapsed();
    const unfinished = new Set(shares.keys());
    const fetches = [...shares].map(([from, claims]) =>
      this.fetchShare(from, claims).then(() => unfinished.delete(from)),
    );
    await Promise.race(fetches);
    const graceMs = Math.max(LAG.leastMs, LAG.factor * (clock.elapsed() - began));
    await Promise.race([Promise.all(fetches), this.scope.sleep(graceMs)]);
    for (const from of unfinished) this.lagging.add(from);
  }

  private gather(ids: Hex[], range: Range, source: Source): { arrived: Listing[]; pending: Set<Promise<void>> } {
    const { node } = this.tools;
    const { clock } = node.host;
    const began = clock.elapsed();
    const arrived: Listing[] = [];
    const pending = new Set<Promise<void>>();
    for (const id of ids.filter((each) => !this.discredited.has(each))) {
      const asking: Promise<void> = askListing(node, id, { range, ...source }).then((listing) => {
        pending.delete(asking);
        if (listing) arrived.push(listing);
        if (!listing && clock.elapsed() - began >= TRANSFER_TIMEOUT_MS) this.silent.add(id);
        else this.silent.delete(id);
      });
      if (!this.silent.has(id)) pending.add(asking);
    }
    return { arrived, pending };
  }

  /** Gives each key that we lack to one of the peers that claim it, and each peer at most one call's worth. */
  private shareOut(listings: Listing[], last: Hex): Map<Hex, Listed[]> {
    const lacking = listings.map(({ from, entries }) => ({
      from,
      claims: entries.filter((claim) => claim.key <= last && !this.tools.transfer.covers(claim)),
    }));
    const keys = new Set(lacking.flatMap(({ claims }) => claims.map(({ key }) => key)));
    const size = Math.min(MAX_FETCH_ITEMS, Math.ceil(keys.size / listings.length));
    const shares = new Map<Hex, Listed[]>();
    for (const { from, claims } of lacking) {
      const share = claims.filter(({ key }) => keys.has(key)).slice(0, size);
      for (const { key } of share) keys.delete(key);
      if (share.length > 0) shares.set(from, share);
    }
    return shares;
  }

  private async fetchShare(from: Hex, claims: Listed[]): Promise<void> {
    const { transfer, onFetched } = this.tools;
    const gained = await transfer.fetch(
      from,
      claims.map(({ key }) => key),
    );
    onFetched(from, gained);
    // A large head comes without its lock, so a correct peer may need a second call.
    const unproven = claims.filter((claim) => !transfer.covers(claim));
    if (unproven.length > 0 && (gained === 0 || unproven.some(({ lock }) => !lock))) this.discredited.add(from);
  }
}
