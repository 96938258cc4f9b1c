/**
 * The `recovery` actor: it answers the `takeOver` and `release` upcalls, and serves this node's state to its peers.
 *
 * Messages: the calls in `lib/protocol/recovery.ts`, `steps` and `pages`; a new epoch; a change of holdings.
 * Children: `range`, one for each range that is being taken over or released, and one each for catch-up,
 * re-keying and the upkeep of large entities' trees.
 * Survives its crash: the holdings, which record how far each range has got, and `Recovering`.
 */
import type { Hex } from '../../lib/base/bytes.ts';
import type { Scope } from '../../lib/base/ports.ts';
import type { Fetcher } from '../../lib/recovery/fetcher.ts';
import { Progress, type Recovering } from '../../lib/recovery/progress.ts';
import { erase, release } from '../../lib/recovery/release.ts';
import { TakeOver } from '../../lib/recovery/take-over.ts';
import { overlap, shareOf, type Range } from '../../lib/ring/keys.ts';
import type { NodeParts } from '../../lib/seat/context.ts';
import { needsRelease, needsTakeOver, type Holding } from '../../lib/seat/holdings.ts';
import { keepUp } from './keep-up.ts';
import { serveState } from './source.ts';
import { serveTrees } from './tree-source.ts';
import { tendTrees, type TreeTools } from './trees.ts';

type Parts = NodeParts<'host' | 'keys' | 'chain' | 'store' | 'peers' | 'holdings'>;

const LEAST_RETRY_MS = 100;
const MOST_RETRY_MS = 1000;
const REKEY_PAGE_ITEMS = 256;

const needsWork = (piece: Holding): boolean => needsTakeOver(piece) || needsRelease(piece);

interface RecoveryParts extends TreeTools {
  fetcher: Fetcher;
  recovering: Recovering;
}

export function startRecovery(scope: Scope, node: Parts, { fetcher, recovering, ...trees }: RecoveryParts): void {
  const { chain, holdings, host } = node;
  const onFetched = (from: Hex, items: number): void => recovering.takeOver?.add(from, items);
  /** No two children ever work on one key, so erasing and taking over cannot cross. */
  const claimed = new Set<Range>();
  let shareToTake = 0;

  function plan(): void {
    const pieces = holdings.within();
    track(pieces.filter(needsTakeOver));
    for (const { range } of pieces.filter(needsWork)) {
      if ([...claimed].some((other) => overlap(other, range))) continue;
      claimed.add(range);
      scope.spawn('range', (child) =>
        child.run(async () => {
          await workOn(child, node, new TakeOver(child, node, fetcher, range, onFetched), range);
          if (!child.alive) return;
          child.stop();
          claimed.delete(range);
          scope.soon(plan);
        }),
      );
    }
  }

  function track(unready: Holding[]): void {
    const left = unready.reduce((sum, { range }) => sum + shareOf(range), 0);
    if (unready.length === 0) {
      if (!recovering.takeOver) return;
      recovering.takeOver.finish();
      recovering.takeOver = undefined;
      // The seats that stayed went on deciding while this one was silent.
      recovering.catchUp = new Progress(host, 'catch_up');
      shareToTake = 0;
      return;
    }
    if (!recovering.takeOver) {
      recovering.takeOver = new Progress(host, 'take_over');
      const text = `Taking over ${(100 * left).toFixed(1)}% of the key space`;
      host.log.info('recovery.take_over.started', { epoch: chain.current.epoch, share: left }, text);
    }
    shareToTake = Math.max(shareToTake, left);
    recovering.takeOver.done = 1 - left / shareToTake;
  }

  host.meter.gauge('ranges_to_take_over', () => holdings.within().filter(needsTakeOver).length);
  serveState(scope, node);
  serveTrees(scope, node, trees.reaper);
  chain.adopted.on(scope, plan);
  holdings.changed.on(scope, plan);
  plan();
  scope.spawn('range', (child) => tendTrees(child, node, trees));
  scope.spawn('range', (child) => keepUp(child, node, fetcher, recovering));
  scope.spawn('range', (child) => child.run(() => keepKeyed(child, node)));
}

/** Goes over a range again and again until nothing in it waits. What is stuck does not hold up the rest. */
async function workOn(scope: Scope, node: Parts, takeOver: TakeOver, range: Range): Promise<void> {
  const { holdings, host } = node;
  const waiting = (): Holding[] => holdings.within(range).filter(needsWork);
  let isReleasing = false;
  const releaseAll = async (): Promise<void> => {
    isReleasing = true;
    const unreleased = waiting().filter((piece) => needsRelease(piece) && !piece.erasing);
    await Promise.all(unreleased.map((piece) => release(node, piece.range)));
    for (const piece of waiting()) if (piece.erasing) await erase(scope, node, piece.range);
    isReleasing = false;
  };
  for (let pause = LEAST_RETRY_MS; waiting().length > 0; pause = Math.min(1.5 * pause, MOST_RETRY_MS)) {
    takeOver.push(pause > LEAST_RETRY_MS);
    if (!isReleasing) scope.run(releaseAll);
    const until = host.clock.elapsed() + pause;
    while (waiting().length > 0 && (await holdings.changed.next(scope, until - host.clock.elapsed())));
  }
}

/** Moves what we hold under the replica keys of our present seat numbers. Until then, lookups try the other seats. */
async function keepKeyed(scope: Scope, { chain, holdings, store }: Parts): Promise<void> {
  for (;;) {
    const roster = chain.current;
    for (const { range } of holdings.segments()) {
      while (
        chain.current === roster &&
        (await store.rekey(range, holdings.placeOf(range.last), REKEY_PAGE_ITEMS)) > 0
      ) {
        await store.synced();
        await scope.sleep(0);
      }
    }
    while (chain.current === roster) await chain.adopted.next(scope, 60_000);
  }
}
