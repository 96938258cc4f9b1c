import { short, type Hex } from '../../lib/base/bytes.ts';
import { noAnswer } from '../../lib/base/errors.ts';
import type { Scope } from '../../lib/base/ports.ts';
import { chainCall } from '../../lib/net/follower.ts';
import { suspectNotice } from '../../lib/protocol/change-request.ts';
import type { NodeParts } from '../../lib/seat/context.ts';
import { needsTakeOver } from '../../lib/seat/holdings.ts';

type Parts = NodeParts<'host' | 'chain' | 'peers' | 'holdings'>;

const PROBE_GAP_MS = 250;
const LONGEST_PROBE_MS = 5500;
const FORGET_MS = 10_000;

/** A roster seat's own check on a node that another calls dead: it votes to evict on nobody's word. */
export class Suspicion {
  private readonly node: Parts;
  private readonly evictAfterMs: number;
  private readonly suspects = new Map<Hex, { silentMs: number; namedAt: number }>();
  private evictedAt = -Infinity;

  constructor(node: Parts, evictAfterMs: number) {
    this.node = node;
    this.evictAfterMs = evictAfterMs;
  }

  start(scope: Scope): void {
    const { chain, peers, host } = this.node;
    this.suspects.clear();
    chain.adopted.on(scope, (_, { type }) => {
      if (type === 'evict') this.evictedAt = host.clock.elapsed();
    });
    peers.listen(scope, suspectNotice, (id, { peer }) => {
      if (!chain.current.member(peer.id) || !chain.current.member(id)) return;
      const known = this.suspects.get(id);
      if (known) known.namedAt = host.clock.elapsed();
      else scope.run(() => this.probe(scope, id));
    });
  }

  objectionToEvicting(id: Hex): string | undefined {
    const { holdings, host } = this.node;
    if ((this.suspects.get(id)?.silentMs ?? 0) < this.evictAfterMs) {
      return `node ${short(id)} has not been silent for long enough`;
    }
    const isUnsettled =
      host.clock.elapsed() - this.evictedAt < this.evictAfterMs || holdings.within().some(needsTakeOver);
    return isUnsettled ? 'nodes are evicted one at a time' : undefined;
  }

  private async probe(scope: Scope, id: Hex): Promise<void> {
    const { chain, peers, host } = this.node;
    const { clock } = host;
    const suspect = { silentMs: 0, namedAt: clock.elapsed() };
    this.suspects.set(id, suspect);
    while (clock.elapsed() - suspect.namedAt < FORGET_MS && chain.current.member(id)) {
      const began = clock.elapsed();
      if (await peers.call(id, chainCall, chain.current.epoch).catch(noAnswer)) break;
      await scope.sleep(PROBE_GAP_MS);
      // Time during which this process stood still is not the suspect's silence.
      suspect.silentMs += Math.min(clock.elapsed() - began, LONGEST_PROBE_MS);
    }
    if (this.suspects.get(id) === suspect) this.suspects.delete(id);
  }
}
