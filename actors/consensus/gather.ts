/** Queries of users' services wait for the end of the turn, so that several share the cost of timing them. */
import { RingfortError } from '../../lib/base/errors.ts';
import type { Scope } from '../../lib/base/ports.ts';
import type { Link } from '../../lib/net/link.ts';
import type { Turns } from '../../lib/net/turns.ts';
import type { Asked, Outcomes } from '../../lib/replica/outcomes.ts';
import { NOT_SERVING } from '../../lib/seat/access.ts';
import type { NodeParts } from '../../lib/seat/context.ts';
import { hasRows } from '../../lib/services/table.ts';

/** They are one link's turn, and their outcomes are all in memory at once. */
const MOST_TOGETHER = 16;

interface Waiting extends Asked {
  epoch: number;
  bytes: number;
  give(outcome: Buffer): void;
  refuse(error: unknown): void;
}

/** `finish` is called in the state that the outcome is of, and in the epoch in which it was asked for. */
type Ask = <T>(asked: Asked, bytes: number, finish: (outcome: Buffer) => T) => Promise<T>;

export function gatherQueries(scope: Scope, { chain }: NodeParts<'chain'>, outcomes: Outcomes, turns: Turns): Ask {
  const latest = new Map<Link, Waiting[]>();
  let groups: Waiting[][] = [];

  function answer(group: Waiting[]): void {
    if (group.some(({ epoch }) => epoch !== chain.current.epoch)) throw new RingfortError('UNAVAILABLE', NOT_SERVING);
    for (const [at, outcome] of outcomes.answerAll(group).entries()) {
      const waiting = group[at] as Waiting;
      if (outcome instanceof RingfortError) waiting.refuse(outcome);
      else waiting.give(outcome);
    }
  }

  async function answerInTurn(group: Waiting[]): Promise<void> {
    const bytes = group.reduce((sum, each) => sum + each.bytes, 0);
    await turns.run((group[0] as Waiting).asker, bytes, () => answer(group));
  }

  function flush(): void {
    const due = groups;
    groups = [];
    latest.clear();
    for (const group of due) answerInTurn(group).catch((error: unknown) => group.forEach((each) => each.refuse(error)));
  }

  const entityOf = ({ key, query }: Asked): string | undefined => (hasRows(query.service) ? key : undefined);

  return (asked, bytes, finish) =>
    new Promise((resolve, refuse) => {
      if (groups.length === 0) scope.soon(flush);
      let group = latest.get(asked.asker);
      if (!group || group.length === MOST_TOGETHER || entityOf(group[0] as Waiting) !== entityOf(asked)) {
        groups.push((group = []));
        latest.set(asked.asker, group);
      }
      group.push({ ...asked, epoch: chain.current.epoch, bytes, give: (outcome) => resolve(finish(outcome)), refuse });
    });
}
