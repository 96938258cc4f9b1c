/** When to catch up, and with whom. */
import type { Hex } from '../bytes.ts';
import type { NodeContext } from '../node.ts';
import type { Scope } from '../ports.ts';
import { shareOf } from '../ring/keys.ts';
import type { Segment } from '../ring/roster.ts';
import { Comparison } from './catch-up.ts';
import { Progress, type Recovering } from './progress.ts';
import type { Transfer } from './transfer.ts';

const RETRY_MS = 250;
const CHECK_MS = 1000;
/** A timer this late means that the process was paused, and its peers went on without it. */
const PAUSE_MS = 3000;
const ROUTINE_MS = 30_000;
/** A link that keeps breaking is no reason to keep comparing. */
const LEAST_GAP_MS = 5000;

export function keepUp(scope: Scope, node: NodeContext, transfer: Transfer, recovering: Recovering): void {
  const { chain, holdings, peers, keys, host } = node;
  const { clock, random } = host;
  /** Nodes whose link has come back: what we sent each other meanwhile is lost. */
  const returned = new Set<Hex>();
  peers.opened.on(scope, ({ peer }) => {
    if (peer.address && chain.current.member(peer.id)) returned.add(peer.id);
  });

  const readySegments = (): Segment[] =>
    holdings.segments().filter(({ range }) => holdings.isReady(range, chain.current.epoch));
  const fellowsIn = ({ seats }: Segment): Hex[] => seats.flatMap(({ id }) => (id === keys.id ? [] : id));

  function compare({ range }: Segment, peer: Hex, progress: Progress): Promise<boolean> {
    return new Comparison(scope, node, transfer, peer, (items) => progress.add(peer, items)).run(range);
  }

  /** Asks every fellow seat that answers, one after another so that nothing is fetched twice, and needs 2f of them. */
  async function catchUpWithAll(progress: Progress): Promise<boolean> {
    const roster = chain.current;
    const segments = readySegments();
    const total = segments.reduce((sum, { range }) => sum + shareOf(range), 0);
    const failed = new Set<Hex>();
    progress.done = 0;
    for (const segment of segments) {
      const fellows = fellowsIn(segment);
      const usable = (): Hex[] => fellows.filter((id) => !failed.has(id));
      for (const id of fellows) if (!peers.reach(id) && peers.isDown(id)) failed.add(id);
      for (const id of usable()) {
        if (usable().length >= 2 * roster.faults && !(await compare(segment, id, progress))) failed.add(id);
      }
      if (usable().length < 2 * roster.faults) return false;
      progress.done += shareOf(segment.range) / total;
    }
    return chain.current === roster;
  }

  async function catchUpInBackground(choose: (fellows: Hex[]) => Hex[]): Promise<void> {
    const progress = new Progress(host, 'catch_up');
    for (const segment of readySegments()) {
      for (const id of choose(fellowsIn(segment))) await compare(segment, id, progress);
    }
    if (progress.fetched > 0) progress.finish();
  }

  scope.run(async () => {
    let comparedAt = clock.elapsed();
    while (scope.alive) {
      const due = recovering.catchUp;
      const idle = clock.elapsed() - comparedAt;
      if (due && holdings.isMember() && !recovering.takeOver) {
        returned.clear();
        if (await catchUpWithAll(due)) {
          due.finish();
          if (recovering.catchUp === due) recovering.catchUp = undefined;
          holdings.changed.emit();
        }
        comparedAt = clock.elapsed();
      } else if (idle >= (returned.size > 0 ? LEAST_GAP_MS : ROUTINE_MS)) {
        const ids = new Set(returned);
        returned.clear();
        await catchUpInBackground((fellows) =>
          ids.size > 0
            ? fellows.filter((id) => ids.has(id))
            : [fellows[Math.floor(random.fraction() * fellows.length)] as Hex],
        );
        comparedAt = clock.elapsed();
      }
      const asleepAt = clock.elapsed();
      await holdings.changed.next(scope, recovering.catchUp ? RETRY_MS : CHECK_MS);
      if (clock.elapsed() - asleepAt > PAUSE_MS) recovering.catchUp ??= new Progress(host, 'catch_up');
    }
  });
}
