/**
 * Changing trees, copy-on-write. The same changes in the same order give the same pages with the same ids, so how pages
 * split and merge is part of the protocol.
 */
import { EMPTY, ZERO, copyOf } from '../base/bytes.ts';
import { Domain, type Hasher } from '../crypto/hash.ts';
import {
  childFor,
  decodeRef,
  encodeRef,
  hasKeyAt,
  hashStartOf,
  heightOf,
  idAt,
  keyAt,
  pageOf,
  pointAt,
  refAt,
  rowFor,
  rowsIn,
  rowsOf,
  rowsUnder,
  sizeOfPage,
  sizeOfRow,
  spliced,
  valueAt,
  valueStartOf,
  type Pages,
  type Ref,
  type Row,
} from './page.ts';
import { hashOfPage } from './tree.ts';

/** A root whose hash is not known until it is sealed. */
export type Root = Ref | null;

/** What stands for a page in its parent, after a change. The first of several keeps the key that it had. */
interface Child extends Ref {
  readonly key: Buffer;
}

/** A value of null deletes a row, which has to be there. */
export interface Edit {
  readonly key: Buffer;
  readonly value: Buffer | null;
}

/** Edits in ascending order of keys, either all puts or all deletes. */
interface Run {
  readonly edits: readonly Edit[];
  /** The first that is not made yet. */
  next: number;
  /** Where the page that is being changed ends, unless it is the last. */
  end: Buffer | null;
}

const MOST_EDITS_AT_ONCE = 256;

/** A branch of fewer rows is not split, however long its keys. */
const LEAST_BRANCH_ROWS = 4;

/** The pages that one batch of changes makes. Until it is sealed, they are changed in place. */
export class Draft {
  nextId: number;
  readonly made = new Map<number, Buffer>();
  /** The earlier pages that it has replaced, with their sizes. */
  readonly replaced = new Map<number, number>();
  readonly pages: Pages = (id) => (id < this.firstId ? this.earlier(id) : (this.made.get(id) as Buffer));
  private readonly earlier: Pages;
  private readonly firstId: number;
  private readonly pageBytes: number;
  /** While an attempt runs, what takes back each of its edits. */
  private undo: (() => void)[] | undefined;

  constructor(earlier: Pages, nextId: number, pageBytes: number) {
    this.earlier = earlier;
    this.firstId = this.nextId = nextId;
    this.pageBytes = pageBytes;
  }

  /** Returns the new root. The edits are a `Run`, and those that fall into one leaf are made together. */
  set(root: Root, edits: readonly Edit[]): Root {
    for (const run: Run = { edits, next: 0, end: null }; run.next < edits.length; run.end = null) {
      root = this.advance(root, edits[run.next++] as Edit, run);
    }
    return root;
  }

  private advance(root: Root, edit: Edit, run: Run): Root {
    if (!root) return this.add(0, [[edit.key, edit.value as Buffer]], EMPTY);
    let children = this.change(root, edit, run);
    while (children.length > 1) {
      const height = heightOf(this.pages((children[0] as Child).id)) + 1;
      children = this.divide(height, children.map(asRow), false);
    }
    let top: Root = children[0] ?? null;
    for (let page; top && heightOf((page = this.pages(top.id))) > 0 && rowsIn(page) === 1; top = refAt(page, 0)) {
      this.drop(top.id);
    }
    return top;
  }

  /** If `work` throws, the pages are as they were. */
  attempt<T>(work: () => T): T {
    const { nextId } = this;
    const undo: (() => void)[] = (this.undo = []);
    try {
      return work();
    } catch (error) {
      for (const takeBack of undo.reverse()) takeBack();
      this.nextId = nextId;
      throw error;
    } finally {
      this.undo = undefined;
    }
  }

  /** Hashes each changed page once. */
  seal(hasher: Hasher, root: Root): Ref | null {
    if (!root || root.id < this.firstId) return root && { id: root.id, rows: root.rows, hash: root.hash };
    return { id: root.id, rows: root.rows, hash: hashOfPage(hasher, this.sealBelow(hasher, root.id)) };
  }

  private sealBelow(hasher: Hasher, id: number): Buffer {
    const page = this.pages(id);
    for (let row = heightOf(page) > 0 ? rowsIn(page) : 0; row-- > 0;) {
      const child = idAt(page, row);
      if (child >= this.firstId)
        hasher.writeHash(page, hashStartOf(page, row), Domain.page, this.sealBelow(hasher, child));
    }
    return page;
  }

