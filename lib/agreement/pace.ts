import type { Hex } from '../base/bytes.ts';
import { MAX_RESENT_BYTES_PER_SECOND } from '../base/limits.ts';
import { Ration } from '../base/ration.ts';
import type { NodeParts } from '../seat/context.ts';

type Parts = NodeParts<'host' | 'peers'>;

const LEAST_TIMEOUT_MS = 60;
/** An outage does not raise the round, so only rounds that really failed make the longest timeout grow. */
const LONGEST_TIMEOUT_MS = { first: 4000, eachRound: 500, last: 30_000 };
const LEAST_HINT_WAIT_MS = 10;
const LONGEST_SAMPLE_MS = 1000;
/** Decisions in a row that a seat can stay out of before it is no longer waited for. */
const QUIET_DECISIONS = 8;

/** How long to wait, and for whom. It bears on speed alone. */
export class Pace {
  private readonly node: Parts;
  private readonly missed = new Map<Hex, number>();
  private readonly resent: Ration;
  private usualRoundMs = 0;

  constructor(node: Parts) {
    this.node = node;
    this.resent = new Ration(node.host.clock, MAX_RESENT_BYTES_PER_SECOND, MAX_RESENT_BYTES_PER_SECOND / 2);
  }

  /** A few times what a round usually takes, growing with each attempt, and randomised. */
  timeout(attempt: number, round: number, leastMs: number): number {
    const { first, eachRound, last } = LONGEST_TIMEOUT_MS;
    const grown = Math.max(LEAST_TIMEOUT_MS, 4 * this.usualRoundMs) * 2 ** attempt;
    return (
      Math.max(leastMs, Math.min(grown, first + round * eachRound, last)) * (1 + this.node.host.random.fraction() / 2)
    );
  }

  /** Well short of a timeout, and less than the round change that a hint spares. */
  get hintWaitMs(): number {
    return Math.max(LEAST_HINT_WAIT_MS, this.usualRoundMs);
  }

  roundTook(ms: number): void {
    this.usualRoundMs += (Math.min(ms, LONGEST_SAMPLE_MS) - this.usualRoundMs) / 16;
  }

  /** Under overload no round may end in time to be measured, and every retry adds to the load: so parts count too. */
  partOfRoundTook(ms: number): void {
    if (ms > this.usualRoundMs) this.roundTook(ms);
  }

  /** Large batches sent with every timeout, or whenever a seat asks, would fill the links that statements need. */
  mayResend(bytes: number, payer: Hex): boolean {
    return this.resent.take(payer, bytes);
  }

  heardFrom(id: Hex): void {
    this.missed.delete(id);
  }

  decidedWithout(id: Hex): void {
    this.missed.set(id, (this.missed.get(id) ?? 0) + 1);
  }

  isAbsent(id: Hex): boolean {
    return this.node.peers.isDown(id) || (this.missed.get(id) ?? 0) >= QUIET_DECISIONS;
  }
}
