/** What a method of the API is, and what it is given. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { Database } from '../../../lib/client/database/api.ts';
import type { Header } from '../wire/messages.ts';
import type { Message, Sparse } from '../wire/schema.ts';
import { isError } from './errors.ts';

const RETRY_MS = 100;

export interface Backend {
  readonly db: Database;
  /** How long one operation waits for the ring, in milliseconds. */
  readonly timeout: number;
  header(revision: number): Header;
}

export interface Call {
  /** The milliseconds that are left, by the caller's deadline and by the gateway's. */
  readonly timeout: number;
  /** Aborts, with a `Status`, when the caller has gone, its deadline has passed, or the gateway stops. */
  readonly signal: AbortSignal;
  /** Where the caller reached the gateway. */
  readonly url: string;
}

export interface Flow<Request, Response> extends Call {
  requests(): AsyncGenerator<Request, undefined>;
  send(response: Sparse<Response>): void;
  /** The caller has much to read, and should be sent nothing more. */
  readonly isBackedUp: boolean;
  /** Resolves once it is not. Rejects when `signal` aborts. */
  room(): Promise<void>;
  /** Resolves at the next `wake`, when the caller has read or gone, and otherwise within a second. */
  pause(): Promise<void>;
  wake(): void;
}

export type Method = {
  /** gRPC's name for it. */
  readonly name: string;
  /** Under /v3/. */
  readonly paths: readonly string[];
  readonly request: Message<unknown>;
  readonly response: Message<unknown>;
} & (
  | { readonly isStreamed: false; serve(request: unknown, call: Call): Promise<unknown> }
  | { readonly isStreamed: true; serve(flow: Flow<unknown, unknown>): Promise<void> }
);

export function unary<Request, Response>(
  [name, ...paths]: [string, ...string[]],
  request: Message<Request>,
  response: Message<Response>,
  serve: (request: Request, call: Call) => Promise<NoInfer<Sparse<Response>>>,
): Method {
  return { name, paths, request, response, isStreamed: false, serve };
}

export function streamed<Request, Response>(
  [name, ...paths]: [string, ...string[]],
  request: Message<Request>,
  response: Message<Response>,
  serve: (flow: Flow<Request, Response>) => Promise<void>,
): Method {
  return { name, paths, request, response, isStreamed: true, serve } as Method;
}

/** Rejects with the signal's own reason. */
export async function rest(ms: number, signal: AbortSignal): Promise<void> {
  await sleep(ms, undefined, { signal }).catch(() => signal.throwIfAborted());
}

/** For reads of a call that outlasts an outage: does `read` again until it succeeds or `signal` aborts. */
export async function patiently<T>(signal: AbortSignal, read: () => Promise<T>): Promise<T> {
  for (;;) {
    try {
      return await read();
    } catch (error) {
      if (!isError(error, 'UNAVAILABLE', 'OUTCOME_UNKNOWN', 'COMPACTED')) throw error;
      await rest(RETRY_MS, signal);
    }
  }
}
