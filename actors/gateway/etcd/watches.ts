/** etcd's Watch service: one stream carries many watches, and each is one of the library's. */
import { once } from 'node:events';
import { RingfortError, messageOf } from '../../../lib/base/errors.ts';
import { MAX_ROW_KEY_BYTES } from '../../../lib/base/limits.ts';
import type { DatabaseEvent, DatabaseInfo, DatabaseWatch, Revision, Row } from '../../../lib/client/database/api.ts';
import * as messages from '../wire/messages.ts';
import type { Of, Sparse } from '../wire/schema.ts';
import { isError, statusOf } from './errors.ts';
import { patiently, rest, streamed, type Backend, type Flow, type Method } from './method.ts';
import { clamped, kvOf, sizeOf, spanOf, type Keys } from './rows.ts';

/** Under the 2 MiB that etcd's fragments keep to. */
const FRAGMENT_BYTES = 2_000_000;
/** A watch that has waited so long for its reader lets go of its events, and asks the seats for them again later. */
const HOLD_MS = 1000;
const PROGRESS_ASK_MS = { first: 5, last: 1000 };
const NO_WATCH = -1n;

type WatchFlow = Flow<Of<typeof messages.watchRequest>, Of<typeof messages.watchResponse>>;
type Create = Of<typeof messages.watchCreate>;

export interface WatchSettings {
  mostWatches: number;
  /** How often a quiet watch is told the revision, if it asked for that. */
  progressMs: number;
}

interface Watch {
  readonly id: bigint;
  readonly span: Keys;
  readonly wants: Record<'put' | 'delete' | 'previous' | 'progress' | 'fragments', boolean>;
  readonly ended: AbortController;
  /** Until it has reached this, it is catching up, or waits for a revision that has not come. */
  readonly levelAt: number;
  /** Every event up to here has been sent. */
  reached: number;
  isQuiet: boolean;
  feed?: DatabaseWatch;
}

function isIn(span: Keys, key: Uint8Array): boolean {
  if (span instanceof Uint8Array) return Buffer.compare(span, key) === 0;
  return Buffer.compare(span.start, key) <= 0 && (!span.end || Buffer.compare(key, span.end) < 0);
}

function eventOf({ rawKey, row, previous }: DatabaseEvent, revision: number): Sparse<Of<typeof messages.event>> {
  const kv = row ? kvOf(row) : { key: rawKey, mod_revision: revision };
  return { type: row ? 'PUT' : 'DELETE', kv, prev_kv: previous && kvOf(previous) };
}

function fragmentsOf(events: DatabaseEvent[]): DatabaseEvent[][] {
  const fragments: DatabaseEvent[][] = [];
  let bytes = Infinity;
  for (const event of events) {
    const size = (sizeOf(event.row) || 64 + event.rawKey.length) + sizeOf(event.previous);
    if (bytes + size > FRAGMENT_BYTES) {
      fragments.push([]);
      bytes = 0;
    }
    fragments.at(-1)?.push(event);
    bytes += size;
  }
  return fragments;
}

class WatchStream {
  private readonly backend: Backend;
  private readonly flow: WatchFlow;
  /** Shared by all streams. */
  private readonly places: { free: number };
  private readonly watches = new Map<bigint, Watch>();
  private nextId = 0n;
  /** The latest revision of which an event was sent. */
  private sent = 0;
  /** While a progress request waits, no later event may overtake its answer. */
  private barrier = Infinity;

  constructor(backend: Backend, flow: WatchFlow, places: { free: number }) {
    this.backend = backend;
    this.flow = flow;
    this.places = places;
  }

