import { randomBytes } from 'node:crypto';
import { ed25519 } from '../lib/crypto/ed25519.ts';
import type { Host, Log, Meter } from '../lib/ports.ts';

const ignore = (): void => {};
const silentLog: Log = { debug: ignore, info: ignore, warn: ignore, error: ignore };
const silentMeter: Meter = { count: ignore, time: ignore, gauge: ignore };

/** The real clock, randomness and signatures. It measures nothing, and by default logs nothing. */
export function createHost(log = silentLog): Host {
  return {
    clock: { now: () => Date.now(), elapsed: () => performance.now() },
    random: { fraction: () => Math.random(), bytes: (length) => randomBytes(length) },
    signatures: ed25519,
    log,
    meter: silentMeter,
  };
}
