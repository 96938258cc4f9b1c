import type { Scope } from '../base/ports.ts';
import { Signal } from '../base/signal.ts';
import type { Endpoint, Link, Peer, Transport } from '../net/link.ts';
import { encodeMessage, readMessage, type Call, type Message, type Notice } from '../wire/message.ts';
import { unpack } from '../wire/msgpack.ts';

export type Asked = Message & { kind: 'call' };

/** Decides what leaves in place of an honest node's message: itself, another, or nothing. */
export type Rewrite = (message: Message, to: Peer, inAnswerTo: Asked | undefined) => Message | undefined;

/** What else a liar has to work with. */
export interface Tap {
  readonly scope: Scope;
  readonly endpoint: Endpoint;
  /** A message is on its way in. */
  readonly heard: Signal<[message: Message]>;
  /** A message is on its way out, by a link on which the liar can add its own. */
  readonly said: Signal<[message: Message, link: Link]>;
}

/** Puts `rewrite` between a node and its links. The node behind it is unchanged, and unaware. */
export function intercept(transport: Transport, rewriteFor: (tap: Tap) => Rewrite): Transport {
  return (scope, endpoint) => {
    const tap: Tap = { scope, endpoint, heard: new Signal(), said: new Signal() };
    const rewrite = rewriteFor(tap);
    const wrappers = new WeakMap<Link, InterceptedLink>();
    const wrap = (link: Link): InterceptedLink => {
      const wrapper = wrappers.get(link) ?? new InterceptedLink(link, rewrite, tap);
      wrappers.set(link, wrapper);
      return wrapper;
    };
    const dialer = transport(scope, {
      ...endpoint,
      opened: (link) => endpoint.opened(wrap(link)),
      closed: (link) => endpoint.closed(wrap(link)),
      received(link, epoch, messages) {
        const wrapper = wrap(link);
        for (const message of messages.map(readMessage)) {
          if (message.kind === 'call') wrapper.asked.set(message.id, message);
          tap.heard.emit(message);
        }
        endpoint.received(wrapper, epoch, messages);
      },
    });
    return { dial: async (url) => wrap(await dialer.dial(url)) };
  };
}

class InterceptedLink implements Link {
  /** The peer's calls that the node has not answered yet. */
  readonly asked = new Map<number, Asked>();
  readonly peer: Peer;
  private readonly link: Link;
  private readonly rewrite: Rewrite;
  private readonly tap: Tap;

  constructor(link: Link, rewrite: Rewrite, tap: Tap) {
    this.link = link;
    this.peer = link.peer;
    this.rewrite = rewrite;
    this.tap = tap;
  }

  get open(): boolean {
    return this.link.open;
  }

  get congested(): boolean {
    return this.link.congested;
  }

  get sentBytes(): number {
    return this.link.sentBytes;
  }

  get receivedBytes(): number {
    return this.link.receivedBytes;
  }

  send(encoded: Buffer): void {
    const honest = readMessage(unpack(encoded));
    const isAnswer = honest.kind === 'result' || honest.kind === 'refusal';
    const asked = isAnswer ? this.asked.get(honest.id) : undefined;
    if (isAnswer) this.asked.delete(honest.id);
    const sent = this.rewrite(honest, this.peer, asked);
    if (sent) this.link.send(sent === honest ? encoded : encodeMessage(sent));
    this.tap.said.emit(honest, this.link);
  }

  close(reason: string): void {
    this.link.close(reason);
  }
}

/** Undefined unless the message is that notice. */
export function bodyOf<T>(message: Message, { name, body }: Notice<T>): T | undefined {
  return message.kind === 'notice' && message.name === name ? body.read(message.body) : undefined;
}

export function changeNotice<T>(
  message: Message,
  { name, body }: Notice<T>,
  change: (honest: T) => T,
): Message | undefined {
  if (message.kind !== 'notice' || message.name !== name) return undefined;
  return { ...message, body: body.write(change(body.read(message.body))) };
}

export function changeResult<A, R>(
  message: Message,
  asked: Asked | undefined,
  { name, args, result }: Call<A, R>,
  change: (honest: R, question: A) => R,
): Message | undefined {
  if (message.kind !== 'result' || asked?.name !== name) return undefined;
  return { ...message, body: result.write(change(result.read(message.body), args.read(asked.body))) };
}