  async serve(progressMs: number): Promise<void> {
    const { flow } = this;
    const { signal } = flow;
    const { db, timeout } = this.backend;
    const ticker = setInterval(() => this.tellQuiet(), progressMs);
    try {
      for await (const {
        create_request: create,
        cancel_request: cancel,
        progress_request: progress,
      } of flow.requests()) {
        if (cancel ? !this.remove(cancel.watch_id) : !create && !progress) continue;
        const info = await patiently(signal, () => db.info({ timeout, signal }));
        if (create) this.create(create, info);
        else if (cancel)
          flow.send({ header: this.backend.header(info.revision), watch_id: cancel.watch_id, canceled: true });
        else await this.tellProgress(info.revision);
        await flow.room();
      }
      // The watches outlive the requests.
      if (!signal.aborted) await once(signal, 'abort');
      throw signal.reason;
    } finally {
      clearInterval(ticker);
      for (const id of this.watches.keys()) this.remove(id);
    }
  }

  private objectionTo({ key, range_end: end, watch_id: id }: Create, span: Keys): string | undefined {
    if (!(span instanceof Uint8Array) && !isIn(span, span.start)) return 'mvcc: watcher range is empty';
    if (id !== 0n && this.watches.has(id)) return 'mvcc: duplicate watch ID provided on the WatchStream';
    if (Math.max(key.length, end.length - 1) > MAX_ROW_KEY_BYTES)
      return `ringfort: a key is at most ${MAX_ROW_KEY_BYTES} bytes`;
    return this.places.free > 0 ? undefined : 'ringfort: this gateway has as many watches as it can serve';
  }

  private create(request: Create, { revision, compacted }: DatabaseInfo): void {
    const { key, range_end: end, start_revision: start, filters } = request;
    const header = this.backend.header(revision);
    // Copies, since a view would keep the whole request.
    const span = spanOf({ key: Buffer.from(key.length > 0 ? key : [0]), range_end: Buffer.from(end) });
    const objection = this.objectionTo(request, span);
    if (objection)
      return this.flow.send({ header, watch_id: NO_WATCH, created: true, canceled: true, cancel_reason: objection });

    let id = request.watch_id;
    if (id === 0n)
      do id = this.nextId++;
      while (this.watches.has(id));
    // Revision 1 is the empty database, and has no events to lose.
    const reached = start === 0 ? revision : Math.max(clamped(start - 1), compacted === 1 ? 1 : 0);
    const watch: Watch = {
      id,
      span,
      wants: {
        put: !filters.includes('NOPUT'),
        delete: !filters.includes('NODELETE'),
        previous: request.prev_kv,
        progress: request.progress_notify,
        fragments: request.fragment,
      },
      ended: new AbortController(),
      levelAt: reached > revision ? reached + 1 : revision,
      reached,
      isQuiet: true,
    };
    this.watches.set(id, watch);
    this.places.free--;
    this.flow.send({ header, watch_id: id, created: true });
    this.follow(watch, compacted).catch((error: unknown) => this.fail(watch, error, compacted));
  }

  private remove(id: bigint): boolean {
    this.watches.get(id)?.ended.abort();
    if (!this.watches.delete(id)) return false;
    this.places.free++;
    return true;
  }

  /**
   * Its id stays taken until the client cancels it, as in etcd. `oldest` is from a quorum's read, while a faulty seat can
   * understate the revision in the error.
   */
  private fail({ id, ended }: Watch, error: unknown, oldest: number): void {
    if (ended.signal.aborted) return;
    ended.abort();
    const why = isError(error, 'COMPACTED')
      ? { compact_revision: Math.max(error.compacted ?? 0, oldest) }
      : { cancel_reason: isError(error, 'DENIED') ? statusOf(error).message : `ringfort: ${messageOf(error)}` };
    this.flow.send({ header: this.backend.header(0), watch_id: id, canceled: true, ...why });
  }

