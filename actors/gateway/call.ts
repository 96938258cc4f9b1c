/** One call, from its first byte until its work has ended and its answer has left. */
import { messageOf } from '../../lib/base/errors.ts';
import { GATEWAY_BACKED_UP_BYTES } from '../../lib/base/limits.ts';
import type { Dialect } from './dialects.ts';
import { statusOf } from './etcd/errors.ts';
import type { Flow, Method } from './etcd/method.ts';
import type { Exchange } from './exchange.ts';
import { Inbox } from './inbox.ts';
import { Status, etcdError, ownError } from './wire/status.ts';

/** The longest that a timer can wait. */
const LONGEST_MS = 2 ** 31 - 1;
const GONE = new Status('Canceled', 'context canceled');
export const TOO_MANY = etcdError('ResourceExhausted', 'too many requests');

/** What a call needs of the others around it. */
export interface Ledger {
  /** How long a call waits for the ring, and for a caller that neither sends nor reads. In milliseconds. */
  readonly timeout: number;
  readonly stallMs: number;
  /** The bytes that now wait for this caller to send the rest, or to read. */
  hold(call: ServedCall, bytes: number): void;
  /** Takes room for a request while the ring works on it, or with a negative number gives it back. */
  reserve(bytes: number): boolean;
  answered(call: ServedCall, status: Status | undefined): void;
  forget(call: ServedCall): void;
}

function malformed(error: unknown): Status {
  return error instanceof Status ? error : ownError('InvalidArgument', `the request is malformed: ${messageOf(error)}`);
}

export class ServedCall implements Flow<unknown, unknown> {
  readonly method: Method;
  readonly dialect: Dialect;
  readonly arrivedAt = performance.now();
  private readonly exchange: Exchange;
  private readonly ledger: Ledger;
  private readonly inbox = new Inbox();
  private phase: 'receiving' | 'running' | 'answered' = 'receiving';
  private phaseAt = this.arrivedAt;
  /** The one message of a call that is not streamed. */
  private frame: Buffer | undefined;
  private reserved = 0;
  private hasInputEnded = false;
  private isClosed = false;
  private interruption: Status | undefined;
  /** Made only if it is asked for: most calls end by their timeout alone, and cost less so. */
  private controller: AbortController | undefined;
  private timer: NodeJS.Timeout | undefined;
  private paused: { promise: Promise<void>; resolve(): void } | undefined;

  constructor(exchange: Exchange, dialect: Dialect, method: Method, ledger: Ledger) {
    this.exchange = exchange;
    this.dialect = dialect;
    this.method = method;
    this.ledger = ledger;
  }

  start(): void {
    const { exchange, method } = this;
    exchange.onClose = () => this.close();
    exchange.input.on('data', (chunk: Buffer) => this.receive(chunk)).on('end', () => this.endInput());
    if (!method.isStreamed) return;
    exchange.output.on('drain', () => this.look());
    this.run(() => method.serve(this));
  }

  get url(): string {
    return this.exchange.origin.url;
  }

  get timeout(): number {
    const end = Math.min(this.arrivedAt + this.dialect.deadline, this.phaseAt + this.ledger.timeout);
    return Math.max(1, Math.ceil(end - performance.now()));
  }

  get signal(): AbortSignal {
    if (this.controller) return this.controller.signal;
    const left = this.arrivedAt + this.dialect.deadline - performance.now();
    const late = (): void => this.interrupt(new Status('DeadlineExceeded', 'context deadline exceeded'));
    this.controller = new AbortController();
    if (this.interruption) this.controller.abort(this.interruption);
    else if (left < LONGEST_MS) this.timer = setTimeout(late, Math.max(0, left));
    return this.controller.signal;
  }

  get isBackedUp(): boolean {
    return this.exchange.output.writableLength >= GATEWAY_BACKED_UP_BYTES;
  }

  /** The input is read only while a request is wanted, so a caller that sends faster has to wait. */
  async *requests(): AsyncGenerator<unknown, undefined> {
    for (;;) {
      if (this.interruption) throw this.interruption;
      let request: unknown;
      try {
        const frame = this.nextFrame();
        if (frame) request = this.dialect.decode(this.method.request, frame);
        else if (this.hasInputEnded) {
          this.checkRest();
          return;
        }
      } catch (error) {
        throw malformed(error);
      }
      if (request) yield request;
      else {
        this.exchange.input.resume();
        await this.pause();
      }
    }
  }

