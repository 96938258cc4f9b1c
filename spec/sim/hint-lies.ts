/** What a faulty seat can make of its hints. */
import { hintNotice, type Hint } from '../../lib/protocol/agreement.ts';
import type { Message } from '../../lib/wire/message.ts';
import type { SimNode } from './node.ts';
import type { Envelope } from './wire.ts';
import type { World } from './world.ts';

export const HINT_LIES = ['none', 'late', 'unknown', 'stale', 'different', 'partial', 'repeated'] as const;
export type HintLie = (typeof HINT_LIES)[number];

const LATE_MS = 150;

export function withRequests({ message }: Envelope, change: (hint: Hint) => string[]): Message[] {
  const hint = hintNotice.body.read((message as Message & { kind: 'notice' }).body);
  return [{ kind: 'notice', name: hintNotice.name, body: hintNotice.body.write({ ...hint, requests: change(hint) }) }];
}

export class HintLies {
  private readonly world: World;
  private readonly node: SimNode;
  private readonly delayed = new Set<string>();
  private first: Hint | undefined;

  constructor(world: World, node: SimNode) {
    this.world = world;
    this.node = node;
  }

  /** What goes out in place of a hint. */
  forge(lie: HintLie, envelope: Envelope): Message[] {
    const { nodes, random, reached } = this.world;
    reached.add('bad hint');
    switch (lie) {
      case 'none':
        return [];
      case 'late':
        return this.delay(envelope);
      case 'unknown':
        return withRequests(envelope, ({ requests }) => [...requests.slice(1), random.bytes(32).toString('hex')]);
      case 'stale':
        return withRequests(envelope, (hint) => (this.first ??= hint).requests);
      case 'different': {
        const at = nodes.findIndex(({ name }) => name === envelope.to);
        return withRequests(envelope, ({ requests }) => requests.toSpliced(at % requests.length, 1));
      }
      case 'partial':
        return withRequests(envelope, ({ requests }) => requests.slice(-1));
      case 'repeated':
        return withRequests(envelope, ({ requests }) => requests.map(() => requests[0]!));
    }
  }

  private delay({ to, message }: Envelope): Message[] {
    const { world, node, delayed } = this;
    const hint = hintNotice.body.read((message as Message & { kind: 'notice' }).body);
    const receiver = world.nodes.find(({ name }) => name === to);
    const label = `${to} ${hint.key} ${hint.slot}`;
    if (!receiver || delayed.delete(label)) return [message];
    delayed.add(label);
    node.process?.root.after(world.random.below(LATE_MS), () =>
      node.context.peers.send([receiver.id], hintNotice, hint),
    );
    return [];
  }
}
