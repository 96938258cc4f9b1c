/** A faulty node: an honest one whose messages are changed as they leave. It signs with no key but its own. */
import { ZERO, type Hex } from '../../lib/base/bytes.ts';
import { Domain } from '../../lib/crypto/hash.ts';
import { isWithheld } from '../../lib/crypto/merkle.ts';
import { Sheet, type SheetCopy } from '../../lib/crypto/sheet.ts';
import { hintNotice, proposalNotice, queuedNotice, statementsNotice } from '../../lib/protocol/agreement.ts';
import { readCall } from '../../lib/protocol/reads.ts';
import { requestsNotice, type SignedRequest } from '../../lib/protocol/request.ts';
import { encodeStatement, type Statement } from '../../lib/ring/statement.ts';
import type { Message, Notice } from '../../lib/wire/message.ts';
import type { SeededRandom } from '../support/virtual-time.ts';
import { DatabaseLies } from './database-lies.ts';
import { HINT_LIES, HintLies } from './hint-lies.ts';
import type { SimNode } from './node.ts';
import type { Plot } from './plot.ts';
import { lieAsSource, type SourceLie } from './source-lies.ts';
import { describeStatement } from './trace.ts';
import type { Envelope } from './wire.ts';
import type { World } from './world.ts';

export const HABITS = [
  /** Talks to some parties only, and changes its mind about which. */
  'selective',
  /** Tells each seat that it has voted for and committed whatever that seat voted for. */
  'flatters',
  /** Changes one field of a statement, for one receiver, and signs it anew. */
  'mutates statements',
  /** As a leader, hides locks and proposes different batches to different seats. */
  'bends proposals',
  /** Changes one number, byte or list anywhere in a message. */
  'garbles',
  /** Answers every read as it answered the first. */
  'reads stale',
  /** Passes on requests that were decided long ago. */
  'replays',
  /** Withholds, delays or changes its hints on a busy uid. */
  'misleads',
] as const;
export type Habit = (typeof HABITS)[number];

export class Liar {
  private readonly world: World;
  private readonly node: SimNode;
  private readonly random: SeededRandom;
  private readonly habits: Set<Habit>;
  private readonly sourceLie: SourceLie | undefined;
  private readonly plot: Plot | undefined;
  private readonly databaseLies: DatabaseLies | undefined;
  private readonly hintLies: HintLies;
  private readonly shunned = new Set<string>();
  private readonly digests = new Map<Hex, Hex[]>();
  private readonly requests: SignedRequest[] = [];
  private readonly firstAnswers = new Map<string, Buffer>();
  private readonly overhear = (envelope: Envelope) => envelope.to === this.node.name && this.hear(envelope);

  /** Liars in one plot forge only for its deceived camp, and all forge alike. */
  constructor(world: World, node: SimNode, habits: readonly Habit[], sourceLie?: SourceLie, plot?: Plot) {
    this.plot = plot;
    this.world = world;
    this.node = node;
    this.random = world.random;
    this.habits = new Set(habits);
    this.sourceLie = sourceLie;
    this.hintLies = new HintLies(world, node);
    node.isLiar = true;
    if (world.reached.has('database') || world.reached.has('rows')) this.databaseLies = new DatabaseLies(world, node);
    world.note(node.name, `is a liar: ${[...habits, `as a source it ${sourceLie ?? 'is honest'}`].join(', ')}`);
    world.wire.forgers.set(node.name, (envelope) => this.forge(envelope));
    world.wire.watchers.add(this.overhear);
  }

  reform(): void {
    this.world.wire.forgers.delete(this.node.name);
    this.world.wire.watchers.delete(this.overhear);
  }

  private does(habit: Habit, probability = 1): boolean {
    return this.habits.has(habit) && this.random.chance(probability);
  }

  private agreed<T>(question: string, choose: () => T): T {
    return this.plot ? this.plot.agreed(question, choose) : choose();
  }

  private hear(envelope: Envelope): void {
    const { from, name, message, statements } = envelope;
    const { world, node, random } = this;
    if (!node.isUp) return;
    this.databaseLies?.hear(envelope);
    const { peers, chain } = node.context;
    const sender = world.nodes.find((each) => each.name === from);
    for (const statement of statements) {
      const { kind, key, digest } = statement;
      if (kind !== 'vote') continue;
      this.digests.set(key, [digest, ...(this.digests.get(key) ?? []).slice(0, 3)]);
      if (sender && !sender.isLiar && this.does('flatters')) {
        peers.send([sender.id], statementsNotice, signAs(node, [statement, { ...statement, kind: 'commit' }]));
      }
    }
    if (name !== requestsNotice.name || message.kind !== 'notice') return;
    if (this.requests.length > 0 && this.does('replays', 0.5)) {
      const members = chain.current.members.map(({ id }) => id);
      peers.send(members, queuedNotice, [random.pick(this.requests)]);
    }
    const credential = world.clients.find((each) => each.name === from)?.identity.credential;
    if (!credential) return;
    const copy = requestsNotice.body.read(message.body);
    const sheet = new Sheet(chain.notary, Domain.request, credential.id, copy);
    for (const [index, bytes] of copy.leaves.entries()) {
      if (!isWithheld(bytes)) this.requests.push({ bytes, credential, proof: sheet.proofAt(index) });
    }
  }

