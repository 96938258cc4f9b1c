/** One link and its actor: it frames what a tick sends, and hands over what arrives at a fair pace. */
import { Malformed } from '../../lib/base/errors.ts';
import { LINK_CONGESTED_BYTES, MAX_LINK_QUEUE_BYTES } from '../../lib/base/limits.ts';
import type { Mailbox, Receive, Scope } from '../../lib/base/ports.ts';
import { withoutControls } from '../../lib/base/text.ts';
import type { Handshaken } from '../../lib/net/handshake.ts';
import type { Endpoint, Link, Peer } from '../../lib/net/link.ts';
import { MAX_MESSAGE_BYTES, intoFrames, type Seal } from '../../lib/wire/frame.ts';
import type { Socket } from './socket.ts';

/** Counted in beats and not by the clock, so that a pause of our own process costs a peer only one. */
const QUIET_BEATS = 2;
const SILENT_BEATS = 10;

/**
 * What a link may hand over in one turn: a frame, a message and a KiB each cost one. Nodes get more, since their
 * messages finish work and those of clients add to it.
 */
const TURN_BUDGET = { node: 2048, client: 128 };
/** With more than this waiting for the actor, the socket is not read. */
const BACKLOG_BYTES = { node: 2048 * 1024, client: 256 * 1024 };
/** A tick's messages count towards the limits as soon as they come to this much, and not only at its end. */
const UNCOUNTED_BYTES = 16 * 1024;
const MOST_BYTES_WHILE_CLOSING = 256 * 1024;
/** What it costs in memory to hold a frame or a read, however short. */
const BUFFER_OVERHEAD_BYTES = 512;

const CLOSE_NORMAL = 1000;
const CLOSE_REJECTED = 1008;
const CLOSE_REASON_BYTES = 123;

/** The label of `rejected_frames`. */
export type Rejection = 'handshake' | 'malformed' | 'too_large' | 'slow_reader' | 'slow_writer';

/** What a link needs from the transport. */
export interface LinkKeeper {
  readonly endpoint: Endpoint;
  /** A link now holds this many more bytes in memory, or fewer. */
  held(change: number): void;
  sent(messages: number): void;
  rejected(rejection: Rejection, cause: string, peer: Peer): void;
  closed(link: SocketLink, reason: string): void;
}

export class SocketLink implements Link {
  readonly peer: Peer;
  open = true;
  sentBytes = 0;
  receivedBytes = 0;
  /** What we hold of a frame that has not arrived whole. */
  arrivingBytes = 0;
  /** What the keeper last heard that this link holds. */
  reportedBytes = 0;

  private readonly from: 'node' | 'client';
  private readonly keeper: LinkKeeper;
  private readonly socket: Socket;
  private readonly outbound: Seal;
  private readonly inbound: Seal;
  private scope: Scope | undefined;
  /** Takes sealed frames, and null to go on with the backlog. */
  private mailbox: Mailbox<Buffer | null> | undefined;

  private unsent: Buffer[] = [];
  private unsentBytes = 0;
  private stuckFrames = 0;
  private backlog: Buffer[] = [];
  private backlogBytes = 0;
  private beatsSinceSent = 0;
  private beatsSinceHeard = 0;
  /** Why the socket closed. The link follows once the backlog has been handed over. */
  private hungUp: string | undefined;
  private abandoned = false;

  constructor(keeper: LinkKeeper, socket: Socket, { peer, outbound, inbound }: Handshaken) {
    this.keeper = keeper;
    this.socket = socket;
    this.peer = peer;
    this.from = peer.address ? 'node' : 'client';
    this.outbound = outbound;
    this.inbound = inbound;
  }

  get congested(): boolean {
    return this.abandoned || this.queuedBytes >= LINK_CONGESTED_BYTES;
  }

  /** Bytes that we hold because the peer has not read them. */
  get queuedBytes(): number {
    if (this.abandoned) return 0;
    return this.unsentBytes + this.socket.ws.bufferedAmount + this.stuckFrames * BUFFER_OVERHEAD_BYTES;
  }

  start(parent: Scope): void {
    this.mailbox = parent.spawn('link', (scope) => this.live(scope));
  }

  send(message: Buffer): void {
    if (!this.open || this.abandoned) return;
    if (message.length > MAX_MESSAGE_BYTES) return this.abandon('too_large', 'a message to send fits no frame');
    if (this.unsent.length === 0) this.scope?.soon(this.flush);
    this.unsent.push(message);
    this.sentBytes += message.length;
    this.unsentBytes += message.length;
    if (this.unsentBytes > UNCOUNTED_BYTES) this.report();
  }

  close(reason: string): void {
    if (!this.open) return;
    this.writeUnsent();
    this.end(CLOSE_NORMAL, reason);
  }

  /** Frees the link's memory at once, and closes it after this turn: a sender must not be called back in mid-step. */
  abandon(rejection: Rejection, cause: string): void {
    this.abandoned = true;
    this.unsent = [];
    this.unsentBytes = 0;
    this.socket.ws.terminate();
    this.report();
    this.scope?.soon(() => this.reject(rejection, cause));
  }

  private reject(rejection: Rejection, cause: string): void {
    if (!this.open) return;
    this.keeper.rejected(rejection, cause, this.peer);
    this.end(CLOSE_REJECTED, cause);
  }

