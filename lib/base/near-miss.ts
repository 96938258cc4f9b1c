/** Telling a slip of the pen from a name that means something else. */

/** Without case or separators: `if_version` and `IfVersion` are both `ifversion`. */
export function bare(name: string): string {
  return name.toLowerCase().replace(/[^a-z0-9]/g, '');
}

/** Whether at most `slips` letters that are added, dropped, changed or swapped make the two the same. */
function isWithin(a: string, b: string, slips: number): boolean {
  if (a === b) return true;
  if (slips === 0 || Math.abs(a.length - b.length) > slips) return false;
  let at = 0;
  while (a[at] === b[at]) at++;
  const restIsWithin = (ofA: number, ofB: number): boolean => isWithin(a.slice(at + ofA), b.slice(at + ofB), slips - 1);
  const isSwapped = a[at] === b[at + 1] && a[at + 1] === b[at];
  return restIsWithin(1, 1) || restIsWithin(1, 0) || restIsWithin(0, 1) || (isSwapped && restIsWithin(2, 2));
}

/** The one of `known` that `name` is a misspelling of, if any. */
export function meantBy(name: string, known: readonly string[]): string | undefined {
  const written = bare(name);
  return known.find((each) => isWithin(written, bare(each), each.length > 9 ? 2 : 1));
}
