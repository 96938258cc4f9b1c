/** Makes a ring's genesis and credentials. Only the authority's secret is needed: of all others, the public key. */
import { short, type Hex } from '../base/bytes.ts';
import { RingfortError } from '../base/errors.ts';
import { MAX_FAULTS, MAX_HISTORY_VERSIONS, MAX_KEY_BYTES, MAX_MEMBERS } from '../base/limits.ts';
import type { Host } from '../base/ports.ts';
import { isIssuedBy, issueCredential, type Credential, type Grant } from '../crypto/credential.ts';
import { SEED_BYTES } from '../crypto/ed25519.ts';
import { Notary } from '../crypto/notary.ts';
import { isText } from '../wire/codec.ts';
import { ringIdOf, type Genesis, type Identity } from './genesis.ts';

export type SigningHost = Pick<Host, 'signatures' | 'meter'>;
export type FoundingHost = SigningHost & Pick<Host, 'random'>;

const UNLIMITED = { prefix: '', readOnly: false };

function isBetween(value: number, least: number, most: number): boolean {
  return Number.isInteger(value) && value >= least && value <= most;
}

function objectionToSize(nodes: number, faults: number, history: number): string | undefined {
  if (!isBetween(faults, 0, MAX_FAULTS)) return `faults must be a whole number from 0 to ${MAX_FAULTS}`;
  if (!isBetween(history, 1, MAX_HISTORY_VERSIONS)) {
    return `history must be a whole number from 1 to ${MAX_HISTORY_VERSIONS}`;
  }
  if (nodes > MAX_MEMBERS) return `a ring has at most ${MAX_MEMBERS} nodes`;
  const seats = 3 * faults + 1;
  if (isBetween(nodes, seats, MAX_MEMBERS)) return undefined;
  return `a ring that tolerates ${faults} faulty needs at least ${seats} nodes (3f+1), and ${nodes} were given`;
}

/** Why no ring can begin like this, if none can. */
export function objectionToGenesis({ authority, faults, history, founders }: Genesis): string | undefined {
  if (new Set(founders).size !== founders.length) return 'a founder is named twice: each node needs a key of its own';
  if (founders.includes(authority)) return "the authority's key cannot also be a node's";
  return objectionToSize(founders.length, faults, history);
}

/** Why the parts of an identity do not belong together, if they do not. */
export function objectionToIdentity(host: SigningHost, { genesis, seed, credential }: Identity): string | undefined {
  if (host.signatures.keyPair(seed).id !== credential.id) {
    return `the secret key is not that of the credential's holder, ${short(credential.id)}`;
  }
  if (!isIssuedBy(new Notary(ringIdOf(genesis), host), genesis.authority, credential)) {
    return "the credential was not issued by this ring's authority, or has been altered";
  }
  const isAuthority = credential.id === genesis.authority;
  return isAuthority === (credential.role === 'admin')
    ? undefined
    : "the admin's key, and no other, is the authority's";
}

function refuse(objection: string | undefined): void {
  if (objection) throw new RingfortError('INVALID_ARGUMENT', objection);
}

/** A new secret, and the public key that goes with it. */
export function makeKey(host: FoundingHost): { seed: Buffer; id: Hex } {
  const seed = host.random.bytes(SEED_BYTES);
  return { seed, id: host.signatures.keyPair(seed).id };
}

/** The credential for a key whose secret stays with its holder. */
export function certify(host: SigningHost, { genesis, seed }: Omit<Identity, 'credential'>, grant: Grant): Credential {
  const authority = host.signatures.keyPair(seed);
  if (authority.id !== genesis.authority) {
    throw new RingfortError('DENIED', "only the ring's admin can issue a credential: use admin.json");
  }
  if (!isText(grant.prefix, MAX_KEY_BYTES)) refuse(`a prefix is at most ${MAX_KEY_BYTES} bytes of UTF-8`);
  return issueCredential(new Notary(ringIdOf(genesis), host), authority, grant);
}

/** A new key with its credential. */
export function admit(host: FoundingHost, admin: Identity, grant: Omit<Grant, 'id'>): Identity {
  const { seed, id } = makeKey(host);
  return { genesis: admin.genesis, seed, credential: certify(host, admin, { ...grant, id }) };
}

/** A new authority and its ring, from the founders' public keys. `credentials` are theirs, in the same order. */
export function foundRingOf(
  host: FoundingHost,
  { founders, faults, history }: Omit<Genesis, 'authority'>,
): { admin: Identity; client: Identity; credentials: Credential[] } {
  const { seed, id } = makeKey(host);
  const genesis = { authority: id, faults, history, founders };
  refuse(objectionToGenesis(genesis));
  const admin = { genesis, seed, credential: certify(host, { genesis, seed }, { role: 'admin', id, ...UNLIMITED }) };
  return {
    admin,
    client: admit(host, admin, { role: 'client', ...UNLIMITED }),
    credentials: founders.map((founder) => certify(host, admin, { role: 'node', id: founder, ...UNLIMITED })),
  };
}

/** A new ring whose keys are all made in one place. */
export function foundRing(
  host: FoundingHost,
  { nodes, faults, history }: { nodes: number; faults: number; history: number },
): { admin: Identity; client: Identity; nodes: Identity[] } {
  refuse(objectionToSize(nodes, faults, history));
  const keys = Array.from({ length: nodes }, () => makeKey(host));
  const { admin, client, credentials } = foundRingOf(host, { founders: keys.map(({ id }) => id), faults, history });
  return {
    admin,
    client,
    nodes: keys.map(({ seed }, at) => ({ genesis: admin.genesis, seed, credential: credentials[at] as Credential })),
  };
}
