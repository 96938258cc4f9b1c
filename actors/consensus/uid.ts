/**
 * The `uid` actor: it runs one slot of one uid after another, and ends when nothing is left to decide.
 *
 * Messages: `UidMessage`.
 * Children: none.
 * Survives its crash: its pledge, in the store, and its queue, with `consensus`.
 */
import type { Heard } from '../../lib/agreement/heard.ts';
import type { Queue } from '../../lib/agreement/queue.ts';
import { Slot, type Chamber } from '../../lib/agreement/slot.ts';
import type { Hex } from '../../lib/base/bytes.ts';
import { MAX_EARLY_STATEMENTS_PER_SEAT } from '../../lib/base/limits.ts';
import type { Scope } from '../../lib/base/ports.ts';
import { decidedNotice, type Proposal } from '../../lib/protocol/agreement.ts';
import type { Batch, Lock } from '../../lib/ring/proofs.ts';

/** A fellow seat's message about a slot. */
export type SeatMessage = { from: Hex; slot: number } & (
  | { type: 'statement'; heard: Heard }
  | { type: 'lock'; lock: Lock }
  | { type: 'proposal'; proposal: Proposal }
  | { type: 'want'; digest: Hex }
  | { type: 'batch'; batch: Batch }
  | { type: 'decided' }
);

/** "wake" says that the queue, the uid's state, the epoch or the time has moved on. */
export type UidMessage = SeatMessage | 'wake';

/** How the rest of the node holds an open uid. */
export interface Desk {
  readonly queue: Queue;
  /** When the actor wants a "wake". */
  wakeAt: number;
  wake(): void;
  close(): void;
}

/** How long a seat with nothing of its own to get decided stays for the others. */
const LINGER_MS = 1000;

/** Tells a seat that is stuck on a slot that we have decided. A vote or a commit is merely late. */
export function answerStale({ node, witness }: Chamber, key: Hex, decided: number, message: SeatMessage): void {
  const heard = message.type === 'statement' ? message.heard : undefined;
  if (heard?.statement.kind === 'vote') witness.see(heard, node.chain.current.seatOf(key, message.from));
  const isStuck = heard?.statement.kind === 'roundChange' || message.type === 'want';
  if (isStuck && message.from !== node.keys.id) node.peers.send([message.from], decidedNotice, { key, slot: decided });
}

export class UidActor {
  private readonly scope: Scope;
  private readonly chamber: Chamber;
  private readonly desk: Desk;
  private current: Slot | undefined;
  /** Statements about later slots. */
  private early: SeatMessage[] = [];
  private pulling: Set<Hex> | undefined;
  private lingerUntil = 0;

  constructor(scope: Scope, chamber: Chamber, desk: Desk) {
    this.scope = scope;
    this.chamber = chamber;
    this.desk = desk;
  }

  receive(messages: UidMessage[]): void {
    const { desk } = this;
    const { holdings, host } = this.chamber.node;
    if (!holdings.isServing(desk.queue.key)) return desk.close();
    const now = host.clock.elapsed();
    this.keepUp();
    for (const message of messages) {
      if (message === 'wake') continue;
      this.handle(message, now);
      if (this.current?.isDecided) this.keepUp();
    }
    if (this.current && now >= this.current.timer.deadline) this.timeOut(this.current);
    if (this.current) this.keepUp();
    const slot = this.current;
    if (!slot || (!this.isDriving(slot) && now >= this.lingerUntil)) return desk.close();
    if (slot.isDecided) this.pull(slot.others());
    desk.wakeAt = slot.timer.deadline;
  }

  private isDriving(slot: Slot): boolean {
    return !this.desk.queue.isEmpty || slot.isLocked;
  }

  /** Moves to the slot and the epoch that the node is at. Every change of either passes through here. */
  private keepUp(): void {
    const { queue } = this.desk;
    const { chain, store } = this.chamber.node;
    const isOver = (slot: Slot): boolean =>
      slot.epoch !== chain.current.epoch || slot.slot <= queue.ledger.slotOf(queue.key);
    for (;;) {
      const slot = this.current;
      if (slot) {
        // An offer can bring the very batch that a decision was waiting for.
        if (!isOver(slot) && !(slot.prompt() && isOver(slot))) return;
        this.current = undefined;
        this.lingerUntil = 0;
      }
      queue.settle();
      if (queue.isEmpty && this.early.length === 0 && !store.openSlot(queue.key)?.lock) return;
      this.open();
    }
  }

  private open(): Slot {
    const slot = (this.current = new Slot(this.chamber, this.desk.queue));
    slot.prompt();
    const now = this.chamber.node.host.clock.elapsed();
    for (const message of this.early.splice(0)) this.handle(message, now);
    return slot;
  }

  private handle(message: SeatMessage, now: number): void {
    const { queue } = this.desk;
    const { chain } = this.chamber.node;
    const seats = this.current?.seats ?? chain.current.seatsOf(queue.key);
    const seat = seats.findIndex(({ id }) => id === message.from);
    if (seat < 0 || (message.type === 'statement' && message.heard.statement.epoch !== chain.current.epoch)) return;
    const decided = this.current && !this.current.isDecided ? this.current.slot - 1 : queue.ledger.slotOf(queue.key);
    if (message.slot <= decided) return answerStale(this.chamber, queue.key, decided, message);
    const slot = this.current ?? this.open();
    this.lingerUntil = now + LINGER_MS;
    if (message.type === 'decided') return this.pull([message.from]);
    if (message.slot > slot.slot) return this.keepForLater(message, slot, seat);
    switch (message.type) {
      case 'statement':
        return slot.hear(message.heard, seat);
      case 'lock':
        return slot.takeLock(message.lock);
      case 'proposal':
        return slot.takeProposal(message.proposal, seat);
      case 'want':
        return slot.giveBatch(message.digest, message.from);
      case 'batch':
        return slot.takeBatch(message.batch);
    }
  }

  /** A seat that took part in our slot and is one ahead is just quicker. Any other has something that we missed. */
  private keepForLater(message: SeatMessage, slot: Slot, seat: number): void {
    if (message.slot > slot.slot + 1 || !slot.hasHeard(seat)) this.pull([message.from]);
    if (message.type !== 'statement') return;
    const own = this.early.filter(({ from }) => from === message.from);
    if (own.length >= MAX_EARLY_STATEMENTS_PER_SEAT) this.early = this.early.filter((each) => each !== own[0]);
    this.early.push(message);
  }

  private timeOut(slot: Slot): void {
    this.desk.queue.settle();
    this.pull(this.early.map(({ from }) => from));
    slot.timeOut();
  }

  /** Each seat is asked on its own, so that one that stalls holds nothing up. */
  private pull(from: Hex[]): void {
    const { queue } = this.desk;
    const pulling = (this.pulling ??= new Set());
    for (const id of from) {
      if (pulling.has(id)) continue;
      pulling.add(id);
      this.scope.run(async () => {
        await queue.ledger.pull(queue.key, id);
        pulling.delete(id);
      });
    }
  }
}
