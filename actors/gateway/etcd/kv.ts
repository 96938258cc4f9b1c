/** etcd's KV service. */
import { messageOf } from '../../../lib/base/errors.ts';
import type { RangeResult } from '../../../lib/client/database/api.ts';
import * as messages from '../wire/messages.ts';
import { ownError } from '../wire/status.ts';
import { NOT_TO_REPEAT, isError } from './errors.ts';
import { unary, type Backend, type Call, type Method } from './method.ts';
import { WideRanges, choicesOf, responseTo, type RangeRequest, type Unfinished } from './ranges.ts';
import { clamped, spanOf } from './rows.ts';
import { deleteResponseOf, putOf, putResponseOf, transactionOf, txnResponseOf, type Findings } from './transactions.ts';

const KV = 'etcdserverpb.KV';

export function kvMethods(backend: Backend, mostAnswerBytes: number): Method[] {
  const { db } = backend;
  const wide = new WideRanges(db, mostAnswerBytes);

  async function firstPage(request: RangeRequest, call: Call): Promise<RangeResult> {
    const [span, choices] = [spanOf(request), choicesOf(request)];
    try {
      return await db.range(span, Object.assign(choices, { onePage: true, timeout: call.timeout }));
    } catch (error) {
      if (!isError(error, 'TOO_LARGE') || choices.sortBy === 'key') throw error;
      // More than the seats will sort.
      return {
        ...(await db.range(span, { revision: choices.revision, countOnly: true, timeout: call.timeout })),
        more: true,
      };
    }
  }

  async function finishRanges({ unfinished, hasWritten, isBetweenWrites }: Findings, call: Call): Promise<void> {
    try {
      if (isBetweenWrites) throw new Error('between two writes, a range has to fit one page');
      await wide.finish(unfinished, call);
    } catch (error) {
      if (!hasWritten) throw error;
      throw ownError(NOT_TO_REPEAT, `the transaction was applied, but a range in it is not whole: ${messageOf(error)}`);
    }
  }

  return [
    unary([`${KV}/Range`, 'kv/range'], messages.rangeRequest, messages.rangeResponse, async (request, call) => {
      const unfinished: Unfinished[] = [];
      const response = responseTo(request, await firstPage(request, call), unfinished);
      if (unfinished.length > 0) await wide.finish(unfinished, call);
      response.header = backend.header(response.header?.revision as number);
      return response;
    }),

    unary([`${KV}/Put`, 'kv/put'], messages.putRequest, messages.putResponse, async (request, call) => {
      const { put, value, lease, keepValue, keepLease, previous } = putOf(request, { bytes: 0 });
      try {
        const result = await db.put(put, value, { lease, keepValue, keepLease, previous, timeout: call.timeout });
        return { ...putResponseOf(result), header: backend.header(result.revision) };
      } catch (error) {
        // Outside a transaction, etcd complains of the lease first.
        if (lease && isError(error, 'missing-key')) await db.inspectLease(lease, { timeout: call.timeout });
        throw error;
      }
    }),

    unary(
      [`${KV}/DeleteRange`, 'kv/deleterange'],
      messages.deleteRequest,
      messages.deleteResponse,
      async (request, { timeout }) => {
        const result = await db.delete(spanOf(request), { previous: request.prev_kv, timeout });
        return { ...deleteResponseOf(result), header: backend.header(result.revision) };
      },
    ),

    unary([`${KV}/Txn`, 'kv/txn'], messages.txnRequest, messages.txnResponse, async (request, call) => {
      const found: Findings = { unfinished: [], hasWritten: false, isBetweenWrites: false };
      const response = await db
        .txn(transactionOf(request).txn, { timeout: call.timeout })
        .then((result) => ({ ...txnResponseOf(request, result, found), header: backend.header(result.revision) }));
      if (found.unfinished.length > 0) await finishRanges(found, call);
      return response;
    }),

    unary(
      [`${KV}/Compact`, 'kv/compaction'],
      messages.compactRequest,
      messages.headerOnly,
      async (request, { timeout }) => ({
        header: backend.header((await db.compact(clamped(request.revision), { timeout })).revision),
      }),
    ),
  ];
}
