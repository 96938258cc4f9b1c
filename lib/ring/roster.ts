import { ZERO, short, type Hex } from '../base/bytes.ts';
import { MAX_MEMBERS } from '../base/limits.ts';
import { hex, oneOf, record, type Codec } from '../wire/codec.ts';
import type { Genesis } from './genesis.ts';
import { KEY_SPACE, firstAtOrAfter, overlap, toKey, toNumber, type Range } from './keys.ts';
import { assignSeats, rangesOfEqualSeats, type Member } from './seats.ts';

const CHANGE_TYPES = ['join', 'leave', 'remove', 'evict', 'renew', 'revoke'] as const;

/** What one epoch changes. */
export interface Change {
  type: (typeof CHANGE_TYPES)[number];
  /** The node, or for `revoke` the credential. */
  subject: Hex;
  /** For `join` and `renew`, the node's store; otherwise zero. */
  store: Hex;
}

export const change: Codec<Change> = record<Change>({ type: oneOf(CHANGE_TYPES), subject: hex, store: hex });

/** The store id that founders start with. */
export const FOUNDING_STORE: Hex = ZERO;

/** A range of natural keys with one peer set, in seat order. */
export interface Segment {
  readonly range: Range;
  readonly seats: readonly Member[];
}

interface Standing {
  /** Nodes that left or were removed. They never return. */
  readonly departed: ReadonlySet<Hex>;
  /** Credentials and invitations that the authority withdrew. */
  readonly revoked: ReadonlySet<Hex>;
}

/** The members of one epoch, sorted by position. It never changes. */
export class Roster {
  readonly genesis: Genesis;
  readonly epoch: number;
  readonly members: readonly Member[];
  readonly faults: number;
  /** r = 3f+1. */
  readonly seats: number;
  /** 2f+1: any two such sets share a correct seat. */
  readonly quorum: number;
  private readonly standing: Standing;
  private byId: Map<Hex, Member> | undefined;
  private ranges: Range[] | undefined;
  private readonly segmentsByIndex = new Map<number, Segment>();

  private constructor(genesis: Genesis, epoch: number, members: readonly Member[], standing: Standing) {
    this.genesis = genesis;
    this.epoch = epoch;
    this.members = members;
    this.standing = standing;
    this.faults = genesis.faults;
    this.seats = 3 * genesis.faults + 1;
    this.quorum = 2 * genesis.faults + 1;
  }

  static founding(genesis: Genesis): Roster {
    const count = BigInt(genesis.founders.length);
    const members = genesis.founders.map((id, at) => ({
      id,
      position: toKey((BigInt(at + 1) * KEY_SPACE) / count - 1n),
      store: FOUNDING_STORE,
    }));
    return new Roster(genesis, 0, members, { departed: new Set(), revoked: new Set() });
  }

  member(id: Hex): Member | undefined {
    this.byId ??= new Map(this.members.map((member) => [member.id, member]));
    return this.byId.get(id);
  }

  hasDeparted(id: Hex): boolean {
    return this.standing.departed.has(id);
  }

  isRevoked(id: Hex): boolean {
    return this.standing.revoked.has(id);
  }

  seatsOf(key: Hex): readonly Member[] {
    return this.segmentAt(this.indexOf(key)).seats;
  }

  /** The seat that a node holds for a key, or -1. */
  seatOf(key: Hex, id: Hex): number {
    return this.seatsOf(key).findIndex((member) => member.id === id);
  }

  /** The segments that `within` touches, in order, each cut down to it. */
  segments(within: Range): Segment[] {
    const found: Segment[] = [];
    for (let at = this.indexOf(within.first), end = this.indexOf(within.last); at <= end; at++) {
      const { range, seats } = this.segmentAt(at);
      const shared = overlap(range, within);
      if (shared) found.push({ range: shared, seats });
    }
    return found;
  }

  /** Why this roster cannot take a change, if it cannot. Who may ask for one is judged elsewhere. */
  objectionTo({ type, subject, store }: Change): string | undefined {
    const member = this.member(subject);
    const node = `node ${short(subject)}`;
    if (type === 'revoke') {
      if (subject === this.genesis.authority) return "the authority's own key cannot be revoked";
      if (member) return `${node} is a member: remove it instead`;
      return this.isRevoked(subject) ? `${short(subject)} is already revoked` : undefined;
    }
    if (this.hasDeparted(subject)) return `${node} has left the ring for good`;
    if (type === 'join') {
      if (this.isRevoked(subject)) return `the invitation of ${node} was withdrawn`;
      if (member) return `${node} is already a member`;
      return this.members.length >= MAX_MEMBERS ? `a ring has at most ${MAX_MEMBERS} members` : undefined;
    }
    if (!member) return type === 'remove' ? undefined : `${node} is not a member`;
    if (type === 'renew') return member.store === store ? `${node} already uses that store` : undefined;
    return this.members.length > this.seats
      ? undefined
      : `the ring needs at least ${this.seats} members: add one first`;
  }

  /** The next epoch's roster, for a change that raised no objection. */
  after({ type, subject, store }: Change): Roster {
    let { departed, revoked } = this.standing;
    const members = this.members.filter((member) => member.id !== subject);
    if (type === 'join' || type === 'renew') {
      const position = this.member(subject)?.position ?? this.middleOfWidestRange();
      const at = firstAtOrAfter(members, position, (member) => member.position);
      members.splice(at, 0, { id: subject, position, store });
    }
    if (type === 'leave' || type === 'remove') departed = new Set(departed).add(subject);
    if (type === 'revoke') revoked = new Set(revoked).add(subject);
    return new Roster(this.genesis, this.epoch + 1, members, { departed, revoked });
  }

  /** Lets go of its lookup tables, which are far larger than the roster. They are rebuilt if it is used again. */
  shrink(): void {
    this.byId = this.ranges = undefined;
    this.segmentsByIndex.clear();
  }

  private middleOfWidestRange(): Hex {
    const positions = this.members.map((member) => toNumber(member.position));
    let start = (positions.at(-1) ?? 0n) - KEY_SPACE;
    let widest = { start, width: 0n };
    for (const end of positions) {
      if (end - start > widest.width) widest = { start, width: end - start };
      start = end;
    }
    return toKey(widest.start + widest.width / 2n);
  }

  private allRanges(): Range[] {
    return (this.ranges ??= rangesOfEqualSeats(this.members, this.seats));
  }

  private indexOf(key: Hex): number {
    return firstAtOrAfter(this.allRanges(), key, (each) => each.last);
  }

  private segmentAt(index: number): Segment {
    let segment = this.segmentsByIndex.get(index);
    if (!segment) {
      const range = this.allRanges()[index] as Range;
      segment = { range, seats: assignSeats(this.members, range.last, this.seats) };
      this.segmentsByIndex.set(index, segment);
    }
    return segment;
  }
}
