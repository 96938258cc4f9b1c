import { ZERO, type Hex } from '../base/bytes.ts';
import { LEAST_LINE_BYTES_PER_SECOND } from '../base/limits.ts';
import { proposalNotice, wantNotice, type Proposal } from '../protocol/agreement.ts';
import { fitsLevel, parseRequest, type Request } from '../protocol/request.ts';
import type { Uid } from '../ring/keys.ts';
import {
  checkLock,
  claimOfLock,
  digestOfBatch,
  type Batch,
  type Lock,
  type Quorum,
  type Subject,
} from '../ring/proofs.ts';
import type { Member } from '../ring/seats.ts';
import { claimOf, compareRanks, type Rank, type Statement } from '../ring/statement.ts';
import type { NodeParts } from '../seat/context.ts';
import type { OpenSlot } from '../seat/store.ts';
import { toSigned, type Vouched } from './admission.ts';
import type { Heard } from './heard.ts';
import { Hearing } from './hearing.ts';
import { Guide, type Hints } from './hints.ts';
import type { Execution } from './ledger.ts';
import type { Outbox } from './outbox.ts';
import type { Pace } from './pace.ts';
import { acceptedRequests, isBacked } from './proposal.ts';
import type { Queue } from './queue.ts';
import { RoundTimer, type Timed } from './round-timer.ts';
import type { Effect, Event, Rules, SeatState, Step } from './rules.ts';
import { Sharing, batchBytes } from './sharing.ts';
import type { Witness } from './witness.ts';

type Parts = NodeParts<'host' | 'keys' | 'chain' | 'store' | 'peers' | 'holdings'>;

/** What all of a node's slots share. */
export interface Chamber {
  readonly node: Parts;
  readonly rules: Rules;
  readonly outbox: Outbox;
  readonly pace: Pace;
  readonly hints: Hints;
  readonly witness: Witness;
}

type Kind = Statement['kind'];

/** One slot in one epoch. It turns checked messages into events for the rules, and carries out their effects. */
export class Slot implements Subject, Timed {
  readonly key: Hex;
  readonly slot: number;
  readonly epoch: number;
  readonly seats: readonly Member[];
  readonly timer: RoundTimer;
  private readonly chamber: Chamber;
  private readonly node: Parts;
  private readonly queue: Queue;
  private state: SeatState;
  private lock: Lock | null;
  private pledge: OpenSlot | undefined;
  private readonly heard = new Hearing();
  private readonly sharing: Sharing;
  private readonly guide: Guide;
  private readonly batches = new Map<Hex, Batch>();
  private execution: Execution | undefined;
  private offered: Vouched[] = [];
  private uid: Uid | undefined;
  private wanted: Hex | undefined;
  private isContended = false;
  /** A decision whose batch has still to be run. */
  private putOff: { round: number; digest: Hex } | undefined;

  constructor(chamber: Chamber, queue: Queue) {
    const { node, rules, witness } = chamber;
    const { current: roster, notary } = node.chain;
    this.chamber = chamber;
    this.node = node;
    this.queue = queue;
    this.key = queue.key;
    this.slot = queue.ledger.slotOf(queue.key) + 1;
    this.epoch = roster.epoch;
    this.seats = roster.seatsOf(this.key);
    this.sharing = new Sharing(chamber, queue, this, this.heard);
    this.guide = new Guide(chamber, queue, this, this.heard);
    witness.watch(this);

    const stored = node.store.openSlot(this.key);
    const open = stored?.slot === this.slot ? stored : null;
    this.lock = open?.lock ?? null;
    this.uid = open?.uid;
    const lock = this.lock && claimOfLock(notary, this, this.lock);
    if (lock && this.lock) this.batches.set(lock.digest, this.lock.batch);
    const seat = roster.seatOf(this.key, node.keys.id);
    const firstLeader = (Number.parseInt(this.key.slice(-6), 16) + this.slot) % roster.seats;
    const first = rules.start(
      { seat, firstLeader },
      this.epoch,
      open && { epoch: open.epoch, round: open.round, voted: open.voted, lock },
    );
    this.state = first.state;
    this.timer = new RoundTimer(node.host.clock, chamber.pace, this);
    this.carryOut(first);
  }

