/** A seat's side of watching databases. A watch costs it a cursor into the log, however far behind it is. */
import type { Hex } from '../base/bytes.ts';
import {
  MAX_DATABASE_WATCHES,
  MAX_DATABASE_WATCHES_PER_LINK,
  MAX_DATABASE_WATCH_KEY_BYTES,
  MAX_DATABASE_WATCH_KEY_BYTES_PER_LINK,
  MAX_EVENTS_PAGE_BYTES,
  MAX_PAGE_BYTES,
  MAX_PAGE_ENTRIES,
} from '../base/limits.ts';
import { eventsAfter, keysChangedAfter, type EventsPage } from '../database/events.ts';
import type { Link } from '../net/link.ts';
import { isOneKey, sizeOfKeys } from '../protocol/database.ts';
import { positionOf, positionOfEvent, tellNotice, type Ask, type Position, type Telling } from '../protocol/events.ts';
import { firstAtOrAfter } from '../ring/keys.ts';
import type { NodeParts } from '../seat/context.ts';
import { encodeNotice } from '../wire/message.ts';
import type { Entities } from './entities.ts';
import type { Entity } from './entity.ts';

type Parts = NodeParts<'host' | 'chain' | 'peers' | 'holdings'>;

/** How much one turn may scan and send. */
const TURN = { scans: 512, bytes: 2 * MAX_PAGE_BYTES, ms: 20 };
const FORGET_MS = 120_000;

interface Watch {
  readonly link: Link;
  readonly feed: Feed;
  /** As text that compares as the bytes do. */
  readonly start: string;
  readonly end: string;
  ask: Ask;
  askedAt: number;
  /** The client waits for an answer to `ask`. */
  isAsked: boolean;
  /** There is no event after `quietFrom` up to `cursor`, or while that is undefined, up to what the feed has seen. */
  quietFrom: Position;
  cursor: Position | undefined;
}

/** The watches of one database. */
interface Feed {
  readonly key: Hex;
  seen: number;
  readonly byKey: Map<string, Set<Watch>>;
  readonly ranges: Set<Watch>;
}

const latest = (a: Position, b: Position): Position => (a > b ? a : b);

export class Watchers {
  private readonly node: Parts;
  private readonly entities: Entities;
  private readonly wake: () => void;
  private readonly feeds = new Map<Hex, Feed>();
  private readonly byLink = new Map<Link, { watches: Map<number, Watch>; bytes: number }>();
  private readonly total = { watches: 0, bytes: 0 };
  /** Those that may have something to be told. */
  private readonly due = new Set<Watch>();

  /** `wake` is to bring about a call of `serve`. */
  constructor(node: Parts, entities: Entities, wake: () => void) {
    this.node = node;
    this.entities = entities;
    this.wake = wake;
  }

  /** One that there is no room for is passed over, and its client asks again. */
  ask(link: Link, key: Hex, ask: Ask): void {
    const known = this.byLink.get(link)?.watches.get(ask.id);
    const watch = known ?? this.add(link, key, ask);
    if (watch?.feed.key !== key) return;
    const { after } = ask;
    watch.ask = { ...watch.ask, after, atOnce: ask.atOnce };
    watch.askedAt = this.node.host.clock.elapsed();
    watch.isAsked = true;
    if (!known || after < watch.quietFrom || after > this.cursorOf(watch)) watch.quietFrom = watch.cursor = after;
    const { compacted } = this.entities.get(key).now.standing;
    if (!known && after < positionOf(compacted) && compacted > 0) this.tellCompacted(watch, compacted);
    else if (watch.cursor !== undefined || ask.atOnce) this.plan(watch);
  }

  end(link: Link, id: number): void {
    const own = this.byLink.get(link);
    const watch = own?.watches.get(id);
    if (!own || !watch) return;
    const { feed, start, ask } = watch;
    own.watches.delete(id);
    own.bytes -= sizeOfKeys(ask);
    this.total.watches--;
    this.total.bytes -= sizeOfKeys(ask);
    this.due.delete(watch);
    feed.ranges.delete(watch);
    if (feed.byKey.get(start)?.delete(watch) && feed.byKey.get(start)?.size === 0) feed.byKey.delete(start);
    if (feed.byKey.size + feed.ranges.size === 0) this.feeds.delete(feed.key);
    if (own.watches.size === 0) this.byLink.delete(link);
  }

  endAll(link: Link): void {
    for (const id of this.byLink.get(link)?.watches.keys() ?? []) this.end(link, id);
  }

  forgetIdle(): void {
    const since = this.node.host.clock.elapsed() - FORGET_MS;
    for (const [link, { watches }] of this.byLink)
      for (const [id, { askedAt }] of watches) if (askedAt < since) this.end(link, id);
  }

