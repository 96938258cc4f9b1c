/** A function's reads and writes as one transaction: it reads at one revision, and commits if none of that has changed. */
import { EMPTY } from '../../base/bytes.ts';
import { RingfortError } from '../../base/errors.ts';
import {
  isOneKey,
  spanOf,
  type Action,
  type Keys,
  type LeaseId,
  type Put,
  type Read,
  type Rows,
  type Taken,
  type Test,
} from '../../protocol/database.ts';
import { isInSpan, keyAfter, type Span as KeySpan } from '../../tree/tree.ts';
import { checkTimeout, type CallOptions, type Deadline } from '../quorum/deadline.ts';
import type { RangeResult, Tx } from './api.ts';
import {
  CALL,
  checkFields,
  comparing,
  invalid,
  keyOf,
  keysOfSpan,
  putOf,
  rangeResultOf,
  readOf,
  rowOf,
} from './forms.ts';
import type { Line } from './line.ts';

/** Without a timeout, conflicts are tried again for this long. */
const CONFLICTS_MS = 60_000;
const BACK_OFF_MS = { first: 4, last: 1000 };

const textOf = (key: Buffer): string => key.toString('latin1');

class Attempt {
  isOver = false;
  hasLostItsRevision = false;
  private readonly line: Line;
  private readonly options: () => CallOptions;
  private revision: Promise<number> | undefined;
  /** By what they are about, so that reading a key twice costs one. */
  private readonly comparisons = new Map<string, Test>();
  private readonly puts = new Map<string, Put>();
  private deletes: Keys[] = [];

  constructor(line: Line, options: () => CallOptions) {
    this.line = line;
    this.options = options;
  }

  readonly tx: Tx = {
    get: async (key, options = {}) => {
      checkFields('tx.get', options, CALL);
      return (await this.range(readOf({ start: keyOf(key), end: EMPTY }, {}, false), options)).rows[0];
    },
    range: async (span, options = {}) => {
      checkFields('tx.range', options, ['limit', 'reverse', 'keysOnly', ...CALL]);
      return this.range(readOf(keysOfSpan(span), options, true), options);
    },
    put: (key, value, options = {}) => {
      this.checkOpen();
      checkFields('tx.put', options, ['lease']);
      const put = putOf(key, value, options);
      this.puts.set(textOf(put.key), put);
    },
    delete: (span, options: object = {}) => {
      this.checkOpen();
      checkFields('tx.delete', options, []);
      const keys = keysOfSpan(span);
      for (const [name, { key }] of this.puts) if (isInSpan(spanOf(keys), key)) this.puts.delete(name);
      this.deletes = [...this.deletes, keys];
    },
  };

  /** Returns whether it did. One that has written nothing has read one revision, and that is all it needs. */
  async commit(): Promise<boolean> {
    const puts = [...this.puts.values()].sort((a, b) => a.key.compare(b.key));
    const deletes = this.deletes.flatMap((keys) => around(keys, puts));
    const success = [...deletes.map((keys): Action => ({ type: 'delete', ...keys, previous: false })), ...puts];
    if (success.length === 0) return true;
    const txn: Action = { type: 'txn', compare: [...this.comparisons.values()], success, failure: [] };
    return ((await this.ask((deadline) => this.line.perform(txn, deadline))) as Taken).succeeded;
  }

  private checkOpen(): void {
    if (this.isOver)
      throw invalid('this transaction is over: await everything that uses tx before the function returns');
  }

  private ask<T>(work: (deadline: Deadline) => Promise<T>, given: CallOptions = {}): Promise<T> {
    const whole = this.options();
    const { timeout = whole.timeout, signal = whole.signal } = given;
    return this.line.session.deadlines.within({ timeout, signal }, work);
  }

  /** The first read fixes the revision, and the others wait for it. */
  private async read(read: Read, options: CallOptions): Promise<Rows> {
    const fixed = this.revision;
    const revision = fixed ? await fixed : 0;
    const reading = this.ask((deadline) => this.line.range({ ...read, revision }, deadline), options);
    (this.revision ??= reading.then((found) => found.revision)).catch(() => {});
    const found = await reading.catch((error: unknown) => {
      this.hasLostItsRevision ||= error instanceof RingfortError && error.code === 'COMPACTED';
      throw error;
    });
    return { ...found, revision: revision || found.revision };
  }