  send(response: unknown): void {
    if (this.phase !== 'running' || this.exchange.isGone) return;
    this.dialect.send(this.method.response, response);
    this.account();
  }

  async room(): Promise<void> {
    while (!this.interruption && this.isBackedUp) await this.pause();
    if (this.interruption) throw this.interruption;
  }

  pause(): Promise<void> {
    if (this.paused) return this.paused.promise;
    let resolve = (): void => {};
    const promise = new Promise<void>((settle) => (resolve = settle));
    return (this.paused = { promise, resolve }).promise;
  }

  wake(): void {
    this.paused?.resolve();
    this.paused = undefined;
  }

  /** Ends a call that could wait for ever. One that only waits for the ring goes on, and gets its true outcome. */
  interrupt(status: Status): void {
    this.interruption ??= status;
    this.controller?.abort(status);
    this.wake();
  }

  /** Once a second, and when the caller has read all. */
  look(): void {
    const isStalled = this.phase !== 'running' && performance.now() - this.phaseAt > this.ledger.stallMs;
    if (isStalled) return this.shed(ownError('DeadlineExceeded', 'the request took too long to arrive'));
    this.account();
    this.wake();
  }

  /** Lets go of what waits for the caller. */
  shed(status: Status): void {
    if (this.phase === 'receiving') return this.finish(status);
    this.exchange.reset();
    this.ledger.hold(this, 0);
  }

  private receive(chunk: Buffer): void {
    if (this.phase === 'answered') return;
    this.inbox.add(chunk);
    if (this.method.isStreamed) {
      this.exchange.input.pause();
      this.wake();
    } else {
      try {
        this.frame ??= this.nextFrame();
        // Only a few spaces may follow, such as a file's last line break.
        if (this.frame && this.inbox.bytes.length > 256) throw new Error('something follows its message');
      } catch (error) {
        return this.finish(malformed(error));
      }
    }
    this.account();
  }

  private nextFrame(): Buffer | undefined {
    const length = this.dialect.lengthOf(this.inbox.bytes);
    return length === undefined ? undefined : this.inbox.take(length);
  }

  private checkRest(): void {
    if (!this.dialect.mayEndWith(this.inbox.bytes)) throw new Error('it ends within a message, or has one too many');
  }

  private endInput(): void {
    const { method, frame } = this;
    this.hasInputEnded = true;
    // Node also ends the input of a stream that was reset.
    if (method.isStreamed || this.phase !== 'receiving' || this.exchange.isGone) return this.wake();
    let request: unknown;
    try {
      this.checkRest();
      request = this.dialect.decode(method.request, frame);
    } catch (error) {
      return this.finish(malformed(error));
    }
    if (!this.ledger.reserve(frame?.length ?? 0)) return this.finish(TOO_MANY);
    this.reserved = frame?.length ?? 0;
    this.frame = undefined;
    this.account();
    this.run(() => method.serve(request, this));
  }

  private run(work: () => Promise<unknown>): void {
    this.phase = 'running';
    this.phaseAt = performance.now();
    work().then(
      (response) => this.finish(undefined, response),
      (error: unknown) => this.finish(statusOf(error)),
    );
  }

  private finish(status: Status | undefined, response?: unknown): void {
    const { exchange, dialect, ledger } = this;
    this.phase = 'answered';
    this.phaseAt = performance.now();
    this.frame = undefined;
    this.inbox.take(this.inbox.bytes.length);
    clearTimeout(this.timer);
    ledger.reserve(-this.reserved);
    ledger.answered(this, status);
    if (this.method.isStreamed) this.interrupt(status ?? GONE);
    if (this.isClosed) return ledger.forget(this);
    if (!this.hasInputEnded) exchange.input.resume();
    if (exchange.isGone) return;
    if (response) dialect.answer(this.method.response, response);
    else dialect.end(status);
    this.account();
  }

  private close(): void {
    this.isClosed = true;
    this.ledger.hold(this, 0);
    if (this.phase === 'receiving') this.finish(GONE);
    else if (this.phase === 'answered') this.ledger.forget(this);
    else this.interrupt(GONE);
  }

  private account(): void {
    const { exchange, inbox, frame } = this;
    const bytes = inbox.bytes.length + (frame?.length ?? 0) + exchange.output.writableLength;
    this.ledger.hold(this, this.isClosed || exchange.isGone ? 0 : bytes);
  }
}
