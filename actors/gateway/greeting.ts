/**
 * The first bytes of a connection: whether it speaks HTTP/2, and one repair.
 *
 * For Status and Defragment, etcd's Go client 3.4 opens a connection whose `:authority` is the whole endpoint, `http://`
 * and all. Node resets such a stream, and has no option not to. The gateway does not use that header, so it replaces the
 * first one before Node sees it. Go sends nothing until it has the server's SETTINGS, so this sends some to begin with,
 * and hides their acknowledgement.
 */
import type { Socket } from 'node:net';
import { MAX_GATEWAY_GREETING_BYTES } from '../../lib/base/limits.ts';
import { Inbox } from './inbox.ts';

const PREFACE = Buffer.from('PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n');
const HEAD_BYTES = 9;
const [HEADERS, SETTINGS, WINDOW_UPDATE] = [1, 4, 8];
const PADDED_OR_PRIORITY = 0x28;
const NO_SETTINGS = Buffer.of(0, 0, 0, SETTINGS, 0, 0, 0, 0, 0);
const ACKNOWLEDGEMENT = Buffer.of(0, 0, 0, SETTINGS, 1, 0, 0, 0, 0);
/** How Go begins. Any other client goes straight to Node. */
const LIKE_GO = Buffer.concat([PREFACE, NO_SETTINGS]);
/** In HPACK: `:authority`, with a value that is to be remembered. */
const NEW_AUTHORITY = 0x41;
/** A client that has no call to make yet is not kept from Node for longer. */
const FIRST_CALL_MS = 5000;

/** A shorter value keeps HPACK's tables in step: ours then forgets no entry sooner than the client's. */
function withPlainAuthority(frame: Buffer): Buffer {
  if (frame[3] !== HEADERS || (frame[4] as number) & PADDED_OR_PRIORITY) return frame;
  for (let at = HEAD_BYTES; at + 1 < frame.length;) {
    const [kind, length] = [frame[at] as number, (frame[at + 1] as number) & 0x7f];
    const isKnown = kind > 0x80 && kind < 0xff;
    const next = isKnown ? at + 1 : at + 2 + length;
    if (!isKnown && (kind < NEW_AUTHORITY || kind >= 0x7f || length === 0 || length === 0x7f || next > frame.length))
      break;
    if (kind === NEW_AUTHORITY) {
      const repaired = Buffer.concat([frame.subarray(0, at + 1), Buffer.from('\x01x'), frame.subarray(next)]);
      repaired.writeUIntBE(repaired.length - HEAD_BYTES, 0, 3);
      return repaired;
    }
    at = next;
  }
  return frame;
}

/** Calls `hand` with the socket paused, and what was read from it put back. */
export function greet(socket: Socket, hand: (isHttp2: boolean) => void): void {
  const inbox = new Inbox();
  /** What has been looked at, once our SETTINGS have left. */
  const passed = new Inbox();
  let [isAcknowledged, hasBegun] = [false, false];
  let timer: NodeJS.Timeout | undefined;

  function finish(isHttp2: boolean): void {
    clearTimeout(timer);
    socket.off('data', read).pause();
    socket.unshift(Buffer.concat([passed.take(passed.bytes.length), inbox.take(inbox.bytes.length)]));
    hand(isHttp2);
  }

  function readFrames(): void {
    for (
      let length;
      inbox.bytes.length >= HEAD_BYTES && inbox.bytes.length >= (length = HEAD_BYTES + inbox.bytes.readUIntBE(0, 3));
    ) {
      const frame = inbox.take(length);
      if (!isAcknowledged && frame.equals(ACKNOWLEDGEMENT)) isAcknowledged = true;
      else passed.add(hasBegun ? frame : withPlainAuthority(frame));
      hasBegun ||= frame[3] !== SETTINGS && frame[3] !== WINDOW_UPDATE;
    }
    if (isAcknowledged && hasBegun) finish(true);
    else if (passed.bytes.length + inbox.bytes.length > MAX_GATEWAY_GREETING_BYTES) socket.destroy();
  }

  function read(chunk: Buffer): void {
    inbox.add(chunk);
    if (timer) return readFrames();
    const { bytes } = inbox;
    const beginsWith = (start: Buffer): boolean =>
      start.subarray(0, bytes.length).equals(bytes.subarray(0, start.length));
    if (!beginsWith(LIKE_GO)) return finish(beginsWith(PREFACE.subarray(0, 4)));
    if (bytes.length < LIKE_GO.length) return;
    passed.add(inbox.take(LIKE_GO.length));
    socket.write(NO_SETTINGS);
    timer = setTimeout(() => (isAcknowledged ? finish(true) : (hasBegun = true)), FIRST_CALL_MS).unref();
    readFrames();
  }

  socket.on('data', read).once('close', () => clearTimeout(timer));
}
