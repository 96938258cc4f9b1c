/** Reads one segment from one peer set. Each seat is read at its own pace, and the fastest 2f+1 say how far it is. */
import type { Hex } from '../base/bytes.ts';
import { noAnswer } from '../base/errors.ts';
import type { Scope } from '../base/ports.ts';
import { readinessCall } from '../protocol/recovery.ts';
import { contains, shift, type Range } from '../ring/keys.ts';
import type { Segment } from '../ring/roster.ts';
import type { Member } from '../ring/seats.ts';
import type { NodeParts } from '../seat/context.ts';
import type { Errand, Fetcher } from './fetcher.ts';
import { askListing } from './listing.ts';

const LEAST_RETRY_MS = 50;
const MOST_RETRY_MS = 1000;

/** The peer set of `epoch`, read once its seats have adopted `sealedBy`, tells all that came before `sealedBy`. */
export interface Source {
  epoch: number;
  sealedBy: number;
}

/** What a seat that was gained in `since` is taken over from. */
export function sourceBefore(since: number): Source {
  return { epoch: since - 1, sealedBy: since };
}

/**
 * What is read in place of a seat of `source` that says it has been unready since an epoch. Undefined unless it did
 * gain its seat then, and that earlier peer set is a step back from `source`.
 */
export function standInFor(
  seat: Member,
  since: number,
  source: Source,
  segmentIn: (epoch: number) => Segment | undefined,
): [Segment, Source] | undefined {
  const earlier = sourceBefore(since);
  const before = since <= source.epoch ? segmentIn(earlier.epoch) : undefined;
  if (!before || before.seats.some(({ id, store }) => id === seat.id && store === seat.store)) return undefined;
  return [before, earlier];
}

export interface ReadingTools extends Errand {
  readonly scope: Scope;
  readonly node: NodeParts<'host' | 'chain' | 'peers' | 'holdings'>;
  readonly fetcher: Fetcher;
  /** Runs one page's worth of work when it is that peer's turn. */
  inTurn<T>(peer: Hex, work: () => Promise<T>): Promise<T>;
}

export class Reading {
  private readonly tools: ReadingTools;
  private readonly range: Range;
  private readonly seats: readonly Member[];
  private readonly source: Source;
  private readonly onKnown: (last: Hex) => void;
  /** For each seat, the key up to which we hold all that it lists. The empty string sorts before any key. */
  private readonly reaches = new Map<Hex, Hex>();
  private readonly failing = new Set<Hex>();
  private known = '';
  private isOver = false;
  private settle: (isComplete: boolean) => void = () => {};

  /** `onKnown` hears how far from the segment's start no decision can be hidden any more. */
  constructor(tools: ReadingTools, { range, seats }: Segment, source: Source, onKnown: (last: Hex) => void) {
    this.tools = { ...tools, isWanted: () => !this.isOver && tools.isWanted() };
    this.range = range;
    this.seats = seats;
    this.source = source;
    this.onKnown = onKnown;
  }

  /** Returns whether it got to the end. It gives up while more than f seats are failing. */
  run(): Promise<boolean> {
    return new Promise((resolve) => {
      this.settle = resolve;
      for (const seat of this.seats) this.tools.scope.run(() => this.follow(seat));
    });
  }

  private async follow(seat: Member): Promise<void> {
    const { tools, reaches, failing } = this;
    for (let pause = LEAST_RETRY_MS; tools.isWanted();) {
      const own = reaches.get(seat.id) ?? '';
      const done = own > this.known ? own : this.known;
      if (done === this.range.last) return;
      const rest = { first: done === '' ? this.range.first : shift(done, 1n), last: this.range.last };
      if ((await this.takePage(seat, rest)) || (await this.takeFromUnready(seat, rest))) {
        failing.delete(seat.id);
        pause = LEAST_RETRY_MS;
      } else if (failing.add(seat.id).size > tools.node.chain.current.faults) break;
      else await tools.scope.sleep((pause = Math.min(2 * pause, MOST_RETRY_MS)));
    }
    this.end(false);
  }

  /** A seat's list counts only once we hold all that it names. */
  private takePage({ id }: Member, range: Range): Promise<boolean> {
    const { tools } = this;
    return tools.inTurn(id, async () => {
      const listing = tools.isWanted() ? await askListing(tools.node, id, { range, ...this.source }) : undefined;
      if (!listing || !(await tools.fetcher.obtain(id, listing.entries, tools))) return false;
      this.advance(id, listing.reach);
      return true;
    });
  }

  /**
   * A seat that was sealed before it was ready has cast no vote. All that it could have listed is what it would have
   * taken over, so reading that in its place counts as its list.
   */
  private async takeFromUnready(seat: Member, range: Range): Promise<boolean> {
    const { tools, source } = this;
    const { chain, peers } = tools.node;
    if (source.epoch === source.sealedBy || !tools.isWanted()) return false;
    const told = await peers.call(seat.id, readinessCall, { range, ...source }).catch(noAnswer);
    if (!told || !contains(range, told.last)) return false;
    const part = { first: range.first, last: told.last };
    const since = told.unreadySince;
    if (since === null) return part.last < range.last && this.takePage(seat, part);
    const standIn = standInFor(seat, since, source, (epoch) => chain.at(epoch)?.segments(part)[0]);
    if (!standIn) return false;
    this.failing.delete(seat.id);
    return new Reading(tools, ...standIn, (last) => this.advance(seat.id, last)).run();
  }

  private advance(id: Hex, reach: Hex): void {
    if (!this.tools.isWanted()) return;
    this.reaches.set(id, reach);
    const known = [...this.reaches.values()].sort().at(-this.tools.node.chain.current.quorum) ?? '';
    if (known <= this.known) return;
    this.onKnown((this.known = known));
    if (known === this.range.last) this.end(true);
  }

  private end(isComplete: boolean): void {
    this.isOver = true;
    this.settle(isComplete);
  }
}
