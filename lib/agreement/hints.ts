/**
 * Keeps round 0 of a busy uid from splitting: one seat says what it will vote for, and the others vote alike if they
 * can. A round-0 vote may be for any valid batch, so all of this bears on speed alone.
 */
import type { Hex } from '../base/bytes.ts';
import { Cache } from '../base/cache.ts';
import { MAX_BUSY_UIDS } from '../base/limits.ts';
import type { Scope } from '../base/ports.ts';
import { Domain } from '../crypto/hash.ts';
import { hintNotice, type Hint } from '../protocol/agreement.ts';
import type { Batch, Subject } from '../ring/proofs.ts';
import type { Member } from '../ring/seats.ts';
import type { NodeParts } from '../seat/context.ts';
import type { Vouched } from './admission.ts';
import type { Hearing } from './hearing.ts';
import type { Pace } from './pace.ts';
import type { Queue } from './queue.ts';

type Parts = NodeParts<'host' | 'keys' | 'chain' | 'peers'>;

/** Two clients fall into taking turns, and would only lose by waiting for a hint. */
const CROWD = 3;
/** A uid stays busy for this many times the wait for a hint, since a crowd that is answered at once returns at once. */
const BUSY_WAITS = 3;
/** A seat whose hint fails is passed over for this many slots, doubled with each strike. */
const PASSED_OVER_SLOTS = 4;
const MOST_STRIKES = 8;
/** So a seat gains nothing by failing more often than once in this many turns. */
const GOOD_TURNS_PER_STRIKE = 8;
/** A request is overdue once it has sat through this many whole slots. */
const OVERDUE_SLOTS = 2;

/** What is known of one seat of a busy uid. */
interface Hinter {
  /** Its latest two: it may be a slot ahead of us. */
  hints: Hint[];
  strikes: number;
  passedOverUntil: number;
}

/** Kept for each uid, or a client could spoil the hints of uids that it may not write. */
class BusyUid {
  busyUntil = 0;
  /** What this seat last voted for in round 0. */
  voted: Hex[] = [];
  private readonly hinters = new Map<Hex, Hinter>();

  of(id: Hex): Hinter {
    let hinter = this.hinters.get(id);
    if (!hinter) this.hinters.set(id, (hinter = { hints: [], strikes: 0, passedOverUntil: 0 }));
    return hinter;
  }

  keep(from: Hex, hint: Hint): void {
    const hinter = this.of(from);
    hinter.hints = [hint, ...hinter.hints.filter(({ slot }) => slot !== hint.slot).slice(0, 1)];
  }

  hintOf(id: Hex, slot: number): Hex[] | undefined {
    return this.of(id).hints.find((hint) => hint.slot === slot)?.requests;
  }
}

/** A node's busy uids. They outlive their actors, which end whenever a queue runs empty. */
export class Hints {
  private readonly scope: Scope;
  private readonly node: Parts;
  private readonly pace: Pace;
  private readonly wake: (key: Hex) => void;
  private readonly uids = new Cache<Hex, BusyUid>(MAX_BUSY_UIDS);

  constructor(scope: Scope, node: Parts, pace: Pace, wake: (key: Hex) => void) {
    this.scope = scope;
    this.node = node;
    this.pace = pace;
    this.wake = wake;
    node.peers.listen(scope, hintNotice, (hint, { peer }) => {
      const uid = this.uids.get(hint.key);
      if (!uid || node.chain.current.seatOf(hint.key, peer.id) < 0) return;
      uid.keep(peer.id, hint);
      wake(hint.key);
    });
  }

  /** Only this seat's own queue makes a uid busy, so no peer can slow a quiet one. */
  ifBusy(queue: Queue): BusyUid | undefined {
    let uid = this.uids.get(queue.key);
    const isCrowded = queue.hasClients(CROWD);
    if (!uid && !isCrowded) return undefined;
    if (!uid) this.uids.set(queue.key, (uid = new BusyUid()));
    const now = this.node.host.clock.elapsed();
    if (isCrowded) uid.busyUntil = now + BUSY_WAITS * this.pace.hintWaitMs;
    return now < uid.busyUntil ? uid : undefined;
  }

  /** The seats take turns. There is no hinter if too few could follow one. */
  hinterOf(uid: BusyUid, seats: readonly Member[], slot: number): Hex | undefined {
    const { keys, peers, chain } = this.node;
    const first = slot % seats.length;
    const able = [...seats.slice(first), ...seats.slice(0, first)].filter(
      ({ id }) => id === keys.id || (peers.levelOf(id) > 1 && !this.pace.isAbsent(id)),
    );
    if (seats.length === 1 || able.length < chain.current.quorum) return undefined;
    return able.find(({ id }) => uid.of(id).passedOverUntil < slot)?.id;
  }

  give(uid: BusyUid, seats: readonly Member[], hint: Hint): void {
    const { keys, peers } = this.node;
    uid.keep(keys.id, hint);
    const to = seats.flatMap(({ id }) => (id !== keys.id && peers.levelOf(id) > 1 ? id : []));
    peers.send(to, hintNotice, hint);
  }

  /** Calls `giveUp` and wakes the uid when a hint has had its time. Returns a way to cancel that. */
  wait(key: Hex, giveUp: () => void): () => void {
    return this.scope.after(this.pace.hintWaitMs, () => {
      giveUp();
      this.wake(key);
    });
  }
}

