/** What travels on a link after its handshake: `[epoch, [message…]]` in msgpack, sealed. */
import sodium from 'sodium-native';
import { Malformed } from '../base/errors.ts';
import { MAX_FRAME_BYTES, MAX_FRAME_ITEMS, MAX_FRAME_MESSAGES } from '../base/limits.ts';
import { uint32 } from './codec.ts';
import { unpackExactly } from './msgpack.ts';

/** An array of two, the epoch as uint 32, and the start of an array 16. */
const HEADER_BYTES = 9;
const HEADER_ITEMS = 3;
const TAG_BYTES = sodium.crypto_aead_xchacha20poly1305_ietf_ABYTES;

export const MAX_MESSAGE_BYTES = MAX_FRAME_BYTES - HEADER_BYTES - TAG_BYTES;

interface Frame {
  epoch: number;
  messages: unknown[];
}

/**
 * Groups encoded messages into frames that the receiver's limits allow. A message has at most as many items as bytes,
 * so counting bytes bounds the items too, and a long message travels alone.
 */
export function intoFrames(messages: Buffer[]): Buffer[][] {
  const frames: Buffer[][] = [];
  let frame: Buffer[] = [];
  let items = Infinity;
  for (const message of messages) {
    if (frame.length === MAX_FRAME_MESSAGES || items + message.length > MAX_FRAME_ITEMS) {
      frames.push((frame = []));
      items = HEADER_ITEMS;
    }
    frame.push(message);
    items += message.length;
  }
  return frames;
}

/** One direction of a link. The nonce counts its frames, so one that is replayed, dropped or moved does not open. */
export class Seal {
  private readonly key: Buffer;
  private readonly nonce = Buffer.alloc(sodium.crypto_aead_xchacha20poly1305_ietf_NPUBBYTES);
  private frames = 0;

  constructor(key: Buffer) {
    this.key = key;
  }

  /** A frame that `mayWait` gets memory of its own, since a slice of Node's pool keeps the whole pool alive. */
  seal(epoch: number, messages: Buffer[], mayWait = false): Buffer {
    let length = HEADER_BYTES;
    for (const message of messages) length += message.length;
    const sealed = mayWait ? Buffer.allocUnsafeSlow(length + TAG_BYTES) : Buffer.allocUnsafe(length + TAG_BYTES);
    sealed[0] = 0x92;
    sealed[1] = 0xce;
    sealed.writeUInt32BE(epoch, 2);
    sealed[6] = 0xdc;
    let at = sealed.writeUInt16BE(messages.length, 7);
    for (const message of messages) {
      sealed.set(message, at);
      at += message.length;
    }
    const plain = sealed.subarray(0, length);
    sodium.crypto_aead_xchacha20poly1305_ietf_encrypt(sealed, plain, null, null, this.nextNonce(), this.key);
    return sealed;
  }

  /** Decrypts in place. Throws `Malformed`. */
  open(sealed: Buffer): Frame {
    if (sealed.length < TAG_BYTES) throw new Malformed('a frame is too short to be sealed');
    const plain = sealed.subarray(0, sealed.length - TAG_BYTES);
    try {
      sodium.crypto_aead_xchacha20poly1305_ietf_decrypt(plain, null, sealed, null, this.nextNonce(), this.key);
    } catch {
      throw new Malformed('a frame was altered, replayed or sealed with another key');
    }
    return readFrame(unpackExactly(plain));
  }

  private nextNonce(): Buffer {
    this.nonce.writeUIntLE(this.frames++, 0, 6);
    return this.nonce;
  }
}

function readFrame(raw: unknown): Frame {
  const [epoch, messages] = Array.isArray(raw) && raw.length === 2 ? (raw as unknown[]) : [];
  if (!Array.isArray(messages)) throw new Malformed('expected a frame: an epoch and a list of messages');
  if (messages.length > MAX_FRAME_MESSAGES) throw new Malformed(`a frame holds over ${MAX_FRAME_MESSAGES} messages`);
  return { epoch: uint32.read(epoch), messages };
}