  /** Finds the watches that an entity's new revisions touch. */
  follow({ key, now: { trees, standing } }: Entity): void {
    const feed = this.feeds.get(key);
    if (!feed || feed.seen === standing.revision) return;
    const seen = positionOf(feed.seen);
    const changed = seen < standing.swept ? undefined : keysChangedAfter(trees, standing, seen);
    const touch = (watch: Watch): void => {
      watch.cursor ??= latest(watch.quietFrom, seen);
      if (watch.isAsked) this.plan(watch);
    };
    feed.seen = standing.revision;
    for (const name of changed ?? feed.byKey.keys()) feed.byKey.get(name)?.forEach(touch);
    const sorted = changed && feed.ranges.size > 0 ? [...changed].sort() : [];
    for (const watch of feed.ranges) {
      const first = sorted[firstAtOrAfter(sorted, watch.start, (name) => name)];
      if (!changed || (first !== undefined && first < watch.end)) touch(watch);
    }
  }

  /** Does one turn's work. Returns whether more is waiting, if only for a link to drain. */
  serve(): boolean {
    const { clock } = this.node.host;
    const told = new Map<Link, Telling[]>();
    /** Many watches ask the same. */
    const pages = new Map<string, EventsPage>();
    const until = clock.elapsed() + TURN.ms;
    let bytes = 0;
    for (const watch of Array.from(this.due)) {
      if (pages.size >= TURN.scans || bytes >= TURN.bytes || clock.elapsed() > until) break;
      const { link } = watch;
      if (link.congested) continue;
      this.due.delete(watch);
      const telling = this.next(watch, pages);
      if (!telling) continue;
      const size = telling.events.reduce((sum, { length }) => sum + length, 64 + 64 * telling.events.length);
      bytes += size;
      if (size > MAX_EVENTS_PAGE_BYTES || told.get(link)?.length === MAX_PAGE_ENTRIES) this.tell(link, [telling]);
      else if (told.get(link)?.push(telling) === undefined) told.set(link, [telling]);
    }
    for (const [link, tellings] of told) this.tell(link, tellings);
    return this.due.size > 0;
  }

  private next(watch: Watch, pages: Map<string, EventsPage>): Telling | undefined {
    const { feed, ask, start, end } = watch;
    if (!this.node.holdings.isServing(feed.key)) {
      this.end(watch.link, ask.id);
      return undefined;
    }
    const { trees, standing } = this.entities.get(feed.key).now;
    const from = this.cursorOf(watch);
    if (from < standing.swept && standing.compacted > 0) {
      this.tellCompacted(watch, standing.compacted);
      return undefined;
    }
    const question = `${feed.key}${from}${Number(ask.previous)}${start.length} ${start}${end}`;
    const isQuiet = watch.cursor === undefined;
    const page = isQuiet
      ? { events: [], through: from }
      : (pages.get(question) ?? eventsAfter(trees, standing, ask, from, ask.previous));
    if (!isQuiet) pages.set(question, page);
    const { events, through } = page;
    const last = events.at(-1);
    const isLevel = through >= positionOf(standing.revision);
    watch.cursor = isLevel ? undefined : through;
    if (last) Object.assign(watch, { isAsked: false, quietFrom: positionOfEvent(last) });
    else if (!isLevel) this.due.add(watch);
    if (!last && !(ask.atOnce && through > ask.after)) return undefined;
    ask.atOnce = false;
    return { id: ask.id, after: ask.after, through, events, compacted: null };
  }

  private cursorOf({ cursor, quietFrom, feed }: Watch): Position {
    return cursor ?? latest(quietFrom, positionOf(feed.seen));
  }

  private plan(watch: Watch): void {
    this.due.add(watch);
    this.wake();
  }

  private tellCompacted({ link, ask: { id, after } }: Watch, compacted: number): void {
    this.end(link, id);
    this.tell(link, [{ id, after, through: after, events: [], compacted }]);
  }

  private tell(link: Link, tellings: Telling[]): void {
    if (!link.congested) link.send(encodeNotice(tellNotice, { epoch: this.node.chain.current.epoch, tellings }));
  }

  private add(link: Link, key: Hex, ask: Ask): Watch | undefined {
    const { total } = this;
    const own = this.byLink.get(link) ?? { watches: new Map<number, Watch>(), bytes: 0 };
    const isFull =
      own.watches.size >= MAX_DATABASE_WATCHES_PER_LINK ||
      own.bytes > MAX_DATABASE_WATCH_KEY_BYTES_PER_LINK ||
      total.watches >= MAX_DATABASE_WATCHES ||
      total.bytes > MAX_DATABASE_WATCH_KEY_BYTES;
    if (isFull) return undefined;
    const seen = this.entities.get(key).now.standing.revision;
    const feed = this.feeds.get(key) ?? { key, seen, byKey: new Map<string, Set<Watch>>(), ranges: new Set<Watch>() };
    const [start, end] = [ask.start.toString('latin1'), ask.end?.toString('latin1') ?? '\u0100'];
    const watch = { link, feed, start, end, ask, askedAt: 0, isAsked: true, quietFrom: ask.after, cursor: ask.after };
    if (isOneKey(ask)) feed.byKey.set(start, (feed.byKey.get(start) ?? new Set<Watch>()).add(watch));
    else feed.ranges.add(watch);
    this.feeds.set(key, feed);
    this.byLink.set(link, own);
    own.watches.set(ask.id, watch);
    own.bytes += sizeOfKeys(ask);
    total.watches++;
    total.bytes += sizeOfKeys(ask);
    return watch;
  }
}
