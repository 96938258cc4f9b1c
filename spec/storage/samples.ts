/** Records of the usual sizes, and a host whose log can be read. The store checks no proofs, so these have none. */
import { ZERO } from '../../lib/base/bytes.ts';
import type { Host } from '../../lib/base/ports.ts';
import { sha256 } from '../../lib/crypto/hash.ts';
import type { Head } from '../../lib/protocol/head.ts';
import type { OpenSlot } from '../../lib/seat/store.ts';
import { offlineHost } from '../../storage/identity/offline-host.ts';
import { packSigners } from '../support/signers.ts';

export const keyOf = (name: string | number) => sha256(Buffer.from(String(name)));

const signers = [0, 1, 2].map((seat) => ({
  seat,
  proof: { index: 5, path: Buffer.alloc(160, seat), signature: Buffer.alloc(64, seat) },
}));
const certificate = { epoch: 0, round: 0, signers: packSigners(signers) };

export function headOf(name: string, slot: number, value: string | Buffer | null, more: Partial<Head> = {}): Head {
  return {
    service: 'kv',
    name,
    version: slot,
    parent: ZERO,
    value: typeof value === 'string' ? Buffer.from(value) : value,
    slot,
    previous: ZERO,
    batchHash: ZERO,
    certificate,
    sessions: Buffer.alloc(120),
    ...more,
  };
}

/** With a request, it holds a lock. */
export function openSlotOf(slot: number, request?: Buffer): OpenSlot {
  const batch = request && { requests: [request], previous: ZERO, stateHash: ZERO };
  return {
    slot,
    epoch: 0,
    round: 0,
    voted: ZERO,
    lock: batch ? { batch, provenBy: 'vote', quorum: certificate } : null,
  };
}

export function recordingHost(): Host & { events: string[] } {
  const events: string[] = [];
  const line = (event: string) => {
    events.push(event);
  };
  return {
    ...offlineHost,
    events,
    clock: { now: Date.now, elapsed: () => performance.now() },
    log: { debug: line, info: line, warn: line, error: line },
  };
}
