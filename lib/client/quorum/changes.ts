import { toOperation } from '../../protocol/change-request.ts';
import { ROSTER_UID, type Chain } from '../../ring/chain.ts';
import type { Change } from '../../ring/roster.ts';
import type { Deadline } from './deadline.ts';
import type { Submitter } from './submitter.ts';

const ADOPTION_WAIT_MS = 20;

/** Asks until the chain shows the change, and returns its epoch. Another change may win an epoch first. */
export async function askForChange(
  chain: Chain,
  submitter: Submitter,
  change: Change,
  deadline: Deadline,
): Promise<number> {
  const began = chain.current.epoch;
  const isForGood = ['leave', 'remove', 'revoke'].includes(change.type);
  const isOurs = ({ type, subject, store }: Change): boolean =>
    type === change.type && subject === change.subject && store === change.store;
  for (let asked = -1; ;) {
    const after = chain.current.epoch;
    const at = chain.entries.findLastIndex((entry) => isOurs(entry.change));
    // Later epochs can undo a join or an eviction, so an old one is not the one that we are asking for.
    if (at >= (isForGood ? 0 : began) && chain.current.objectionTo(change) !== undefined) return at + 1;
    if (after > asked) {
      asked = after;
      await new Promise<void>((resolve, reject) =>
        submitter.submit({
          ...ROSTER_UID,
          key: chain.rosterKey,
          kind: 'update',
          operations: [toOperation({ after, change })],
          deadlines: [deadline],
          finish: (_, error) => (error ? reject(error) : resolve()),
        }),
      );
    } else if (!(await deadline.pause(ADOPTION_WAIT_MS))) throw deadline.failure();
    if (deadline.isOver) throw deadline.failure();
  }
}
