/** Several trees that change together, with a record of the changes from which anyone can make the same pages. */
import type { Hasher } from '../crypto/hash.ts';
import { FieldReader, FieldWriter } from '../wire/fields.ts';
import { Draft, type Root } from './draft.ts';
import type { Pages } from './page.ts';
import { Tree } from './tree.ts';
import type { Roots } from './versions.ts';

/** Trees by number. One that was never written is empty. */
export interface Trees {
  tree(number: number): Tree;
}

/** `move` puts the tree `from` in the place of `tree`, and leaves `from` empty. */
export type Change =
  { type: 'set'; tree: number; key: Buffer; value: Buffer | null } | { type: 'move'; tree: number; from: number };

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
    if (change.type === 'move') out.byte(1).byte(change.tree).byte(change.from);
    else out.byte(0).byte(change.tree).uint16(change.key.length).raw(change.key).bytes(change.value);
  }
  return out.end();
}

export function decodeChanges(encoded: Buffer): Change[] {
  const changes: Change[] = [];
  for (const from = new FieldReader(encoded); !from.isAtEnd;) {
    if (from.byte() === 1) changes.push({ type: 'move', tree: from.byte(), from: from.byte() });
    else changes.push({ type: 'set', tree: from.byte(), key: from.raw(from.uint16()), value: from.bytesOrNull() });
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
    this.apply({ type: 'set', tree, key, value });
  }

  /** The row has to be there. */
  delete(tree: number, key: Buffer): void {
    this.apply({ type: 'set', tree, key, value: null });
  }

  move(from: number, tree: number): void {
    this.apply({ type: 'move', tree, from });
  }

  clear(tree: number): void {
    if (this.roots[tree]) this.move(NO_TREE, tree);
  }

  apply(change: Change): void {
    const { roots } = this;
    while (roots.length <= change.tree) roots.push(null);
    if (change.type === 'set')
      roots[change.tree] = this.draft.set(roots[change.tree] ?? null, change.key, change.value);
    else {
      roots[change.tree] = roots[change.from] ?? null;
      if (change.from < roots.length) roots[change.from] = null;
    }
    this.changes.push(change);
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
}