  private forge(envelope: Envelope): Message[] {
    const { world, node, random, shunned } = this;
    const { to, name, message, statements } = envelope;
    if (this.plot && !this.plot.isDeceived(to)) return [message];
    if (this.plot && this.habits.has('selective') && this.agreed(`shun ${name}`, () => random.chance(0.5))) return [];
    if (!this.plot && this.does('selective', 0.1)) {
      if (!shunned.delete(to)) shunned.add(to);
    }
    if (shunned.has(to)) return [];
    const lie = this.databaseLies?.forge(envelope) ?? (this.sourceLie && lieAsSource(world, this.sourceLie, envelope));
    if (lie) return lie;
    if (message.kind === 'refusal') return [message];
    if (statements.length > 0 && this.does('mutates statements', this.plot ? 1 : 0.4)) {
      const changed = statements.map((each) => this.agreed(describeStatement(world, each), () => this.mutated(each)));
      for (const each of changed) world.note(node.name, `→ ${to} in its place: ${describeStatement(world, each)}`);
      const forged = noticeOf(statementsNotice, signAs(node, changed));
      return random.pick([[forged], [forged], [forged, message], [message, forged]]);
    }
    if (name === hintNotice.name && this.does('misleads', 0.8)) {
      return this.hintLies.forge(
        this.agreed('hints', () => random.pick(HINT_LIES)),
        envelope,
      );
    }
    if (name === proposalNotice.name && this.does('bends proposals', 0.7)) return [this.bent(message.body)];
    if (name === readCall.name && message.kind === 'result' && this.does('reads stale')) {
      const { epoch, outcome } = readCall.result.read(message.body);
      const query = String(envelope.args);
      if (!this.firstAnswers.has(query))
        this.firstAnswers.set(
          query,
          this.agreed(`read ${query}`, () => outcome),
        );
      return [{ ...message, body: readCall.result.write({ epoch, outcome: this.firstAnswers.get(query)! }) }];
    }
    return [this.does('garbles', 0.15) ? { ...message, body: garbled(random, message.body) } : message];
  }

  private mutated(statement: Statement): Statement {
    const { random } = this;
    const { kind, key, slot, epoch, round } = statement;
    const digest = random.pick([...(this.digests.get(key) ?? []), random.bytes(32).toString('hex')]);
    const noLock = { kind: 'roundChange', digest: ZERO, lockedAt: null } as const;
    const changes: Partial<Statement>[] = [
      kind === 'roundChange' ? noLock : { digest },
      kind === 'roundChange' ? { digest, lockedAt: { epoch, round: random.below(round + 2) } } : { digest },
      { kind: kind === 'vote' ? 'commit' : 'vote', lockedAt: null },
      { ...noLock, round: round + 1 },
      { round: random.pick([round + 1, Math.max(0, round - 1), 2 ** 32 - 1]) },
      { slot: slot + random.pick([-1, 1, 2]) },
      { epoch: Math.max(0, epoch + random.pick([-1, 1])) },
    ];
    return { ...statement, ...random.pick(changes) };
  }

  private bent(body: unknown): Message {
    const { random } = this;
    const proposal = proposalNotice.body.read(body);
    const other = random.pick([this.requests.slice(-1), proposal.requests.slice(1), proposal.requests.toReversed()]);
    const unlocked = proposal.backing.filter(({ lock }) => !lock);
    const padded = proposal.backing.map((_, at) => unlocked[at % unlocked.length]!);
    const backing = unlocked.length === 0 ? proposal.backing : random.pick([proposal.backing, unlocked, padded]);
    return noticeOf(proposalNotice, { ...proposal, backing, lock: null, requests: other });
  }
}

export function signAs({ context }: SimNode, statements: Statement[]): SheetCopy {
  const leaves = statements.map(encodeStatement);
  const { signature } = Sheet.sign(context.chain.notary, Domain.statement, context.keys, leaves).proofAt(0);
  return { signature, leaves };
}

export function noticeOf<T>(notice: Notice<T>, body: T): Message {
  return { kind: 'notice', name: notice.name, body: notice.body.write(body) };
}

function garbled(random: SeededRandom, raw: unknown): unknown {
  if (typeof raw === 'number') return Math.max(0, raw + random.pick([-1, 1, 1000]));
  if (typeof raw === 'boolean') return !raw;
  if (Buffer.isBuffer(raw) && raw.length > 0) {
    const copy = Buffer.from(raw);
    copy[random.below(raw.length)]! ^= 1 << random.below(8);
    return copy;
  }
  if (!Array.isArray(raw) || raw.length === 0) return null;
  const at = random.below(raw.length);
  if (random.chance(0.8)) return raw.with(at, garbled(random, raw[at]));
  return random.pick([raw.toSpliced(at, 1), raw.toSpliced(at, 0, raw[at]), null]);
}
