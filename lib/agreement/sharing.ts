import type { Hex } from '../base/bytes.ts';
import { LARGE_CONTENT_BYTES, LEAST_LINE_BYTES_PER_SECOND } from '../base/limits.ts';
import { batchNotice, lockNotice, queuedNotice } from '../protocol/agreement.ts';
import { fitsLevel } from '../protocol/request.ts';
import { isExpiry } from '../protocol/timers.ts';
import type { Batch, Lock, Subject } from '../ring/proofs.ts';
import type { Member } from '../ring/seats.ts';
import type { NodeParts } from '../seat/context.ts';
import { toSigned } from './admission.ts';
import type { Hearing } from './hearing.ts';
import type { Pace } from './pace.ts';
import type { Queue } from './queue.ts';
import type { SeatState } from './rules.ts';

type Parts = NodeParts<'host' | 'keys' | 'peers'>;

interface Shared extends Subject {
  readonly seats: readonly Member[];
  readonly timer: { readonly ageMs: number };
}

interface RoundChange {
  leader: number;
  /** It has been said before. */
  again: boolean;
  /** A timeout brought it about. */
  isLate: boolean;
}

const weightOf = (requests: Buffer[]): number => requests.reduce((sum, { length }) => sum + length, 0);

/** What a seat would propose weighs this much. */
export function batchBytes(lock: Lock | null, queue: Queue): number {
  return lock ? weightOf(lock.batch.requests) : queue.bytes;
}

/** Sends one slot's requests and locks to the seats that lack them. It bears on progress, never on safety. */
export class Sharing {
  private readonly node: Parts;
  private readonly pace: Pace;
  private readonly queue: Queue;
  private readonly shared: Shared;
  private readonly heard: Hearing;
  /** When each seat was last sent something large. */
  private sentAt: Map<Hex, number> | undefined;

  constructor({ node, pace }: { node: Parts; pace: Pace }, queue: Queue, shared: Shared, heard: Hearing) {
    this.node = node;
    this.pace = pace;
    this.queue = queue;
    this.shared = shared;
    this.heard = heard;
  }

  give(batch: Batch, to: Hex): void {
    const { key, slot } = this.shared;
    this.node.peers.send(this.mayHave(batch.requests, [to], to), batchNotice, { key, slot, batch });
  }

  /**
   * What goes with a round change. The leader always needs our lock. Requests usually reached every seat from their
   * client, so they are sent to ever more seats as the wait goes on.
   */
  share(state: SeatState, lock: Lock | null, { leader, again, isLate }: RoundChange): void {
    const { node, queue, heard } = this;
    const { key, slot, seats, timer } = this.shared;
    const needs = (seat: number): boolean =>
      again || (seat === leader ? isLate || lock !== null || !heard.has(seat) : isLate && !heard.has(seat));
    const bytes = batchBytes(lock, queue);
    const isLarge = bytes > LARGE_CONTENT_BYTES;
    // Its client's own copy may still be on the way.
    if (isLarge && !lock && timer.ageMs < (1000 * bytes) / LEAST_LINE_BYTES_PER_SECOND) return;
    // Only a leader needs a lock's proof.
    const mayLack = (seat: number): boolean =>
      !isLarge || (isLate && !heard.isLevelWith(seat, seat === leader ? state.lock : null));
    const needy = seats.flatMap(({ id }, seat) => (seat !== state.seat && needs(seat) && mayLack(seat) ? id : []));
    if (needy.length === 0) return;
    const queued = lock ? [] : queue.checkedBatch();
    const requests = lock?.batch.requests ?? queued.map(({ request }) => request.bytes);
    // Release 1 would take an expiry for a forgery.
    const able = queued.some(({ request }) => isExpiry(request))
      ? needy.filter((id) => node.peers.levelOf(id) > 1)
      : needy;
    const to = requests.length === 0 ? [] : this.mayHave(requests, able, node.keys.id);
    if (to.length === 0) return;
    if (lock) node.peers.send(to, lockNotice, { key, slot, lock });
    else node.peers.send(to, queuedNotice, queued.map(toSigned));
  }

  /** Those of `seats` that may be sent these requests now: a second copy behind the first would only be in the way. */
  private mayHave(requests: Buffer[], seats: Hex[], payer: Hex): Hex[] {
    const { peers, host } = this.node;
    const bytes = weightOf(requests);
    const sentAt = bytes > LARGE_CONTENT_BYTES ? (this.sentAt ??= new Map<Hex, number>()) : undefined;
    const to = seats.filter(
      (id) => fitsLevel(peers.levelOf(id), requests) && peers.isThrough(id, sentAt?.get(id) ?? -Infinity),
    );
    if (to.length === 0 || !this.pace.mayResend(to.length * bytes, payer)) return [];
    for (const id of to) sentAt?.set(id, host.clock.elapsed());
    return to;
  }
}
