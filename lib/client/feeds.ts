/** A client's subscriptions: one for each watched uid, however many watch it, renewed with one call to each node. */
import type { Hex } from '../base/bytes.ts';
import { RingfortError, noAnswer } from '../base/errors.ts';
import { MAX_CLIENT_WATCHES, MAX_PAGE_ENTRIES } from '../base/limits.ts';
import type { Cancel, Scope } from '../base/ports.ts';
import { isProven, type Version } from '../protocol/head.ts';
import {
  changedNotice,
  pushNotice,
  unwatchNotice,
  watchCall,
  type Push,
  type Subscription,
} from '../protocol/watches.ts';
import { naturalKey, type Uid } from '../ring/keys.ts';
import { anchorAt, anchorBefore, chained, type Anchor, type Past } from './past.ts';
import { Denials } from './quorum/denials.ts';
import type { Session } from './quorum/session.ts';

const RENEWAL_MS = 2000;

export interface Subscriber {
  /** The first version that it neither has nor is fetching. */
  readonly wanted: number;
  /** `latest` is certified. `versions` are oldest first, and end with it if there are any. */
  advance(latest: Anchor, versions: Version[]): void;
  fail(error: unknown): void;
}

interface Feed {
  readonly uid: Uid;
  readonly key: Hex;
  readonly subscribers: Set<Subscriber>;
  readonly denials: Denials;
  latest: Anchor | undefined;
  /** The latest version that each seat has named in place of a push. */
  readonly named: Map<Hex, number>;
  isFetching: boolean;
}

export class Feeds {
  private readonly session: Session;
  private readonly past: Past;
  /** The seats whose answer to a renewal is awaited. A second renewal would have them push it all again. */
  private readonly renewing = new Set<Hex>();
  private readonly byKey = new Map<Hex, Feed>();
  private readonly due = new Set<Feed>();
  private subscribers = 0;
  private isRenewalPlanned = false;

  constructor(session: Session, past: Past) {
    const { scope, peers, chain } = session;
    this.session = session;
    this.past = past;
    peers.listen(scope, pushNotice, (push) => this.receive(push));
    peers.listen(scope, changedNotice, ({ key, version }, { peer }) => {
      const feed = this.byKey.get(key);
      if (!feed || chain.current.seatOf(key, peer.id) < 0) return;
      feed.named.set(peer.id, version);
      scope.run(() => this.fetchNamed(feed));
    });
    peers.opened.on(scope, ({ peer }) => this.renewAt(peer.id, this.seatedAt(peer.id)));
    chain.adopted.on(scope, () => this.byKey.forEach((feed) => this.renewSoon(feed)));
    scope.onStop(() => {
      const closed = new RingfortError('CLOSED', 'the client is closed');
      for (const feed of this.byKey.values()) fail(feed, closed);
    });
  }

  subscribe(uid: Uid, subscriber: Subscriber): Cancel {
    const { scope, chain, peers } = this.session;
    const key = this.session.keyOf(uid);
    if (!scope.alive) throw new RingfortError('CLOSED', 'the client is closed');
    if (this.subscribers >= MAX_CLIENT_WATCHES) {
      throw new RingfortError('UNAVAILABLE', `this client already has ${MAX_CLIENT_WATCHES} watches`);
    }
    const denials = new Denials(chain, { first: key, last: key });
    const feed = this.byKey.get(key) ?? {
      uid,
      key,
      subscribers: new Set(),
      denials,
      latest: undefined,
      named: new Map(),
      isFetching: false,
    };
    this.byKey.set(key, feed);
    feed.subscribers.add(subscriber);
    this.subscribers++;
    if (feed.latest) subscriber.advance(feed.latest, []);
    this.renewSoon(feed);
    this.planRenewal(scope);
    return () => {
      if (!feed.subscribers.delete(subscriber)) return;
      this.subscribers--;
      if (feed.subscribers.size > 0) return;
      this.byKey.delete(key);
      this.due.delete(feed);
      if (scope.alive) peers.send(this.seatsOf(feed), unwatchNotice, key);
    };
  }

