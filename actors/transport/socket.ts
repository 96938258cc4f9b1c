/** What both ends do with a WebSocket before it is a link. */
import type { Duplex } from 'node:stream';
import type { WebSocket } from 'ws';
import { Malformed, RingfortError } from '../../lib/base/errors.ts';
import { MAX_FRAME_BYTES, MAX_FRAME_FRAGMENTS, MAX_HANDSHAKE_FRAME_BYTES } from '../../lib/base/limits.ts';
import { refusalFor, type Handshake, type Handshaken } from '../../lib/net/handshake.ts';

const CLOSE_TIMEOUT_MS = 1000;
/** A shorter read is counted as this long, since each one that ws holds is an object of its own. */
const LEAST_READ_BYTES = 32;

export const SOCKET_OPTIONS = {
  maxPayload: MAX_FRAME_BYTES,
  maxFragments: MAX_FRAME_FRAGMENTS,
  closeTimeout: CLOSE_TIMEOUT_MS,
  perMessageDeflate: false,
  skipUTF8Validation: true,
};

export interface Socket {
  readonly ws: WebSocket;
  /** The connection under `ws`, which shows bytes before they make a whole frame. */
  readonly stream: Duplex;
}

/**
 * Runs `handshake`, and calls `done` once unless the socket closes first. It is not a promise because the first frame
 * can follow the last step in the same read. A failure is sent to the other end, and the socket is then closed.
 */
export function shakeHands(
  { ws, stream }: Socket,
  handshake: Handshake,
  done: (end: Handshaken | Error) => void,
): void {
  let over = false;
  let bytesRead = 0;

  const finish = (end: Handshaken | Error): void => {
    over = true;
    ws.off('message', step);
    stream.off('data', count);
    if (end instanceof Error) {
      ws.pause();
      if (isRefusal(end)) ws.send(refusalFor(end), () => ws.terminate());
      else ws.terminate();
    } else if (end.lastWord) {
      ws.send(end.lastWord);
    }
    done(end);
  };

  const tooLong = (): Malformed => new Malformed(`a handshake may take only ${MAX_HANDSHAKE_FRAME_BYTES} bytes`);

  const step = (message?: Buffer): void => {
    if (over || ws.readyState !== ws.OPEN) return;
    let next: ReturnType<Handshake['next']>;
    try {
      if (message && message.length > MAX_HANDSHAKE_FRAME_BYTES) throw tooLong();
      next = message ? handshake.next(message) : handshake.next();
    } catch (error) {
      finish(error as Error);
      return;
    }
    if (next.done) finish(next.value);
    else if (next.value) ws.send(next.value);
  };

  // ws has one size limit for a socket's whole life. This listener runs after its own, so it sees what is left over.
  const count = (chunk: Buffer): void => {
    bytesRead += Math.max(chunk.length, LEAST_READ_BYTES);
    if (!over && bytesRead > MAX_HANDSHAKE_FRAME_BYTES) finish(tooLong());
  };

  ws.on('message', step);
  stream.on('data', count);
  step();
}

/** Anything else that a handshake throws is a bug of ours. */
export function isRefusal(error: Error): error is RingfortError | Malformed {
  return error instanceof RingfortError || error instanceof Malformed;
}
