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

type PagesIfThere = (id: number) => Buffer | undefined;

/**
 * The pages that were made from `firstId` on, parents first, and the older ones that those point to. It reads only
 * branches, and roots.
 */
export function* pagesSince(pages: Pages, { roots }: Roots, firstId: number): Generator<number, undefined> {
  const due = roots.flatMap((root) => (root ? root.id : [])).reverse();
  for (let id; (id = due.pop()) !== undefined;) {
    yield id;
    if (id < firstId) continue;
    const page = pages(id);
    if (heightOf(page) === 1) for (let row = 0; row < rowsIn(page); row++) yield idAt(page, row);
    else if (heightOf(page) > 1) for (let row = rowsIn(page); row-- > 0;) due.push(idAt(page, row));
  }
}

/**
 * The pages of `older` that `newer` does not have, children first, so that freeing them can stop anywhere and begin
 * again. `older` may lack pages. It also gives undefined as it works, so that its caller can pause.
 */
export function* pagesLeftBehind(
  pageIfThere: PagesIfThere,
  older: Roots,
  newer: Roots,
  pages: Pages,
): Generator<number | undefined, undefined> {
  const shared = new Set<number>();
  for (const id of pagesSince(pages, newer, older.nextId)) {
    if (id < older.nextId) shared.add(id);
    yield undefined;
  }
  for (const root of older.roots) if (root) yield* unshared(pageIfThere, shared, root.id);
}

/** Not inside its caller: a generator function that is made anew for each call has V8 compile its users again and again. */
function* unshared(pageIfThere: PagesIfThere, shared: Set<number>, id: number): Generator<number, undefined> {
  if (shared.has(id)) return;
  const page = pageIfThere(id);
  for (let row = 0; page && heightOf(page) > 0 && row < rowsIn(page); row++) {
    const child = idAt(page, row);
    if (heightOf(page) > 1) yield* unshared(pageIfThere, shared, child);
    else if (!shared.has(child)) yield child;
  }
  yield id;
}

/**
 * Reads every page from a place on, and gives for each what is wrong with it, if anything. A place is a tree's number
 * and then the rows that lead down from its root. It passes over the pages that are older than `firstId`.
 */
export function* checksOf(
  hasher: Hasher,
  pageIfThere: PagesIfThere,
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
