import type { Hex } from '../base/bytes.ts';
import { RingfortError } from '../base/errors.ts';
import { MAX_SCANS, MAX_SCANS_PER_PEER } from '../base/limits.ts';
import { Semaphore } from '../base/semaphore.ts';
import type { Link } from './link.ts';

/** Runs the calls that are cheap to ask and dear to answer: a few at a time, and one at a time for each peer. */
export class Scans {
  private readonly running = new Semaphore(MAX_SCANS);
  private readonly byPeer = new Map<Hex, { waiting: number; turn: Semaphore }>();

  async run<T>(link: Link, scan: () => Promise<T>): Promise<T> {
    const { id } = link.peer;
    const own = this.byPeer.get(id) ?? { waiting: 0, turn: new Semaphore(1) };
    const busy = (): RingfortError => new RingfortError('UNAVAILABLE', 'the node is busy');
    if (own.waiting >= MAX_SCANS_PER_PEER) throw busy();
    this.byPeer.set(id, own);
    own.waiting++;
    try {
      return await own.turn.run(() =>
        this.running.run(() => (link.open && !link.congested ? scan() : Promise.reject(busy()))),
      );
    } finally {
      if (--own.waiting === 0) this.byPeer.delete(id);
    }
  }
}
