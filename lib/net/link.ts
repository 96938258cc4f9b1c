/** The boundary between the protocol and whatever carries its bytes. */
import type { Hex } from '../base/bytes.ts';
import type { KeyPair, Scope } from '../base/ports.ts';
import type { Credential } from '../crypto/credential.ts';
import type { Notary } from '../crypto/notary.ts';
import type { Address } from '../ring/address.ts';

/** The other end of a link, as the handshake proved it. */
export interface Peer {
  readonly id: Hex;
  readonly credential: Credential;
  /** Null for a client, and for a command that uses a node's key. */
  readonly address: Address | null;
  /** Its clock minus ours. */
  readonly clockOffsetMs: number;
  /** The epoch that it had adopted when the link opened. */
  readonly epoch: number;
}

/** An authenticated connection. Messages arrive in order or not at all, and nobody else can read or alter them. */
export interface Link {
  readonly peer: Peer;
  readonly open: boolean;
  /** The peer is not reading as fast as we write. */
  readonly congested: boolean;
  /** What `send` has taken so far, and what has arrived, in whole frames or not. */
  readonly sentBytes: number;
  readonly receivedBytes: number;
  /** Takes one encoded message. All those of one tick leave as one frame. On a closed link it does nothing. */
  send(message: Buffer): void;
  close(reason: string): void;
}

/** Our end of every link. */
export interface Endpoint {
  readonly notary: Notary;
  readonly authority: Hex;
  readonly keys: KeyPair;
  readonly credential: Credential;
  /** Null for a client. */
  address(): Address | null;
  /** Goes into each frame. */
  epoch(): number;
  /** Why the holder of a genuine credential may not connect, if it may not. */
  objectionTo(credential: Credential): string | undefined;
  /** For links in both directions, before `dial` settles and before anything is received. */
  opened(link: Link): void;
  /** One frame, unpacked. Throws `Malformed`, upon which the transport closes the link. */
  received(link: Link, epoch: number, messages: unknown[]): void;
  closed(link: Link): void;
}

export interface Dialer {
  /** Rejects in bounded time with a `RingfortError`: `DENIED`, `WRONG_RING`, or else `UNAVAILABLE`. */
  dial(url: string): Promise<Link>;
}

/** Starts carrying an endpoint's links, for as long as `scope` lives. A node's transport also accepts links. */
export type Transport = (scope: Scope, endpoint: Endpoint) => Dialer;
