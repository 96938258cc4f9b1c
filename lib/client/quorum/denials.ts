import type { Hex } from '../../base/bytes.ts';
import { RingfortError } from '../../base/errors.ts';
import type { Chain } from '../../ring/chain.ts';
import type { Range } from '../../ring/keys.ts';

/** Counts the nodes that deny a credential. Of f+1 in one peer set, one is correct; across the ring, more may lie. */
export class Denials {
  private readonly nodes = new Set<Hex>();
  private readonly chain: Chain;
  private readonly range: Range;

  constructor(chain: Chain, range: Range) {
    this.chain = chain;
    this.range = range;
  }

  /** Takes a call's failure. Throws it if it is a bug, or the denial that settles the matter. */
  note(from: Hex, error: unknown): RingfortError {
    if (!(error instanceof RingfortError)) throw error;
    if (error.code !== 'DENIED') return error;
    this.nodes.add(from);
    const { current } = this.chain;
    for (const { seats } of current.segments(this.range)) {
      if (seats.filter(({ id }) => this.nodes.has(id)).length > current.faults) throw error;
    }
    return error;
  }
}
