/** From etcd's transactions to the library's, with etcd's checks in etcd's order, and from their results back. */
import { MAX_GATEWAY_TXN_OPERATIONS, MAX_TRANSACTION_BYTES } from '../../../lib/base/limits.ts';
import type {
  Comparison,
  DeleteResult,
  PutChoices,
  PutResult,
  RangeResult,
  Step,
  Transaction,
  TransactionResult,
} from '../../../lib/client/database/api.ts';
import type * as messages from '../wire/messages.ts';
import type { RequestOp, ResponseOp, TxnRequest, TxnResponse } from '../wire/messages.ts';
import type { Of, Sparse } from '../wire/schema.ts';
import { etcdError } from '../wire/status.ts';
import { choicesOf, responseTo, type Unfinished } from './ranges.ts';
import { HIGHEST, clamped, kvOf, leaseOf, required, spanOf } from './rows.ts';

const RELATIONS = { EQUAL: '=', GREATER: '>', LESS: '<', NOT_EQUAL: '!=' } as const;
const NUMBERS = {
  VERSION: ['version', 'version'],
  CREATE: ['create_revision', 'createRevision'],
  MOD: ['mod_revision', 'modRevision'],
} as const;

export interface Size {
  bytes: number;
}

function add(size: Size, ...parts: Uint8Array[]): void {
  for (const { length } of parts) size.bytes += length;
  if (size.bytes > MAX_TRANSACTION_BYTES) throw etcdError('InvalidArgument', 'request is too large');
}

export function putOf(
  request: Of<typeof messages.putRequest>,
  size: Size,
): { put: Uint8Array; value?: Uint8Array } & PutChoices {
  const { key, value, lease, ignore_value: keepValue, ignore_lease: keepLease } = request;
  required(key);
  if (keepValue && value.length > 0) throw etcdError('InvalidArgument', 'value is provided');
  if (keepLease && lease !== 0n) throw etcdError('InvalidArgument', 'lease is provided');
  add(size, key, value);
  return {
    put: key,
    value: keepValue ? undefined : value,
    lease: lease === 0n ? undefined : leaseOf(lease),
    keepValue,
    keepLease,
    previous: request.prev_kv,
  };
}

function comparisonOf(compare: Of<typeof messages.compare>, size: Size): Comparison {
  const { target, value, lease } = compare;
  const [key, is] = [spanOf(compare), RELATIONS[compare.result]];
  add(size, compare.key, compare.range_end, value);
  if (target === 'VALUE') return { key, is, value };
  if (target === 'LEASE') return { key, is, lease: lease === 0n ? null : leaseOf(lease) };
  const [theirs, ours] = NUMBERS[target];
  if (compare[theirs] >= 0) return { key, is, [ours]: clamped(compare[theirs]) } as unknown as Comparison;
  // The library has no negative numbers. Against one, a comparison always fails, or always holds.
  return { key, is: '<', version: is === '=' || is === '<' ? 0 : HIGHEST };
}

function stepOf(op: RequestOp, size: Size, mostOperations: number): Step {
  const { request_put: put, request_range: range, request_delete_range: remove, request_txn: txn } = op;
  if (put) return putOf(put, size);
  if (txn) return transactionOf(txn, size, mostOperations);
  const keys = range ?? remove;
  if (!keys) throw etcdError('InvalidArgument', 'key not found');
  add(size, keys.key, keys.range_end);
  return range ? { range: spanOf(keys), ...choicesOf(range) } : { delete: spanOf(keys), previous: remove?.prev_kv };
}

export function transactionOf(
  { compare, success, failure }: TxnRequest,
  size: Size = { bytes: 0 },
  mostOperations = MAX_GATEWAY_TXN_OPERATIONS,
): { txn: Transaction } {
  const left = mostOperations - Math.max(compare.length, success.length, failure.length);
  if (left < 0) throw etcdError('InvalidArgument', 'too many operations in txn request');
  return {
    txn: {
      compare: compare.map((each) => comparisonOf(each, size)),
      success: success.map((op) => stepOf(op, size, left)),
      failure: failure.map((op) => stepOf(op, size, left)),
    },
  };
}

export function putResponseOf({ revision, previous }: PutResult): Sparse<Of<typeof messages.putResponse>> {
  return { header: { revision }, prev_kv: previous && kvOf(previous) };
}

export function deleteResponseOf({
  revision,
  deleted,
  previous,
}: DeleteResult): Sparse<Of<typeof messages.deleteResponse>> {
  return { header: { revision }, deleted, prev_kvs: previous?.map(kvOf) };
}

/** What is learnt while a transaction's results are gone through in order. */
export interface Findings {
  unfinished: Unfinished[];
  hasWritten: boolean;
  /** An unfinished range saw some of the writes and not others, so no revision shows the rest of it. */
  isBetweenWrites: boolean;
}

export function txnResponseOf(request: TxnRequest, result: TransactionResult, found: Findings): Sparse<TxnResponse> {
  const wrote = (revision: number): void => {
    found.hasWritten = true;
    found.isBetweenWrites ||= found.unfinished.some((each) => each.revision === revision);
  };
  const responseOf = (op: RequestOp, at: number): Sparse<ResponseOp> => {
    const own = result.results[at];
    if (op.request_txn) return { response_txn: txnResponseOf(op.request_txn, own as TransactionResult, found) };
    if (op.request_range) return { response_range: responseTo(op.request_range, own as RangeResult, found.unfinished) };
    if (op.request_put || (own as DeleteResult).deleted > 0) wrote((own as PutResult).revision);
    return op.request_put
      ? { response_put: putResponseOf(own as PutResult) }
      : { response_delete_range: deleteResponseOf(own as DeleteResult) };
  };
  const { succeeded } = result;
  return { header: {}, succeeded, responses: (succeeded ? request.success : request.failure).map(responseOf) };
}
