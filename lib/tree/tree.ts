/** Reading a B+tree of byte keys. It knows bytes and hashes, and nothing of what they stand for. */
import { EMPTY, type Hex } from '../base/bytes.ts';
import { Malformed } from '../base/errors.ts';
import { Domain, type Hasher } from '../crypto/hash.ts';
import {
  childFor,
  compareAt,
  hasKeyAt,
  heightOf,
  idAt,
  keyAt,
  refAt,
  rowFor,
  rowsIn,
  rowsUnder,
  valueAt,
  type Pages,
  type Ref,
  type Row,
} from './page.ts';

/** Keys from `start` to just before `end`. Null is past every key. */
export interface Span {
  readonly start: Buffer;
  readonly end: Buffer | null;
}

export const EVERY_KEY: Span = { start: EMPTY, end: null };

/** The very next key. */
export function keyAfter(key: Buffer): Buffer {
  return Buffer.concat([key, Buffer.of(0)]);
}

export function spanOfPrefix(prefix: Buffer): Span {
  const last = prefix.findLastIndex((byte) => byte < 0xff);
  if (last < 0) return { start: prefix, end: null };
  const end = Buffer.from(prefix.subarray(0, last + 1));
  end[last] = (end[last] as number) + 1;
  return { start: prefix, end };
}

export function isInSpan({ start, end }: Span, key: Buffer): boolean {
  return key.compare(start) >= 0 && (!end || key.compare(end) < 0);
}

export function hashOfPage(hasher: Hasher, page: Buffer): Hex {
  return hasher.hash(Domain.page, page);
}

/** One version of a tree. The bytes that it gives are views of its pages. */
export class Tree {
  private readonly pages: Pages;
  private readonly root: Pick<Ref, 'id' | 'rows'> | null;

  constructor(pages: Pages, root: Pick<Ref, 'id' | 'rows'> | null) {
    this.pages = pages;
    this.root = root;
  }

  get size(): number {
    return this.root?.rows ?? 0;
  }

  get(key: Buffer): Buffer | undefined {
    if (!this.root) return undefined;
    let page = this.pages(this.root.id);
    while (heightOf(page) > 0) page = this.pages(idAt(page, childFor(page, key)));
    return valueIn(page, key);
  }

  count({ start, end }: Span): number {
    return Math.max(0, (end ? this.rank(end) : this.size) - this.rank(start));
  }

  /** The tree must not change before the iteration is over. */
  *rows({ start, end }: Span, isReversed = false): Generator<Row, undefined> {
    if (!this.root) return;
    const step = isReversed ? -1 : 1;
    const path: { page: Buffer; row: number }[] = [];
    const enter = (id: number, key: Buffer | null): void => {
      const page = this.pages(id);
      const edge = isReversed ? rowsIn(page) - 1 : 0;
      const row = !key ? edge : heightOf(page) > 0 ? childFor(page, key) : rowFor(page, key) - Number(isReversed);
      path.push({ page, row });
      if (heightOf(page) > 0) enter(idAt(page, row), key);
    };
    enter(this.root.id, isReversed ? end : start);
    for (let place; (place = path.at(-1));) {
      const { page } = place;
      if (heightOf(page) > 0) {
        place.row += step;
        if (place.row >= 0 && place.row < rowsIn(page)) enter(idAt(page, place.row), null);
        else path.pop();
        continue;
      }
      for (let { row } = place; row >= 0 && row < rowsIn(page); row += step) {
        if (isReversed ? compareAt(page, row, start) < 0 : end && compareAt(page, row, end) >= 0) return;
        yield [keyAt(page, row), valueAt(page, row)];
      }
      path.pop();
    }
  }

  /** The first `limit` rows, as copies that stay as they are when the tree changes. */
  take(span: Span, limit: number): Row[] {
    const taken: Row[] = [];
    for (const [key, value] of limit > 0 ? this.rows(span) : []) {
      if (taken.push([Buffer.from(key), Buffer.from(value)]) === limit) break;
    }
    return taken;
  }

  /** The pages from the root to where `key` is or would be. They prove its row, or that it has none. */
  pathTo(key: Buffer): Buffer[] {
    const path = this.root ? [this.pages(this.root.id)] : [];
    for (let page = path[0]; page && heightOf(page) > 0;)
      path.push((page = this.pages(idAt(page, childFor(page, key)))));
    return path;
  }

  /** How many keys come before `key`. */
  private rank(key: Buffer): number {
    if (!this.root) return 0;
    let before = 0;
    let page = this.pages(this.root.id);
    while (heightOf(page) > 0) {
      const child = childFor(page, key);
      for (let row = 0; row < child; row++) before += rowsUnder(page, row);
      page = this.pages(idAt(page, child));
    }
    return before + rowFor(page, key);
  }
}

function valueIn(leaf: Buffer, key: Buffer): Buffer | undefined {
  const row = rowFor(leaf, key);
  return hasKeyAt(leaf, row, key) ? valueAt(leaf, row) : undefined;
}

/** The value that a path from anyone proves, or undefined for none. Throws `Malformed` if it proves neither. */
export function provenValue(hasher: Hasher, root: Ref | null, path: Buffer[], key: Buffer): Buffer | undefined {
  let hash = root?.hash;
  for (const page of path) {
    if (hashOfPage(hasher, page) !== hash) break;
    if (heightOf(page) > 0) hash = refAt(page, childFor(page, key)).hash;
    else if (page === path.at(-1)) return valueIn(page, key);
  }
  if (!root && path.length === 0) return undefined;
  throw new Malformed('the pages do not lead from the root to the key');
}