  private async follow(watch: Watch, oldest: number): Promise<void> {
    const { signal } = watch.ended;
    const { db } = this.backend;
    while (!signal.aborted) {
      const choices = { afterRevision: watch.reached, previous: watch.wants.previous, progress: true, signal };
      await this.forward(
        watch,
        watch.reached + 1 === oldest ? this.remainsOf(oldest, watch) : (watch.feed = db.watch(watch.span, choices)),
      );
      while (!signal.aborted && !this.mayPass(watch.reached + 1)) await this.flow.pause();
    }
  }

  /**
   * etcd lets a watch begin at the very revision that was compacted, of which only the puts are left. If it had none, it
   * was a delete, a drop or a restore, and the watcher must not pass it unawares.
   */
  private async *remainsOf(revision: number, { span, ended: { signal } }: Watch): AsyncGenerator<Revision> {
    const choices = { revision, minModRevision: revision, timeout: Infinity, signal };
    const rows: Row[] = [];
    for await (const row of this.backend.db.scan({ prefix: '' }, choices)) rows.push(row);
    if (rows.length === 0) throw new RingfortError('COMPACTED', 'its events are gone', { compacted: revision + 1 });
    const own = rows.filter(({ rawKey }) => isIn(span, rawKey));
    yield { revision, events: own.map((row) => ({ type: 'put', key: row.key, rawKey: row.rawKey, row })) };
  }

  /** Returns early if it has to wait too long for its turn. */
  private async forward(watch: Watch, revisions: AsyncIterable<Revision>): Promise<void> {
    const { id, wants, ended } = watch;
    for await (const { revision, events: all } of revisions) {
      const events = all.filter(({ type }) => wants[type]);
      watch.reached = revision - 1;
      for (const since = performance.now(); events.length > 0 && !this.mayPass(revision); await this.flow.pause())
        if (ended.signal.aborted || performance.now() - since > HOLD_MS) return;
      if (ended.signal.aborted) return;
      watch.reached = revision;
      if (events.length === 0) continue;
      watch.isQuiet = false;
      this.sent = Math.max(this.sent, revision);
      const [header, parts] = [this.backend.header(revision), wants.fragments ? fragmentsOf(events) : [events]];
      for (const part of parts)
        this.flow.send({
          header,
          watch_id: id,
          fragment: part !== parts.at(-1),
          events: part.map((each) => eventOf(each, revision)),
        });
    }
  }

  private mayPass(revision: number): boolean {
    return revision <= this.barrier && !this.flow.isBackedUp;
  }

  /** A client resumes every watch from the revision that this names, so all of them have to be exactly there. */
  private async tellProgress(present: number): Promise<void> {
    const revision = (this.barrier = Math.max(present, this.sent));
    for (let ms = PROGRESS_ASK_MS.first; ; ms = Math.min(2 * ms, PROGRESS_ASK_MS.last)) {
      const behind = [...this.watches.values()].filter(
        ({ ended, reached }) => !ended.signal.aborted && reached < revision,
      );
      if (behind.length === 0) break;
      for (const { feed } of behind) feed?.requestProgress();
      await rest(ms, this.flow.signal);
    }
    this.flow.send({ header: this.backend.header(revision), watch_id: NO_WATCH });
    this.barrier = Infinity;
    this.flow.wake();
  }

  private tellQuiet(): void {
    for (const watch of this.watches.values()) {
      const { id, wants, ended, isQuiet, reached, levelAt } = watch;
      if (wants.progress && isQuiet && reached >= levelAt && !ended.signal.aborted && !this.flow.isBackedUp)
        this.flow.send({ header: this.backend.header(reached), watch_id: id });
      watch.isQuiet = true;
    }
  }
}

export function watchMethod(
  backend: Backend,
  { mostWatches, progressMs }: WatchSettings,
): { method: Method; count(): number } {
  const places = { free: mostWatches };
  return {
    method: streamed(['etcdserverpb.Watch/Watch', 'watch'], messages.watchRequest, messages.watchResponse, (flow) =>
      new WatchStream(backend, flow, places).serve(progressMs),
    ),
    count: () => mostWatches - places.free,
  };
}
