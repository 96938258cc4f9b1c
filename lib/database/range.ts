/** One page of a range. */
import { EMPTY } from '../base/bytes.ts';
import { MAX_PAGE_BYTES, MAX_PAGE_ENTRIES } from '../base/limits.ts';
import { sizeOfPair, type Rows, type Read } from '../protocol/database.ts';
import { revisionAt } from '../protocol/events.ts';
import { keyAfter } from '../tree/tree.ts';
import { pairOf, type Stamped } from './records.ts';
import type { View } from './view.ts';

function passes(read: Read, { at, createRevision }: Stamped): boolean {
  const isWithin = (value: number, least: number, most: number): boolean =>
    value >= least && (most === 0 || value <= most);
  return (
    isWithin(createRevision, read.minCreateRevision, read.maxCreateRevision) &&
    isWithin(revisionAt(at), read.minModRevision, read.maxModRevision)
  );
}

function* candidatesOf(view: View, read: Read): Generator<[key: Buffer, was: Stamped | undefined], undefined> {
  const { sortBy, reverse } = read;
  if (sortBy === 'key') return yield* view.at(read, read.revision, reverse);
  const all: { key: Buffer; was: Stamped; order: number | Buffer }[] = [];
  for (const [key, was] of view.at(read, read.revision)) {
    if (!was || !passes(read, was)) continue;
    const order = sortBy === 'value' ? view.valueOf(was) : sortBy === 'modRevision' ? revisionAt(was.at) : was[sortBy];
    all.push({ key, was, order });
  }
  // Ties stay in the order of their keys, in both directions.
  const compare = (a: number | Buffer, b: number | Buffer): number =>
    typeof a === 'number' ? a - (b as number) : a.compare(b as Buffer);
  all.sort((a, b) => (reverse ? -1 : 1) * compare(a.order, b.order));
  for (const { key, was } of all) yield [key, was];
}

export function readRange(view: View, read: Read): Rows {
  const { revision } = view.standing;
  const found: Rows = { type: 'found', revision, pairs: [], count: null, resume: null };
  if (read.counts) found.count = view.count(read, read.revision);
  if (read.gives === 'nothing') return found;
  const limit = read.limit || MAX_PAGE_ENTRIES;
  const isSpent = read.sortBy === 'key' ? view.allowance() : (): boolean => false;
  let bytes = 0;
  let hasBegun = false;
  for (const [key, was] of candidatesOf(view, read)) {
    const isWanted = was !== undefined && passes(read, was);
    if ((isWanted && (found.pairs.length === limit || bytes >= MAX_PAGE_BYTES)) || (hasBegun && isSpent())) {
      const resume = read.sortBy !== 'key' ? EMPTY : read.reverse ? keyAfter(key) : key;
      view.work.giveBytes(resume.length);
      return { ...found, resume };
    }
    hasBegun = true;
    if (!isWanted) continue;
    const pair = view.work.give(pairOf(key, was, read.gives === 'keys' ? EMPTY : view.valueOf(was)));
    found.pairs.push(pair);
    bytes += sizeOfPair(pair);
  }
  return found;
}
