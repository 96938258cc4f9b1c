/** A client's subscriptions: one for each watched uid, however many watch it, renewed with one call to each node. */
import type { Hex } from '../bytes.ts';
import { RingfortError } from '../errors.ts';
import { MAX_CLIENT_WATCHES, MAX_PAGE_ENTRIES } from '../limits.ts';
import type { Cancel, Scope } from '../ports.ts';
import { isProven, type Version } from '../replica/head.ts';
import { pushNotice, unwatchNotice, watchCall, type Push, type Subscription } from '../replica/watches.ts';
import { naturalKey, type Uid } from '../ring/keys.ts';
import { Denials } from './denials.ts';
import { anchorAt, anchorBefore, chained, type Anchor } from './past.ts';
import type { Session } from './session.ts';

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
}

export class Feeds {
  private readonly session: Session;
  private readonly byKey = new Map<Hex, Feed>();
  private readonly due = new Set<Feed>();
  private subscribers = 0;
  private isRenewalPlanned = false;

  constructor(session: Session) {
    const { scope, peers, chain } = session;
    this.session = session;
    peers.listen(scope, pushNotice, (push) => this.receive(push));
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
    const feed = this.byKey.get(key) ?? { uid, key, subscribers: new Set(), denials, latest: undefined };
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

  private planRenewal(scope: Scope): void {
    if (this.isRenewalPlanned) return;
    this.isRenewalPlanned = true;
    scope.after(RENEWAL_MS, () => {
      this.isRenewalPlanned = false;
      this.byKey.forEach((feed) => this.renewSoon(feed));
      if (this.byKey.size > 0) this.planRenewal(scope);
    });
  }

  private renewSoon(feed: Feed): void {
    if (this.due.size === 0) this.session.scope.soon(() => this.renewDue());
    this.due.add(feed);
  }

  private renewDue(): void {
    const bySeat = new Map<Hex, Feed[]>();
    for (const feed of this.due) {
      for (const seat of this.seatsOf(feed)) {
        if (!bySeat.has(seat)) bySeat.set(seat, []);
        bySeat.get(seat)?.push(feed);
      }
    }
    this.due.clear();
    for (const [seat, feeds] of bySeat) this.renewAt(seat, feeds);
  }

  private renewAt(seat: Hex, feeds: Feed[]): void {
    for (let at = 0; at < feeds.length; at += MAX_PAGE_ENTRIES) {
      const some = feeds.slice(at, at + MAX_PAGE_ENTRIES);
      this.session.peers.call(seat, watchCall, some.map(subscriptionOf)).catch((error: unknown) => {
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
