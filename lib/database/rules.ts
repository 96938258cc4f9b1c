/** What makes an action well-formed, whatever the database holds. The client checks it, and the seats do again. */
import { RingfortError } from '../base/errors.ts';
import { MAX_TRANSACTION_BYTES, MAX_TRANSACTION_DEPTH, MAX_TRANSACTION_PARTS } from '../base/limits.ts';
import { sizeOfKeys, spanOf, type Action } from '../protocol/database.ts';
import type { Span } from '../tree/tree.ts';
import { tooLarge, type Work } from './work.ts';

interface Writes {
  puts: Set<string>;
  deletes: Span[];
}

/** Throws `TOO_LARGE` or `INVALID_ARGUMENT`. Returns whether any branch puts or deletes. */
export function checkAction(action: Action, work?: Work): boolean {
  if (action.type === 'put') checkBytes(action.key.length + (action.value?.length ?? 0));
  if (action.type !== 'txn') return action.type !== 'range';
  const size = { parts: -1, bytes: 0 };
  measure(action, size, 0);
  if (work) work.parts += size.parts;
  if (size.parts > MAX_TRANSACTION_PARTS) {
    throw tooLarge(`a transaction has up to ${MAX_TRANSACTION_PARTS} comparisons and steps`);
  }
  checkBytes(size.bytes);
  const { puts, deletes } = writesOf(action);
  return puts.size + deletes.length > 0;
}

function checkBytes(bytes: number): void {
  if (bytes > MAX_TRANSACTION_BYTES)
    throw tooLarge(`a transaction has up to ${MAX_TRANSACTION_BYTES} bytes of keys and values`);
}

function measure(action: Action, size: { parts: number; bytes: number }, depth: number): void {
  size.parts++;
  if (action.type === 'put') size.bytes += action.key.length + (action.value?.length ?? 0);
  else if (action.type !== 'txn') size.bytes += sizeOfKeys(action);
  else {
    if (depth === MAX_TRANSACTION_DEPTH) throw tooLarge(`transactions nest up to ${MAX_TRANSACTION_DEPTH} deep`);
    size.parts += action.compare.length;
    for (const comparison of action.compare) size.bytes += sizeOfKeys(comparison) + comparison.bytes.length;
    for (const inner of [...action.success, ...action.failure]) measure(inner, size, depth + 1);
  }
}

/** The two branches of one transaction may write the same key, since only one is taken. */
function writesOf(action: Action): Writes {
  if (action.type === 'put') return { puts: new Set([action.key.toString('latin1')]), deletes: [] };
  if (action.type !== 'txn') return { puts: new Set(), deletes: action.type === 'delete' ? [spanOf(action)] : [] };
  const [success, failure] = [writesOfBranch(action.success), writesOfBranch(action.failure)];
  return { puts: new Set([...success.puts, ...failure.puts]), deletes: [...success.deletes, ...failure.deletes] };
}

function writesOfBranch(actions: Action[]): Writes {
  const each = actions.map(writesOf);
  const deletes = each.flatMap((own) =>
    own.deletes.map(({ start, end }) => ({ own, start: start.toString('latin1'), end: end?.toString('latin1') })),
  );
  const puts = new Set<string>();
  for (const own of each) {
    for (const key of own.puts) {
      const isDeleted = deletes.some(
        (other) => other.own !== own && other.start <= key && key < (other.end ?? '\u0100'),
      );
      if (!isDeleted && puts.size < puts.add(key).size) continue;
      const text = 'a transaction may not put a key twice, or put one that it also deletes';
      throw new RingfortError('INVALID_ARGUMENT', text, { reason: 'duplicate-key' });
    }
  }
  return { puts, deletes: each.flatMap((own) => own.deletes) };
}