  get isLocked(): boolean {
    return this.state.lock !== null;
  }

  /** Decided, and yet this object is still in use: the state has to come from a peer. */
  get isDecided(): boolean {
    return this.state.decided !== null;
  }

  get round(): number {
    return this.state.round;
  }

  carryingMs(): number {
    return (1000 * batchBytes(this.lock, this.queue) * (this.seats.length - 1)) / LEAST_LINE_BYTES_PER_SECOND;
  }

  isHeldUp(since: number): boolean {
    const { peers, chain, host } = this.node;
    const { quorum } = chain.current;
    const { round, voted } = this.state;
    const leader = this.seats[this.chamber.rules.leaderOf(this.state, round)] as Member;
    const mayAwaitProposal = round > 0 && voted === null && host.clock.elapsed() - since < this.carryingMs();
    if (mayAwaitProposal && !peers.isThrough(leader.id, since)) return true;
    const linked = this.seats.filter(({ id }) => peers.reach(id));
    return linked.length >= quorum && linked.filter(({ id }) => peers.isThrough(id, since)).length < quorum;
  }

  hasHeard(seat: number): boolean {
    return this.heard.has(seat);
  }

  /** Offers what is queued if the rules want it, and tells them whom not to wait for. Returns whether it offered. */
  prompt(): boolean {
    const { rules, pace } = this.chamber;
    if (this.isContended) {
      for (const [seat, { id }] of this.seats.entries()) {
        if (!this.state.absent[seat] && !this.hasHeard(seat) && pace.isAbsent(id)) this.feed({ type: 'absent', seat });
      }
    }
    if (this.lock) this.guide.hintBeyond(this.lock.batch);
    if (this.queue.isEmpty || !rules.wantsOffer(this.state)) return false;
    this.offered = this.round === 0 ? this.guide.firstBatch() : this.queue.checkedBatch();
    if (this.offered.length === 0) return false;
    // The wait for a hint is as long as a usual round, so as a part of one it would feed on itself.
    if (this.round === 0 && this.guide.hasHeldBack) this.timer.beginRound();
    const requests = this.offered.map(({ request }) => request);
    const digest = this.execute(requests);
    if (digest) this.feed({ type: 'offer', digest });
    return digest !== undefined;
  }

  hear(heard: Heard, seat: number): void {
    const { statement } = heard;
    const { kind, round, digest } = statement;
    if (kind === 'vote') this.chamber.witness.see(heard, seat);
    if (seat === this.state.seat) this.timer.heardOwn();
    if (this.isDecided || (this.heard[kind][seat]?.statement.round ?? -1) >= round) return;
    // A vote past its quorum adds nothing, so its signature is not worth checking.
    if (kind === 'vote' && compareRanks(statement, this.state.lock) <= 0) return;
    if (!heard.isGenuine()) return this.node.host.meter.count('rejected_frames', 'bad_signature');
    this.heard[kind][seat] = heard;
    if (round > 0 || digest !== this.state.voted) this.isContended = true;
    if (kind === 'roundChange') this.feed({ type: kind, seat, round, lock: claimOf(statement) });
    else this.feed({ type: kind, seat, round, digest });
  }

  takeLock(held: Lock): void {
    if (compareRanks(held.quorum, this.state.lock) <= 0) return;
    const lock = checkLock(this.node.chain, this, held);
    if (!lock || this.isDecided) return;
    this.batches.set(lock.digest, held.batch);
    this.lock = held;
    this.feed({ type: 'lock', lock });
  }

