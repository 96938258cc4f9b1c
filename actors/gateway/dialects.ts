/** The two ways to carry a call: gRPC, and etcd's JSON. */
import { STATUS_CODES, type OutgoingHttpHeaders } from 'node:http';
import { MAX_GATEWAY_JSON_BYTES, MAX_GATEWAY_MESSAGE_BYTES } from '../../lib/base/limits.ts';
import type { Exchange } from './exchange.ts';
import { JsonScanner, fromJson, isSpace, toJson } from './wire/json.ts';
import { fromProtobuf, toFramedProtobuf } from './wire/protobuf.ts';
import type { Message, Values } from './wire/schema.ts';
import { HTTP_STATUS, Status, ownError } from './wire/status.ts';

/** One call's. What reads throws a `Status`, or any other error for bytes that are malformed. */
export interface Dialect {
  readonly name: 'grpc' | 'json';
  /** The caller's deadline, in milliseconds from its arrival. */
  readonly deadline: number;
  /** Of the first message, once it is whole. */
  lengthOf(bytes: Buffer): number | undefined;
  /** Whether the input may end with these bytes after its last message. */
  mayEndWith(bytes: Buffer): boolean;
  /** No bytes stand for a call that ended without a message. */
  decode(message: Message<unknown>, bytes: Buffer | undefined): unknown;
  /** One message of a stream. */
  send(message: Message<unknown>, values: unknown): void;
  /** The one message of a call. */
  answer(message: Message<unknown>, values: unknown): void;
  end(status?: Status): void;
}

const PREFIX_BYTES = 5;
const GRPC = { 'content-type': 'application/grpc' };
const OK = { 'grpc-status': '0' };
const UNITS_MS: Record<string, number> = { H: 3_600_000, M: 60_000, S: 1000, m: 1, u: 1e-3, n: 1e-6 };
export const JSON_TYPE = { 'content-type': 'application/json', 'x-content-type-options': 'nosniff' };

function tooLong(bytes: number, most: number): Status {
  return new Status('ResourceExhausted', `grpc: received message larger than max (${bytes} vs. ${most})`);
}

function trailersOf({ number, message }: Status): OutgoingHttpHeaders {
  const escape = (text: string): string => Buffer.from(text).toString('hex').toUpperCase().replace(/../g, '%$&');
  return { 'grpc-status': number, 'grpc-message': message.trim().replace(/[^ -$&-~]+/g, escape) };
}

export class Grpc implements Dialect {
  readonly name = 'grpc';
  readonly deadline: number;
  private readonly exchange: Exchange;
  private isOpen = false;
  private trailers: OutgoingHttpHeaders = OK;

  constructor(exchange: Exchange) {
    const timeout = /^(\d{1,8})([HMSmun])$/.exec((exchange.headers['grpc-timeout'] as string | undefined) ?? '');
    this.exchange = exchange;
    this.deadline = timeout ? Number(timeout[1]) * (UNITS_MS[timeout[2] as string] as number) : Infinity;
  }

  lengthOf(bytes: Buffer): number | undefined {
    if (bytes.length < PREFIX_BYTES) return undefined;
    const length = bytes.readUInt32BE(1);
    if (bytes[0] !== 0) throw ownError('Unimplemented', 'the gateway takes no compressed messages');
    if (length > MAX_GATEWAY_MESSAGE_BYTES) throw tooLong(length, MAX_GATEWAY_MESSAGE_BYTES);
    return PREFIX_BYTES + length <= bytes.length ? PREFIX_BYTES + length : undefined;
  }

  mayEndWith(bytes: Buffer): boolean {
    return bytes.length === 0;
  }

  decode(message: Message<unknown>, bytes: Buffer | undefined): unknown {
    if (!bytes) throw new Error('it has no message');
    return fromProtobuf(message, bytes.subarray(PREFIX_BYTES));
  }

  send(message: Message<unknown>, values: unknown): void {
    this.open().write(toFramedProtobuf(message, values as Values));
  }

  answer(message: Message<unknown>, values: unknown): void {
    const bytes = toFramedProtobuf(message, values as Values);
    this.open().end(bytes);
  }

  end(status?: Status): void {
    if (status) this.trailers = trailersOf(status);
    if (this.isOpen) this.exchange.output.end();
    else this.exchange.reply(200, { ...GRPC, ...this.trailers });
  }

  private open(): Exchange['output'] {
    if (!this.isOpen) this.exchange.open(200, GRPC, () => this.trailers);
    this.isOpen = true;
    return this.exchange.output;
  }
}

export class Json implements Dialect {
  readonly name = 'json';
  readonly deadline = Infinity;
  private readonly exchange: Exchange;
  private readonly isStreamed: boolean;
  private readonly scanner = new JsonScanner();
  private isOpen = false;

  constructor(exchange: Exchange, isStreamed: boolean) {
    this.exchange = exchange;
    this.isStreamed = isStreamed;
  }

  lengthOf(bytes: Buffer): number | undefined {
    const length = this.scanner.lengthOf(bytes);
    if ((length ?? bytes.length) > MAX_GATEWAY_JSON_BYTES) throw tooLong(bytes.length, MAX_GATEWAY_JSON_BYTES);
    return length;
  }

  mayEndWith(bytes: Buffer): boolean {
    return bytes.every(isSpace);
  }

  decode(message: Message<unknown>, bytes: Buffer | undefined): unknown {
    return bytes ? fromJson(message, bytes) : message.blank;
  }

  send(message: Message<unknown>, values: unknown): void {
    if (!this.isOpen) this.exchange.open(200, JSON_TYPE);
    this.isOpen = true;
    this.exchange.output.write(`${JSON.stringify({ result: toJson(message, values as Values) })}\n`);
  }

  answer(message: Message<unknown>, values: unknown): void {
    this.exchange.reply(200, JSON_TYPE, JSON.stringify(toJson(message, values as Values)));
  }

  end(status?: Status): void {
    const body = status ? this.errorOf(status) : '';
    if (this.isOpen) this.exchange.output.end(body);
    else this.exchange.reply(HTTP_STATUS[status?.code ?? 'OK'], JSON_TYPE, body);
  }

  private errorOf({ code, number, message }: Status): string {
    if (!this.isStreamed) return JSON.stringify({ error: message, message, code: number });
    const http = HTTP_STATUS[code];
    return `${JSON.stringify({ error: { grpc_code: number, http_code: http, message, http_status: STATUS_CODES[http] } })}\n`;
  }
}