  /** Returns the pages that take the place of one. */
  private change(ref: Ref, edit: Edit, run: Run): Child[] {
    const page = this.pages(ref.id);
    if (heightOf(page) === 0) return this.changeLeaf(ref, page, edit, run);
    const row = childFor(page, edit.key);
    const isLastRow = run.end === null && row === rowsIn(page) - 1;
    // A lone edit needs to know only that there is an end.
    if (row < rowsIn(page) - 1) run.end = run.edits.length > 1 ? keyAt(page, row + 1) : EMPTY;
    const below = { id: idAt(page, row), rows: rowsUnder(page, row), hash: ZERO };
    const children = this.change(below, edit, run);
    const only = children[0];
    const neighbour = only && !edit.value ? this.neighbourToJoin(page, row, only) : undefined;
    if (only && children.length === 1 && neighbour === undefined) {
      const own = this.editable(ref.id, page);
      const at = valueStartOf(own, row);
      this.undo?.push(() => pointAt(own, at, below.id, below.rows));
      pointAt(own, at, only.id, only.rows);
      return [this.keep(ref.id, own, ref.rows - below.rows + only.rows)];
    }
    // A child that has stayed as it was keeps its hash.
    const placed = children.map((child, at): Row => [
      at === 0 ? keyAt(page, row) : child.key,
      child.id < this.firstId ? valueAt(page, row) : encodeRef(child),
    ]);
    this.drop(ref.id);
    const [first, second] = placed;
    if (first && second && placed.length === 2 && page.length + sizeOfRow(...second) <= this.pageBytes) {
      const made = spliced(spliced(page, row, 1, first), row + 1, 0, second);
      return [this.addPage(made, ref.rows - below.rows + children.reduce((sum, { rows }) => sum + rows, 0), EMPTY)];
    }
    const rows = rowsOf(page).toSpliced(row, 1, ...placed);
    if (neighbour !== undefined) this.join(rows, Math.min(row, neighbour));
    return this.divide(heightOf(page), rows, isLastRow && children.length > 1);
  }

  private changeLeaf(ref: Ref, page: Buffer, edit: Edit, run: Run): Child[] {
    if (page.length <= this.pageBytes && isWithin(run)) return this.merge(ref, page, edit, run);
    const { key, value } = edit;
    const row = rowFor(page, key);
    const found = hasKeyAt(page, row, key) ? 1 : 0;
    const old = found ? valueAt(page, row) : undefined;
    const rows = ref.rows - found + (value ? 1 : 0);
    if (value && old?.length === value.length) {
      const own = this.editable(ref.id, page);
      const at = valueStartOf(own, row);
      const was = this.undo && own === page ? copyOf(old) : undefined;
      if (was) this.undo?.push(() => own.set(was, at));
      own.set(value, at);
      return [this.keep(ref.id, own, rows)];
    }
    const size = page.length - (old ? sizeOfRow(key, old) : 0) + (value ? sizeOfRow(key, value) : 0);
    if (rows > 0 && size <= this.pageBytes) {
      return [this.keep(ref.id, spliced(page, row, found, value ? [key, value] : undefined), rows)];
    }
    // A row that is larger than a page lies alone, and is not hashed or written again for the sake of its neighbours.
    const isAlone = ref.rows === 1 && page.length > this.pageBytes;
    if (value && !found && (isAlone || (run.end === null && row === ref.rows))) {
      const added: Row[] = [[key, value]];
      if (row > 0) return [{ ...ref, key: EMPTY }, this.add(0, added, separator(keyAt(page, row - 1), key))];
      return [this.add(0, added, EMPTY), { ...ref, key: separator(key, keyAt(page, 0)) }];
    }
    const all = rowsOf(page).toSpliced(row, found, ...(value ? [[key, value] as Row] : []));
    this.drop(ref.id);
    return this.divide(0, all, false);
  }

  private merge(ref: Ref, page: Buffer, first: Edit, run: Run): Child[] {
    const rows: Row[] = [];
    let row = 0;
    const keepUpTo = (end: number): void => {
      for (; row < end; row++) rows.push([keyAt(page, row), valueAt(page, row)]);
    };
    for (let [edit, left] = [first, MOST_EDITS_AT_ONCE]; ; edit = run.edits[run.next++] as Edit) {
      keepUpTo(rowFor(page, edit.key, row));
      if (hasKeyAt(page, row, edit.key)) row++;
      if (edit.value) rows.push([edit.key, edit.value]);
      if (--left === 0 || !isWithin(run)) break;
    }
    keepUpTo(rowsIn(page));
    this.drop(ref.id);
    return this.divide(0, rows, false);
  }

