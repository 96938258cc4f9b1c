import type { Hex } from '../base/bytes.ts';
import { LEAST_LINE_BYTES_PER_SECOND, LEAST_LINK_BYTES_PER_SECOND } from '../base/limits.ts';
import type { Scope } from '../base/ports.ts';
import type { Signal } from '../base/signal.ts';
import type { Peers } from './peers.ts';

/** What has arrived buys at most this much more time, so that a source which stops is soon left. */
const MOST_EARNED_MS = 2500;
const LEAST_EARNED_MS = 20;

export interface Delivery {
  readonly from: Hex;
  /** Fires when there is nothing more to wait for. */
  readonly ended: Signal;
  /** What it gets before it has to show that bytes are arriving. */
  readonly patienceMs: number;
  /** Bytes past this are not ours, and excuse nothing. */
  mostBytes(): number;
  /** The rate below which another source is known to do better, in bytes a second. */
  readonly leastRate?: number;
  /** After this long, another source is asked whatever arrives. */
  readonly mostMs?: number;
}

/**
 * Waits until a delivery has ended, or another source should be asked. On a line that is full, a second source would
 * only share it, so one that keeps the line busy is left to finish. Returns whether it ended.
 */
export async function outwait(scope: Scope, peers: Pick<Peers, 'receivedBytes'>, delivery: Delivery): Promise<boolean> {
  const { from, ended, leastRate = 0, mostMs = Infinity } = delivery;
  const sample = (): { own: number; all: number } => ({ own: peers.receivedBytes(from), all: peers.receivedBytes() });
  const first = sample();
  let leftMs = mostMs;
  for (let before = first, ms = delivery.patienceMs; ms >= LEAST_EARNED_MS;) {
    if (await ended.next(scope, ms)) return true;
    const now = sample();
    if (now.own - first.own > delivery.mostBytes()) break;
    const seconds = Math.min(
      (now.all - before.all) / LEAST_LINE_BYTES_PER_SECOND,
      (now.own - before.own) / Math.max(leastRate, LEAST_LINK_BYTES_PER_SECOND),
    );
    leftMs -= ms;
    ms = Math.min(MOST_EARNED_MS, 1000 * seconds, leftMs);
    before = now;
  }
  return false;
}
