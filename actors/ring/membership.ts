/** The changes that a node asks for by itself: its own join, a new store, and the eviction of a dead neighbour. */
import { ZERO, short, type Hex } from '../../lib/base/bytes.ts';
import { RingfortError, messageOf } from '../../lib/base/errors.ts';
import type { Scope } from '../../lib/base/ports.ts';
import { askForChange } from '../../lib/client/quorum/changes.ts';
import { Deadlines } from '../../lib/client/quorum/deadline.ts';
import { suspectNotice } from '../../lib/protocol/change-request.ts';
import type { Change } from '../../lib/ring/roster.ts';
import type { NodeParts } from '../../lib/seat/context.ts';
import { startRequests } from '../client/requests.ts';

const CHECK_MS = 500;
const ASK_TIMEOUT_MS = 3000;
const WARNING_GAP_MS = 30_000;

export interface MembershipOptions {
  evictAfterMs: number;
  /** Chord's word on which neighbours are silent, and since when. */
  silentSince(): ReadonlyMap<Hex, number>;
  /** Rejects unless some member will talk to us. */
  contact(timeoutMs: number): Promise<void>;
  onLeft(): void;
  onRefused(error: RingfortError): void;
}

export function keepMembership(
  scope: Scope,
  node: NodeParts<'host' | 'keys' | 'chain' | 'store' | 'peers' | 'holdings'>,
  options: MembershipOptions,
): void {
  const { chain, holdings, store, keys, peers, host } = node;
  const { clock, log } = host;
  const deadlines = new Deadlines(scope, ASK_TIMEOUT_MS);
  const submitter = startRequests(scope, node);
  let warnedAt = clock.elapsed();

  function ask(change: Change): Promise<number> {
    return deadlines.within({}, (deadline) => askForChange(chain, submitter, change, deadline));
  }

  async function seekSeat(): Promise<void> {
    const type = chain.current.member(keys.id) ? 'renew' : 'join';
    try {
      await options.contact(ASK_TIMEOUT_MS);
      await ask({ type, subject: keys.id, store: store.id });
    } catch (error) {
      if (!(error instanceof RingfortError)) throw error;
      const isFinal = error.code === 'DENIED' || error.code === 'WRONG_RING';
      if (isFinal && !chain.hasKnown(keys.id)) return options.onRefused(error);
      if (clock.elapsed() - warnedAt < WARNING_GAP_MS) return;
      warnedAt = clock.elapsed();
      log.warn('roster.waiting', { type, reason: messageOf(error) }, 'The ring has not taken this node in yet');
    }
  }

  scope.run(async () => {
    for (;;) {
      if (!chain.current.hasDeparted(keys.id)) {
        if (!holdings.isMember()) await seekSeat();
      } else if (holdings.within().every(({ tenures, erasing }) => tenures.length === 0 && !erasing)) {
        await store.synced();
        log.info('roster.left', {}, 'This node has left the ring and handed everything over');
        return options.onLeft();
      }
      await scope.sleep(CHECK_MS);
      const silent = holdings.isMember() ? [...options.silentSince()] : [];
      const rosterSeats = chain.current.seatsOf(chain.rosterKey).map(({ id }) => id);
      for (const [id] of silent) peers.send(rosterSeats, suspectNotice, id);
      const [dead] = silent.find(([, since]) => clock.elapsed() - since >= options.evictAfterMs) ?? [];
      if (dead) scope.run(() => evict(dead));
    }
  });

  let isEvicting = false;
  async function evict(subject: Hex): Promise<void> {
    const change: Change = { type: 'evict', subject, store: ZERO };
    if (isEvicting || chain.current.objectionTo(change)) return;
    isEvicting = true;
    await ask(change).catch((error: unknown) => {
      if (!(error instanceof RingfortError)) throw error;
      log.debug('roster.eviction_waits', { reason: error.message }, `Node ${short(subject)} is not evicted yet`);
    });
    isEvicting = false;
  }
}
