/** One port for HTTP/1.1 and HTTP/2. With TLS the handshake says which it is, and without it the first bytes do. */
import * as http from 'node:http';
import * as http2 from 'node:http2';
import * as net from 'node:net';
import * as tls from 'node:tls';
import { messageOf } from '../../lib/base/errors.ts';
import { MAX_GATEWAY_STREAMS_PER_CONNECTION } from '../../lib/base/limits.ts';
import { listenOn } from '../runtime/http.ts';
import type { Witness } from './calls.ts';
import { Http1Exchange, Http2Exchange, type Exchange, type Origin } from './exchange.ts';
import { greet } from './greeting.ts';
import { urlOf, type Bounds, type Place, type ServerTls } from './settings.ts';

const LOOK_MS = 1000;
const KEEP_ALIVE_MS = 30_000;
const WINDOW_BYTES = 4 * 1024 * 1024;
/** In megabytes. `Calls` has the real bound; past this one, Node would refuse a reader's streams for its own backlog. */
const SESSION_MEMORY = 512;

class Connection implements Origin {
  readonly isSecure: boolean;
  readonly url: string;
  readonly exchanges = new Set<Exchange>();
  readonly socket: net.Socket;
  session: http2.ServerHttp2Session | undefined;
  /** Without a request, it is closed then. */
  idleUntil: number;

  constructor(socket: net.Socket, isSecure: boolean, idleUntil: number) {
    const host = (socket.localAddress ?? '').replace(/^::ffff:(?=\d+\.)/, '');
    this.socket = socket;
    this.isSecure = isSecure;
    this.url = urlOf({ host, port: socket.localPort ?? 0 }, isSecure);
    this.idleUntil = idleUntil;
  }
}

/** A TLS socket has the ends of the one under it. */
const endsOf = (socket: net.Socket): string => `${socket.localAddress} ${socket.remoteAddress} ${socket.remotePort}`;

export class Port {
  private readonly bounds: Bounds;
  private readonly witness: Witness;
  private readonly serve: (exchange: Exchange) => void;
  private readonly connections = new Map<string, Connection>();
  private readonly server = net.createServer({ noDelay: true, keepAlive: true, keepAliveInitialDelay: KEEP_ALIVE_MS });
  // This class and `Calls` time everything out, and a watch's request may stay open.
  private readonly http1 = http.createServer({ requestTimeout: 0, headersTimeout: 0, keepAliveTimeout: 0 });
  private readonly http2 = http2.createServer({
    maxSessionMemory: SESSION_MEMORY,
    settings: { maxConcurrentStreams: MAX_GATEWAY_STREAMS_PER_CONNECTION, maxHeaderListSize: http.maxHeaderSize },
  });
  private readonly secure: tls.Server | undefined;
  private ticker: NodeJS.Timeout | undefined;

  constructor(files: ServerTls | undefined, bounds: Bounds, witness: Witness, serve: (exchange: Exchange) => void) {
    this.bounds = bounds;
    this.witness = witness;
    this.serve = serve;
    this.secure = files && this.secureServer(files);
    this.server.on('connection', (socket) => this.accept(socket));
    this.http1.on('request', (request, response) => {
      const connection = this.connections.get(endsOf(request.socket));
      if (connection) this.begin(connection, new Http1Exchange(connection, request, response));
    });
  }

  get size(): number {
    return this.connections.size;
  }

  async listen(place: Place, flag: string): Promise<number> {
    const port = await listenOn(this.server, place, 'the gateway', flag);
    this.ticker = setInterval(() => this.closeIdle(performance.now()), LOOK_MS).unref();
    return port;
  }

  /** For new connections. Throws, and changes nothing, if the files are no good. */
  present(files: ServerTls): void {
    tls.createSecureContext(files);
    this.secure?.setSecureContext(files);
  }

  /** Takes no more connections, and tells those that it has to begin nothing new. */
  stopListening(): void {
    this.server.close();
    for (const { session, exchanges } of this.connections.values()) {
      session?.close();
      for (const { output } of exchanges) if (output instanceof http.ServerResponse) output.shouldKeepAlive = false;
    }
  }