  private async range(read: Read, options: CallOptions): Promise<RangeResult> {
    this.checkOpen();
    const span = spanOf(read);
    const own = [...this.puts.values()].filter(({ key }) => isInSpan(span, key));
    const deleted = this.deletes.map(spanOf);
    const isTouched = own.length > 0 || deleted.some((each) => overlaps(each, span));
    const found = await this.read(isTouched ? { ...read, limit: 2 ** 40 } : read, options);
    this.depend(read, found);
    if (!isTouched) return rangeResultOf(found);
    const pairs = new Map(
      found.pairs.flatMap((pair) =>
        deleted.some((each) => isInSpan(each, pair.key)) ? [] : [[textOf(pair.key), pair] as const],
      ),
    );
    for (const { key, value, lease } of own) {
      const { createRevision = 0, version = 0 } = pairs.get(textOf(key)) ?? {};
      const shown = read.gives === 'keys' ? EMPTY : Buffer.from(value as Buffer);
      pairs.set(textOf(key), {
        key: Buffer.from(key),
        value: shown,
        createRevision,
        modRevision: 0,
        version: version + 1,
        lease: lease as LeaseId,
      });
    }
    const sorted = [...pairs.values()].sort((a, b) => (read.reverse ? -1 : 1) * a.key.compare(b.key));
    const rows = sorted.slice(0, read.limit || undefined).map(rowOf);
    return { revision: found.revision, rows, count: sorted.length, more: rows.length < sorted.length };
  }

  /** A put shows in a span's newest revision, and a delete in its count. */
  private depend(read: Read, { pairs, resume, count, revision }: Rows): void {
    const note = (keys: Keys, field: Test['field'], is: Test['is'], number: number): void => {
      const { start, end } = keys;
      this.comparisons.set(
        `${field} ${start.toString('hex')} ${end?.toString('hex')}`,
        comparing(keys, field, is, number),
      );
    };
    // A restore brings keys with older revisions, which the other comparisons could miss.
    note({ start: EMPTY, end: null }, 'replaced', '<', revision + 1);
    if (isOneKey(read)) return note(read, 'modRevision', '=', pairs[0]?.modRevision ?? 0);
    const seen = resume ? { start: read.reverse ? resume : read.start, end: read.reverse ? read.end : resume } : read;
    note(seen, 'modRevision', '<', revision + 1);
    note(seen, 'count', '=', pairs.length);
    note(read, 'count', '=', count as number);
  }
}

function overlaps(a: KeySpan, b: KeySpan): boolean {
  return (!a.end || b.start.compare(a.end) < 0) && (!b.end || a.start.compare(b.end) < 0);
}

/** A transaction may not put a key that it deletes, so a delete is cut around the later puts, which are in order. */
function around(keys: Keys, puts: Put[]): Keys[] {
  const span = spanOf(keys);
  const inside = puts.filter(({ key }) => isInSpan(span, key));
  if (inside.length === 0) return [keys];
  const starts = [span.start, ...inside.map(({ key }) => keyAfter(key))];
  return starts
    .map((start, at) => ({ start, end: inside[at]?.key ?? span.end }))
    .filter(({ start, end }) => !end || start.compare(end) < 0);
}

export async function transact<T>(
  line: Line,
  work: (tx: Tx) => Promise<T> | T,
  { timeout, signal }: CallOptions,
): Promise<T> {
  const { host, deadlines } = line.session;
  if (typeof work !== 'function') throw invalid('transact takes a function');
  if (timeout !== undefined) checkTimeout(timeout);
  const until = host.clock.elapsed() + (timeout ?? CONFLICTS_MS);
  const options = (): CallOptions => ({
    signal,
    timeout: timeout && Math.max(1, Math.ceil(until - host.clock.elapsed())),
  });
  for (let pause = BACK_OFF_MS.first; ; pause = Math.min(2 * pause, BACK_OFF_MS.last)) {
    const attempt = new Attempt(line, options);
    try {
      // Whatever the function waits for, its caller is not kept past a timeout, an abort or a close.
      const result = await deadlines.within({ signal, timeout: options().timeout ?? Infinity }, async (deadline) => {
        deadline.obstacle = "the transaction's function was still reading or running";
        return work(attempt.tx);
      });
      attempt.isOver = true;
      if (!attempt.hasLostItsRevision && (await attempt.commit())) return result;
    } catch (error) {
      attempt.isOver = true;
      if (!attempt.hasLostItsRevision) throw error;
    }
    if (host.clock.elapsed() + pause >= until) {
      throw new RingfortError('VERSION_MISMATCH', 'what the transaction read kept changing before it could commit');
    }
    await deadlines.within({ signal, timeout: Infinity }, (deadline) => deadline.pause(pause * host.random.fraction()));
  }
}
