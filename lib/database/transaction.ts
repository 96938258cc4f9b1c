/** Running an action: first its comparisons, then what could refuse it, and then its steps. */
import { RingfortError } from '../base/errors.ts';
import {
  NO_LEASE,
  isOneKey,
  type Action,
  type Changed,
  type Test,
  type Delete,
  type Put,
  type Result,
  type Txn,
} from '../protocol/database.ts';
import { revisionAt } from '../protocol/events.ts';
import type { Editor } from './editor.ts';
import { ttlOf } from './leases.ts';
import { readRange } from './range.ts';
import { NOWHERE, pairOf, type Indexed, type Stamped } from './records.ts';
import type { View } from './view.ts';
import { tooLarge } from './work.ts';

/** The branch that each transaction on the way takes. */
type Path = Map<Txn, boolean>;

const branchOf = (txn: Txn, path: Path): Action[] => (path.get(txn) ? txn.success : txn.failure);

function holds(view: View, comparison: Test): boolean {
  const { field, is, number, bytes } = comparison;
  const fits = (order: number): boolean =>
    is === '=' ? order === 0 : is === '!=' ? order !== 0 : is === '<' ? order < 0 : order > 0;
  if (field === 'replaced') return fits(view.standing.replaced - number);
  if (field === 'count') return fits((view.count(comparison, 0) as number) - number);
  const asNumber = (lease: string): bigint => BigInt.asIntN(64, BigInt(`0x0${lease.slice(0, 16)}`));
  const orderOf = (was: Stamped): number => {
    if (field === 'value') return view.valueOf(was).compare(bytes);
    if (field === 'lease') return Number(asNumber(was.lease) - asNumber(bytes.toString('hex')));
    return (field === 'modRevision' ? revisionAt(was.at) : was[field]) - number;
  };
  let isEmpty = true;
  for (const [, was] of view.at(comparison, 0)) {
    if (!fits(orderOf(was as Stamped))) return false;
    isEmpty = false;
  }
  // A key that is not there has numbers of 0, and no value to compare.
  return (
    !isEmpty || (field !== 'value' && fits(orderOf({ at: NOWHERE, createRevision: 0, version: 0, lease: NO_LEASE })))
  );
}

/** All comparisons see the database as it was before any step. Returns the steps that will be taken. */
function choose(view: View, action: Action, path: Path): Action[] {
  if (action.type !== 'txn') return [action];
  path.set(
    action,
    action.compare.every((comparison) => holds(view, comparison)),
  );
  return branchOf(action, path).flatMap((inner) => choose(view, inner, path));
}

function checkPut(view: View, { key, value, lease }: Put): void {
  if ((value === null || lease === null) && !view.indexed(key)) {
    const text = 'the key does not exist, so it has no value or lease to keep';
    throw new RingfortError('INVALID_ARGUMENT', text, { reason: 'missing-key' });
  }
  if (lease !== null && lease !== NO_LEASE) ttlOf(view.trees, lease);
}

function put(view: View, editor: Editor, { key, value, lease, previous }: Put): Changed {
  const old = view.indexed(key);
  const before = old && previous ? [view.work.give(pairOf(key, old, view.valueOf(old)))] : [];
  editor.put(key, value ?? view.valueOf(old as Indexed), lease ?? (old as Indexed).lease, old);
  return { type: 'changed', revision: view.standing.revision, rows: 1, previous: before };
}

function remove(view: View, editor: Editor, action: Delete): Changed {
  if (!isOneKey(action)) view.work.foresee(view.count(action, 0) as number);
  const doomed = [...view.at(action, 0)] as [Buffer, Indexed][];
  const previous = action.previous
    ? doomed.map(([key, old]) => view.work.give(pairOf(key, old, view.valueOf(old))))
    : [];
  editor.delete(doomed);
  return { type: 'changed', revision: view.standing.revision, rows: doomed.length, previous };
}

/** Without an editor, the action must neither put nor delete. If it throws, its caller has to undo what it did. */
export function perform(view: View, action: Action, editor?: Editor): Result {
  if (action.type === 'put') {
    checkPut(view, action);
    return put(view, editor as Editor, action);
  }
  const path: Path = new Map();
  const steps = choose(view, action, path);
  for (const step of steps) if (step.type === 'put') checkPut(view, step);
  for (const step of steps) if (step.type === 'range') view.checkReadable(step.revision);
  const run = (step: Action): Result => {
    if (step.type === 'put') return put(view, editor as Editor, step);
    if (step.type === 'delete') return remove(view, editor as Editor, step);
    if (step.type === 'txn') {
      const results = branchOf(step, path).map(run);
      return { type: 'taken', revision: view.standing.revision, succeeded: path.get(step) as boolean, results };
    }
    const found = readRange(view, step);
    if (step === action || !step.counts || found.count !== null) return found;
    throw tooLarge('counting so many keys in the past is too much for a transaction');
  };
  return run(action);
}
