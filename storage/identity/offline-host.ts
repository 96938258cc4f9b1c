import { randomBytes } from 'node:crypto';
import { ed25519 } from '../../lib/crypto/ed25519.ts';
import type { FoundingHost } from '../../lib/ring/founding.ts';

/** For making and checking keys while no node or client runs, so that there is nothing to meter. */
export const offlineHost: FoundingHost = {
  signatures: ed25519,
  random: { fraction: Math.random, bytes: randomBytes },
  meter: { count() {}, time() {}, gauge() {} },
};
