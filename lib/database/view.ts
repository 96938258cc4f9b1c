/** Finding keys, now and in the past. */
import { fromHex } from '../base/bytes.ts';
import { RingfortError } from '../base/errors.ts';
import { MAX_VISITED_BYTES, MAX_VISITED_ROWS } from '../base/limits.ts';
import { isOneKey, spanOf, type Keys } from '../protocol/database.ts';
import { positionOf, revisionAt, type Position } from '../protocol/events.ts';
import type { Trees } from '../tree/forest.ts';
import type { Row } from '../tree/page.ts';
import { isInSpan } from '../tree/tree.ts';
import {
  GRAVES,
  INDEX,
  LINKS,
  LOG,
  NOWHERE,
  decodeIndexed,
  decodeLink,
  decodeLogged,
  decodeWaysBack,
  type Indexed,
  type Logged,
  type Stamped,
  type Standing,
} from './records.ts';
import type { Work } from './work.ts';

export class View {
  readonly trees: Trees;
  readonly standing: Standing;
  readonly work: Work;

  constructor(trees: Trees, standing: Standing, work: Work) {
    this.trees = trees;
    this.standing = standing;
    this.work = work;
  }

  /** Throws unless a read may name that revision. 0 is the present. */
  checkReadable(revision: number): void {
    const { compacted, revision: present } = this.standing;
    if (revision > present) throw futureRevision(revision, present);
    if (revision > 0 && revision < compacted) throw compactedRevision(revision, compacted);
  }

  indexed(key: Buffer): Indexed | undefined {
    const value = this.trees.tree(INDEX).get(key);
    this.work.visit(key.length);
    return value && decodeIndexed(value);
  }

  /** Undefined if compaction has taken it. */
  logged(at: Position): Logged | undefined {
    const value = at === NOWHERE ? undefined : this.trees.tree(LOG).get(fromHex(at));
    this.work.visit(value?.length ?? 0);
    return value && decodeLogged(at, value);
  }

  /** Of a change that is not swept. */
  waysBack(at: Position): Pick<Logged, 'previous' | 'far'> {
    const key = fromHex(at);
    const row = this.trees.tree(LINKS).get(key) ?? (this.trees.tree(LOG).get(key) as Buffer);
    this.work.visit(row.length);
    return decodeWaysBack(row);
  }

  *logAfter(after: Position): Generator<Logged, undefined> {
    for (const [at, value] of this.trees.tree(LOG).rows({ start: fromHex(`${after}00`), end: null })) {
      yield decodeLogged(at.toString('hex'), value);
    }
  }

  countAfter(after: Position): number {
    return this.trees.tree(LOG).count({ start: fromHex(`${after}00`), end: null });
  }

  valueOf(found: Stamped | Logged): Buffer {
    return ('value' in found ? found : (this.logged(found.at) as Logged)).value;
  }

  /** In order, the keys that may have existed at a revision, each as it was then. 0 is the present. */
  *at(keys: Keys, revision: number, isReversed = false): Generator<[key: Buffer, was: Stamped | undefined], undefined> {
    const isPast = revision > 0 && revision < this.standing.revision;
    const live = this.rowsIn(INDEX, keys, isReversed);
    const dead = isPast ? this.rowsIn(GRAVES, keys, isReversed) : [].values();
    let grave: Row | undefined = dead.next().value;
    for (let row: Row | undefined = live.next().value; row || grave;) {
      const isLive = !grave || (row !== undefined && row[0].compare(grave[0]) < 0 !== isReversed);
      const [key, value] = (isLive ? row : grave) as Row;
      const newest = isLive ? decodeIndexed(value) : undefined;
      const { at } = newest ?? decodeLink(value);
      this.work.visit(key.length);
      yield [key, isPast && revisionAt(at) > revision ? this.before(at, revision) : newest];
      if (isLive) row = live.next().value;
      else grave = dead.next().value;
    }
  }

  /** Null if that is more than a page's work. */
  count(keys: Keys, revision: number): number | null {
    const span = spanOf(keys);
    let count = this.trees.tree(INDEX).count(span);
    if (revision === 0 || revision >= this.standing.revision) return count;
    const candidates = count + this.trees.tree(GRAVES).count(span);
    const since = this.countAfter(positionOf(revision));
    const isSpent = this.allowance();
    if (since < candidates) {
      for (const { key, value, version } of this.logAfter(positionOf(revision))) {
        this.work.visit(value.length);
        if (version <= 1 && isInSpan(span, key)) count += version === 0 ? 1 : -1;
        if (isSpent()) return null;
      }
      return count;
    }
    count = 0;
    for (const [, was] of this.at(keys, revision)) {
      if (was) count++;
      if (isSpent()) return null;
    }
    return count;
  }

  /** Tells when a page's worth of work has been done from now on. */
  allowance(): () => boolean {
    const { work } = this;
    const [rows, bytes] = [work.visitedRows + MAX_VISITED_ROWS / 5, work.visitedBytes + MAX_VISITED_BYTES / 5];
    return () => work.visitedRows > rows || work.visitedBytes > bytes;
  }

  private rowsIn(tree: number, keys: Keys, isReversed: boolean): Iterator<Row, undefined> {
    if (!isOneKey(keys)) return this.trees.tree(tree).rows(keys, isReversed);
    const value = this.trees.tree(tree).get(keys.start);
    return (value ? [[keys.start, value] as Row] : []).values();
  }

  /** Follows a key's changes back from one to the last that a revision includes. */
  private before(at: Position, revision: number): Logged | undefined {
    while (revisionAt(at) > revision) {
      const { previous, far } = this.waysBack(at);
      at = revisionAt(far) > revision ? far : previous;
    }
    const change = this.logged(at);
    return change?.version === 0 ? undefined : change;
  }
}

export function futureRevision(revision: number, present: number): RingfortError {
  const text = `revision ${revision} lies in the future: the database is at ${present}`;
  return new RingfortError('INVALID_ARGUMENT', text, { reason: 'future-revision' });
}

export function compactedRevision(revision: number, compacted: number): RingfortError {
  const text = `revision ${revision} is compacted: the oldest that is kept is ${compacted}`;
  return new RingfortError('COMPACTED', text, { compacted });
}
