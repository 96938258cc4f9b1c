import type { Hex } from '../base/bytes.ts';
import type { Beginning } from '../protocol/large.ts';
import type { NodeParts } from '../seat/context.ts';

/** An entity that has not begun is held up for as long as a member is old. */
export function beginningOf({ chain, store, peers }: NodeParts<'chain' | 'store' | 'peers'>, key: Hex): Beginning {
  return { hasBegun: store.slotOf(key) > 0, old: chain.current.members.find(({ id }) => peers.isOld(id))?.id ?? null };
}