  /** Halves rows by their bytes until each part fits. Rows that keep coming at the end leave full pages behind them. */
  private divide(height: number, rows: Row[], isAppended: boolean, key: Buffer = EMPTY): Child[] {
    if (rows.length === 0) return [];
    const least = height === 0 ? 1 : LEAST_BRANCH_ROWS / 2;
    const size = sizeOfPage(rows);
    if (size <= this.pageBytes || rows.length < 2 * least) return [this.add(height, rows, key)];
    let cut = 0;
    for (let left = 0; left < size / 2 && cut < rows.length; cut++) left += sizeOfRow(...(rows[cut] as Row));
    cut = Math.max(least, Math.min(isAppended ? Infinity : cut, rows.length - least));
    const [[before], [after]] = [rows[cut - 1] as Row, rows[cut] as Row];
    return [
      ...this.divide(height, rows.slice(0, cut), false, key),
      ...this.divide(height, rows.slice(cut), false, height === 0 ? separator(before, after) : after),
    ];
  }

  /** A page under a quarter full joins its left neighbour, or else its right, if they fill no more than three quarters. */
  private neighbourToJoin(branch: Buffer, row: number, child: Child): number | undefined {
    const { length } = this.pages(child.id);
    if (length >= this.pageBytes / 4) return undefined;
    return [row - 1, row + 1].find(
      (other) =>
        other >= 0 &&
        other < rowsIn(branch) &&
        length + this.pages(idAt(branch, other)).length <= 0.75 * this.pageBytes,
    );
  }

  /** Makes one child of those in `rows` at `first` and after it. */
  private join(rows: Row[], first: number): void {
    const [[leftKey, leftRef], [rightKey, rightRef]] = [rows[first] as Row, rows[first + 1] as Row];
    const [leftId, rightId] = [decodeRef(leftRef).id, decodeRef(rightRef).id];
    const height = heightOf(this.pages(leftId));
    const right = rowsOf(this.pages(rightId));
    if (height > 0) (right[0] as Row)[0] = rightKey;
    const joined = [...rowsOf(this.pages(leftId)), ...right];
    this.drop(leftId);
    this.drop(rightId);
    rows.splice(first, 2, asRow(this.add(height, joined, leftKey)));
  }

  private add(height: number, rows: Row[], key: Buffer): Child {
    const page = pageOf(height, rows);
    return this.addPage(
      page,
      height === 0 ? rows.length : rows.reduce((sum, _, row) => sum + rowsUnder(page, row), 0),
      key,
    );
  }

  private addPage(page: Buffer, rows: number, key: Buffer): Child {
    const id = this.nextId++;
    this.undo?.push(() => this.made.delete(id));
    this.made.set(id, page);
    return { key, id, rows, hash: ZERO };
  }

  /** The page itself if it was made here, or else a copy. */
  private editable(id: number, page: Buffer): Buffer {
    return id >= this.firstId ? page : copyOf(page);
  }

  /** Puts `page` in the place of another, under a new id unless that was made here too. */
  private keep(id: number, page: Buffer, rows: number): Child {
    if (id < this.firstId) {
      this.drop(id);
      return this.addPage(page, rows, EMPTY);
    }
    const old = this.made.get(id) as Buffer;
    if (old !== page) {
      this.undo?.push(() => this.made.set(id, old));
      this.made.set(id, page);
    }
    return { key: EMPTY, id, rows, hash: ZERO };
  }

  private drop(id: number): void {
    const page = this.pages(id);
    this.undo?.push(() => (id < this.firstId ? this.replaced.delete(id) : this.made.set(id, page)));
    if (id < this.firstId) this.replaced.set(id, page.length);
    else this.made.delete(id);
  }
}

function isWithin({ edits, next, end }: Run): boolean {
  return next < edits.length && (end === null || (edits[next] as Edit).key.compare(end) < 0);
}

function asRow(child: Child): Row {
  return [child.key, encodeRef(child)];
}

/** The shortest key that comes after `before` and not after `after`. */
function separator(before: Buffer, after: Buffer): Buffer {
  let shared = 0;
  while (shared < before.length && before[shared] === after[shared]) shared++;
  return after.subarray(0, shared + 1);
}
