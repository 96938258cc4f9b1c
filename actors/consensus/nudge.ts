/**
 * A vote has to be kept until its slot is decided, also when its request has long been given up. So a seat that is left
 * with one asks for a read of that uid through agreement, which decides the slot and changes nothing.
 */
import type { Hex } from '../../lib/base/bytes.ts';
import { noAnswer } from '../../lib/base/errors.ts';
import { MAX_NUDGES_IN_FLIGHT } from '../../lib/base/limits.ts';
import type { Scope } from '../../lib/base/ports.ts';
import { Deadlines } from '../../lib/client/quorum/deadline.ts';
import { NUDGE } from '../../lib/protocol/request.ts';
import type { Uid } from '../../lib/ring/keys.ts';
import type { NodeParts } from '../../lib/seat/context.ts';
import { startRequests } from '../client/requests.ts';

const SWEEP_MS = 2000;
const TIMEOUT_MS = 10_000;

export function nudgeIdleSlots(
  scope: Scope,
  node: NodeParts<'host' | 'keys' | 'chain' | 'store' | 'peers' | 'holdings'>,
  isActive: (key: Hex) => boolean,
): void {
  const { chain, holdings, store, peers } = node;
  const deadlines = new Deadlines(scope, TIMEOUT_MS);
  const submitter = startRequests(scope, node);

  /** Seats of release 1 do not vote for a nudge. */
  function canBeDecided(key: Hex): boolean {
    const { current } = chain;
    return current.seatsOf(key).filter(({ id }) => peers.reach(id) && peers.levelOf(id) >= 2).length >= current.quorum;
  }

  /** A pledge that release 1 wrote names no uid. */
  function uidToNudge(key: Hex): Uid | undefined {
    const open = store.openSlot(key);
    if (!open || open.lock || isActive(key) || key === chain.rosterKey || !holdings.isServing(key)) return undefined;
    return canBeDecided(key) ? (open.uid ?? store.head(key)) : undefined;
  }

  function nudge(key: Hex, { service, name }: Uid): Promise<void> {
    return deadlines.within(
      {},
      (deadline) =>
        new Promise((resolve) => {
          submitter.submit({
            key,
            service,
            name,
            kind: 'read',
            operations: [NUDGE],
            deadlines: [deadline],
            finish: () => resolve(),
          });
        }),
    );
  }

  scope.run(async () => {
    for (;;) {
      await scope.sleep(SWEEP_MS);
      const keys = [...store.openSlots().keys()];
      const work = async (): Promise<void> => {
        for (let key; scope.alive && (key = keys.pop());) {
          const uid = uidToNudge(key);
          if (uid) await nudge(key, uid).catch(noAnswer);
        }
      };
      await Promise.all(Array.from({ length: Math.min(keys.length, MAX_NUDGES_IN_FLIGHT) }, work));
    }
  });
}