  takeProposal(proposal: Proposal, seat: number): void {
    const { round, backing, lock: held } = proposal;
    const { state, node } = this;
    if (proposal.epoch !== this.epoch || seat !== this.chamber.rules.leaderOf(state, round)) return;
    if (round < state.round || (round === state.round && state.voted !== null)) return;
    if (backing.length < node.chain.current.quorum || !isBacked(node, proposal)) return;
    const lock = held && checkLock(node.chain, this, held);
    if (lock === undefined) return;
    if (lock && held) this.batches.set(lock.digest, held.batch);
    const requests = lock ? undefined : acceptedRequests(node, this.queue, proposal);
    const digest = lock?.digest ?? (requests && this.execute(requests));
    if (!digest) return;
    this.feed({ type: 'proposal', round, digest, claims: backing.map((each) => each.lock), lock });
    if (!this.state.inHand.includes(digest)) this.batches.delete(digest);
  }

  takeBatch(batch: Batch): void {
    const digest = this.wanted;
    if (!digest || this.batches.has(digest) || digestOfBatch(this.node.chain.notary, this, batch) !== digest) return;
    this.batches.set(digest, batch);
    this.feed({ type: 'batch', digest });
  }

  giveBatch(digest: Hex, to: Hex): void {
    const batch = this.batches.get(digest);
    if (batch) this.sharing.give(batch, to);
  }

  /** A seat with nothing of its own to get decided follows the others, but does not push them. */
  timeOut(): void {
    if (!this.timer.expire()) return;
    if (this.wanted && !this.batches.has(this.wanted)) this.ask(this.wanted, this.others());
    if (this.putOff && this.apply(this.putOff.round, this.putOff.digest)) return;
    if (this.isDecided) return this.repeatCommit();
    if (!this.queue.takeRetry(this.isLocked)) return;
    this.isContended = true;
    this.feed({ type: 'timeout' });
  }

  others(): Hex[] {
    return this.seats.flatMap(({ id }) => (id === this.node.keys.id ? [] : id));
  }

  /** A seat that cannot run the decided batch goes on saying its commit, for one that is restarted with the right code. */
  private repeatCommit(): void {
    const own = this.heard.commit[this.state.seat]?.statement;
    if (own && this.queue.takeRetry(true)) this.say('commit', own.round, own.digest, null);
  }

  private feed(event: Event): void {
    this.carryOut(this.chamber.rules.step(this.state, event), event.type === 'timeout');
  }

  private carryOut({ state, effects }: Step, isLate = false): void {
    const before = this.state;
    this.state = state;
    if (state.round !== before.round) this.timer.beginRound();
    // The pledge that goes to disk with any statement of this step has to hold the lock that the step ended on.
    for (const effect of effects) {
      if (effect.type !== 'lock') continue;
      const { lock, provenBy } = effect;
      if (lock.round === state.round - 1) this.timer.lockedLate();
      const { faults, quorum } = this.node.chain.current;
      const signed = this.quorumOf(provenBy, lock.round, lock.digest, provenBy === 'vote' ? quorum : faults + 1);
      this.lock = { batch: this.batches.get(lock.digest) as Batch, provenBy, quorum: signed };
    }
    for (const effect of effects) this.perform(effect, isLate);
  }

  private perform(effect: Effect, isLate: boolean): void {
    switch (effect.type) {
      case 'vote':
      case 'commit':
        return this.say(effect.type, effect.round, effect.digest, null);
      case 'roundChange':
        return this.changeRound(effect, isLate);
      case 'propose':
        return this.propose(effect);
      case 'fetch':
        return this.fetch(effect.digest);
      case 'decide':
        return this.decide(effect.round, effect.digest);
      case 'lock':
        return;
    }
  }

  private say(kind: Kind, round: number, digest: Hex, lockedAt: Rank | null): void {
    const { key, slot, epoch, state, lock } = this;
    if (this.pledge?.round !== state.round || this.pledge.voted !== state.voted || this.pledge.lock !== lock) {
      this.pledge = { slot, epoch, round: state.round, voted: state.voted, lock, uid: this.uid };
    }
    this.timer.said();
    this.chamber.outbox.say({ kind, key, slot, epoch, round, digest, lockedAt }, this.pledge, this.seats);
  }

