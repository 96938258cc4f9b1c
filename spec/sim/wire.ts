/** Every message on the virtual network, in a form that can be watched, dropped, repeated or replaced. */
import { Malformed } from '../../lib/base/errors.ts';
import { isWithheld } from '../../lib/crypto/merkle.ts';
import { LEVEL } from '../../lib/net/messages.ts';
import { statementsNotice } from '../../lib/protocol/agreement.ts';
import { decodeStatement, type Statement } from '../../lib/ring/statement.ts';
import { encodeMessage, readMessage, type Message } from '../../lib/wire/message.ts';
import { unpack } from '../../lib/wire/msgpack.ts';
import type { VirtualNetwork } from '../support/virtual-network.ts';

const REMEMBERED = 16;

export interface Envelope {
  from: string;
  to: string;
  /** That of the notice or the call, also for a call's answer. */
  name: string;
  message: Message;
  /** For an answer, what was asked. */
  args?: unknown;
  /** Those that its sender's own code signed. */
  statements: Statement[];
}

/** Whether a message has that name, or holds a statement of that kind. */
export function carries({ name, statements }: Envelope, what: string): boolean {
  return name === what || statements.some(({ kind }) => kind === what);
}

function statementsIn(body: unknown): Statement[] {
  const { leaves } = statementsNotice.body.read(body);
  return leaves.filter((leaf) => !isWithheld(leaf)).map(decodeStatement);
}

export class Wire {
  /** They see each message as it was written, even if it is then dropped. */
  readonly watchers = new Set<(envelope: Envelope) => void>();
  /** By sender: what goes out in place of a message. */
  readonly forgers = new Map<string, (envelope: Envelope) => Message[]>();
  drops: (envelope: Envelope) => boolean = () => false;
  /** The share of frames that also carry an earlier notice once more. */
  duplication = 0;
  private readonly network: VirtualNetwork;
  private readonly routes = new Map<string, Map<string, Route>>();

  constructor(network: VirtualNetwork) {
    this.network = network;
    network.tamper = (from, to, messages) => this.carry(from, to, messages);
  }

  private carry(from: string, to: string, messages: Buffer[]): Buffer[] {
    const { random } = this.network.time;
    const { notices } = this.route(from, to);
    const forger = this.forgers.get(from);
    const carried: Buffer[] = [];
    for (const bytes of messages) {
      const envelope = this.open(from, to, readMessage(unpack(bytes)));
      for (const watch of this.watchers) watch(envelope);
      if (envelope.name !== LEVEL.name && this.drops(envelope)) continue;
      if (!forger) carried.push(bytes);
      else
        for (const each of forge(forger, envelope))
          carried.push(each === envelope.message ? bytes : encodeMessage(each));
      if (this.duplication > 0 && envelope.message.kind === 'notice' && notices.push(bytes) > REMEMBERED)
        notices.shift();
    }
    if (notices.length > 0 && random.chance(this.duplication)) carried.push(random.pick(notices));
    return carried;
  }

  private open(from: string, to: string, message: Message): Envelope {
    if (message.kind === 'notice') {
      const statements = message.name === statementsNotice.name ? statementsIn(message.body) : [];
      return { from, to, name: message.name, message, args: undefined, statements };
    }
    if (message.kind === 'call') {
      this.route(from, to).calls.set(message.id, message);
      return { from, to, name: message.name, message, args: undefined, statements: [] };
    }
    const call = this.route(to, from).calls.get(message.id);
    return { from, to, name: call?.name ?? 'unknown', message, args: call?.body, statements: [] };
  }

  private route(from: string, to: string): Route {
    if (!this.routes.has(from)) this.routes.set(from, new Map());
    const routes = this.routes.get(from)!;
    if (!routes.has(to)) routes.set(to, { calls: new Map(), notices: [] });
    return routes.get(to)!;
  }
}

/** Ids start afresh when an asker restarts, so a late answer may be taken for that of another call. It goes as it is. */
function forge(forger: (envelope: Envelope) => Message[], envelope: Envelope): Message[] {
  try {
    return forger(envelope);
  } catch (error) {
    if (error instanceof Malformed && envelope.message.kind === 'result') return [envelope.message];
    throw error;
  }
}

interface Route {
  calls: Map<number, Message & { kind: 'call' }>;
  notices: Buffer[];
}
