/** A uid's head and versions, for clients. They check both, so a seat need not be ready to give what it has. */
import { MAX_PAGE_BYTES } from '../../lib/base/limits.ts';
import type { Scope } from '../../lib/base/ports.ts';
import { sizeOfVersion, toPublic } from '../../lib/protocol/head.ts';
import { headCall, historyCall } from '../../lib/protocol/history.ts';
import { naturalKey } from '../../lib/ring/keys.ts';
import { requireSight } from '../../lib/seat/access.ts';
import type { NodeParts } from '../../lib/seat/context.ts';
import { readPast } from '../../lib/seat/past.ts';

export function serveHistory(scope: Scope, node: NodeParts<'chain' | 'store' | 'peers'>): void {
  const { chain, store, peers } = node;

  peers.serve(scope, headCall, (asked, link) => {
    requireSight(node, link.peer.credential, asked);
    const head = store.head(naturalKey(chain.notary, asked));
    return head && head.version >= asked.atLeast ? toPublic(chain.notary, head) : null;
  });

  peers.serve(scope, historyCall, (asked, link) => {
    requireSight(node, link.peer.credential, asked);
    const key = naturalKey(chain.notary, asked);
    const head = store.head(key);
    if (head?.version !== asked.newest) return readPast(store, key, asked.newest, asked.oldest);
    return [head, ...readPast(store, key, head.version - 1, asked.oldest, MAX_PAGE_BYTES - sizeOfVersion(head))];
  });
}
