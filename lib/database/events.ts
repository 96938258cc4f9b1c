/** What watches read from the log. */
import { MAX_CHANGED_ROWS, MAX_EVENTS_PAGE_BYTES, MAX_PAGE_ENTRIES, MAX_VISITED_BYTES } from '../base/limits.ts';
import { spanOf, type Keys } from '../protocol/database.ts';
import { encodeEvent, positionOf, type Position } from '../protocol/events.ts';
import type { Trees } from '../tree/forest.ts';
import { isInSpan } from '../tree/tree.ts';
import { pairOf, type Standing } from './records.ts';
import { View } from './view.ts';
import { Work } from './work.ts';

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
  for (const change of view.logAfter(after)) {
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
