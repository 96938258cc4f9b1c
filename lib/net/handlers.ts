/** Hands peers' notices and calls to whichever actor serves them at the moment. */
import type { Hex } from '../base/bytes.ts';
import { Malformed, RingfortError, type ErrorCode } from '../base/errors.ts';
import { MAX_CALLS_PER_LINK } from '../base/limits.ts';
import type { Log, Scope } from '../base/ports.ts';
import { encodeMessage, type Call, type Message, type Notice } from '../wire/message.ts';
import type { Channel } from './channel.ts';
import type { Link } from './link.ts';

/** A result below this size costs a congested link no more than its refusal would. */
const SMALL_RESULT_BYTES = 1024;
const BUSY = 'too many calls are waiting on this link: read the answers, then try again';

interface Listener {
  readonly notice: Notice<unknown>;
  readonly handle: (body: unknown, link: Link) => void;
}

interface Asker {
  readonly channel: Channel;
  readonly id: number;
}

interface Server {
  readonly call: Call<unknown, unknown>;
  readonly handle: (args: unknown, link: Link) => unknown;
  readonly waiting: Set<Asker>;
}

function refuse({ channel, id }: Asker, code: ErrorCode, reason: string): void {
  channel.link.send(encodeMessage({ kind: 'refusal', id, code, reason }));
}

/** Whether the asker was still waiting. */
function release({ waiting }: Server, asker: Asker): boolean {
  if (!waiting.delete(asker)) return false;
  asker.channel.owed--;
  return true;
}

export class Handlers {
  private readonly log: Log;
  private readonly objectionTo: (id: Hex) => string | undefined;
  private readonly listeners = new Map<string, Listener>();
  private readonly servers = new Map<string, Server>();

  constructor(log: Log, objectionTo: (id: Hex) => string | undefined) {
    this.log = log;
    this.objectionTo = objectionTo;
  }

  listen<T>(scope: Scope, notice: Notice<T>, handle: (body: T, link: Link) => void): void {
    const listener = { notice, handle } as Listener;
    this.listeners.set(notice.name, listener);
    scope.onStop(() => {
      if (this.listeners.get(notice.name) === listener) this.listeners.delete(notice.name);
    });
  }

  serve<A, R>(scope: Scope, call: Call<A, R>, handle: (args: A, link: Link) => R | Promise<R>): void {
    const server = { call, handle, waiting: new Set() } as Server;
    this.servers.set(call.name, server);
    scope.onStop(() => {
      if (this.servers.get(call.name) === server) this.servers.delete(call.name);
      // What a stopped actor was waiting for never settles.
      for (const asker of server.waiting) {
        release(server, asker);
        refuse(asker, 'UNAVAILABLE', `${call.name} was interrupted: try again`);
      }
    });
  }

  /** Throws `Malformed`. */
  noticed(channel: Channel, { name, body }: Message & { kind: 'notice' }): void {
    const listener = this.listeners.get(name);
    if (!listener || (listener.notice.from === 'nodes' && !channel.isNode)) return;
    channel.idleSweeps = 0;
    try {
      listener.handle(listener.notice.body.read(body), channel.link);
    } catch (error) {
      if (error instanceof Malformed) throw error;
      this.report(name, channel, error);
    }
  }

  /** Throws `Malformed`. */
  called(channel: Channel, { id, name, body }: Message & { kind: 'call' }): void {
    const { link } = channel;
    const asker = { channel, id };
    const server = this.servers.get(name);
    const objection = this.objectionTo(link.peer.id);
    channel.idleSweeps = 0;
    if (objection !== undefined) refuse(asker, 'DENIED', objection);
    else if (!server) refuse(asker, 'UNAVAILABLE', `${name} is not served here at the moment`);
    else if (server.call.from === 'nodes' && !channel.isNode) refuse(asker, 'DENIED', `only a node may call ${name}`);
    else if (link.congested || channel.owed >= MAX_CALLS_PER_LINK) refuse(asker, 'UNAVAILABLE', BUSY);
    else this.run(server, asker, server.call.args.read(body));
  }

  private run(server: Server, asker: Asker, args: unknown): void {
    let outcome: unknown;
    try {
      outcome = server.handle(args, asker.channel.link);
    } catch (error) {
      this.fail(server, asker, error);
      return;
    }
    if (!(outcome instanceof Promise)) {
      this.answer(server, asker, outcome);
      return;
    }
    server.waiting.add(asker);
    asker.channel.owed++;
    outcome.then(
      (result) => release(server, asker) && this.answer(server, asker, result),
      (error) => release(server, asker) && this.fail(server, asker, error),
    );
  }

  private answer(server: Server, asker: Asker, result: unknown): void {
    const { link } = asker.channel;
    try {
      const message = encodeMessage({ kind: 'result', id: asker.id, body: server.call.result.write(result) });
      if (message.length > SMALL_RESULT_BYTES && link.congested) refuse(asker, 'UNAVAILABLE', BUSY);
      else link.send(message);
    } catch (error) {
      this.fail(server, asker, error);
    }
  }

  private fail({ call }: Server, asker: Asker, error: unknown): void {
    if (error instanceof RingfortError) refuse(asker, error.code, error.message);
    else if (error instanceof Malformed) refuse(asker, 'INVALID_ARGUMENT', error.message);
    else {
      this.report(call.name, asker.channel, error);
      refuse(asker, 'UNAVAILABLE', `${call.name} failed on the node: see its log`);
    }
  }

  private report(name: string, { link }: Channel, err: unknown): void {
    this.log.error('net.handler_failed', { name, peer: link.peer.id, err }, `The handler of ${name} failed`);
  }
}
