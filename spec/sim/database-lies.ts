/** What a faulty node can say about a database: answers, events, steps, pages, ages, and that timers are due. */
import {
  FALSE_AGES,
  FAR_SLOT,
  falsePages,
  falseSteps,
  falseTellings,
  flipped,
} from '../../lib/misbehaviour/falsehoods.ts';
import { tellNotice } from '../../lib/protocol/events.ts';
import {
  TIMERS,
  pagesCall,
  readAtCall,
  step,
  stepsCall,
  type SlotAnswer,
  type Steps,
} from '../../lib/protocol/large.ts';
import { agesCall, decodeTimer, dueNotice } from '../../lib/protocol/timers.ts';
import { EVERY_KEY } from '../../lib/tree/tree.ts';
import { decode } from '../../lib/wire/codec.ts';
import type { Call, Message } from '../../lib/wire/message.ts';
import type { SimNode } from './node.ts';
import type { Envelope } from './wire.ts';
import type { World } from './world.ts';

export class DatabaseLies {
  private readonly world: World;
  private readonly node: SimNode;
  private readonly firstAnswers = new Map<string, SlotAnswer>();
  private firstCheckpoint: Steps['checkpoint'] = null;

  constructor(world: World, node: SimNode) {
    this.world = world;
    this.node = node;
  }

  /** Calls every timer due as soon as it hears a commit. */
  hear({ statements }: Envelope): void {
    const { store, peers, chain, keys } = this.node.context;
    const key = statements.find((each) => each.kind === 'commit' && store.stocks().get(each.key)?.length)?.key;
    if (!key || !store.head(key)) return;
    const rows = this.node.entities.get(key).now.trees.tree(TIMERS).take(EVERY_KEY, 8);
    const timers = rows.map(([id, timer]) => ({ id, slot: decodeTimer(timer).slot }));
    const others = chain.current.seatsOf(key).flatMap(({ id }) => (id === keys.id ? [] : id));
    if (timers.length > 0) peers.send(others, dueNotice, { key, epoch: chain.current.epoch, timers });
  }

  /** Undefined for a message that is not about a database, or that it leaves alone. */
  forge({ name, message, args }: Envelope): Message[] | undefined {
    const { random, reached } = this.world;
    if (![tellNotice, readAtCall, stepsCall, pagesCall, agesCall].some((each) => each.name === name)) return undefined;
    if (message.kind === 'call' || message.kind === 'refusal' || random.chance(0.25)) return undefined;
    reached.add('database liar');
    if (random.chance(0.1)) return [];
    const instead = <R>(call: Call<any, R>, change: (honest: R) => R): Message[] => [
      { ...message, body: call.result.write(change(call.result.read(message.body))) },
    ];
    if (name === readAtCall.name)
      return instead(readAtCall, (honest) => this.answer(readAtCall.args.read(args).args, honest));
    if (name === stepsCall.name) return instead(stepsCall, (honest) => this.steps(honest));
    if (name === pagesCall.name) return instead(pagesCall, (pages) => random.pick(falsePages(pages)));
    if (name === agesCall.name) return instead(agesCall, () => FALSE_AGES);
    const { epoch, tellings } = tellNotice.body.read(message.body);
    return [
      {
        ...message,
        body: tellNotice.body.write({ epoch, tellings: tellings.map((each) => random.pick(falseTellings(each))) }),
      },
    ];
  }

  private answer(args: Buffer, honest: SlotAnswer): SlotAnswer {
    const { random } = this.world;
    const question = args.toString('hex');
    const first = this.firstAnswers.get(question) ?? honest;
    this.firstAnswers.set(question, first);
    const outcome = random.pick([first.outcome, first.outcome, flipped(honest.outcome)]);
    return { epoch: honest.epoch, outcome, slot: random.pick([0, first.slot, honest.slot, honest.slot + 1, FAR_SLOT]) };
  }

  private steps(honest: Steps): Steps {
    const altered = (encoded: Buffer): Buffer => this.world.random.pick(falseSteps(encoded));
    const [first] = honest.steps;
    this.firstCheckpoint ??= honest.checkpoint;
    return {
      ...honest,
      ...this.world.random.pick<Partial<Steps>>([
        { steps: honest.steps.map(altered) },
        { steps: honest.steps.slice(1) },
        { steps: [], checkpoint: this.firstCheckpoint },
        // A head that is certified, and whose pages it will not give.
        { steps: [], checkpoint: first ? decode(step, first).head : null },
      ]),
    };
  }
}
