/** The recovery actor: it answers the `takeOver` and `release` upcalls, with one child for each range. */
import type { NodeContext } from '../node.ts';
import type { Scope } from '../ports.ts';
import { overlap, shareOf, shift, type Range } from '../ring/keys.ts';
import { Semaphore } from '../semaphore.ts';
import { isUnreadySeat, needsRelease, needsTakeOver, type Holding } from './holdings.ts';
import { keepUp } from './keep-up.ts';
import { Progress, type Recovering } from './progress.ts';
import { erase, release } from './release.ts';
import { serveState } from './source.ts';
import { TakeOver, type TakeOverTools } from './take-over.ts';
import type { Transfer } from './transfer.ts';

const PAGES_AT_ONCE = 2;
const LEAST_RETRY_MS = 100;
const MOST_RETRY_MS = 1000;
const REKEY_PAGE_ITEMS = 256;

const needsWork = (piece: Holding): boolean => needsTakeOver(piece) || needsRelease(piece);

export function startRecovery(scope: Scope, node: NodeContext, transfer: Transfer, recovering: Recovering): void {
  const { chain, holdings, host } = node;
  const tools: TakeOverTools = {
    node,
    transfer,
    throttle: new Semaphore(PAGES_AT_ONCE),
    onFetched: (from, items) => recovering.takeOver?.add(from, items),
  };
  /** No two children ever work on one key, so erasing and taking over cannot cross. */
  const claimed = new Set<Range>();
  let shareToTake = 0;

  function plan(): void {
    const pieces = holdings.within();
    track(pieces.filter(isUnreadySeat));
    for (const { range } of pieces.filter(needsWork)) {
      if ([...claimed].some((other) => overlap(other, range))) continue;
      claimed.add(range);
      scope.spawn('range', (child) =>
        child.run(async () => {
          await workOn(child, tools, range);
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
  chain.adopted.on(scope, plan);
  holdings.changed.on(scope, plan);
  plan();
  scope.spawn('range', (child) => keepUp(child, node, transfer, recovering));
  scope.spawn('range', (child) => child.run(() => keepKeyed(child, node)));
}

/** Goes over a range again and again until nothing in it waits. What is stuck does not hold up what lies behind it. */
async function workOn(scope: Scope, tools: TakeOverTools, range: Range): Promise<void> {
  const { node } = tools;
  const takeOver = new TakeOver(scope, tools);
  const waiting = (within: Range): Holding[] => node.holdings.within(within).filter(needsWork);
  for (let pause = LEAST_RETRY_MS; ; pause = Math.min(1.5 * pause, MOST_RETRY_MS)) {
    const unreleased = waiting(range).filter((piece) => needsRelease(piece) && !piece.erasing);
    await Promise.all(unreleased.map((piece) => release(node, piece.range)));
    for (const piece of waiting(range)) if (piece.erasing) await erase(scope, node, piece.range);
    let piece = waiting(range).find(needsTakeOver);
    while (piece && scope.alive) {
      const { isDone, last } = await takeOver.step(piece);
      if (isDone) pause = LEAST_RETRY_MS;
      piece = last < range.last ? waiting({ first: shift(last, 1n), last: range.last }).find(needsTakeOver) : undefined;
    }
    if (waiting(range).length === 0) return;
    await scope.sleep(pause);
  }
}

/** Moves what we hold under the replica keys of our present seat numbers. Until then, lookups try the other seats. */
async function keepKeyed(scope: Scope, { chain, holdings, store }: NodeContext): Promise<void> {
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
