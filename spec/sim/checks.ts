/** What must hold at every moment of a run, whatever the faults. */
import { short, type Hex } from '../../lib/base/bytes.ts';
import { messageOf } from '../../lib/base/errors.ts';
import type { Scope } from '../../lib/base/ports.ts';
import { checkProof } from '../../lib/crypto/sheet.ts';
import type { Entities } from '../../lib/large/entities.ts';
import type { Entity } from '../../lib/large/entity.ts';
import type { Change } from '../../lib/tree/forest.ts';
import { digestOfHead, type Head, type Version } from '../../lib/protocol/head.ts';
import { proposalNotice, queuedNotice } from '../../lib/protocol/agreement.ts';
import { parseRequest } from '../../lib/protocol/request.ts';
import { isExpiry } from '../../lib/protocol/timers.ts';
import { Chain } from '../../lib/ring/chain.ts';
import type { Genesis } from '../../lib/ring/genesis.ts';
import { naturalKey } from '../../lib/ring/keys.ts';
import type { Statement } from '../../lib/ring/statement.ts';
import type { NodeContext } from '../../lib/seat/context.ts';
import { KEYS, isLargeService } from '../../lib/services/table.ts';
import { whyNotLinearizable } from '../support/linearizability.ts';
import type { Recorder } from '../support/recorder.ts';
import type { VirtualTime } from '../support/virtual-time.ts';
import { COUNTER, counter } from './counter.ts';
import { Violation, type Check } from './violation.ts';
import type { Envelope, Wire } from './wire.ts';

const LONGEST_SHOWN = 40;

/** What the checks see of the world. */
interface Observed {
  readonly time: VirtualTime;
  readonly wire: Wire;
  readonly recorder: Recorder;
  readonly nodes: readonly { name: string; id: Hex; isLiar: boolean }[];
  readonly reached: Set<string>;
  readonly anyValues: boolean;
  note(who: string, text: string): void;
}

/** A value as traces and failures show it. */
export function abridged(value: Buffer | string | number | boolean): string {
  if (typeof value === 'number' || typeof value === 'boolean' || value.length <= LONGEST_SHOWN) return String(value);
  return `${String(value.slice(0, LONGEST_SHOWN / 4))}… (${value.length} bytes)`;
}

export class Checks {
  /** Every epoch that any node has adopted. */
  readonly chain: Chain;
  /** The first and the latest state that any node has reached, by natural key. */
  readonly first = new Map<Hex, Head>();
  readonly latest = new Map<Hex, Head>();
  /** The values that clients have signed for. No two puts have the same. */
  readonly offered = new Set<string>();
  /** The natural keys of the blobs whose put was acknowledged. */
  readonly blobs = new Set<Hex>();
  /** Hears of each move of a large entity, on any node. */
  onEntity: (entity: Entity, changes: Change[] | undefined, isFetched: boolean) => void = () => {};
  private readonly world: Observed;
  private readonly keys = new Map<string, Hex>();
  private readonly decisions = new Map<string, { digest: Hex; by: string }>();
  private readonly votes = new Map<string, Hex>();
  private readonly commits = new Map<string, Set<Hex>>();
  /** By natural key and epoch, the last slot that was decided in it. */
  private readonly lastSlots = new Map<Hex, Map<number, number>>();
  private readonly values = new Map<string, string | undefined>();
  private readonly ofTable = new Set<Hex>();
  private readonly large = new Map<string, { value: Buffer; text: string }>();
  private readonly versionOf = new Map<string, number>();

  constructor(world: Observed, genesis: Genesis) {
    this.world = world;
    this.chain = new Chain(genesis, world.time.host());
    let previous: Statement | undefined;
    let sender: string | undefined;
    world.wire.watchers.add((envelope) => {
      const { from, statements } = envelope;
      this.passedOn(envelope);
      for (const statement of statements) {
        // A statement goes to each seat in turn, and once is enough.
        if (from !== sender || !isSame(statement, previous)) this.signed(from, statement);
        previous = statement;
        sender = from;
      }
    });
  }

