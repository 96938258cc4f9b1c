/** A uid's head and versions, for clients. They check both, so a seat need not be ready to give what it has. */
import type { NodeContext } from '../../lib/seat/context.ts';
import { MAX_PAGE_BYTES, MAX_PAGE_ENTRIES } from '../../lib/base/limits.ts';
import type { Scope } from '../../lib/base/ports.ts';
import { naturalKey, type Uid } from '../../lib/ring/keys.ts';
import { list, nullable, record, uint48 } from '../../lib/wire/codec.ts';
import { defineCall } from '../../lib/wire/message.ts';
import { requireAccess } from '../../lib/seat/access.ts';
import { publicHead, toPublic, uidFields, version } from '../../lib/protocol/head.ts';
import { readPast, sizeOfVersion } from '../../lib/seat/past.ts';

/** The head, if it has reached version `atLeast`. */
export const headCall = defineCall(
  'head',
  'anyone',
  record<Uid & { atLeast: number }>({ ...uidFields, atLeast: uint48 }),
  nullable(publicHead),
);

/** One page of versions, from `newest` down. */
export const historyCall = defineCall(
  'history',
  'anyone',
  record<Uid & { newest: number; oldest: number }>({ ...uidFields, newest: uint48, oldest: uint48 }),
  list(version, MAX_PAGE_ENTRIES + 1),
);

export function serveHistory(scope: Scope, node: NodeContext): void {
  const { chain, store, peers } = node;

  peers.serve(scope, headCall, (asked, link) => {
    requireAccess(node, link.peer.credential, 'read', asked.name);
    const head = store.head(naturalKey(chain.notary, asked));
    return head && head.version >= asked.atLeast ? toPublic(chain.notary, head) : null;
  });

  peers.serve(scope, historyCall, (asked, link) => {
    requireAccess(node, link.peer.credential, 'read', asked.name);
    const key = naturalKey(chain.notary, asked);
    const head = store.head(key);
    if (head?.version !== asked.newest) return readPast(store, key, asked.newest, asked.oldest);
    return [head, ...readPast(store, key, head.version - 1, asked.oldest, MAX_PAGE_BYTES - sizeOfVersion(head))];
  });
}
