/** From what a caller gives, which may come from untyped code, to actions; and from their results back. */
import { EMPTY, fromHex } from '../../base/bytes.ts';
import { RingfortError } from '../../base/errors.ts';
import { MAX_ROW_KEY_BYTES, MAX_TRANSACTION_BYTES, MAX_TRANSACTION_DEPTH } from '../../base/limits.ts';
import { meantBy } from '../../base/near-miss.ts';
import { tooLarge } from '../../database/work.ts';
import {
  COMPARED,
  NO_LEASE,
  RELATIONS,
  SORTED_BY,
  type Action,
  type Changed,
  type Keys,
  type LeaseId,
  type Pair,
  type Put,
  type Read,
  type Result,
  type Rows,
  type Taken,
  type Test,
} from '../../protocol/database.ts';
import { spanOfPrefix } from '../../tree/tree.ts';
import { isText } from '../../wire/codec.ts';
import type { CallOptions } from '../quorum/deadline.ts';
import type {
  Comparison,
  DeleteResult,
  PutChoices,
  PutResult,
  RangeChoices,
  RangeResult,
  Row,
  Step,
  StepResult,
  Transaction,
  TransactionResult,
} from './api.ts';

export const CALL = ['timeout', 'signal'];
export const PUT = ['lease', 'keepLease', 'keepValue', 'previous'];
const FILTERS = ['minModRevision', 'maxModRevision', 'minCreateRevision', 'maxCreateRevision'] as const;
export const SCAN = ['revision', 'reverse', 'keysOnly', ...FILTERS];
export const RANGE = [...SCAN, 'limit', 'sortBy', 'countOnly'];
export const TRANSACTION = ['compare', 'success', 'failure'];
const STEPS = { put: ['value', ...PUT], delete: ['previous'], get: ['revision'], range: RANGE, txn: [] };

export function invalid(fault: string): RingfortError {
  return new RingfortError('INVALID_ARGUMENT', fault);
}

export function checkFields(what: string, given: unknown, known: readonly string[]): void {
  if (typeof given !== 'object' || given === null || Symbol.iterator in given || given instanceof AbortSignal) {
    throw invalid(`${what} takes an object: { ${known.join(', ')} }`);
  }
  const fields = given as Record<string, unknown>;
  for (const name in fields) {
    if (known.includes(name) || fields[name] === undefined) continue;
    const meant = meantBy(name, known);
    throw invalid(
      `${what} has no ${JSON.stringify(name)}: ${meant ? `did you mean ${meant}?` : `it takes ${known.join(', ') || 'no options'}`}`,
    );
  }
  const signal = fields.signal as Partial<AbortSignal> | null | undefined;
  if (signal !== undefined && signal !== null && typeof signal.throwIfAborted !== 'function')
    throw invalid("signal is an AbortSignal, such as a controller's .signal");
}

/** A call whose one argument is an object takes `timeout` and `signal` in that, or after it. */
export function withCallOptions<T extends CallOptions>(what: string, given: T, known: string[], more: CallOptions): T {
  checkFields(what, given, [...known, ...CALL]);
  checkFields(what, more, CALL);
  const { timeout = given.timeout, signal = given.signal } = more;
  return { ...given, timeout, signal };
}

export function wholeNumber(name: string, given: unknown, otherwise?: number): number {
  const value = given === undefined ? otherwise : given;
  if (Number.isInteger(value) && (value as number) >= 0 && (value as number) < 2 ** 48) return value as number;
  throw invalid(`${name} is a whole number from 0, below 2^48`);
}

export function flag(name: string, given: unknown, otherwise = false): boolean {
  if (given === undefined || typeof given === 'boolean') return given ?? otherwise;
  throw invalid(`${name} is true or false`);
}

/** A copy, since the caller may change its own while this waits. */
function bytesFrom(what: string, given: unknown, most: number): Buffer {
  if (!isText(given, Infinity) && !(given instanceof Uint8Array))
    throw invalid(`${what} is a well-formed string or a Uint8Array`);
  const bytes = typeof given === 'string' ? Buffer.from(given) : Buffer.from(given);
  if (bytes.length <= most) return bytes;
  throw new RingfortError('TOO_LARGE', `${what} is at most ${most} bytes, and this one has ${bytes.length}`);
}

