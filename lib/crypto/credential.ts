import type { Hex } from '../base/bytes.ts';
import { MAX_KEY_BYTES } from '../base/limits.ts';
import type { KeyPair } from '../base/ports.ts';
import { bool, hex, oneOf, record, signature, text, type Codec } from '../wire/codec.ts';
import { Domain } from './hash.ts';
import type { Notary } from './notary.ts';

export const ROLES = ['node', 'client', 'admin'] as const;

/** What the holder of one key may do. A node's grant is its invitation; the admin's key is the authority's own. */
export interface Grant {
  role: (typeof ROLES)[number];
  /** The holder's public key. */
  id: Hex;
  /** Only names that start with this, in every service. */
  prefix: string;
  readOnly: boolean;
}

/** A grant, signed by the ring's authority. */
export interface Credential extends Grant {
  signature: Buffer;
}

export const credential: Codec<Credential> = record<Credential>({
  role: oneOf(ROLES),
  id: hex,
  prefix: text(MAX_KEY_BYTES),
  readOnly: bool,
  signature,
});

function digestOf(notary: Notary, { role, id, prefix, readOnly }: Grant): Hex {
  return notary.hash(Domain.credential, ROLES.indexOf(role), id, Buffer.from(prefix), Number(readOnly));
}

export function issueCredential(notary: Notary, authority: KeyPair, grant: Grant): Credential {
  return { ...grant, signature: notary.sign(authority, digestOf(notary, grant)) };
}

export function isIssuedBy(notary: Notary, authority: Hex, held: Credential): boolean {
  return notary.verify(authority, digestOf(notary, held), held.signature);
}

/** Why `grant` does not cover this use of users' data, if it does not. `name` is null for a blob, which has none. */
export function objectionTo(grant: Grant, use: 'read' | 'write', name: string | null): string | undefined {
  if (grant.role === 'node') return "a node's credential gives no access to users' data";
  if (use === 'write' && grant.readOnly) return 'this credential may only read';
  if (name !== null && !name.startsWith(grant.prefix)) {
    return `this credential covers only names that start with ${JSON.stringify(grant.prefix)}`;
  }
  return undefined;
}

export const NODE_RIGHTS = { role: 'node', prefix: '', readOnly: false } as const;
