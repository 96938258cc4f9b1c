/** One member's routing state, and Chord's rules for it as Zave corrected them (arXiv 1610.01140). No I/O. */
import type { Hex } from '../../base/bytes.ts';
import { shift } from '../../ring/keys.ts';
import type { Roster } from '../../ring/roster.ts';
import { ownerIndex, type Member } from '../../ring/seats.ts';
import { isBetween, isWithin, takeClosest } from './circle.ts';
import { CHOICES, SUCCESSORS } from './messages.ts';

/** A predecessor stabilizes about once a second. After this long without, it counts as dead. */
const PREDECESSOR_LIFE_MS = 3500;

export class Table {
  readonly self: Member;
  /** In ring order. The first has answered us; the others are its word. */
  successors: Member[] = [];
  /** By the key at which each finger starts. */
  readonly fingers = new Map<Hex, Member>();
  private roster: Roster;
  private notifier: { member: Member; at: number } | undefined;

  constructor(roster: Roster, self: Member) {
    this.roster = roster;
    this.self = self;
  }

  predecessor(now: number): Member | undefined {
    return this.notifier && now - this.notifier.at < PREDECESSOR_LIFE_MS ? this.notifier.member : undefined;
  }

  /** Up to `count` of the members that follow us in the roster, dead or alive. */
  rosterSuccessors(count: number): Member[] {
    const { members } = this.roster;
    const own = ownerIndex(members, this.self.position);
    const length = Math.min(count, members.length - 1);
    return Array.from({ length }, (_, at) => members[(own + 1 + at) % members.length] as Member);
  }

  /** Our position plus each power of two that reaches past the successor list, the nearest first. */
  fingerStarts(): Hex[] {
    const { position } = this.self;
    if (this.roster.members.length <= SUCCESSORS + 1) return [];
    const reach = (this.rosterSuccessors(SUCCESSORS).at(-1) as Member).position;
    const starts: Hex[] = [];
    for (let distance = 1n << 255n; distance > 0n; distance >>= 1n) {
      const start = shift(position, distance);
      if (isWithin(position, start, reach)) break;
      starts.unshift(start);
    }
    return starts;
  }

  /** Drops whoever does not hold the same position in a new roster. */
  adopt(roster: Roster): void {
    const stays = ({ id, position }: Member): boolean => roster.member(id)?.position === position;
    this.roster = roster;
    this.successors = this.successors.filter(stays);
    const starts = new Set(this.fingerStarts());
    for (const [start, finger] of this.fingers) if (!stays(finger) || !starts.has(start)) this.fingers.delete(start);
    if (this.notifier && !stays(this.notifier.member)) this.notifier = undefined;
  }

  /** A member takes us for its successor. It replaces a predecessor that is further away, or dead. */
  rectify(member: Member, now: number): void {
    const current = this.predecessor(now);
    if (!current || current.id === member.id || isBetween(current.position, member.position, this.self.position)) {
      this.notifier = { member, at: now };
    }
  }

  /**
   * A member has answered with its neighbours. Unless we have a closer successor, it becomes ours, and its list the rest
   * of our list. Returns its predecessor if that lies between us: that one is adopted only once it has answered too.
   */
  stabilize(member: Member, predecessor: Member | undefined, successors: readonly Member[]): Member | undefined {
    const { position } = this.self;
    const [current] = this.successors;
    if (current && !isWithin(position, member.position, current.position)) return undefined;
    this.successors = [member];
    let last = member;
    for (const next of successors) {
      if (this.successors.length === SUCCESSORS) break;
      if (isBetween(last.position, next.position, position)) this.successors.push((last = next));
    }
    return predecessor && isBetween(position, predecessor.position, member.position) ? predecessor : undefined;
  }

  /** A member has not answered. */
  forget(id: Hex): void {
    this.successors = this.successors.filter((member) => member.id !== id);
    for (const [start, finger] of this.fingers) if (finger.id === id) this.fingers.delete(start);
  }

  /** Whom to stabilize with. When the whole list has died, any member will do: predecessors lead back from it. */
  successor(now: number): Member | undefined {
    if (this.successors[0]) return this.successors[0];
    for (const start of this.fingerStarts()) if (this.fingers.has(start)) return this.fingers.get(start);
    return this.predecessor(now);
  }

  step(key: Hex, now: number): { owner: Member | undefined; closer: Member[] } {
    const { self } = this;
    const predecessor = this.predecessor(now);
    const isOurs = key === self.position || (predecessor && isWithin(predecessor.position, key, self.position));
    const owner = isOurs ? self : this.successors.find(({ position }) => isWithin(self.position, key, position));
    const closer: Member[] = [];
    if (owner) return { owner, closer };
    const known = [...this.successors, ...this.fingers.values()].filter(({ position }) =>
      isWithin(self.position, position, key),
    );
    while (closer.length < CHOICES && known.length > 0) {
      const next = takeClosest(known, key) as Member;
      if (next.id !== closer.at(-1)?.id) closer.push(next);
    }
    return { owner, closer };
  }
}