  keyOf(name: string): Hex {
    if (!this.keys.has(name)) {
      const service = name === COUNTER ? counter.name : KEYS;
      const key = naturalKey(this.chain.notary, { service, name });
      this.keys.set(name, key);
      if (service === KEYS) this.ofTable.add(key);
    }
    return this.keys.get(name)!;
  }

  nameOf(key: Hex): string {
    if (key === this.chain.rosterKey) return 'roster';
    for (const [name, known] of this.keys) if (known === key) return name;
    return short(key);
  }

  /** Follows what one process of a node stores and adopts. */
  watch({ name, context, entities }: { name: string; context: NodeContext; entities: Entities }, scope: Scope): void {
    entities.moved.on(scope, (...moved) => this.onEntity(...moved));
    const { store, chain } = context;
    const putHead = store.putHead.bind(store);
    const putPast = store.putPast.bind(store);
    store.putHead = (key, seat, head) => {
      if (scope.alive) this.advanced(name, key, head, store.slotOf(key));
      putHead(key, seat, head);
    };
    store.putPast = (key, past) => {
      if (scope.alive) this.stored(name, key, past);
      putPast(key, past);
    };
    const adopted = () => {
      const { epoch } = chain.current;
      if (epoch > 0) this.decided(`${name} adopted`, chain.rosterKey, epoch, chain.digest);
      for (const entry of chain.entries.slice(this.chain.current.epoch)) {
        this.chain.append(entry);
        this.world.reached.add(entry.change.type);
      }
    };
    chain.adopted.on(scope, adopted);
    chain.adopted.on(scope, () => this.checkSeats(name, context));
    context.holdings.changed.on(scope, () => this.checkSeats(name, context));
    adopted();
  }

  crashed(who: string, part: string, error: unknown): void {
    this.fail('crash', `${who} failed in ${part}: ${messageOf(error)}`, error);
  }

  accused(by: string, id: Hex): void {
    const node = this.world.nodes.find((each) => each.id === id)!;
    if (node.isLiar) this.world.reached.add('liar caught');
    else this.fail('accusation', `${by} accuses ${node.name}, which is correct`);
  }

  /** Calls that are still under way count as of unknown outcome, so a history can be checked after each answer. */
  checkHistory(key: string): void {
    const why = whyNotLinearizable(this.world.recorder.operations.filter((each) => each.key === key));
    if (why) this.fail('linearizability', why);
  }

  /** Whether some node has stored this as that version. Undefined stands for a delete. */
  wasStored(name: string, version: number, value: string | undefined): boolean {
    const at = this.keyOf(name) + version;
    return this.values.has(at) && this.values.get(at) === value;
  }

  /** A node that serves a key has all that was decided before it last gained its seat: as a state, or as a lock. */
  private checkSeats(who: string, { chain, holdings, store, keys }: NodeContext): void {
    for (const [key, byEpoch] of this.lastSlots) {
      if (!holdings.isServing(key)) continue;
      const isSeated = (epoch: number) =>
        chain
          .at(epoch)
          ?.seatsOf(key)
          .some((seat) => seat.id === keys.id && seat.store === store.id);
      let since = chain.current.epoch;
      while (isSeated(since - 1)) since--;
      const known = store.slotOf(key) + (store.openSlot(key)?.lock ? 1 : 0);
      for (const [epoch, slot] of byEpoch) {
        if (epoch >= since || slot <= known) continue;
        this.fail('durability', `${who} serves ${this.nameOf(key)} without slot ${slot}, decided in epoch ${epoch}`);
      }
    }
  }

  private advanced(who: string, key: Hex, head: Head, before: number): void {
    const { name, slot, version } = head;
    this.world.note(
      who,
      `stores ${name} slot ${slot}: version ${version}, ${isLargeService(head.service) ? 'trees' : abridged(head.value ?? 'absent')}`,
    );
    if (slot <= before) this.fail('durability', `${who} takes ${name} back from slot ${before} to ${slot}`);
    if (head.service === KEYS) this.ofTable.add(key);
    this.stored(who, key, head);
    this.decided(`${who} stored`, key, slot, digestOfHead(this.chain.notary, key, head));
    const { epoch } = head.certificate;
    const byEpoch = this.lastSlots.get(key) ?? new Map<number, number>();
    this.lastSlots.set(key, byEpoch.set(epoch, Math.max(slot, byEpoch.get(epoch) ?? 0)));
    if (!this.first.has(key)) this.first.set(key, head);
    if (slot > (this.latest.get(key)?.slot ?? 0)) this.latest.set(key, head);
  }

