/** When to catch up, and with whom. Each fellow seat is compared with on its own, so a slow one holds up no other. */
import type { Hex } from '../../lib/base/bytes.ts';
import type { Scope } from '../../lib/base/ports.ts';
import { Signal } from '../../lib/base/signal.ts';
import { Comparison, type Purpose } from '../../lib/recovery/catch-up.ts';
import type { Fetcher } from '../../lib/recovery/fetcher.ts';
import { Progress, type Recovering } from '../../lib/recovery/progress.ts';
import { contains, widthOf, type Range } from '../../lib/ring/keys.ts';
import type { Roster, Segment } from '../../lib/ring/roster.ts';
import type { NodeParts } from '../../lib/seat/context.ts';

const CHECK_MS = 1000;
/** A timer this late means that the process was paused, and its peers went on without it. */
const PAUSE_MS = 3000;
const ROUTINE_MS = 30_000;
/** A link that keeps breaking is no reason to keep comparing. */
const LEAST_GAP_MS = 5000;

/** The catch-up that readiness waits for, as far as it has got. */
interface Round {
  readonly progress: Progress;
  readonly roster: Roster;
  /** The ranges that 2f fellow seats have answered for, also in earlier epochs. */
  readonly done: Range[];
}

export function keepUp(
  scope: Scope,
  node: NodeParts<'host' | 'keys' | 'chain' | 'store' | 'peers' | 'holdings'>,
  fetcher: Fetcher,
  recovering: Recovering,
): void {
  const { chain, holdings, peers, keys, host } = node;
  const { clock, random } = host;
  /** The one comparison that each peer is wanted for. */
  const comparing = new Map<Hex, Comparison>();
  /** Nodes whose link has come back: what we sent each other meanwhile is lost. */
  const returned = new Set<Hex>();
  peers.opened.on(scope, ({ peer }) => {
    if (peer.address && chain.current.member(peer.id)) returned.add(peer.id);
  });

  const woken = new Signal();
  holdings.changed.on(scope, () => woken.emit());
  chain.adopted.on(scope, () => woken.emit());

  /** With f = 0 a seat has no fellows, and so nothing to catch up with. */
  const readySegments = (): Segment[] =>
    holdings.segments().filter(({ range, seats }) => seats.length > 1 && holdings.isReady(range, chain.current.epoch));
  const fellowsIn = ({ seats }: Segment): Hex[] => seats.flatMap(({ id }) => (id === keys.id ? [] : id));

  function rangesByPeer(segments: Segment[], choose: (fellows: Hex[]) => Hex[]): Map<Hex, Range[]> {
    const shared = new Map<Hex, Range[]>();
    for (const segment of segments) {
      for (const id of choose(fellowsIn(segment))) shared.set(id, [...(shared.get(id) ?? []), segment.range]);
    }
    return shared;
  }

  async function compare(peer: Hex, ranges: Range[], purpose: Omit<Purpose, 'isWanted'>): Promise<void> {
    const isWanted = (): boolean => scope.alive && comparing.get(peer) === comparison;
    const comparison: Comparison = new Comparison(scope, node, fetcher, peer, { ...purpose, isWanted });
    comparing.set(peer, comparison);
    await comparison.run(ranges);
    if (comparing.get(peer) === comparison) comparing.delete(peer);
  }

  /** Asks every fellow seat. The node is ready once 2f have answered for each range, and the rest go on after that. */
  function catchUpWithAll({ progress, roster, done }: Round): void {
    const isDone = ({ first, last }: Range): boolean => done.some((each) => contains(each, first) && last <= each.last);
    const segments = readySegments().filter(({ range }) => !isDone(range));
    /** For each range and fellow seat, how many of its keys have been compared. */
    const compared = new Map(segments.map(({ range }) => [range, new Map<Hex, bigint>()]));
    const total = segments.reduce((sum, { range }) => sum + widthOf(range), 0n);
    const byEnough = (range: Range): bigint =>
      [...(compared.get(range)?.values() ?? [])].sort((a, b) => Number(b - a))[2 * roster.faults - 1] ?? 0n;
    const mustFinish = (): boolean => recovering.catchUp === progress && chain.current === roster;
    let gained = 0n;

    function review(): void {
      if (!mustFinish()) return;
      progress.done = total === 0n ? 1 : Number(gained) / Number(total);
      if (gained < total) return;
      progress.finish();
      recovering.catchUp = undefined;
      holdings.changed.emit();
    }

    for (const [peer, ranges] of rangesByPeer(segments, (fellows) => fellows)) {
      const onAlike = (part: Range, whole: Range): void => {
        const before = byEnough(whole);
        const byPeer = compared.get(whole) as Map<Hex, bigint>;
        byPeer.set(peer, (byPeer.get(peer) ?? 0n) + widthOf(part));
        const after = byEnough(whole);
        if (after === before) return;
        if (after === widthOf(whole)) done.push(whole);
        gained += after - before;
        review();
      };
      scope.run(() => compare(peer, ranges, { mustFinish, onAlike, onFetched: (...got) => progress.add(...got) }));
    }
    review();
  }

  function catchUpInBackground(choose: (fellows: Hex[]) => Hex[]): void {
    for (const [peer, ranges] of rangesByPeer(readySegments(), choose)) {
      if (comparing.has(peer)) continue;
      const progress = new Progress(host, 'catch_up');
      const onFetched = (from: Hex, items: number): void => progress.add(from, items);
      scope.run(async () => {
        await compare(peer, ranges, { mustFinish: () => false, onAlike: () => {}, onFetched });
        if (progress.fetched > 0) progress.finish();
      });
    }
  }

  scope.run(async () => {
    let comparedAt = clock.elapsed();
    for (let round: Round | undefined; scope.alive;) {
      const due = recovering.catchUp;
      if (due && holdings.isMember() && !recovering.takeOver) {
        returned.clear();
        comparedAt = clock.elapsed();
        if (round?.progress !== due || round.roster !== chain.current) {
          round = { progress: due, roster: chain.current, done: round?.progress === due ? round.done : [] };
          catchUpWithAll(round);
        }
      } else if (clock.elapsed() - comparedAt >= (returned.size > 0 ? LEAST_GAP_MS : ROUTINE_MS)) {
        const anyOne = (fellows: Hex[]): Hex[] => [fellows[Math.floor(random.fraction() * fellows.length)] as Hex];
        catchUpInBackground(returned.size > 0 ? (fellows) => fellows.filter((id) => returned.has(id)) : anyOne);
        returned.clear();
        comparedAt = clock.elapsed();
      }
      const asleepAt = clock.elapsed();
      await woken.next(scope, CHECK_MS);
      if (clock.elapsed() - asleepAt > PAUSE_MS) recovering.catchUp ??= new Progress(host, 'catch_up');
    }
  });
}
