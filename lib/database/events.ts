/** What watches read from the log. */
import { MAX_CHANGED_ROWS, MAX_EVENTS_PAGE_BYTES, MAX_PAGE_ENTRIES, MAX_VISITED_BYTES } from '../base/limits.ts';
import { spanOf, type Keys } from '../protocol/database.ts';
import { encodeEvent, positionOf, type Position } from '../protocol/events.ts';
import type { Trees } from '../tree/forest.ts';
import { isInSpan, type Span } from '../tree/tree.ts';
import { GRAVES, INDEX, decodeLink, pairOf, type Logged, type Standing } from './records.ts';
import { View } from './view.ts';
import { Work } from './work.ts';

/** Keys and links that are tried before the log is read from end to end. */
const MOST_LOOKS = 256;

export interface EventsPage {
  events: Buffer[];
  through: Position;
}

/** The next page of events in a span. It may have none, and still get further. `after` must not be swept yet. */
export function eventsAfter(
  trees: Trees,
  standing: Standing,
  keys: Keys,
  after: Position,
  withPrevious: boolean,
): EventsPage {
  const view = new View(trees, standing, new Work());
  const span = spanOf(keys);
  const isSpent = view.allowance();
  const events: Buffer[] = [];
  let bytes = 0;
  let through = after;
  for (const change of changesAfter(view, span, after)) {
    const { key, value, at } = change;
    if (bytes > 0 && bytes + value.length > MAX_EVENTS_PAGE_BYTES) return { events, through };
    view.work.visit(value.length);
    if (isInSpan(span, key)) {
      const before = withPrevious && change.version !== 1 ? view.logged(change.previous) : undefined;
      const event = encodeEvent(at, {
        pair: pairOf(key, change, value),
        previous: before && pairOf(key, before, before.value),
      });
      events.push(event);
      bytes += event.length;
    }
    through = at;
    if (events.length === MAX_PAGE_ENTRIES || isSpent()) return { events, through };
  }
  const end = positionOf(standing.revision);
  return { events, through: end > after ? end : after };
}

/** At least those in the span. Thousands of watches that come back at once must not each read all that was written. */
function* changesAfter(view: View, span: Span, after: Position): Generator<Logged, undefined> {
  const few = positionsByLinks(view, span, after, Math.min(MOST_LOOKS, view.countAfter(after)));
  if (!few) return yield* view.logAfter(after);
  for (const at of few) yield view.logged(at) as Logged;
}

/** Undefined if that takes more looks. */
function positionsByLinks(view: View, span: Span, after: Position, looks: number): Position[] | undefined {
  const trees = [view.trees.tree(INDEX), view.trees.tree(GRAVES)];
  const found: Position[] = [];
  for (const tree of trees) if ((looks -= tree.count(span)) <= 0) return undefined;
  for (const tree of trees) {
    for (const [, link] of tree.rows(span)) {
      for (let { at } = decodeLink(link); at > after; at = view.waysBack(at).previous) {
        if (found.push(at) > looks) return undefined;
      }
    }
  }
  return found.sort();
}

/** The keys that changed after a position, as text that compares as their bytes do. Undefined if they are too many. */
export function keysChangedAfter(trees: Trees, standing: Standing, after: Position): Set<string> | undefined {
  const changed = new Set<string>();
  let [rows, bytes] = [0, 0];
  for (const { key, value } of new View(trees, standing, new Work()).logAfter(after)) {
    if (++rows > 2 * MAX_CHANGED_ROWS || (bytes += value.length) > MAX_VISITED_BYTES) return undefined;
    changed.add(key.toString('latin1'));
  }
  return changed;
}
