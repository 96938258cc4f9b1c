/** All of a client's watches of databases. It asks their seats, and asks again whatever may have been lost. */
import type { Hex } from '../../base/bytes.ts';
import { RingfortError } from '../../base/errors.ts';
import {
  MAX_DATABASE_WATCHES_PER_LINK,
  MAX_DATABASE_WATCH_KEY_BYTES_PER_LINK,
  MAX_UNCONFIRMED_EVENT_BYTES,
} from '../../base/limits.ts';
import { objectionTo } from '../../crypto/credential.ts';
import { QUERIES, sizeOfKeys, type Keys } from '../../protocol/database.ts';
import { askNotice, tellNotice, type Ask, type Telling } from '../../protocol/events.ts';
import type { Session } from '../quorum/session.ts';
import type { DatabaseWatch, DatabaseWatchOptions, Revision } from './api.ts';
import { CALL, checkFields, flag, keysOfSpan, wholeNumber } from './forms.ts';
import type { Line } from './line.ts';
import { Stream } from './stream.ts';

/** With many watches, each is asked about less often. */
const REPEAT_MS = { least: 2000, eachWatch: 1 };

/** Even with the longest keys, these fit a frame. */
const ASKS_AT_ONCE = 256;

interface Watch {
  readonly id: number;
  readonly line: Line;
  readonly keys: Keys;
  readonly previous: boolean;
  readonly stream: Stream;
}

export class Watches {
  private readonly session: Session;
  private readonly all = new Map<number, Watch>();
  /** Events that no other seat has confirmed yet, by seat. */
  private readonly held = new Map<Hex, number>();
  /** What leaves at the end of this turn, by seat and database. */
  private readonly outbox = new Map<string, { seat: Hex; name: string; asks: Ask[]; ended: number[] }>();
  private lastId = 0;
  private keyBytes = 0;
  private isRepeating = false;
  private repeatedAt = 0;

  constructor(session: Session) {
    const { scope, peers, chain } = session;
    this.session = session;
    peers.listen(scope, tellNotice, ({ epoch, tellings }, { peer }) => {
      if (epoch === chain.current.epoch) for (const telling of tellings) this.hear(peer.id, telling);
    });
    peers.opened.on(scope, ({ peer: { id } }) => {
      for (const watch of this.all.values()) if (this.seatsOf(watch).includes(id)) this.ask(watch, [id], false);
    });
    chain.adopted.on(scope, () => {
      this.held.clear();
      for (const watch of this.all.values()) watch.stream.forgetTellings();
      for (const watch of this.all.values()) this.ask(watch, this.seatsOf(watch), false);
    });
    scope.onStop(() =>
      this.all.forEach(({ stream }) => stream.fail(new RingfortError('CLOSED', 'the client is closed'))),
    );
  }

  watch(line: Line, span: unknown, options: DatabaseWatchOptions): DatabaseWatch {
    let own: Watch | undefined;
    const left = new AbortController();
    const revisions = this.revisions(line, span, options, left, (watch) => (own = watch));
    const finish = revisions.return.bind(revisions);
    return Object.assign(revisions, {
      requestProgress: (): void => own && this.ask(own, this.seatsOf(own), true),
      // A generator's own would wait behind a `next` that no event may ever answer.
      return: () => (left.abort(), finish(undefined)),
    });
  }

  private async *revisions(
    line: Line,
    span: unknown,
    options: DatabaseWatchOptions,
    left: AbortController,
    began: (watch: Watch) => void,
  ): AsyncGenerator<Revision> {
    checkFields('watch', options, ['afterRevision', 'previous', 'progress', ...CALL]);
    const { signal } = left;
    const leave = (): void => left.abort();
    let watch: Watch | undefined;
    signal.addEventListener('abort', () => {
      watch?.stream.fail(signal.reason);
      if (watch) this.end(watch);
    });
    if (options.signal?.aborted) leave();
    options.signal?.addEventListener('abort', leave);
    try {
      watch = await this.begin(line, keysOfSpan(span), { ...options, signal });
      began(watch);
      signal.throwIfAborted();
      for (;;) {
        const revision = await watch.stream.take();
        this.askSpent(watch);
        yield revision;
      }
    } catch (error) {
      if (!signal.aborted) throw error;
    } finally {
      options.signal?.removeEventListener('abort', leave);
      if (watch) this.end(watch);
    }
  }

