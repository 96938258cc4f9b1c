/** takeOver of one range: which peer sets are read, and when. */
import type { Hex } from '../base/bytes.ts';
import { MAX_PARTS_PER_PEER } from '../base/limits.ts';
import type { Scope } from '../base/ports.ts';
import { Semaphore } from '../base/semaphore.ts';
import { contains, shift, type Range } from '../ring/keys.ts';
import type { Segment } from '../ring/roster.ts';
import type { NodeParts } from '../seat/context.ts';
import { needsTakeOver, type Holding, type Tenure } from '../seat/holdings.ts';
import type { Fetcher } from './fetcher.ts';
import { Reading, sourceBefore, type ReadingTools, type Source } from './reading.ts';

/** With nothing gained for this long, what is being read may be hanging on a faulty seat. */
const STALL_MS = 2000;

const sinceOf = ({ tenures }: Holding): number => (tenures.at(-1) as Tenure).since;

export class TakeOver {
  private readonly tools: Omit<ReadingTools, 'isWanted'>;
  private readonly range: Range;
  /** By the source's epoch and the segment's end. */
  private readonly readings = new Set<string>();
  /** Bulky entities. Each is left out of the ranges around it, and then taken over as a range of its own. */
  private readonly deferred = new Set<Hex>();
  private gainedAt: number;
  private detours = 0;

  constructor(
    scope: Scope,
    node: NodeParts<'host' | 'chain' | 'peers' | 'holdings'>,
    fetcher: Fetcher,
    range: Range,
    onFetched: ReadingTools['onFetched'],
  ) {
    const turns = new Map<Hex, Semaphore>();
    this.range = range;
    this.gainedAt = node.host.clock.elapsed();
    this.tools = {
      scope,
      node,
      fetcher,
      onFetched: (from, items) => {
        if (items > 0) this.gainedAt = node.host.clock.elapsed();
        onFetched(from, items);
      },
      inTurn(peer, work) {
        if (!turns.has(peer)) turns.set(peer, new Semaphore(MAX_PARTS_PER_PEER));
        return (turns.get(peer) as Semaphore).run(work);
      },
    };
  }

  /**
   * Starts what is not under way, and is to be called until nothing is left. The peer set before ours comes first.
   * Those after it serve when that one has released or lost its quorum, and are tried in turn.
   */
  push(isRetry: boolean): void {
    const { chain, holdings, host } = this.tools.node;
    const isStalled = isRetry && (this.readings.size === 0 || host.clock.elapsed() - this.gainedAt > STALL_MS);
    for (const piece of holdings.within(this.range).filter(needsTakeOver)) {
      const since = sinceOf(piece);
      this.read(piece, sourceBefore(since));
      // The latest first: it is the one that cannot have released.
      const later = chain.current.epoch - (this.detours % (chain.current.epoch - since + 1));
      if (isStalled) this.read(piece, { epoch: later, sealedBy: later });
    }
    if (isStalled) this.detours++;
  }

  private read(piece: Holding, source: Source): void {
    const { scope, node } = this.tools;
    for (const segment of node.chain.at(source.epoch)?.segments(piece.range) ?? []) {
      const name = `${source.epoch} ${segment.range.last}`;
      if (this.readings.has(name)) continue;
      this.readings.add(name);
      scope.run(async () => {
        await this.readSegment(segment, source);
        this.readings.delete(name);
      });
    }
  }

  private readSegment(segment: Segment, source: Source): Promise<boolean> {
    const { scope, node } = this.tools;
    const { first } = segment.range;
    const isHelped = (piece: Holding): boolean => needsTakeOver(piece) && sinceOf(piece) <= source.sealedBy;
    const isWanted = (): boolean => scope.alive && node.holdings.within(segment.range).some(isHelped);
    const deferred = first === segment.range.last ? undefined : this.deferred;
    const onKnown = (last: Hex): void => {
      for (const part of without({ first, last }, deferred ?? [])) node.holdings.markKnown(part, source.sealedBy);
    };
    return new Reading({ ...this.tools, isWanted, deferred }, segment, source, onKnown).run();
  }
}

/** What is left of a range when some keys are taken out. */
function without(range: Range, keys: Iterable<Hex>): Range[] {
  const parts: Range[] = [];
  let { first } = range;
  for (const key of [...keys].filter((each) => contains(range, each)).sort()) {
    if (first < key) parts.push({ first, last: shift(key, -1n) });
    if (key === range.last) return parts;
    first = shift(key, 1n);
  }
  return [...parts, { first, last: range.last }];
}
