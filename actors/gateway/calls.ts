/** All of a gateway's calls, and the bounds on what they hold together. */
import type { Log } from '../../lib/base/ports.ts';
import { ServedCall, TOO_MANY, type Ledger } from './call.ts';
import type { Dialect } from './dialects.ts';
import { NOT_TO_REPEAT } from './etcd/errors.ts';
import type { Method } from './etcd/method.ts';
import type { Exchange } from './exchange.ts';
import type { Bounds } from './settings.ts';
import { ownError, type Code, type Status } from './wire/status.ts';

const LOOK_MS = 1000;
/** The number of calls bounds what is this small, so small calls get through however many large ones wait. */
const SMALL_BYTES = 4096;
const STOPPING = ownError('Unavailable', 'the gateway is stopping');

export interface Witness {
  readonly log: Log;
  /** `ms` is undefined for a stream, and for a call that was not let in. */
  count(method: string, dialect: string, code: Code, ms?: number): void;
  /** Something was turned away, or cut off. */
  refuse(reason: 'connections' | 'calls' | 'bytes' | 'tls' | 'web_page' | 'host', text: string): void;
  failed(error: unknown): void;
}

export class Calls implements Ledger {
  readonly timeout: number;
  readonly stallMs: number;
  heldBytes = 0;
  private readonly bounds: Bounds;
  private readonly witness: Witness;
  private readonly all = new Set<ServedCall>();
  /** Those that have waited longest for their callers come first. */
  private readonly held = new Map<ServedCall, number>();
  private readonly ticker: NodeJS.Timeout;
  private reservedBytes = 0;
  private whenIdle: (() => void) | undefined;

  constructor(timeout: number, bounds: Bounds, witness: Witness) {
    this.timeout = timeout;
    this.stallMs = bounds.stallMs;
    this.bounds = bounds;
    this.witness = witness;
    this.ticker = setInterval(() => this.all.forEach((call) => call.look()), LOOK_MS).unref();
  }

  get size(): number {
    return this.all.size;
  }

  begin(exchange: Exchange, dialect: Dialect, method: Method): void {
    const isFull = this.all.size >= this.bounds.calls;
    if (isFull) this.witness.refuse('calls', `Refused a call: ${this.all.size} are under way`);
    if (isFull || this.whenIdle) {
      const status = isFull ? TOO_MANY : STOPPING;
      this.witness.count(method.name, dialect.name, status.code);
      return dialect.end(status);
    }
    const call = new ServedCall(exchange, dialect, method, this);
    this.all.add(call);
    call.start();
  }

  hold(call: ServedCall, bytes: number): void {
    const counted = bytes > SMALL_BYTES ? bytes : 0;
    this.heldBytes += counted - (this.held.get(call) ?? 0);
    if (counted === 0) return void this.held.delete(call);
    this.held.set(call, counted);
    for (const [oldest] of this.held) {
      if (this.heldBytes <= this.bounds.heldBytes) return;
      this.hold(oldest, 0);
      this.witness.refuse('bytes', 'Ended the call whose client has been slowest to send or to read');
      oldest.shed(TOO_MANY);
    }
  }

  reserve(bytes: number): boolean {
    if (Math.abs(bytes) <= SMALL_BYTES) return true;
    const fits = this.reservedBytes + bytes <= this.bounds.runningBytes;
    if (fits) this.reservedBytes += bytes;
    else this.witness.refuse('bytes', `Refused a call: ${this.reservedBytes} bytes of requests wait for the ring`);
    return fits;
  }

  answered({ method, dialect, arrivedAt }: ServedCall, status: Status | undefined): void {
    const [code, ms] = [status?.code ?? 'OK', performance.now() - arrivedAt];
    this.witness.count(method.name, dialect.name, code, method.isStreamed ? undefined : ms);
    this.witness.log.debug(
      'gateway.call',
      { method: method.name, api: dialect.name, code, ms, why: status?.message },
      'A call ended',
    );
    if (status?.code === NOT_TO_REPEAT) this.witness.failed(status.cause ?? status);
  }

  forget(call: ServedCall): void {
    this.all.delete(call);
    if (this.all.size === 0) this.whenIdle?.();
  }

  /** Takes no more, ends those that wait, and resolves when the rest have been answered or `ms` have passed. */
  async drain(ms: number): Promise<void> {
    let timer: NodeJS.Timeout | undefined;
    await new Promise<void>((resolve) => {
      timer = setTimeout((this.whenIdle = resolve), this.all.size > 0 ? ms : 0);
      for (const call of this.all) call.interrupt(STOPPING);
    });
    clearTimeout(timer);
    clearInterval(this.ticker);
  }
}
