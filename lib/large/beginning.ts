import type { Hex } from '../base/bytes.ts';
import type { Beginning } from '../protocol/large.ts';
import type { NodeParts } from '../seat/context.ts';

/** An entity that has not begun is held up for as long as a member is old. */
export function beginningOf({ chain, store, peers }: NodeParts<'chain' | 'store' | 'peers'>, key: Hex): Beginning {
  // A lock may already be a decision that a client was told of.
  const hasBegun = store.slotOf(key) > 0 || Boolean(store.openSlot(key)?.lock);
  return { hasBegun, old: chain.current.members.find(({ id }) => peers.isOld(id))?.id ?? null };
}