export function keyOf(given: unknown): Buffer {
  const key = bytesFrom('a key', given, MAX_ROW_KEY_BYTES);
  if (key.length === 0) throw invalid(`a key is 1 to ${MAX_ROW_KEY_BYTES} bytes`);
  return key;
}

export const valueOf = (given: unknown): Buffer => bytesFrom('a value', given, MAX_TRANSACTION_BYTES);

export function keysOfSpan(span: unknown): Keys {
  if (typeof span !== 'object' || span === null || span instanceof Uint8Array)
    return { start: keyOf(span), end: EMPTY };
  const { prefix, start, end } = span as Record<string, unknown>;
  checkFields('a span', span, prefix === undefined ? ['start', 'end'] : ['prefix']);
  if (prefix !== undefined) return spanOfPrefix(bytesFrom('a prefix', prefix, MAX_ROW_KEY_BYTES));
  if (start === undefined)
    throw invalid("a span is a key, { prefix } or { start, end }; for every key, give { prefix: '' }");
  const bound = (given: unknown): Buffer => bytesFrom("a span's bound", given, MAX_ROW_KEY_BYTES + 1);
  const last = end === undefined ? null : bound(end);
  // No key comes before the byte 0, and an end that is empty would stand for one key.
  return { start: bound(start), end: last?.length === 0 ? Buffer.of(0) : last };
}

export function leaseIdOf(given: unknown): LeaseId {
  const id =
    typeof given === 'string' && /^[0-9a-f]{1,16}$/i.test(given) ? given.toLowerCase().padStart(16, '0') : NO_LEASE;
  if (id !== NO_LEASE) return id;
  if (typeof given !== 'string') throw invalid("a lease is given by its id, a string: pass the lease's .id");
  throw new RingfortError('LEASE_EXPIRED', "there is no such lease: a lease's id is up to 16 hex digits, and not 0");
}

export function putOf(key: unknown, value: unknown, choices: PutChoices): Put {
  const [keepValue, keepLease] = [flag('keepValue', choices.keepValue), flag('keepLease', choices.keepLease)];
  if (keepValue && value !== undefined) throw invalid('a put has a value or keepValue, and not both');
  if (keepLease && choices.lease !== undefined) throw invalid('a put has a lease or keepLease, and not both');
  return {
    type: 'put',
    key: keyOf(key),
    value: keepValue ? null : valueOf(value),
    lease: keepLease ? null : choices.lease === undefined ? NO_LEASE : leaseIdOf(choices.lease),
    previous: flag('previous', choices.previous),
  };
}

export function readOf({ start, end }: Keys, choices: RangeChoices, counts: boolean): Read {
  const { sortBy = 'key' } = choices;
  if (!SORTED_BY.includes(sortBy)) throw invalid(`sortBy is one of ${SORTED_BY.join(', ')}`);
  const number = (name: (typeof FILTERS)[number] | 'revision' | 'limit'): number => wholeNumber(name, choices[name], 0);
  return {
    type: 'range',
    start,
    end,
    revision: number('revision'),
    limit: number('limit'),
    reverse: flag('reverse', choices.reverse),
    sortBy,
    gives: flag('countOnly', choices.countOnly) ? 'nothing' : flag('keysOnly', choices.keysOnly) ? 'keys' : 'rows',
    counts,
    minModRevision: number('minModRevision'),
    maxModRevision: number('maxModRevision'),
    minCreateRevision: number('minCreateRevision'),
    maxCreateRevision: number('maxCreateRevision'),
  };
}

export function comparing({ start, end }: Keys, field: Test['field'], is: Test['is'], number: number): Test {
  return { start, end, field, is, number, bytes: EMPTY };
}

