/**
 * The `ring` actor: it keeps Chord's table right, follows and serves the epochs, and asks for this node's own changes.
 *
 * Messages: Chord's `step` and `stabilize`, `chain`, and `suspect`.
 * Children: `client`, for this node's requests to the roster.
 * Survives its crash: the chain, the address book, and when a node was last evicted. The routing table is learnt again.
 */
import type { Scope } from '../../lib/base/ports.ts';
import type { Follower } from '../../lib/net/follower.ts';
import type { Overlay } from '../../lib/net/overlay.ts';
import type { NodeParts } from '../../lib/seat/context.ts';
import { Chord } from './chord.ts';
import { serveEpochs } from './epochs.ts';
import { keepMembership, type MembershipOptions } from './membership.ts';
import type { Suspicion } from './suspicion.ts';

export interface RingOptions extends Pick<MembershipOptions, 'evictAfterMs' | 'onLeft' | 'onRefused'> {
  overlay: Overlay;
  follower: Follower;
  suspicion: Suspicion;
}

export function startRing(
  scope: Scope,
  node: NodeParts<'host' | 'keys' | 'chain' | 'store' | 'peers' | 'holdings'>,
  options: RingOptions,
): void {
  const { overlay, follower, suspicion, ...membership } = options;
  const chord = new Chord(scope, { host: node.host, chain: node.chain, overlay, id: node.keys.id });
  serveEpochs(scope, node);
  follower.start(scope);
  suspicion.start(scope);
  keepMembership(scope, node, {
    ...membership,
    silentSince: () => chord.silentSince(),
    contact: (ms) => overlay.contact(ms),
  });
}