interface Guided extends Subject {
  readonly seats: readonly Member[];
}

const hashesOf = (batch: Vouched[]): Hex[] => batch.map(({ request }) => request.hash);

/** One slot's use of hints. */
export class Guide {
  private readonly node: Parts;
  private readonly hints: Hints;
  private readonly queue: Queue;
  private readonly guided: Guided;
  private readonly heard: Hearing;
  /** The seat that answers for round 0. */
  private hinter: Hinter | undefined;
  private stopWaiting: (() => void) | undefined;
  private hasWaited = false;
  private locked: Set<Hex> | undefined;

  constructor({ node, hints }: { node: Parts; hints: Hints }, queue: Queue, guided: Guided, heard: Hearing) {
    this.node = node;
    this.hints = hints;
    this.queue = queue;
    this.guided = guided;
    this.heard = heard;
  }

  get hasHeldBack(): boolean {
    return this.stopWaiting !== undefined;
  }

  /** What to vote for in round 0. Nothing, while a hint or one of its requests is worth waiting for. */
  firstBatch(): Vouched[] {
    const { hints, queue } = this;
    const { key, slot, seats } = this.guided;
    const uid = hints.ifBusy(queue);
    const id = uid && hints.hinterOf(uid, seats, slot);
    if (!uid || !id) return queue.nextBatch();
    this.hinter = uid.of(id);
    const isOwn = id === this.node.keys.id;
    const hinted = uid.hintOf(id, slot);
    const isInHand = hinted?.every((hash) => queue.get(hash));
    // A hint goes ahead of its seat's vote, on the same link.
    const mayCome = hinted !== undefined || !this.heard.has(seats.findIndex((seat) => seat.id === id));
    if (!isOwn && !isInHand && mayCome && !this.hasWaited) {
      this.stopWaiting ??= hints.wait(key, () => (this.hasWaited = true));
      return [];
    }
    // Running the batch may bring about an objection, and a second call.
    this.hasWaited = true;
    this.stopWaiting?.();
    const followed = hinted && isInHand ? this.follow(new Set(hinted), uid) : undefined;
    const batch = followed ?? queue.nextBatch();
    uid.voted = hashesOf(batch);
    if (followed) this.node.host.meter.count('hints_followed');
    else if (isOwn && batch.length > 0) hints.give(uid, seats, { key, slot, requests: uid.voted });
    return batch;
  }

  /**
   * If the next slot is this seat's turn, it names what `locked` leaves over. It does so one commit short of the
   * decision: an earlier hint would lie waiting at the others while new requests missed it.
   */
  hintBeyond(locked: Batch): void {
    const { hints, queue, node } = this;
    const { key, seats } = this.guided;
    const slot = this.guided.slot + 1;
    const uid = hints.ifBusy(queue);
    if (!uid || this.heard.commit.filter(Boolean).length < node.chain.current.quorum - 1) return;
    if (uid.hintOf(node.keys.id, slot) || hints.hinterOf(uid, seats, slot) !== node.keys.id) return;
    const taken = (this.locked ??= new Set(
      locked.requests.map((body) => node.chain.notary.hash(Domain.request, body)),
    ));
    const requests = hashesOf(queue.nextBatch((hash) => !taken.has(hash)));
    if (requests.length > 0) hints.give(uid, seats, { key, slot, requests });
  }

  /** A hinter is judged by the round that decided, which all that took part see alike: so they mostly pass over the same seats. */
  decided(round: number): void {
    const { hinter } = this;
    this.stopWaiting?.();
    if (!hinter) return;
    if (round === 0) hinter.strikes = Math.max(0, hinter.strikes - 1 / GOOD_TURNS_PER_STRIKE);
    else {
      hinter.strikes = Math.min(hinter.strikes + 1, MOST_STRIKES);
      hinter.passedOverUntil = this.guided.slot + PASSED_OVER_SLOTS * 2 ** Math.floor(hinter.strikes);
    }
  }

  /** The hinted batch, unless this seat objects to it, or it leaves out an overdue request without good cause. */
  private follow(hinted: Set<Hex>, uid: BusyUid): Vouched[] | undefined {
    const { queue } = this;
    const lastOverdue = this.guided.slot - OVERDUE_SLOTS - 1;
    // A large entity's slot may leave some of its batch waiting, which a hint made before its end could not know.
    const tried = new Set(uid.voted);
    let batch = queue.nextBatch((hash, cameIn) => hinted.has(hash) || (cameIn <= lastOverdue && !tried.has(hash)));
    if (batch.length > hinted.size) return undefined;
    const fair = new Set(hashesOf(batch));
    const leftOut = [...fair].filter((hash) => !hinted.has(hash));
    if (leftOut.length > 0) {
      // Being full is no excuse for ever, or a hinter with a client to fill its batches could shut any other out.
      const latest = Math.min(...leftOut.map((hash) => queue.cameIn(hash))) + OVERDUE_SLOTS;
      if ([...hinted].some((hash) => !fair.has(hash) && queue.cameIn(hash) > latest)) return undefined;
      batch = queue.nextBatch((hash) => hinted.has(hash));
    }
    return batch.length > 0 && batch.length === hinted.size ? batch : undefined;
  }
}