  /** Keeps a quiet link alive with an empty frame, and closes a silent one. */
  beat(): void {
    if (++this.beatsSinceHeard > SILENT_BEATS) this.close('no sign of life');
    else if (++this.beatsSinceSent >= QUIET_BEATS) this.write([]);
  }

  /** Brings the keeper's count of what this link holds up to date, and applies the limits. */
  report(): void {
    const queued = this.open ? this.queuedBytes : 0;
    if (queued > MAX_LINK_QUEUE_BYTES) return this.abandon('slow_reader', `${queued} bytes were left unread`);
    const bytes = this.open && !this.abandoned ? queued + this.arrivingBytes : 0;
    const change = bytes - this.reportedBytes;
    this.reportedBytes = bytes;
    if (change !== 0) this.keeper.held(change);
  }

  private live(scope: Scope): Receive<Buffer | null> | undefined {
    // A crash loses messages, and a link may not go on after a gap. Whoever needs it dials again.
    if (!this.open) {
      scope.stop();
      return undefined;
    }
    this.scope = scope;
    scope.onStop(() => {
      this.scope = undefined;
      this.close('the link was stopped');
    });
    this.listen();
    this.keeper.endpoint.opened(this);
    return (frames) => this.receive(frames);
  }

  private listen(): void {
    const { ws, stream } = this.socket;
    stream.prependListener('data', (chunk: Buffer) => {
      this.beatsSinceHeard = 0;
      this.receivedBytes += chunk.length;
      this.arrivingBytes += Math.max(chunk.length, BUFFER_OVERHEAD_BYTES);
    });
    stream.on('data', () => this.report());
    ws.on('message', (sealed: Buffer) => {
      if (!this.open) return;
      this.arrivingBytes = 0;
      this.backlogBytes += sealed.length + BUFFER_OVERHEAD_BYTES;
      if (this.backlogBytes > BACKLOG_BYTES[this.from]) ws.pause();
      this.mailbox?.send(sealed);
    });
    ws.on('error', (error: NodeJS.ErrnoException) => {
      this.reject(error.code === 'WS_ERR_UNSUPPORTED_MESSAGE_LENGTH' ? 'too_large' : 'malformed', error.message);
    });
    ws.on('close', (_code, reason) => {
      this.hungUp = reason.length > 0 ? `the peer said: ${withoutControls(reason.toString())}` : 'the connection ended';
      this.mailbox?.send(null);
    });
  }

  private receive(frames: (Buffer | null)[]): void {
    for (const sealed of frames) if (sealed) this.backlog.push(sealed);
    try {
      this.handOver();
    } catch (error) {
      if (!(error instanceof Malformed)) throw error;
      this.reject('malformed', error.message);
    }
    if (!this.open || this.abandoned) return;
    if (this.backlog.length > 0) this.mailbox?.send(null);
    else if (this.hungUp !== undefined) this.close(this.hungUp);
    else if (this.socket.ws.isPaused) this.socket.ws.resume();
  }

  private handOver(): void {
    for (let budget = TURN_BUDGET[this.from]; budget > 0 && this.open && !this.abandoned;) {
      const sealed = this.backlog.shift();
      if (!sealed) return;
      this.backlogBytes -= sealed.length + BUFFER_OVERHEAD_BYTES;
      this.beatsSinceHeard = 0;
      const { epoch, messages } = this.inbound.open(sealed);
      budget -= 1 + messages.length + (sealed.length >> 10);
      if (messages.length > 0) this.keeper.endpoint.received(this, epoch, messages);
    }
  }

  private readonly flush = (): void => {
    this.writeUnsent();
    this.report();
  };

  private writeUnsent(): void {
    const frames = intoFrames(this.unsent);
    this.keeper.sent(this.unsent.length);
    this.unsent = [];
    this.unsentBytes = 0;
    const { stream } = this.socket;
    if (frames.length > 1) stream.cork();
    for (const messages of frames) this.write(messages);
    if (frames.length > 1) stream.uncork();
  }

  private write(messages: Buffer[]): void {
    const { ws } = this.socket;
    if (ws.readyState !== ws.OPEN) return;
    this.beatsSinceSent = 0;
    const epoch = this.keeper.endpoint.epoch();
    if (ws.bufferedAmount === 0) {
      ws.send(this.outbound.seal(epoch, messages));
      return;
    }
    this.stuckFrames++;
    ws.send(this.outbound.seal(epoch, messages, true), () => this.stuckFrames--);
  }

  private end(code: number, reason: string): void {
    const { ws } = this.socket;
    this.open = false;
    this.unsent = [];
    this.backlog = [];
    this.unsentBytes = 0;
    this.report();
    // A peer that is this far behind would not read the reason, and its queue is memory that we want back now.
    if (ws.bufferedAmount + this.arrivingBytes > MOST_BYTES_WHILE_CLOSING) ws.terminate();
    ws.resume();
    ws.close(code, asCloseReason(reason));
    this.scope?.stop();
    this.keeper.closed(this, reason);
  }
}

function asCloseReason(reason: string): Buffer {
  const room = Buffer.alloc(CLOSE_REASON_BYTES);
  // `write` never cuts a character in two.
  return room.subarray(0, room.write(reason));
}
