/** A node's port. It outlives the transport's restarts, answers health checks, and bounds what strangers hold open. */
import http from 'node:http';
import https from 'node:https';
import type { AddressInfo, Socket as Connection } from 'node:net';
import { WebSocketServer } from 'ws';
import { RingfortError, messageOf } from '../../lib/base/errors.ts';
import { HANDSHAKE_TIMEOUT_MS, MAX_HANDSHAKES, MAX_HANDSHAKE_FRAME_BYTES } from '../../lib/base/limits.ts';
import type { Log } from '../../lib/base/ports.ts';
import { AMPLE_ROOM, type Room } from '../runtime/descriptors.ts';
import { listenOn } from '../runtime/http.ts';
import { SOCKET_OPTIONS, type Socket } from './socket.ts';

interface ListenOptions {
  host: string;
  port: number;
  /** PEM text. */
  tls?: { cert: string; key: string };
  room?: Room;
}

/** Until `admit` is called, the connection is a stranger's and will soon be dropped. */
type Accept = (socket: Socket, from: string, admit: () => void) => void;

interface Stranger {
  connection: Connection;
  host: string | undefined;
  deadline: NodeJS.Timeout;
}

export class Listener {
  /** Set while the transport lives. */
  accept: Accept | undefined;
  whyNotReady: () => string | undefined = () => 'the node is starting';
  /** Descriptors that are meant for clients, and that strangers may use meanwhile. */
  unusedRoom: () => number = () => 0;
  readonly room: Room;
  private readonly server: http.Server;
  private readonly upgrader = new WebSocketServer({ ...SOCKET_OPTIONS, noServer: true, clientTracking: false });
  /** Oldest first. They go by their two ends, since TLS wraps a connection in another object. */
  private readonly strangers = new Map<string, Stranger>();

  private constructor(tls: ListenOptions['tls'], room: Room) {
    const options = { maxHeaderSize: MAX_HANDSHAKE_FRAME_BYTES, noDelay: true };
    this.room = room;
    this.server = tls ? https.createServer({ ...options, ...tls }) : http.createServer(options);
    // This also counts the links that are closing, which nothing else does.
    this.server.maxConnections = room.strangers + room.links + 1;
    this.server.maxRequestsPerSocket = 1;
    this.server.on('connection', (connection) => this.watch(connection));
    this.server.on('request', (request, response) => this.answer(request, response));
    this.server.on('upgrade', (request, _stream, head) => this.upgrade(request, head));
  }

  static async bind({ host, port, tls, room = AMPLE_ROOM }: ListenOptions, log: Log): Promise<Listener> {
    let listener: Listener;
    try {
      listener = new Listener(tls, room);
    } catch (cause) {
      const fault = `the TLS certificate and key must be a matching pair in PEM: ${messageOf(cause)}`;
      throw new RingfortError('INVALID_ARGUMENT', fault, { cause });
    }
    await listenOn(listener.server, { host, port }, 'the node', '--listen');
    listener.server.on('error', (err) => log.warn('transport.accept_failed', { err }, 'Could not accept a connection'));
    return listener;
  }

  get port(): number {
    return (this.server.address() as AddressInfo).port;
  }

  /** Shows this certificate to new connections. */
  present(tls: NonNullable<ListenOptions['tls']>): void {
    if (this.server instanceof https.Server) this.server.setSecureContext(tls);
  }

  /** Settles once the transport has closed its links too. */
  async close(): Promise<void> {
    for (const ends of this.strangers.keys()) this.forget(ends)?.destroy();
    await new Promise((resolve) => this.server.close(resolve));
  }

  private watch(connection: Connection): void {
    const ends = endsOf(connection);
    this.forget(ends)?.destroy();
    const deadline = setTimeout(() => this.forget(ends)?.destroy(), HANDSHAKE_TIMEOUT_MS);
    this.strangers.set(ends, { connection, host: connection.remoteAddress, deadline });
    connection.once('close', () => {
      if (this.strangers.get(ends)?.connection === connection) this.forget(ends);
    });
    const most = Math.min(MAX_HANDSHAKES, this.room.strangers + this.unusedRoom());
    while (this.strangers.size > most) this.dropOne();
  }

  /** Drops the oldest of the machine that has the most, so that one machine's flood costs the others nothing. */
  private dropOne(): void {
    const byHost = new Map<string | undefined, string[]>();
    let most: string[] = [];
    for (const [ends, { host }] of this.strangers) {
      const held = byHost.get(host) ?? [];
      byHost.set(host, held);
      if (held.push(ends) > most.length) most = held;
    }
    this.forget(most[0] ?? '')?.destroy();
  }

  private forget(ends: string): Connection | undefined {
    const stranger = this.strangers.get(ends);
    this.strangers.delete(ends);
    clearTimeout(stranger?.deadline);
    return stranger?.connection;
  }

  private answer(request: http.IncomingMessage, response: http.ServerResponse): void {
    const [status, text] = this.statusOf(request.method, request.url?.split('?')[0]);
    response.writeHead(status, { 'content-type': 'text/plain; charset=utf-8', connection: 'close' }).end(`${text}\n`);
  }

  private statusOf(method: string | undefined, path: string | undefined): [number, string] {
    if (path !== '/healthz' && path !== '/readyz') return [404, 'This is a Ringfort node. Try /healthz or /readyz.'];
    if (method !== 'GET' && method !== 'HEAD') return [405, 'Use GET.'];
    if (path === '/healthz') return [200, 'alive'];
    try {
      const reason = this.whyNotReady();
      return reason === undefined ? [200, 'ready'] : [503, reason];
    } catch (error) {
      return [503, messageOf(error)];
    }
  }

  private upgrade(request: http.IncomingMessage, head: Buffer): void {
    const stream = request.socket;
    const ends = endsOf(stream);
    const from = `${stream.remoteAddress}:${stream.remotePort}`;
    this.upgrader.handleUpgrade(request, stream, head, (ws) => {
      if (this.accept) this.accept({ ws, stream }, from, () => this.forget(ends));
      else ws.terminate();
    });
  }
}

function endsOf({ remoteAddress, remotePort, localAddress }: Connection): string {
  return `${remoteAddress} ${remotePort} ${localAddress}`;
}
