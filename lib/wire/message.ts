/** The four kinds of message that a frame carries. Each feature declares its own notices and calls. */
import { ERROR_CODES, Malformed, type ErrorCode } from '../base/errors.ts';
import { MAX_METHOD_NAME_BYTES, MAX_REASON_BYTES } from '../base/limits.ts';
import { oneOf, text, uint48, type Codec } from './codec.ts';
import { pack } from './msgpack.ts';

/** Who may send it: any holder of a credential, or only a running node. */
type Senders = 'anyone' | 'nodes';

/** A message that gets no answer, and may be lost. */
export interface Notice<T> {
  readonly name: string;
  readonly from: Senders;
  readonly body: Codec<T>;
}

/** A question with one answer, on the same link. */
export interface Call<Args, Result> {
  readonly name: string;
  readonly from: Senders;
  readonly args: Codec<Args>;
  readonly result: Codec<Result>;
}

export function defineNotice<T>(name: string, from: Senders, body: Codec<T>): Notice<T> {
  return { name, from, body };
}

export function defineCall<A, R>(name: string, from: Senders, args: Codec<A>, result: Codec<R>): Call<A, R> {
  return { name, from, args, result };
}

/** A message whose `body` has not been checked yet. */
export type Message =
  | { kind: 'notice'; name: string; body: unknown }
  | { kind: 'call'; id: number; name: string; body: unknown }
  | { kind: 'result'; id: number; body: unknown }
  | { kind: 'refusal'; id: number; code: ErrorCode; reason: string };

export const errorCode: Codec<ErrorCode> = oneOf(ERROR_CODES);
export const reason: Codec<string> = text(MAX_REASON_BYTES);
const name = text(MAX_METHOD_NAME_BYTES);

/** Cuts any text down to what `reason` accepts. */
export function asReason(explanation: string): string {
  return Buffer.from(explanation.slice(0, Math.floor(MAX_REASON_BYTES / 3))).toString();
}

export function encodeMessage(message: Message): Buffer {
  switch (message.kind) {
    case 'notice':
      return pack([0, message.name, message.body]);
    case 'call':
      return pack([1, message.id, message.name, message.body]);
    case 'result':
      return pack([2, message.id, message.body]);
    case 'refusal':
      return pack([3, message.id, errorCode.write(message.code), asReason(message.reason)]);
  }
}

export function encodeNotice<T>(notice: Notice<T>, body: T): Buffer {
  return encodeMessage({ kind: 'notice', name: notice.name, body: notice.body.write(body) });
}

export function readMessage(raw: unknown): Message {
  if (Array.isArray(raw)) {
    const [kind, first, second, third] = raw as unknown[];
    if (kind === 0 && raw.length === 3) return { kind: 'notice', name: name.read(first), body: second };
    if (kind === 1 && raw.length === 4) {
      return { kind: 'call', id: uint48.read(first), name: name.read(second), body: third };
    }
    if (kind === 2 && raw.length === 3) return { kind: 'result', id: uint48.read(first), body: second };
    if (kind === 3 && raw.length === 4) {
      return { kind: 'refusal', id: uint48.read(first), code: errorCode.read(second), reason: reason.read(third) };
    }
  }
  throw new Malformed('expected a notice, a call, a result or a refusal');
}