  /** A head of an epoch that we lack is dropped. Adopting that epoch renews, and the seats push it again. */
  private receive({ head, past }: Push): void {
    const { chain } = this.session;
    const feed = this.byKey.get(naturalKey(chain.notary, head));
    if (!feed || head.version <= (feed.latest?.version ?? 0) || !isProven(chain, feed.key, head)) return;
    const latest = (feed.latest = anchorAt(chain.notary, head));
    const { version, parent, value } = head;
    const versions = [{ version, parent, value }, ...chained(chain.notary, anchorBefore(head), past)].reverse();
    for (const subscriber of feed.subscribers) subscriber.advance(latest, versions);
  }

  /** A failure is made up for by the next renewal, on which the seats name their versions again. */
  private async fetchNamed(feed: Feed): Promise<void> {
    const { chain, deadlines } = this.session;
    const versions = this.seatsOf(feed).map((id) => feed.named.get(id) ?? 0);
    const vouched = versions.sort((a, b) => b - a)[chain.current.faults] as number;
    if (feed.isFetching || feed.subscribers.size === 0 || vouched <= (feed.latest?.version ?? 0)) return;
    feed.isFetching = true;
    const head = await deadlines
      .within({}, (deadline) => this.past.headAtLeast(feed.uid, vouched, deadline))
      .catch(noAnswer);
    feed.isFetching = false;
    if (!head) return;
    this.receive({ head, past: [] });
    await this.fetchNamed(feed);
  }

  private planRenewal(scope: Scope): void {
    if (this.isRenewalPlanned) return;
    this.isRenewalPlanned = true;
    scope.after(RENEWAL_MS, () => {
      this.isRenewalPlanned = false;
      this.renew(this.byKey.values(), (seat) => !this.renewing.has(seat));
      if (this.byKey.size > 0) this.planRenewal(scope);
    });
  }

  private renewSoon(feed: Feed): void {
    if (this.due.size === 0) this.session.scope.soon(() => this.renewDue());
    this.due.add(feed);
  }

  private renewDue(): void {
    this.renew(this.due, () => true);
    this.due.clear();
  }

  private renew(feeds: Iterable<Feed>, isChosen: (seat: Hex) => boolean): void {
    const bySeat = new Map<Hex, Feed[]>();
    for (const feed of feeds) {
      for (const seat of this.seatsOf(feed).filter(isChosen)) {
        if (!bySeat.has(seat)) bySeat.set(seat, []);
        bySeat.get(seat)?.push(feed);
      }
    }
    for (const [seat, own] of bySeat) this.renewAt(seat, own);
  }

  private renewAt(seat: Hex, feeds: Feed[]): void {
    for (let at = 0; at < feeds.length; at += MAX_PAGE_ENTRIES) {
      const some = feeds.slice(at, at + MAX_PAGE_ENTRIES);
      this.renewing.add(seat);
      this.session.peers
        .call(seat, watchCall, some.map(subscriptionOf))
        .finally(() => this.renewing.delete(seat))
        .catch((error: unknown) => {
          for (const feed of some) {
            try {
              feed.denials.note(seat, error);
            } catch (final) {
              fail(feed, final);
            }
          }
        });
    }
  }

  private seatsOf({ key }: Feed): Hex[] {
    return this.session.chain.current.seatsOf(key).map(({ id }) => id);
  }

  private seatedAt(node: Hex): Feed[] {
    return [...this.byKey.values()].filter(({ key }) => this.session.chain.current.seatOf(key, node) >= 0);
  }
}

/** A subscriber that is behind the latest head fetches the rest itself. */
function subscriptionOf({ uid, subscribers, latest }: Feed): Subscription {
  const wanted = [...subscribers].reduce((least, each) => Math.min(least, each.wanted), Infinity);
  return { ...uid, known: Math.max(latest?.version ?? 0, wanted - 1) };
}

function fail({ subscribers }: Feed, error: unknown): void {
  for (const subscriber of subscribers) subscriber.fail(error);
}
