/**
 * How two ends prove who they are and agree on keys: hello, welcome, answer, accept. Each signs both fresh keys and
 * every introduction so far, under its own side's number, so nothing can be replayed, reflected or relayed under
 * another name.
 */
import sodium from 'sodium-native';
import { HASH_BYTES, fromHex, short, type Hex } from '../base/bytes.ts';
import { Malformed, RingfortError, type ErrorCode } from '../base/errors.ts';
import { MAX_HANDSHAKE_FRAME_BYTES } from '../base/limits.ts';
import type { Host } from '../base/ports.ts';
import { withoutControls } from '../base/text.ts';
import { credential, isIssuedBy, type Credential } from '../crypto/credential.ts';
import { Domain } from '../crypto/hash.ts';
import { address, isSignedAddress, type Address } from '../ring/address.ts';
import {
  bytes,
  decode,
  encode,
  hex,
  nothing,
  nullable,
  record,
  signature,
  uint32,
  uint48,
  type Codec,
} from '../wire/codec.ts';
import { Seal } from '../wire/frame.ts';
import { asReason, errorCode, reason } from '../wire/message.ts';
import { pack, unpack } from '../wire/msgpack.ts';
import type { Endpoint, Peer } from './link.ts';

const WIRE_VERSION = 1;

/** The first part of each hash in `Domain.handshake`. */
const Use = { acceptorSigns: 0, dialerSigns: 1, key: 2 } as const;

interface Introduction {
  credential: Credential;
  address: Address | null;
  clock: number;
  epoch: number;
}

/** `introduction` is encoded, so that what is signed is the bytes that were sent. */
interface Signed {
  introduction: Buffer;
  signature: Buffer;
}

interface Step<T> {
  kind: number;
  body: Codec<T>;
}

const introduction = record<Introduction>({ credential, address: nullable(address), clock: uint48, epoch: uint32 });
const key = bytes(HASH_BYTES, HASH_BYTES);
const signed = { introduction: bytes(MAX_HANDSHAKE_FRAME_BYTES), signature };

const REFUSAL = { kind: 0, body: record<{ code: ErrorCode; reason: string }>({ code: errorCode, reason }) };
const HELLO = { kind: 1, body: record<{ ring: Hex; key: Buffer }>({ ring: hex, key }) };
const WELCOME = { kind: 2, body: record<{ key: Buffer } & Signed>({ key, ...signed }) };
const ANSWER = { kind: 3, body: record<Signed>(signed) };
const ACCEPT = { kind: 4, body: nothing };

export interface Handshaken {
  peer: Peer;
  outbound: Seal;
  inbound: Seal;
  /** What is still to be sent, before any frame. */
  lastWord?: Buffer;
}

/** Yields what to send, if anything, and is resumed with the reply. Throws `Malformed` or a `RingfortError`. */
export type Handshake = Generator<Buffer | undefined, Handshaken, Buffer>;

type Party = Pick<Host, 'clock' | 'random'>;

export function* asDialer(host: Party, endpoint: Endpoint): Handshake {
  const { notary } = endpoint;
  const fresh = freshKeys(host);
  const askedAt = host.clock.now();
  const welcome = read(WELCOME, yield write(HELLO, { ring: notary.ring, key: fresh.publicKey }));

  const transcript = [fresh.publicKey, welcome.key, welcome.introduction];
  const peer = identify(host, welcome, askedAt);
  const objection =
    whyNotGenuine(endpoint, peer, notary.hash(Domain.handshake, Use.acceptorSigns, ...transcript), welcome.signature) ??
    (peer.address ? endpoint.objectionTo(peer.credential) : 'only a node with an address may accept links');
  // Not DENIED, which says that the fault is with our own credential.
  if (objection !== undefined) throw new RingfortError('UNAVAILABLE', `it is not a node to trust: ${objection}`);

  const ours = introduce(host, endpoint);
  const digest = notary.hash(Domain.handshake, Use.dialerSigns, ...transcript, ours);
  const seals = agree(endpoint, sodium.crypto_kx_client_session_keys, fresh, welcome.key, digest);
  read(ACCEPT, yield write(ANSWER, { introduction: ours, signature: notary.sign(endpoint.keys, digest) }));
  return { peer, ...seals };
}