  private changeRound({ round, lock, again }: Effect & { type: 'roundChange' }, isLate: boolean): void {
    if (!again) this.node.host.meter.count('round_changes');
    const leader = this.chamber.rules.leaderOf(this.state, round);
    this.sharing.share(this.state, this.lock, { leader, again, isLate });
    this.say('roundChange', round, lock?.digest ?? ZERO, lock);
  }

  private propose({ round, digest, seats }: Effect & { type: 'propose' }): void {
    const { key, slot, epoch, lock } = this;
    const backing = seats.map((seat) => {
      const heard = this.heard.roundChange[seat] as Heard;
      return { seat, lock: claimOf(heard.statement), proof: heard.proof() };
    });
    const requests = lock ? [] : this.offered.map(toSigned);
    const bodies = lock?.batch.requests ?? requests.map(({ bytes }) => bytes);
    const to = this.others().filter((id) => fitsLevel(this.node.peers.levelOf(id), bodies));
    this.node.peers.send(to, proposalNotice, { key, slot, epoch, round, backing, lock, requests });
    this.feed({ type: 'proposal', round, digest, claims: backing.map((each) => each.lock), lock: this.state.lock });
  }

  private fetch(digest: Hex): void {
    if (this.wanted === digest) return;
    this.wanted = digest;
    const holders = [...this.heard.vote, ...this.heard.commit].filter((heard) => heard?.statement.digest === digest);
    const holder = holders[Math.floor(this.node.host.random.fraction() * holders.length)];
    if (holder) this.ask(digest, [holder.signer]);
  }

  private ask(digest: Hex, from: Hex[]): void {
    this.node.peers.send(from, wantNotice, { key: this.key, slot: this.slot, digest });
  }

  private decide(round: number, digest: Hex): void {
    const { node, key, chamber } = this;
    node.host.meter.count('decisions');
    this.timer.decided();
    this.guide.decided(round);
    this.seats.forEach(({ id }, seat) => {
      if (seat !== this.state.seat && !this.hasHeard(seat)) chamber.pace.decidedWithout(id);
    });
    chamber.witness.conclude(key, { epoch: this.epoch, round, digest });
    this.apply(round, digest);
  }

  /** Returns whether it could. */
  private apply(round: number, digest: Hex): boolean {
    const { node, key, queue } = this;
    const parsed = (): Request[] =>
      (this.batches.get(digest) as Batch).requests.map((bytes) => parseRequest(node.chain.notary, bytes));
    if (this.execution?.digest !== digest) this.execution = queue.ledger.execute(key, parsed(), true);
    this.putOff = !this.execution && queue.ledger.isPutOff?.(key) ? { round, digest } : undefined;
    if (this.putOff) return false;
    if (this.execution?.digest === digest) {
      this.execution.apply(this.quorumOf('commit', round, digest, node.chain.current.quorum));
      return true;
    }
    const event = this.execution ? 'service.differs' : 'service.missing';
    const [first] = parsed();
    node.host.log.warn(
      event,
      { key, service: first?.service, entity: first?.name },
      "This node's services do not arrive at the decided state, so it takes that from a peer. " +
        'If no seat has it, start one with the code that was running when the update was made',
    );
    return false;
  }

  /** Returns the digest. */
  private execute(requests: Request[]): Hex | undefined {
    const execution = this.queue.ledger.execute(this.key, requests);
    if (!execution) return undefined;
    const { service, name } = requests[0] as Request;
    this.uid ??= { service, name };
    this.execution = execution;
    this.batches.set(execution.digest, execution.batch);
    return execution.digest;
  }

  private quorumOf(kind: Lock['provenBy'], round: number, digest: Hex, size: number): Quorum {
    return { epoch: this.epoch, round, signers: this.heard.signersOf(kind, round, digest, size) };
  }
}
