/** Several trees that change together, with a record of the changes from which anyone can make the same pages. */
import type { Hasher } from '../crypto/hash.ts';
import { FieldReader, FieldWriter } from '../wire/fields.ts';
import { Draft, type Edit, type Root } from './draft.ts';
import type { Pages } from './page.ts';
import { Tree } from './tree.ts';
import type { Roots } from './versions.ts';

/** Trees by number. One that was never written is empty. */
export interface Trees {
  tree(number: number): Tree;
}

/**
 * A `set` that `follows` is in one run with the one before it. `move` puts the tree `from` in the place of `tree`, and
 * leaves `from` empty.
 */
export type Change =
  ({ type: 'set'; tree: number; follows: boolean } & Edit) | { type: 'move'; tree: number; from: number };

const [SET, MOVE, FOLLOWING] = [0, 1, 2];

/** Never written, so moving it clears a tree. */
const NO_TREE = 255;

export function treesOf(pages: Pages, { roots }: Roots): Trees {
  return { tree: (number) => new Tree(pages, roots[number] ?? null) };
}

/** Its own, since this is long and others are written meanwhile. */
const changesWriter = new FieldWriter();

export function encodeChanges(changes: Change[]): Buffer {
  const out = changesWriter.begin();
  for (const change of changes) {
    if (change.type === 'move') out.byte(MOVE).byte(change.tree).byte(change.from);
    else
      out
        .byte(change.follows ? FOLLOWING : SET)
        .byte(change.tree)
        .uint16(change.key.length)
        .raw(change.key)
        .bytes(change.value);
  }
  return out.end();
}

export function decodeChanges(encoded: Buffer): Change[] {
  const changes: Change[] = [];
  for (const from = new FieldReader(encoded); !from.isAtEnd;) {
    const [kind, tree] = [from.byte(), from.byte()];
    if (kind === MOVE) changes.push({ type: 'move', tree, from: from.byte() });
    else
      changes.push({
        type: 'set',
        tree,
        follows: kind === FOLLOWING,
        key: from.raw(from.uint16()),
        value: from.bytesOrNull(),
      });
  }
  return changes;
}

export class Forest implements Trees {
  readonly draft: Draft;
  readonly changes: Change[] = [];
  private roots: Root[];

  constructor(pages: Pages, { roots, nextId }: Roots, pageBytes: number) {
    this.draft = new Draft(pages, nextId, pageBytes);
    this.roots = [...roots];
  }

  tree(number: number): Tree {
    return new Tree(this.draft.pages, this.roots[number] ?? null);
  }

  put(tree: number, key: Buffer, value: Buffer): void {
    this.set(tree, [{ key, value }]);
  }

  /** The row has to be there. */
  delete(tree: number, key: Buffer): void {
    this.set(tree, [{ key, value: null }]);
  }

  /** The edits are in ascending order of keys, and either all put or all delete. */
  set(tree: number, edits: readonly Edit[]): void {
    if (edits.length > 0) this.plant(tree, this.draft.set(this.roots[tree] ?? null, edits));
    let follows = false;
    for (const { key, value } of edits) {
      this.changes.push({ type: 'set', tree, follows, key, value });
      follows = true;
    }
  }

  move(from: number, tree: number): void {
    this.plant(tree, this.roots[from] ?? null);
    if (from < this.roots.length) this.roots[from] = null;
    this.changes.push({ type: 'move', tree, from });
  }

  clear(tree: number): void {
    if (this.roots[tree]) this.move(NO_TREE, tree);
  }

  /** Makes the changes that another forest recorded. */
  replay(changes: Change[]): void {
    const follows = (change: Change | undefined): boolean => change?.type === 'set' && change.follows;
    for (let at = 0, end = 1; at < changes.length; at = end++) {
      const change = changes[at] as Change;
      while (follows(changes[end])) end++;
      if (change.type === 'move') this.move(change.from, change.tree);
      else this.set(change.tree, changes.slice(at, end) as Edit[]);
    }
  }

  /** If `work` throws, nothing has changed. */
  attempt<T>(work: () => T): T {
    const [roots, { length }] = [[...this.roots], this.changes];
    try {
      return this.draft.attempt(work);
    } catch (error) {
      this.roots = roots;
      this.changes.length = length;
      throw error;
    }
  }

  seal(hasher: Hasher): Roots {
    return { roots: this.roots.map((root) => this.draft.seal(hasher, root)), nextId: this.draft.nextId };
  }

  private plant(tree: number, root: Root): void {
    while (this.roots.length < tree) this.roots.push(null);
    this.roots[tree] = root;
  }
}
