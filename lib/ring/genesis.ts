import { ZERO, type Hex } from '../base/bytes.ts';
import type { Credential } from '../crypto/credential.ts';
import { Domain, Hasher } from '../crypto/hash.ts';

/** How a ring began. Its hash is the ring's id, and everything else is proven from it. */
export interface Genesis {
  /** The public key that admits and removes. */
  authority: Hex;
  faults: number;
  /** How many versions of each uid are kept. */
  history: number;
  /** In the order of their positions. */
  founders: Hex[];
}

/** Who a node, a client or the admin is, and in which ring. */
export interface Identity {
  genesis: Genesis;
  /** The secret from which the key pair is derived. */
  seed: Buffer;
  credential: Credential;
}

export function ringIdOf({ authority, faults, history, founders }: Genesis): Hex {
  return new Hasher(ZERO).hash(Domain.genesis, authority, faults, history, Buffer.from(founders.join(''), 'hex'));
}
