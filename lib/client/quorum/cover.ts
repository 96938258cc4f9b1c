/** Gathers the word of 2f+1 ready seats of one epoch, for every segment of a range. */
import type { Hex } from '../../base/bytes.ts';
import { MAX_NODES_ASKED } from '../../base/limits.ts';
import { Semaphore } from '../../base/semaphore.ts';
import { Signal } from '../../base/signal.ts';
import { isServed, type Served } from '../../protocol/reports.ts';
import type { Range } from '../../ring/keys.ts';
import type { Roster, Segment } from '../../ring/roster.ts';
import type { Deadline } from './deadline.ts';
import { Denials } from './denials.ts';
import type { Session } from './session.ts';

const RETRY_MS = 150;

export interface Covered<R> extends Segment {
  /** Those of its ready seats. */
  answers: R[];
}

export class Cover<R extends Served> {
  private roster: Roster;
  private readonly session: Session;
  private readonly range: Range;
  private readonly ask: (id: Hex) => Promise<R>;
  private readonly deadline: Deadline;
  private readonly denials: Denials;
  private readonly answers = new Map<Hex, R>();
  private readonly pending = new Set<Hex>();
  private readonly turns = new Semaphore(MAX_NODES_ASKED);
  private readonly changed = new Signal();
  private failure: unknown;
  private refusal: string | undefined;

  constructor(session: Session, range: Range, deadline: Deadline, ask: (id: Hex) => Promise<R>) {
    this.session = session;
    this.roster = session.chain.current;
    this.range = range;
    this.ask = ask;
    this.deadline = deadline;
    this.denials = new Denials(session.chain, range);
  }

  /** Asks each seat that is still needed again and again, so that a silent one holds up no other's retry. */
  async complete(): Promise<Covered<R>[]> {
    const { chain, host, scope } = this.session;
    const { quorum } = this.roster;
    for (let askedAt = -Infinity; !this.deadline.isOver; await this.changed.next(scope, RETRY_MS)) {
      if (this.failure) throw this.failure;
      const isNewEpoch = this.roster !== chain.current;
      this.roster = chain.current;
      const covered = this.covered();
      const lacking = covered.filter(({ answers }) => answers.length < quorum);
      if (lacking.length === 0) return covered;
      const why = this.refusal ? ` (${this.refusal})` : '';
      this.deadline.obstacle = `a range has fewer than ${quorum} ready seats that answer${why}`;
      if (!isNewEpoch && host.clock.elapsed() - askedAt < RETRY_MS) continue;
      askedAt = host.clock.elapsed();
      for (const { range, seats } of lacking) for (const { id } of seats) if (!this.counts(id, range)) this.start(id);
    }
    throw this.deadline.failure();
  }

  /** Waits a while for those that a quorum did not need. */
  async stragglers(ms: number): Promise<void> {
    const { host, scope } = this.session;
    const end = host.clock.elapsed() + ms;
    while (this.pending.size > 0 && host.clock.elapsed() < end) {
      await this.changed.next(scope, end - host.clock.elapsed());
    }
  }

  private covered(): Covered<R>[] {
    return this.roster.segments(this.range).map(({ range, seats }) => ({
      range,
      seats,
      answers: seats.flatMap(({ id }) => (this.counts(id, range) ? [this.answers.get(id) as R] : [])),
    }));
  }

  private counts(id: Hex, range: Range): boolean {
    return isServed(this.answers.get(id), this.roster.epoch, range);
  }

  private start(id: Hex): void {
    if (this.pending.has(id)) return;
    this.pending.add(id);
    const asking = async (): Promise<void> => {
      try {
        this.answers.set(id, await this.turns.run(() => this.ask(id)));
      } catch (error) {
        this.refusal = this.denials.note(id, error).message;
      }
    };
    void asking()
      .catch((error: unknown) => (this.failure = error))
      .then(() => {
        this.pending.delete(id);
        this.changed.emit();
      });
  }
}
