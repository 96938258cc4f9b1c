/** Keeps a member's routing table right, and answers from it. The rules are in `lib/net/chord/table.ts`. */
import type { Hex } from '../../lib/base/bytes.ts';
import { noAnswer } from '../../lib/base/errors.ts';
import type { Host, Scope } from '../../lib/base/ports.ts';
import { Signal } from '../../lib/base/signal.ts';
import { STABILIZE, STEP, SUCCESSORS, type Neighbours, type Step } from '../../lib/net/chord/messages.ts';
import { Silence } from '../../lib/net/chord/silence.ts';
import { Table } from '../../lib/net/chord/table.ts';
import type { Overlay } from '../../lib/net/overlay.ts';
import type { Address } from '../../lib/ring/address.ts';
import type { Chain } from '../../lib/ring/chain.ts';
import { ownerIndex, type Member } from '../../lib/ring/seats.ts';

const STABILIZE_MS = 1000;
const ANSWER_TIMEOUT_MS = 2500;
/** The longest run of dead neighbours that one node probes. */
const PROBED = 2 * SUCCESSORS;
/** The longest pause is short of the time after which a link counts as idle, so fingers stay linked. */
const FINGER_PAUSE_MS = { first: 1000, last: 32_000 };
/** In a ring that starts all at once, this lets each lookup use the shorter fingers that the others have just found. */
const FINGER_GAP_MS = 400;

interface ChordOptions {
  host: Host;
  chain: Chain;
  overlay: Overlay;
  id: Hex;
}

export class Chord {
  private readonly scope: Scope;
  private readonly host: Host;
  private readonly chain: Chain;
  private readonly overlay: Overlay;
  private readonly id: Hex;
  private readonly silence: Silence;
  private readonly visiting = new Set<Hex>();
  private readonly rosterChanged = new Signal();
  /** Undefined while this node is not a member. */
  private routing: Table | undefined;
  private epoch = -1;
  /** What we last told a predecessor, and what our successor last told us. */
  private told: Neighbours;
  private heard: { from: Hex; neighbours: Neighbours } | undefined;

  constructor(scope: Scope, { host, chain, overlay, id }: ChordOptions) {
    this.scope = scope;
    this.host = host;
    this.chain = chain;
    this.overlay = overlay;
    this.id = id;
    this.silence = new Silence(host);
    // A random start keeps the editions of one life from passing for those of another.
    this.told = { edition: 1 + Math.floor(host.random.fraction() * 2 ** 31), predecessor: null, successors: [] };
    overlay.serve(scope, STEP, (key) => this.step(key));
    overlay.serve(scope, STABILIZE, (edition, link) => this.notified(link.peer.id, edition));
    chain.adopted.on(scope, () => this.rosterChanged.emit());
    scope.run(() => this.keepStabilizing());
    scope.run(() => this.keepFixingFingers());
  }

  /** For the members that follow this node and have all gone silent, the `clock.elapsed()` since which each has been. */
  silentSince(): ReadonlyMap<Hex, number> {
    this.watched();
    return this.silence.since;
  }

  /** The table, brought up to the current epoch. */
  private table(): Table | undefined {
    const roster = this.chain.current;
    if (this.epoch === roster.epoch) return this.routing;
    this.epoch = roster.epoch;
    const self = roster.member(this.id);
    if (self && this.routing?.self.position === self.position) this.routing.adopt(roster);
    else this.routing = self && new Table(roster, self);
    return this.routing;
  }

  private watched(): Member[] {
    return this.silence.watch(this.table()?.rosterSuccessors(PROBED) ?? []);
  }

  private addressesOf(members: readonly (Member | undefined)[]): Address[] {
    return members.flatMap((member) => (member && this.overlay.addressOf(member.id)) ?? []);
  }

  private step(key: Hex): Step {
    const step = this.table()?.step(key, this.host.clock.elapsed());
    return { owner: this.addressesOf([step?.owner])[0] ?? null, closer: this.addressesOf(step?.closer ?? []) };
  }

