/** The giving side of a large entity's copy. It reads only the disk. */
import type { Hex } from '../../lib/base/bytes.ts';
import { RingfortError } from '../../lib/base/errors.ts';
import { MAX_FETCH_ITEMS, MAX_PAGE_BYTES } from '../../lib/base/limits.ts';
import type { Scope } from '../../lib/base/ports.ts';
import { checkpointsOf, headOfCheckpoint, latestWhole, type Checkpoint } from '../../lib/large/stock.ts';
import type { Link } from '../../lib/net/link.ts';
import { pagesCall, step, stepsCall } from '../../lib/protocol/large.ts';
import type { Reaper } from '../../lib/recovery/reaper.ts';
import { requireReader } from '../../lib/seat/access.ts';
import type { NodeParts } from '../../lib/seat/context.ts';
import { decode } from '../../lib/wire/codec.ts';

export function serveTrees(scope: Scope, node: NodeParts<'chain' | 'store' | 'peers'>, reaper: Reaper): void {
  const { store, peers } = node;

  /** Returns the whole checkpoints. */
  function admit(link: Link, key: Hex): Checkpoint[] {
    requireReader(node, link, key);
    if (!store.stocks().get(key)?.length) throw new RingfortError('UNAVAILABLE', 'this node has no such trees');
    return checkpointsOf(store, key).filter(({ isWhole }) => isWhole);
  }

  /** A checkpoint that was copied has a head, and not the changes that led to it. */
  function stepsAfter(key: Hex, after: number): Buffer[] {
    const steps: Buffer[] = [];
    for (
      let room = MAX_PAGE_BYTES, next;
      steps.length < MAX_FETCH_ITEMS && (next = store.step(key, after + steps.length + 1));
    ) {
      if (!decode(step, next).changes || ((room -= next.length) < 0 && steps.length > 0)) break;
      steps.push(next);
    }
    return steps;
  }

  peers.serve(scope, stepsCall, ({ key, after, offset, preferred }, link) => {
    const whole = admit(link, key);
    const steps = after >= (whole[0] as Checkpoint).slot ? stepsAfter(key, after) : [];
    const [first] = steps;
    if (first) {
      reaper.pin(key, link.peer.id, after);
      const isCut = first.length - offset > MAX_PAGE_BYTES;
      return { steps: steps.with(0, first.subarray(offset, offset + MAX_PAGE_BYTES)), isCut, checkpoint: null };
    }
    const { slot } = whole.find((each) => each.slot === preferred && preferred > after) ?? latestWhole(whole);
    if (slot > after) reaper.pin(key, link.peer.id, slot);
    return { steps: [], isCut: false, checkpoint: (slot > after && headOfCheckpoint(store, key, slot)) || null };
  });

  peers.serve(scope, pagesCall, ({ key, checkpoint, ids }, link) => {
    if (admit(link, key).some(({ slot }) => slot === checkpoint)) reaper.pin(key, link.peer.id, checkpoint);
    const pages: Buffer[] = [];
    let room = MAX_PAGE_BYTES;
    for (const id of ids) {
      const page = store.page(key, id);
      if (!page || ((room -= page.length) < 0 && pages.length > 0)) break;
      pages.push(page);
    }
    return pages;
  });
}
