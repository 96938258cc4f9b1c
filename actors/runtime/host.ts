import { randomBytes } from 'node:crypto';
import type { CounterName, DurationName, GaugeName, GaugeReader, Host, Log, Meter } from '../../lib/base/ports.ts';
import { ed25519 } from '../../lib/crypto/ed25519.ts';

const ignore = (): void => {};
const silentLog: Log = { debug: ignore, info: ignore, warn: ignore, error: ignore };

/** Measures nothing until a real meter is attached, which then gets the gauges that were set before. */
export class LateMeter implements Meter {
  private real: Meter | undefined;
  private readonly gauges = new Map<GaugeName, GaugeReader>();

  attach(real: Meter): void {
    this.real = real;
    for (const [name, read] of this.gauges) real.gauge(name, read);
  }

  count(name: CounterName, label?: string, amount?: number): void {
    this.real?.count(name, label, amount);
  }

  time(name: DurationName, ms: number, label?: string): void {
    this.real?.time(name, ms, label);
  }

  gauge(name: GaugeName, read: GaugeReader): void {
    this.gauges.set(name, read);
    this.real?.gauge(name, read);
  }
}

/** The real clock, randomness and signatures. By default it logs and measures nothing. */
export function createHost(log = silentLog, meter: Meter = new LateMeter()): Host {
  return {
    clock: { now: () => Date.now(), elapsed: () => performance.now() },
    random: { fraction: () => Math.random(), bytes: (length) => randomBytes(length) },
    signatures: ed25519,
    log,
    meter,
  };
}
