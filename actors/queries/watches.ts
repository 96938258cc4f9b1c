/** A seat's side of watch: leased subscriptions, and a push for each new head. */
import type { Hex } from '../../lib/base/bytes.ts';
import { LARGE_CONTENT_BYTES, MAX_PAGE_BYTES, MAX_WATCHES, MAX_WATCHES_PER_LINK } from '../../lib/base/limits.ts';
import type { Scope } from '../../lib/base/ports.ts';
import type { Link } from '../../lib/net/link.ts';
import { oldestKept, sizeOfVersion, toPublic, type Head } from '../../lib/protocol/head.ts';
import { changedNotice, pushNotice, unwatchNotice, watchCall } from '../../lib/protocol/watches.ts';
import type { Replica } from '../../lib/replica/replica.ts';
import { naturalKey } from '../../lib/ring/keys.ts';
import { denial, requireSight } from '../../lib/seat/access.ts';
import type { NodeParts } from '../../lib/seat/context.ts';
import { readPast } from '../../lib/seat/past.ts';
import { encodeNotice } from '../../lib/wire/message.ts';

/** A subscription that is not renewed lasts between one and two of these. */
const LEASE_MS = 8000;

class Leases {
  private readonly byKey = new Map<Hex, Set<Link>>();
  /** For each key, whether it was renewed since the last sweep. */
  private readonly byLink = new Map<Link, Map<Hex, boolean>>();
  private count = 0;

  holdersOf(key: Hex): Iterable<Link> {
    return this.byKey.get(key) ?? [];
  }

  renew(link: Link, key: Hex): void {
    const own = this.byLink.get(link) ?? new Map<Hex, boolean>();
    if (!own.has(key)) {
      if (own.size >= MAX_WATCHES_PER_LINK || this.count >= MAX_WATCHES) return;
      this.count++;
      this.byKey.set(key, (this.byKey.get(key) ?? new Set<Link>()).add(link));
    }
    this.byLink.set(link, own.set(key, true));
  }

  end(link: Link, key: Hex): void {
    const own = this.byLink.get(link);
    if (!own?.delete(key)) return;
    this.count--;
    if (own.size === 0) this.byLink.delete(link);
    const holders = this.byKey.get(key);
    if (holders?.delete(link) && holders.size === 0) this.byKey.delete(key);
  }

  endAll(link: Link): void {
    for (const key of this.byLink.get(link)?.keys() ?? []) this.end(link, key);
  }

  sweep(): void {
    for (const [link, own] of this.byLink) {
      for (const [key, isRenewed] of own) {
        if (isRenewed) own.set(key, false);
        else this.end(link, key);
      }
    }
  }
}

export function serveWatches(
  scope: Scope,
  node: NodeParts<'chain' | 'store' | 'peers'>,
  replica: Pick<Replica, 'advanced'>,
): void {
  const { chain, store, peers } = node;
  const leases = new Leases();

  function pushOf(key: Hex, head: Head, known: number): Buffer {
    const oldest = Math.max(known + 1, oldestKept(head.version, chain.current.genesis.history));
    const past = readPast(store, key, head.version - 1, oldest, MAX_PAGE_BYTES - sizeOfVersion(head));
    return encodeNotice(pushNotice, { head: toPublic(chain.notary, head), past });
  }

  function send(link: Link, key: Hex, { version }: Head, push: Buffer): void {
    const isWhole = push.length <= LARGE_CONTENT_BYTES || peers.levelOf(link) < 2;
    link.send(isWhole ? push : encodeNotice(changedNotice, { key, version }));
  }

  peers.serve(scope, watchCall, (subscriptions, link) => {
    for (const uid of subscriptions) requireSight(node, link.peer.credential, uid);
    for (const subscription of subscriptions) {
      const key = naturalKey(chain.notary, subscription);
      leases.renew(link, key);
      const head = link.congested || !link.open ? undefined : store.head(key);
      if (head && head.version > subscription.known) send(link, key, head, pushOf(key, head, subscription.known));
    }
    return null;
  });

  replica.advanced.on(scope, (key, head, before) => {
    const known = before?.version ?? 0;
    if (head.version === known) return;
    let push: Buffer | undefined;
    for (const link of leases.holdersOf(key)) {
      if (denial(node, link.peer.credential, 'read', head.name) !== undefined) leases.end(link, key);
      else if (!link.congested) send(link, key, head, (push ??= pushOf(key, head, known)));
    }
  });

  peers.listen(scope, unwatchNotice, (key, link) => leases.end(link, key));
  peers.closed.on(scope, (link) => leases.endAll(link));
  scope.run(async () => {
    for (;;) {
      await scope.sleep(LEASE_MS);
      leases.sweep();
    }
  });
}
