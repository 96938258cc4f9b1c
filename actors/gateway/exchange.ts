/** One request and its response, the same in HTTP/1.1 and in HTTP/2. */
import type { IncomingHttpHeaders, IncomingMessage, OutgoingHttpHeaders, ServerResponse } from 'node:http';
import { constants, type ServerHttp2Stream } from 'node:http2';
import type { Readable, Writable } from 'node:stream';

export interface Origin {
  readonly isSecure: boolean;
  /** The address at which the connection arrived. */
  readonly url: string;
}

export interface Exchange {
  readonly origin: Origin;
  readonly isHttp2: boolean;
  readonly method: string;
  readonly path: string;
  readonly headers: IncomingHttpHeaders;
  readonly input: Readable;
  readonly output: Writable;
  /** Nothing more can be sent. */
  readonly isGone: boolean;
  /** Called once, when the response has left or never will. */
  onClose: () => void;
  /** Sends the head. Only HTTP/2 has `trailers`, which it asks for after the body. */
  open(status: number, headers: OutgoingHttpHeaders, trailers?: () => OutgoingHttpHeaders): void;
  /** Sends a whole response, and throws away the rest of the request. */
  reply(status: number, headers: OutgoingHttpHeaders, body?: Buffer | string): void;
  reset(): void;
}

const ignore = (): void => {};

function pathOf(target = ''): string {
  const query = target.indexOf('?');
  return query < 0 ? target : target.slice(0, query);
}

export class Http1Exchange implements Exchange {
  readonly origin: Origin;
  readonly isHttp2 = false;
  readonly method: string;
  readonly path: string;
  readonly headers: IncomingHttpHeaders;
  readonly input: IncomingMessage;
  readonly output: ServerResponse;
  onClose = ignore;

  constructor(origin: Origin, request: IncomingMessage, response: ServerResponse) {
    this.origin = origin;
    this.method = request.method ?? '';
    this.path = pathOf(request.url);
    this.headers = request.headers;
    this.input = request.on('error', ignore);
    this.output = response.on('error', ignore);
  }

  get isGone(): boolean {
    return this.output.destroyed;
  }

  open(status: number, headers: OutgoingHttpHeaders): void {
    this.output.writeHead(status, headers);
  }

  reply(status: number, headers: OutgoingHttpHeaders, body: Buffer | string = ''): void {
    this.input.resume();
    this.output.writeHead(status, { ...headers, 'content-length': Buffer.byteLength(body) }).end(body);
  }

  reset(): void {
    this.output.destroy();
  }
}

export class Http2Exchange implements Exchange {
  readonly origin: Origin;
  readonly isHttp2 = true;
  readonly method: string;
  readonly path: string;
  readonly headers: IncomingHttpHeaders;
  readonly input: ServerHttp2Stream;
  readonly output: ServerHttp2Stream;
  onClose = ignore;

  constructor(origin: Origin, stream: ServerHttp2Stream, headers: IncomingHttpHeaders) {
    this.origin = origin;
    this.method = headers[':method'] as string;
    this.path = pathOf(headers[':path'] as string | undefined);
    this.headers = headers;
    this.input = this.output = stream.on('error', ignore);
  }

  get isGone(): boolean {
    return this.output.closed || this.output.destroyed;
  }

  open(status: number, headers: OutgoingHttpHeaders, trailers?: () => OutgoingHttpHeaders): void {
    const stream = this.output;
    stream.respond({ ':status': status, ...headers }, {
      waitForTrailers: trailers !== undefined,
      sendDate: false,
    } as object);
    if (trailers) stream.on('wantTrailers', () => this.isGone || stream.sendTrailers(trailers()));
  }

  reply(status: number, headers: OutgoingHttpHeaders, body?: Buffer | string): void {
    const endStream = body === undefined || this.method === 'HEAD';
    this.input.resume();
    if (this.isGone) return;
    this.output.respond({ ':status': status, ...headers }, { endStream });
    if (!endStream) this.output.end(body);
  }

  reset(): void {
    this.output.close(constants.NGHTTP2_INTERNAL_ERROR);
    this.output.destroy();
  }
}