  private async begin(line: Line, keys: Keys, options: DatabaseWatchOptions): Promise<Watch> {
    const { deadlines, credential, scope } = this.session;
    const [previous, progress] = [flag('previous', options.previous, true), flag('progress', options.progress)];
    const objection = objectionTo(credential, 'read', line.uid.name);
    if (objection !== undefined) throw new RingfortError('DENIED', objection);
    const after = await deadlines.within(options, async (deadline) =>
      options.afterRevision === undefined
        ? (await line.query(QUERIES.info, null, deadline)).revision
        : wholeNumber('afterRevision', options.afterRevision),
    );
    if (!scope.alive) throw new RingfortError('CLOSED', 'the client is closed');
    if (this.all.size >= MAX_DATABASE_WATCHES_PER_LINK || this.keyBytes > MAX_DATABASE_WATCH_KEY_BYTES_PER_LINK) {
      const limit = `${MAX_DATABASE_WATCHES_PER_LINK} watches of databases, on ${MAX_DATABASE_WATCH_KEY_BYTES_PER_LINK} bytes of keys`;
      throw new RingfortError('UNAVAILABLE', `a client has up to ${limit}`);
    }
    const watch = { id: ++this.lastId, line, keys, previous, stream: new Stream(after, progress) };
    this.all.set(watch.id, watch);
    this.keyBytes += sizeOfKeys(keys);
    this.ask(watch, this.seatsOf(watch), progress);
    if (!this.isRepeating) this.repeatLater();
    return watch;
  }

  private end(watch: Watch): void {
    if (!this.all.delete(watch.id)) return;
    this.keyBytes -= sizeOfKeys(watch.keys);
    this.account(watch, -1);
    if (this.session.scope.alive)
      for (const seat of this.seatsOf(watch)) this.parcelFor(seat, watch).ended.push(watch.id);
  }

  private hear(seat: Hex, telling: Telling): void {
    const watch = this.all.get(telling.id);
    if (!watch || watch.stream.failure || !this.seatsOf(watch).includes(seat)) return;
    this.account(watch, -1);
    // A seat that is ahead of the others everywhere has to wait, but not where it could confirm one of them.
    const confirms = this.seatsOf(watch).some((other) => other !== seat && watch.stream.hasHeard(other));
    const room = MAX_UNCONFIRMED_EVENT_BYTES * (confirms ? 2 : 1);
    if ((this.held.get(seat) ?? 0) < room) watch.stream.hear(seat, telling, this.session.chain.current.faults);
    this.account(watch, 1);
    this.askSpent(watch);
  }

  private account(watch: Watch, sign: 1 | -1): void {
    for (const seat of this.seatsOf(watch))
      this.held.set(seat, (this.held.get(seat) ?? 0) + sign * watch.stream.heldFrom(seat));
  }

  /** Asks for more of those whose events have all been confirmed. */
  private askSpent(watch: Watch): void {
    const { stream } = watch;
    if (stream.spent.size > 0)
      this.ask(
        watch,
        [...stream.spent].filter((seat) => !stream.hasHeard(seat)),
        false,
      );
  }

  private ask(watch: Watch, seats: Hex[], atOnce: boolean): void {
    const { id, keys, previous, stream } = watch;
    if (!this.all.has(id) || stream.failure) return;
    for (const seat of seats) {
      stream.spent.add(seat);
      if (!stream.hasRoom) continue;
      stream.spent.delete(seat);
      this.parcelFor(seat, watch).asks.push({
        id,
        start: keys.start,
        end: keys.end,
        after: stream.after,
        previous,
        atOnce,
      });
    }
  }

  private repeatLater(): void {
    const { scope, peers, chain } = this.session;
    this.isRepeating = this.all.size > 0;
    if (!this.isRepeating) return;
    scope.after(Math.max(REPEAT_MS.least, REPEAT_MS.eachWatch * this.all.size), () => {
      for (const watch of this.all.values()) {
        const { stream } = watch;
        const seats = this.seatsOf(watch);
        const denial = seats.map((id) => peers.whyDown(id)).filter((why) => why?.code === 'DENIED')[
          chain.current.faults
        ];
        if (denial) stream.fail(denial);
        // On a slow line, the answer may be on its way.
        this.ask(
          watch,
          seats.filter((id) => !stream.hasHeard(id) && peers.isThrough(id, this.repeatedAt)),
          true,
        );
      }
      this.repeatedAt = this.session.host.clock.elapsed();
      this.repeatLater();
    });
  }

  private parcelFor(seat: Hex, { line }: Watch): { asks: Ask[]; ended: number[] } {
    if (this.outbox.size === 0) this.session.scope.soon(() => this.flush());
    const parcel = this.outbox.get(seat + line.key) ?? { seat, name: line.uid.name, asks: [], ended: [] };
    this.outbox.set(seat + line.key, parcel);
    return parcel;
  }

  private flush(): void {
    for (const { seat, name, asks, ended } of this.outbox.values()) {
      const wanted = asks.filter(({ id }) => this.all.has(id));
      for (let at = 0; at < Math.max(wanted.length, ended.length); at += ASKS_AT_ONCE) {
        const parts = { asks: wanted.slice(at, at + ASKS_AT_ONCE), ended: ended.slice(at, at + ASKS_AT_ONCE) };
        this.session.peers.send([seat], askNotice, { name, ...parts });
      }
    }
    this.outbox.clear();
  }

  private seatsOf({ line }: Watch): Hex[] {
    return this.session.chain.current.seatsOf(line.key).map(({ id }) => id);
  }
}
