import type { Hex } from '../base/bytes.ts';
import { noAnswer } from '../base/errors.ts';
import { MAX_CHAIN_PAGE_ENTRIES } from '../base/limits.ts';
import type { Scope } from '../base/ports.ts';
import { Semaphore } from '../base/semaphore.ts';
import { chainEntry, type Chain, type ChainEntry } from '../ring/chain.ts';
import { list, uint32 } from '../wire/codec.ts';
import { defineCall } from '../wire/message.ts';
import type { Link } from './link.ts';
import type { Peers } from './peers.ts';

/** The entries that follow an epoch. */
export const chainCall = defineCall('chain', 'anyone', uint32, list(chainEntry, MAX_CHAIN_PAGE_ENTRIES));

/** Follows the roster, for a node and a client alike: fetches what others have adopted, and adopts it epoch by epoch. */
export class Follower {
  private readonly chain: Chain;
  private readonly peers: Peers;
  private readonly keep: (epoch: number, entry: ChainEntry) => Promise<void>;
  private readonly turn = new Semaphore(1);

  /** `keep` makes an epoch durable. It is acted on only afterwards, since a sealed epoch must stay sealed. */
  constructor(chain: Chain, peers: Peers, keep: (epoch: number, entry: ChainEntry) => Promise<void> = async () => {}) {
    this.chain = chain;
    this.peers = peers;
    this.keep = keep;
  }

  /** Every peer that is ahead is asked on its own, so that one that only claims to be holds nothing up. */
  start(scope: Scope): void {
    const asking = new Map<Link, { again: boolean }>();
    this.peers.ahead.on(scope, (link) => {
      const pending = asking.get(link);
      if (pending) pending.again = true;
      if (pending || !link.peer.address) return;
      const own = { again: true };
      asking.set(link, own);
      scope.run(async () => {
        while (own.again && link.open) {
          own.again = false;
          await this.pull(link);
        }
        asking.delete(link);
      });
    });
  }

  async pull(from: Hex | Link): Promise<void> {
    for (;;) {
      const after = this.chain.current.epoch;
      const entries = (await this.peers.call(from, chainCall, after).catch(noAnswer)) ?? [];
      for (const [at, entry] of entries.entries()) if (!(await this.adopt(after + at + 1, entry))) return;
      if (entries.length < MAX_CHAIN_PAGE_ENTRIES) return;
    }
  }

  /** Returns whether the chain now has that epoch. */
  adopt(epoch: number, entry: ChainEntry): Promise<boolean> {
    return this.turn.run(async () => {
      if (epoch <= this.chain.current.epoch) return true;
      if (!this.chain.isNext(entry)) return false;
      await this.keep(epoch, entry);
      this.chain.append(entry);
      return true;
    });
  }
}
