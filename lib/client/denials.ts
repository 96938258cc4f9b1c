import type { Hex } from '../bytes.ts';
import { RingfortError } from '../errors.ts';

/** Counts the nodes that deny a credential. One of f+1 is correct. */
export class Denials {
  private readonly nodes = new Set<Hex>();
  private readonly faults: number;

  constructor(faults: number) {
    this.faults = faults;
  }

  /** Takes a call's failure. Throws it if it is a bug, or the denial that settles the matter. */
  note(from: Hex, error: unknown): RingfortError {
    if (!(error instanceof RingfortError)) throw error;
    if (error.code === 'DENIED' && this.nodes.add(from).size > this.faults) throw error;
    return error;
  }
}
