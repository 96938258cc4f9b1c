import type { Hex } from '../base/bytes.ts';
import { MAX_CLOCK_SAMPLES } from '../base/limits.ts';
import type { Host } from '../base/ports.ts';
import type { Chain } from '../ring/chain.ts';

const SKEW_MS = 3000;
const JUMP_MS = 1000;
const SAMPLE_LIFE_MS = 600_000;

/** The median of the members' clocks. Among 2f+1 of them, it lies between two correct ones. */
export class RingTime {
  private readonly host: Host;
  private readonly chain: Chain;
  /** Undefined for a client, whose clock has no say. */
  private readonly nodeId: Hex | undefined;
  /** Each node's clock minus ours, the oldest sample first. */
  private readonly offsets = new Map<Hex, number>();
  private median: number | undefined;
  /** The epoch whose members `median` is of, or -1 after a new sample. */
  private epoch = -1;
  private skewed = false;
  /** The clock's reading at `elapsed` zero, which changes only if the clock is set. */
  private origin: number;
  private sampledAt: number;

  constructor(host: Host, chain: Chain, nodeId: Hex | undefined) {
    this.host = host;
    this.chain = chain;
    this.nodeId = nodeId;
    this.sampledAt = host.clock.elapsed();
    this.origin = host.clock.now() - this.sampledAt;
  }

  now(): number {
    return Math.round(this.host.clock.now() + (this.offset() ?? 0));
  }

  isKnown(): boolean {
    return this.offset() !== undefined;
  }

  /** Whether some node's clock is far from ours. */
  isDisputed(): boolean {
    for (const offset of this.offsets.values()) if (Math.abs(offset) > SKEW_MS) return true;
    return false;
  }

  sample(id: Hex, offsetMs: number): void {
    this.offsets.delete(id);
    this.offsets.set(id, offsetMs);
    const [oldest] = this.offsets.keys();
    if (oldest !== undefined && this.offsets.size > MAX_CLOCK_SAMPLES) this.offsets.delete(oldest);
    this.epoch = -1;
    if (this.skewed || this.isDisputed()) this.warnOfSkew();
  }

  /** A clock that is far from ours is read again and again, so that its mending is soon seen. */
  needsSample(id: Hex): boolean {
    const offset = this.offsets.get(id);
    return offset === undefined ? this.offsets.size < MAX_CLOCK_SAMPLES : Math.abs(offset) > SKEW_MS;
  }

  doubt(id: Hex): void {
    this.offsets.delete(id);
  }

  /** Forgets the samples if our clock was set or may have drifted since. Returns whether it was set. */
  expire(): boolean {
    const elapsed = this.host.clock.elapsed();
    const origin = this.host.clock.now() - elapsed;
    const jumped = Math.abs(origin - this.origin) > JUMP_MS;
    if (!jumped && elapsed - this.sampledAt < SAMPLE_LIFE_MS) return false;
    if (jumped) this.median = undefined;
    this.offsets.clear();
    this.origin = origin;
    this.sampledAt = elapsed;
    return jumped;
  }

  /** Says so once when our own clock goes wrong, and once when it is right again. */
  private warnOfSkew(): void {
    const offset = this.offset();
    if (offset === undefined || Math.abs(offset) > SKEW_MS === this.skewed) return;
    this.skewed = !this.skewed;
    const fields = { offsetMs: Math.round(offset) };
    const how = `${Math.round(Math.abs(offset) / 1000)} s ${offset > 0 ? 'behind' : 'ahead of'}`;
    if (this.skewed) this.host.log.warn('clock.skewed', fields, `This clock is ${how} the ring's: set it right`);
    else this.host.log.info('clock.restored', fields, "This clock agrees with the ring's again");
  }

  private offset(): number | undefined {
    const roster = this.chain.current;
    if (this.epoch === roster.epoch) return this.median;
    this.epoch = roster.epoch;
    const offsets = [...this.offsets].filter(([id]) => roster.member(id)).map(([, offset]) => offset);
    if (this.nodeId !== undefined && roster.member(this.nodeId)) offsets.push(0);
    if (offsets.length >= roster.quorum) this.median = offsets.sort((a, b) => a - b)[offsets.length >> 1];
    return this.median;
  }
}
