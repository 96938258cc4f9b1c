import type { Hex } from '../base/bytes.ts';
import { RingfortError } from '../base/errors.ts';
import { objectionTo, type Credential } from '../crypto/credential.ts';
import type { Link } from '../net/link.ts';
import type { Uid } from '../ring/keys.ts';
import { hasRows } from '../services/table.ts';
import type { NodeParts } from './context.ts';

/** Why the holder of a genuine credential may not use a name now, if it may not. `name` is null for a blob. */
export function denial(
  node: NodeParts<'chain'>,
  credential: Credential,
  use: 'read' | 'write',
  name: string | null,
): string | undefined {
  return node.chain.current.isRevoked(credential.id)
    ? 'this credential is revoked'
    : objectionTo(credential, use, name);
}

export function requireAccess(
  node: NodeParts<'chain'>,
  credential: Credential,
  use: 'read' | 'write',
  name: string | null,
): void {
  const reason = denial(node, credential, use, name);
  if (reason !== undefined) throw new RingfortError('DENIED', reason);
}

/** A head with rows shows how many there are, and its hashes would confirm a guess at them. */
export function requireSight(node: NodeParts<'chain'>, credential: Credential, { service, name }: Uid): void {
  requireAccess(node, credential, 'read', name);
  if (hasRows(service) && credential.role !== 'admin') {
    throw new RingfortError('DENIED', 'a service with rows is read only through its methods');
  }
}

export const NOT_SERVING = 'this node holds no ready seat for that key';

/** A node that is not ready for a key says so, and never that the key is absent. */
export function requireSeat(node: NodeParts<'holdings'>, key: Hex): void {
  if (!node.holdings.isServing(key)) throw new RingfortError('UNAVAILABLE', NOT_SERVING);
}

/** Only a present seat reads, so a node learns nothing that was written after it lost its seat. */
export function requireReader({ chain }: NodeParts<'chain'>, { peer }: Link, key: Hex): void {
  if (chain.current.seatOf(key, peer.id) < 0) throw new RingfortError('DENIED', 'only its seats may read a range');
}