  /** Answers also when one of the two has yet to adopt the epoch that made the other its neighbour. */
  private notified(by: Hex, edition: number): Neighbours | null {
    const now = this.host.clock.elapsed();
    const table = this.table();
    const member = this.chain.current.member(by);
    if (member) table?.rectify(member, now);
    const predecessor = this.addressesOf([table?.predecessor(now)])[0] ?? null;
    const successors = this.addressesOf(table?.successors ?? []);
    const { told } = this;
    const isSame =
      predecessor === told.predecessor &&
      successors.length === told.successors.length &&
      successors.every((address, at) => address === told.successors[at]);
    if (!isSame) this.told = { edition: told.edition + 1, predecessor, successors };
    return edition === this.told.edition ? null : this.told;
  }

  private async keepStabilizing(): Promise<void> {
    for (;;) {
      // Chord alone would never notice that the ring has split in two, but the roster says who should come next.
      for (const member of this.watched()) this.visit(member);
      this.visit(this.table()?.successor(this.host.clock.elapsed()));
      await this.rosterChanged.next(this.scope, this.jittered(STABILIZE_MS));
    }
  }

  private visit(member: Member | undefined): void {
    if (!member || this.visiting.has(member.id)) return;
    const { id } = member;
    this.visiting.add(id);
    this.scope.run(async () => {
      const known = this.heard?.from === id ? this.heard.neighbours : undefined;
      const answer = await this.overlay.call(id, STABILIZE, known?.edition ?? 0, ANSWER_TIMEOUT_MS).catch(noAnswer);
      this.visiting.delete(id);
      if (!this.scope.alive) return;
      const neighbours = answer === null ? known : answer;
      if (neighbours) this.answered(id, neighbours);
      else this.missed(id);
    });
  }

  private answered(id: Hex, neighbours: Neighbours): void {
    const { finder } = this.overlay;
    const table = this.table();
    const member = this.chain.current.member(id);
    this.silence.answered(id);
    if (!table || !member) return;
    const predecessor = neighbours.predecessor ? finder.vet(neighbours.predecessor) : undefined;
    const successors = neighbours.successors.flatMap((address) => finder.vet(address) ?? []);
    const between = table.stabilize(member, predecessor, successors);
    if (table.successors[0]?.id === id) this.heard = { from: id, neighbours };
    this.visit(between);
  }

  /** Goes on to the next at once, so that a run of dead neighbours is passed in one round. */
  private missed(id: Hex): void {
    const table = this.table();
    if (!table) return;
    const wasSuccessor = table.successors[0]?.id === id;
    const wasSilent = this.silence.since.has(id);
    table.forget(id);
    if (this.watched().some((member) => member.id === id)) this.silence.missed(id);
    if (!wasSilent) this.visit(this.watched().find((member) => !this.silence.since.has(member.id)));
    if (wasSuccessor) this.visit(table.successors[0]);
  }

  private async keepFixingFingers(): Promise<void> {
    let pause = FINGER_PAUSE_MS.first;
    for (;;) {
      await this.scope.sleep(this.jittered(pause));
      const table = this.table();
      let changed = false;
      for (const start of table?.fingerStarts() ?? []) {
        const before = table?.fingers.get(start);
        const finger = await this.findFinger(start, before);
        if (!this.scope.alive) return;
        if (finger) table?.fingers.set(start, finger);
        else table?.fingers.delete(start);
        if (finger && finger.id === before?.id) continue;
        changed = true;
        await this.scope.sleep(FINGER_GAP_MS);
      }
      pause = Math.min(FINGER_PAUSE_MS.last, changed ? Math.max(FINGER_PAUSE_MS.first, pause / 4) : 4 * pause);
    }
  }

  /** The roster says whose the key is if all are alive. Chord may name one a little further on, but no other. */
  private async findFinger(start: Hex, current: Member | undefined): Promise<Member | undefined> {
    const { finder } = this.overlay;
    const { members } = this.chain.current;
    const first = ownerIndex(members, start);
    const owner = members[first] as Member;
    if (current?.id === owner.id && (await finder.ask(owner.id, owner.position))) return owner;
    const likely = Array.from({ length: SUCCESSORS }, (_, at) => members[(first + at) % members.length]?.id);
    const found = await finder.lookUp(owner.position, ({ id }) => likely.includes(id));
    return found && this.chain.current.member(found.owner.id);
  }

  private jittered(ms: number): number {
    return ms * (0.75 + this.host.random.fraction() / 2);
  }
}
