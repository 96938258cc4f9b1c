import { noAnswer } from '../base/errors.ts';
import type { Scope } from '../base/ports.ts';
import { isReadyCall } from '../protocol/recovery.ts';
import { contains, type Range } from '../ring/keys.ts';
import type { Segment } from '../ring/roster.ts';
import type { NodeParts } from '../seat/context.ts';

const ERASE_PAGE_ITEMS = 256;

/**
 * Lets go of each part of a range whose current seats are all ready. A quorum of them would not do: a faulty one among
 * it would leave the others with too few to take over from.
 */
export async function release(
  { chain, store, peers, holdings }: NodeParts<'chain' | 'store' | 'peers' | 'holdings'>,
  range: Range,
): Promise<void> {
  const { current } = chain;
  const tryToRelease = async (segment: Segment): Promise<void> => {
    const asked = { range: segment.range, epoch: current.epoch };
    const answers = await Promise.all(
      segment.seats.map(({ id }) => peers.call(id, isReadyCall, asked).catch(noAnswer)),
    );
    if (chain.current !== current) return;
    // A node of release 1 says that it is ready when it has a large entity's head alone.
    const hasTrees = [...store.stocks().keys()].some((key) => contains(segment.range, key));
    if (hasTrees && segment.seats.some(({ id }) => peers.levelOf(id) < 2)) return;
    if (answers.every((isReady) => isReady === true)) holdings.markReleased(segment.range);
  };
  // All at once, or a silent seat would cost a timeout for each.
  await Promise.all(current.segments(range).map(tryToRelease));
}

/** Erases a released range, unless a seat in it comes back to us meanwhile. */
export async function erase(
  scope: Scope,
  { store, holdings, host }: NodeParts<'host' | 'store' | 'holdings'>,
  range: Range,
): Promise<void> {
  let items = 0;
  const isWanted = (): boolean => scope.alive && holdings.within(range).every(({ erasing }) => erasing);
  while (isWanted()) {
    const erased = await store.erase(range, ERASE_PAGE_ITEMS, isWanted);
    items += erased;
    if (erased === 0 && isWanted()) {
      holdings.markErased(range);
      return host.log.info('recovery.released', { ...range, items }, `Released a range of ${items} items`);
    }
    await store.synced();
    await scope.sleep(0);
  }
}