  /** What has been written gets a moment to leave. */
  async close(): Promise<void> {
    clearInterval(this.ticker);
    const closed = [...this.connections.values()].map(
      ({ socket }) => new Promise((resolve) => socket.once('close', resolve)),
    );
    const timer = setTimeout(() => this.connections.forEach(({ socket }) => socket.destroy()), LOOK_MS);
    this.closeIdle(Infinity);
    await Promise.all(closed);
    clearTimeout(timer);
  }

  private secureServer(files: ServerTls): tls.Server {
    const asks = files.ca !== undefined;
    return tls
      .createServer({ ...files, requestCert: asks, rejectUnauthorized: asks, ALPNProtocols: ['h2', 'http/1.1'] })
      .on('secureConnection', (socket) => {
        socket.on('error', () => {});
        if (socket.alpnProtocol === 'h2') greet(socket, () => this.hand(socket, true));
        else this.hand(socket, false);
      })
      .on('tlsClientError', (error: Error & { reason?: string }, socket) => {
        const why = String(socket.authorizationError ?? error.reason ?? messageOf(error));
        this.witness.refuse('tls', `A TLS handshake failed: ${why}`);
        socket.destroy();
      });
  }

  private accept(socket: net.Socket): void {
    socket.on('error', () => {});
    if (socket.remotePort === undefined || !this.makeRoom()) return void socket.destroy();
    const ends = endsOf(socket);
    const connection = new Connection(socket, this.secure !== undefined, performance.now() + this.bounds.stallMs);
    this.connections.get(ends)?.socket.destroy();
    this.connections.set(ends, connection);
    socket.on('close', () => {
      if (this.connections.get(ends) === connection) this.connections.delete(ends);
      // Node does not close a response that waited behind another.
      for (const exchange of connection.exchanges) this.end(connection, exchange);
    });
    if (this.secure) this.secure.emit('connection', socket);
    else greet(socket, (isHttp2) => this.hand(socket, isHttp2));
  }

  /** When the port is full, the connection that would be closed next gives way, so idle ones keep nobody out. */
  private makeRoom(): boolean {
    if (this.connections.size < this.bounds.connections) return true;
    let next: [string, Connection] | undefined;
    for (const each of this.connections)
      if (each[1].exchanges.size === 0 && each[1].idleUntil < (next?.[1].idleUntil ?? Infinity)) next = each;
    this.witness.refuse(
      'connections',
      `${next ? 'Closed an idle' : 'Refused a'} connection: ${this.connections.size} are open`,
    );
    next?.[1].socket.destroy();
    return next !== undefined && this.connections.delete(next[0]);
  }

  private hand(socket: net.Socket, isHttp2: boolean): void {
    const connection = this.connections.get(endsOf(socket));
    if (!connection || socket.destroyed) return void socket.destroy();
    if (!isHttp2) {
      this.http1.emit('connection', socket);
      return void socket.resume();
    }
    // The server makes the session at once.
    this.http2.once('session', (session) => {
      connection.session = session;
      session.setLocalWindowSize(WINDOW_BYTES);
      session.on('stream', (stream, headers) => this.begin(connection, new Http2Exchange(connection, stream, headers)));
    });
    this.http2.emit('connection', socket);
  }

  private begin(connection: Connection, exchange: Exchange): void {
    // Only requests that are piped one behind another in HTTP/1.1 get so many.
    if (!exchange.isHttp2 && connection.exchanges.size >= MAX_GATEWAY_STREAMS_PER_CONNECTION)
      return void connection.socket.destroy();
    connection.exchanges.add(exchange);
    exchange.output.on('close', () => this.end(connection, exchange));
    this.serve(exchange);
  }

  private end(connection: Connection, exchange: Exchange): void {
    if (!connection.exchanges.delete(exchange)) return;
    if (connection.exchanges.size === 0) connection.idleUntil = performance.now() + this.bounds.idleMs;
    exchange.onClose();
  }

  private closeIdle(now: number): void {
    for (const { exchanges, idleUntil, session, socket } of this.connections.values()) {
      if (exchanges.size > 0 || idleUntil > now) continue;
      // GOAWAY tells a client that a call which it is just sending was not begun.
      if (session && !session.closed) session.close();
      else if (!session || now !== Infinity) socket.destroy();
    }
  }
}
