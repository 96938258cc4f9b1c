/** When to catch up, and with whom. */
import type { Hex } from '../bytes.ts';
import type { NodeContext } from '../node.ts';
import type { Scope } from '../ports.ts';
import { shareOf, type Range } from '../ring/keys.ts';
import type { Segment } from '../ring/roster.ts';
import { Comparison, unlikeRanges } from './catch-up.ts';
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

  /** A first look at all segments, with all the chosen seats at once. One that does not answer is left out. */
  async function survey(segments: Segment[], choose: (fellows: Hex[]) => Hex[]): Promise<Map<Hex, Set<Range>>> {
    const shared = new Map<Hex, Range[]>();
    for (const segment of segments) {
      for (const id of choose(fellowsIn(segment))) shared.set(id, [...(shared.get(id) ?? []), segment.range]);
    }
    const unlike = new Map<Hex, Set<Range>>();
    await Promise.all(
      Array.from(shared, async ([id, ranges]) => {
        const found = await unlikeRanges(node, id, ranges);
        if (found) unlike.set(id, found);
      }),
    );
    return unlike;
  }

  /** Asks every fellow seat that answers, one after another so that nothing is fetched twice, and needs 2f of them. */
  async function catchUpWithAll(progress: Progress): Promise<boolean> {
    const roster = chain.current;
    const segments = readySegments();
    const total = segments.reduce((sum, { range }) => sum + shareOf(range), 0);
    progress.done = 0;
    const unlike = await survey(segments, (fellows) => fellows.filter((id) => peers.reach(id) || !peers.isDown(id)));
    for (const segment of segments) {
      const fellows = fellowsIn(segment);
      const usable = (): Hex[] => fellows.filter((id) => unlike.has(id));
      for (const id of usable()) {
        if (usable().length < 2 * roster.faults || !unlike.get(id)?.has(segment.range)) continue;
        if (!(await compare(segment, id, progress))) unlike.delete(id);
      }
      if (usable().length < 2 * roster.faults) return false;
      progress.done += shareOf(segment.range) / total;
    }
    return chain.current === roster;
  }

  async function catchUpInBackground(choose: (fellows: Hex[]) => Hex[]): Promise<void> {
    const progress = new Progress(host, 'catch_up');
    const segments = readySegments();
    const unlike = await survey(segments, choose);
    for (const segment of segments) {
      for (const [id, ranges] of unlike) if (ranges.has(segment.range)) await compare(segment, id, progress);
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