function comparisonOf(given: Comparison): Test {
  checkFields('a comparison', given, ['key', 'is', ...COMPARED]);
  const { key, is = '=' } = given;
  const fields = given as Record<string, unknown>;
  const [field, another] = COMPARED.filter((name) => fields[name] !== undefined);
  if (!field || another) throw invalid(`a comparison has one of ${COMPARED.join(', ')}`);
  if (!RELATIONS.includes(is)) throw invalid(`a comparison's "is" is one of ${RELATIONS.join(' ')}`);
  const operand = fields[field];
  if (field !== 'value' && field !== 'lease') return comparing(keysOfSpan(key), field, is, wholeNumber(field, operand));
  const bytes = field === 'value' ? valueOf(operand) : fromHex(operand === null ? NO_LEASE : leaseIdOf(operand));
  return { ...comparing(keysOfSpan(key), field, is, 0), bytes };
}

/** What an action needs, and how its result is shown. */
export interface Plan<T> {
  action: Action;
  show(result: Result): T;
}

function stepOf(step: Step, depth: number): Plan<StepResult> {
  const fields = Object(step) as Record<string, unknown>;
  const [kind, another] = (Object.keys(STEPS) as (keyof typeof STEPS)[]).filter((name) => fields[name] !== undefined);
  if (!kind || another) throw invalid(`a step has one of ${Object.keys(STEPS).join(', ')}`);
  checkFields(`a ${kind} step`, step, [kind, ...STEPS[kind]]);
  if (kind === 'txn') return transactionOf(fields.txn as Transaction, depth + 1);
  if (kind === 'put') return { action: putOf(fields.put, fields.value, fields), show: putResultOf };
  if (kind === 'delete') return deleteOf(fields.delete, fields);
  if (kind === 'range') return { action: readOf(keysOfSpan(fields.range), fields, true), show: rangeResultOf };
  return { action: readOf({ start: keyOf(fields.get), end: EMPTY }, fields, false), show: firstRowOf };
}

export function transactionOf(given: Transaction, depth = 0): Plan<TransactionResult> {
  checkFields('a transaction', given, TRANSACTION);
  if (depth === MAX_TRANSACTION_DEPTH) throw tooLarge(`transactions nest up to ${MAX_TRANSACTION_DEPTH} deep`);
  const listOf = <T>(name: string, items: readonly T[] = []): T[] => {
    if (Array.isArray(items)) return Array.from(items as T[]);
    throw invalid(`${name} is a list`);
  };
  const success = listOf('success', given.success).map((step) => stepOf(step, depth));
  const failure = listOf('failure', given.failure).map((step) => stepOf(step, depth));
  const compare = listOf('compare', given.compare).map(comparisonOf);
  return {
    action: {
      type: 'txn',
      compare,
      success: success.map(({ action }) => action),
      failure: failure.map(({ action }) => action),
    },
    show(result) {
      const { succeeded, revision, results } = result as Taken;
      const taken = succeeded ? success : failure;
      return { succeeded, revision, results: taken.map((plan, at) => plan.show(results[at] as Result)) };
    },
  };
}

export function deleteOf(span: unknown, choices: { previous?: unknown }): Plan<DeleteResult> {
  const previous = flag('previous', choices.previous);
  return {
    action: { type: 'delete', ...keysOfSpan(span), previous },
    show(result) {
      const { revision, rows: deleted, previous: pairs } = result as Changed;
      return { revision, deleted, ...(previous && { previous: pairs.map(rowOf) }) };
    },
  };
}

export function rowOf({ key, value, createRevision, modRevision, version, lease }: Pair): Row {
  const row: Row = { key: key.toString(), rawKey: key, value, createRevision, modRevision, version };
  if (lease !== NO_LEASE) row.lease = lease;
  return row;
}

export function putResultOf(result: Result): PutResult {
  const { revision, previous } = result as Changed;
  return previous[0] ? { revision, previous: rowOf(previous[0]) } : { revision };
}

export function firstRowOf(result: Result): Row | undefined {
  const [pair] = (result as Rows).pairs;
  return pair && rowOf(pair);
}

export function rangeResultOf(result: Result): RangeResult {
  const { revision, pairs, count, resume } = result as Rows;
  return { revision, rows: pairs.map(rowOf), count: count as number, more: resume !== null };
}