  private stored(who: string, key: Hex, { value, version }: Version): void {
    const text = value ? this.textOf(value) : undefined;
    this.values.set(key + version, text);
    if (text === undefined || this.world.anyValues || !this.ofTable.has(key)) return;
    const first = this.versionOf.get(text) ?? version;
    this.versionOf.set(text, first);
    if (!this.offered.has(text))
      this.fail('authenticity', `${who} stores "${abridged(text)}", which no client has put`);
    if (first === version) return;
    this.fail(
      'at most once',
      `the put of "${abridged(text)}" made versions ${first} and ${version} of ${this.nameOf(key)}`,
    );
  }

  /** Comparing a large value with one already seen costs far less than decoding it again. */
  private textOf(value: Buffer): string {
    const label = abridged(value);
    if (value.length <= LONGEST_SHOWN) return label;
    if (!this.large.get(label)?.value.equals(value)) this.large.set(label, { value, text: value.toString() });
    return this.large.get(label)!.text;
  }

  private decided(by: string, key: Hex, slot: number, digest: Hex): void {
    const first = this.decisions.get(key + slot);
    if (!first) this.decisions.set(key + slot, { digest, by });
    else if (first.digest !== digest) {
      const both = `${first.by} ${short(first.digest)}, and ${by} ${short(digest)}`;
      this.fail('agreement', `in slot ${slot} of ${this.nameOf(key)}, ${both}`);
    }
  }

  private signed(from: string, { kind, key, slot, epoch, round, digest }: Statement): void {
    const { nodes, reached } = this.world;
    const signer = nodes.find(({ name }) => name === from);
    if (!signer || signer.isLiar) return;
    const attempt = `${key} ${slot} ${epoch} ${round} `;
    if (kind === 'roundChange') reached.add('round change');
    else if (kind === 'vote') {
      if ((this.votes.get(attempt + from) ?? digest) !== digest) {
        this.fail('one vote', `${from} votes twice in round ${epoch}.${round} of slot ${slot} of ${this.nameOf(key)}`);
      }
      this.votes.set(attempt + from, digest);
    } else {
      // Commits that the liars could make into a certificate are a decision, whether or not they do.
      const signers = (this.commits.get(attempt + digest) ?? new Set()).add(signer.id);
      this.commits.set(attempt + digest, signers);
      const roster = this.chain.at(epoch)!;
      const liars = nodes.filter(({ isLiar, id }) => isLiar && roster.seatOf(key, id) >= 0).length;
      if (signers.size + liars >= roster.quorum) this.decided(`round ${epoch}.${round} committed`, key, slot, digest);
    }
  }

  /** A seat takes a request on its link's word, but must check it before it shows it to another. */
  private passedOn({ from, name, message }: Envelope): void {
    if (message.kind !== 'notice' || (name !== queuedNotice.name && name !== proposalNotice.name)) return;
    if (this.world.nodes.find((node) => node.name === from)?.isLiar !== false) return;
    const { body } = message;
    const { notary } = this.chain;
    const requests =
      name === queuedNotice.name ? queuedNotice.body.read(body) : proposalNotice.body.read(body).requests;
    for (const { bytes, proof } of requests) {
      const request = parseRequest(notary, bytes);
      if (!isExpiry(request) && !checkProof(notary, request.signer, request.hash, proof))
        this.fail('authenticity', `${from} passes on a request with a bad signature, in ${name}`);
    }
  }

  private fail(check: Check, what: string, cause?: unknown): void {
    this.world.time.fail(new Violation(check, what, cause));
  }
}

function isSame(a: Statement, b: Statement | undefined): boolean {
  return a.digest === b?.digest && a.kind === b.kind && a.round === b.round && a.epoch === b.epoch;
}
