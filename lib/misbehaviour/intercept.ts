import type { Endpoint, Link, Peer, Transport } from '../net/link.ts';
import { encodeMessage, readMessage, type Message } from '../wire/message.ts';
import { unpack } from '../wire/msgpack.ts';

export type Asked = Message & { kind: 'call' };

/** Decides what leaves in place of an honest node's message: itself, another, or nothing. */
export type Rewrite = (message: Message, to: Peer, inAnswerTo: Asked | undefined) => Message | undefined;

/** Puts `rewrite` between a node and its links. The node behind it is unchanged, and unaware. */
export function intercept(transport: Transport, rewriteFor: (endpoint: Endpoint) => Rewrite): Transport {
  return (scope, endpoint) => {
    const rewrite = rewriteFor(endpoint);
    const wrappers = new WeakMap<Link, InterceptedLink>();
    const wrap = (link: Link): InterceptedLink => {
      const wrapper = wrappers.get(link) ?? new InterceptedLink(link, rewrite);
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

  constructor(link: Link, rewrite: Rewrite) {
    this.link = link;
    this.peer = link.peer;
    this.rewrite = rewrite;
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
  }

  close(reason: string): void {
    this.link.close(reason);
  }
}
