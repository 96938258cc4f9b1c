/** Comparing versions of trees. A page lives from one version to a later one, and is in every version between. */
import type { Hasher } from '../crypto/hash.ts';
import { childrenOf, heightOf, idAt, rowsIn, type Pages, type Ref } from './page.ts';
import { hashOfPage } from './tree.ts';

/** Some trees as one batch left them. */
export interface Roots {
  readonly roots: readonly (Ref | null)[];
  /** Every page that they have is below this id. */
  readonly nextId: number;
}

/**
 * The pages that were made from `firstId` on, parents first, and the older ones that those point to. It reads only
 * branches, and roots.
 */
export function* pagesSince(pages: Pages, { roots }: Roots, firstId: number): Generator<number, undefined> {
  function* from(id: number, isLeaf: boolean): Generator<number, undefined> {
    yield id;
    if (isLeaf || id < firstId) return;
    const page = pages(id);
    for (let row = 0; heightOf(page) > 0 && row < rowsIn(page); row++)
      yield* from(idAt(page, row), heightOf(page) === 1);
  }
  for (const root of roots) if (root) yield* from(root.id, false);
}

/**
 * The pages of `older` that `newer` does not have, children first, so that freeing them can stop anywhere and begin
 * again. `older` may lack pages. It also gives undefined as it works, so that its caller can pause.
 */
export function* pagesLeftBehind(
  pageIfThere: (id: number) => Buffer | undefined,
  older: Roots,
  newer: Roots,
  pages: Pages,
): Generator<number | undefined, undefined> {
  const shared = new Set<number>();
  for (const id of pagesSince(pages, newer, older.nextId)) {
    if (id < older.nextId) shared.add(id);
    yield undefined;
  }
  function* from(id: number, isLeaf: boolean): Generator<number, undefined> {
    if (shared.has(id)) return;
    const page = isLeaf ? undefined : pageIfThere(id);
    for (let row = 0; page && heightOf(page) > 0 && row < rowsIn(page); row++) {
      yield* from(idAt(page, row), heightOf(page) === 1);
    }
    yield id;
  }
  for (const root of older.roots) if (root) yield* from(root.id, false);
}

/**
 * Reads every page from a place on, and gives for each what is wrong with it, if anything. A place is a tree's number
 * and then the rows that lead down from its root. It passes over the pages that are older than `firstId`.
 */
export function* checksOf(
  hasher: Hasher,
  pageIfThere: (id: number) => Buffer | undefined,
  { roots }: Roots,
  from: number[] = [],
  firstId = 0,
): Generator<{ at: number[]; fault: string | undefined }, undefined> {
  function* among(refs: readonly (Ref | null)[], above: number[], start: number[]): ReturnType<typeof checksOf> {
    for (let [row = 0, ...below] = start; row < refs.length; row++, below = []) {
      const ref = refs[row];
      if (!ref || ref.id < firstId) continue;
      const at = [...above, row];
      const page = pageIfThere(ref.id);
      const isSound = page !== undefined && hashOfPage(hasher, page) === ref.hash;
      yield { at, fault: isSound ? undefined : `page ${ref.id} ${page ? 'does not match its hash' : 'is missing'}` };
      if (isSound) yield* among(childrenOf(page), at, below);
    }
  }
  yield* among(roots, [], from);
}
