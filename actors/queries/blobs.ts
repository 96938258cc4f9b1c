/** A seat's side of putBlob and getBlob. */
import { RingfortError } from '../../lib/base/errors.ts';
import { MAX_STORE_BACKLOG_BYTES } from '../../lib/base/limits.ts';
import type { Scope } from '../../lib/base/ports.ts';
import { getBlobCall, isBlobOf, putBlobCall } from '../../lib/protocol/blob.ts';
import { NOT_SERVING, requireAccess, requireSeat } from '../../lib/seat/access.ts';
import type { NodeParts } from '../../lib/seat/context.ts';

/** Blobs stop well short of the limit, so that a large file does not crowd out updates. */
const BLOB_BACKLOG_BYTES = MAX_STORE_BACKLOG_BYTES / 2;

export function serveBlobs(scope: Scope, node: NodeParts<'chain' | 'store' | 'peers' | 'holdings'>): void {
  const { chain, holdings, store, peers } = node;

  peers.serve(scope, putBlobCall, async ({ key, ...signed }, link) => {
    const blob = { ...signed, writer: link.peer.credential };
    const roster = chain.current;
    requireAccess(node, blob.writer, 'write', null);
    requireSeat(node, key);
    if (!isBlobOf(chain.notary, roster.genesis.authority, key, blob)) {
      throw new RingfortError('INVALID_ARGUMENT', 'the blob does not match its key or its signature');
    }
    if (store.slotOf(key) === 0) {
      if (store.backlogBytes > BLOB_BACKLOG_BYTES) throw new RingfortError('UNAVAILABLE', "the node's disk is busy");
      store.putBlob(key, holdings.placeOf(key), blob);
    }
    await store.synced();
    // A takeOver lists a sealed epoch, so a copy that is synced before the seal cannot be missed.
    if (chain.current !== roster) throw new RingfortError('UNAVAILABLE', NOT_SERVING);
    return roster.epoch;
  });

  peers.serve(scope, getBlobCall, (key, link) => {
    requireAccess(node, link.peer.credential, 'read', null);
    const blob = store.blob(key);
    if (!blob) requireSeat(node, key);
    return { epoch: chain.current.epoch, content: blob?.content ?? null };
  });
}