/** `whyNoRoom` is asked once the peer is known, and is the last thing that can refuse it. */
export function* asAcceptor(host: Party, endpoint: Endpoint, whyNoRoom: (peer: Peer) => string | undefined): Handshake {
  const { notary } = endpoint;
  const hello = read(HELLO, yield undefined);
  if (hello.ring !== notary.ring) {
    throw new RingfortError('WRONG_RING', `the node is in ring ${short(notary.ring)}, not in ${short(hello.ring)}`);
  }

  const fresh = freshKeys(host);
  const ours = introduce(host, endpoint);
  const transcript = [hello.key, fresh.publicKey, ours];
  const signature = notary.sign(endpoint.keys, notary.hash(Domain.handshake, Use.acceptorSigns, ...transcript));
  const askedAt = host.clock.now();
  const answer = read(ANSWER, yield write(WELCOME, { key: fresh.publicKey, introduction: ours, signature }));

  const digest = notary.hash(Domain.handshake, Use.dialerSigns, ...transcript, answer.introduction);
  const peer = identify(host, answer, askedAt);
  const objection = whyNotGenuine(endpoint, peer, digest, answer.signature) ?? endpoint.objectionTo(peer.credential);
  if (objection !== undefined) throw new RingfortError('DENIED', objection);
  const seals = agree(endpoint, sodium.crypto_kx_server_session_keys, fresh, hello.key, digest);
  const shortage = whyNoRoom(peer);
  if (shortage !== undefined) throw new RingfortError('UNAVAILABLE', shortage);
  return { peer, ...seals, lastWord: write(ACCEPT, null) };
}

/** Tells the other end why the handshake ends. */
export function refusalFor(error: RingfortError | Malformed): Buffer {
  const code = error instanceof RingfortError ? error.code : 'UNAVAILABLE';
  return write(REFUSAL, { code, reason: asReason(error.message) });
}

function write<T>({ kind, body }: Step<T>, value: T): Buffer {
  return pack([WIRE_VERSION, kind, body.write(value)]);
}

function read<T>(step: Step<T>, message: Buffer): T {
  const raw = unpack(message);
  const [version, kind, body, ...rest] = Array.isArray(raw) ? (raw as unknown[]) : [];
  if (typeof version !== 'number') throw new Malformed('expected a Ringfort handshake');
  if (version !== WIRE_VERSION) {
    throw new Malformed(`one end speaks wire version ${version} and the other ${WIRE_VERSION}; upgrade the older one`);
  }
  if (kind === REFUSAL.kind) {
    const { code, reason } = REFUSAL.body.read(body);
    throw new RingfortError(code === 'DENIED' || code === 'WRONG_RING' ? code : 'UNAVAILABLE', withoutControls(reason));
  }
  if (kind !== step.kind || rest.length > 0) throw new Malformed(`expected step ${step.kind} of the handshake`);
  return step.body.read(body);
}

function introduce(host: Party, endpoint: Endpoint): Buffer {
  const clock = Math.max(0, Math.round(host.clock.now()));
  const { credential } = endpoint;
  return encode(introduction, { credential, address: endpoint.address(), clock, epoch: endpoint.epoch() });
}

/** Who the other end claims to be. It read its clock about halfway between our question and now. */
function identify(host: Party, theirs: Signed, askedAt: number): Peer {
  const { credential, address, clock, epoch } = decode(introduction, theirs.introduction);
  const clockOffsetMs = Math.round(clock - (askedAt + host.clock.now()) / 2);
  return { id: credential.id, credential, address, clockOffsetMs, epoch };
}

function whyNotGenuine({ notary, authority }: Endpoint, peer: Peer, digest: Hex, proof: Buffer): string | undefined {
  if (!isIssuedBy(notary, authority, peer.credential)) return "the credential was not issued by this ring's authority";
  if (!notary.verify(peer.id, digest, proof)) return "the handshake was not signed with the credential's key";
  if (!peer.address) return undefined;
  if (peer.credential.role !== 'node') return 'only a node may announce an address';
  if (peer.address.id !== peer.id || !isSignedAddress(notary, peer.address)) return "the address is not the node's own";
  return undefined;
}

interface FreshKeys {
  publicKey: Buffer;
  secret: Buffer;
}

function freshKeys(host: Party): FreshKeys {
  const fresh = { publicKey: Buffer.alloc(HASH_BYTES), secret: Buffer.alloc(HASH_BYTES) };
  sodium.crypto_kx_seed_keypair(fresh.publicKey, fresh.secret, host.random.bytes(sodium.crypto_kx_SEEDBYTES));
  return fresh;
}

/** The keys depend on the whole transcript: ends that disagree on who is talking cannot open each other's frames. */
function agree(
  { notary }: Endpoint,
  exchange: typeof sodium.crypto_kx_client_session_keys,
  fresh: FreshKeys,
  theirKey: Buffer,
  transcript: Hex,
): Pick<Handshaken, 'outbound' | 'inbound'> {
  const [receiving, sending] = [Buffer.alloc(HASH_BYTES), Buffer.alloc(HASH_BYTES)];
  try {
    exchange(receiving, sending, fresh.publicKey, fresh.secret, theirKey);
  } catch {
    throw new Malformed('the fresh key is not a usable X25519 key');
  }
  const sealWith = (shared: Buffer): Seal =>
    new Seal(fromHex(notary.hash(Domain.handshake, Use.key, transcript, shared)));
  return { outbound: sealWith(sending), inbound: sealWith(receiving) };
}
