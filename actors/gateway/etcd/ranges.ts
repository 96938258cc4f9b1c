/** The library gives a range page by page, and etcd in one answer. */
import { EMPTY } from '../../../lib/base/bytes.ts';
import { MAX_GATEWAY_WIDE_RANGES } from '../../../lib/base/limits.ts';
import { Semaphore } from '../../../lib/base/semaphore.ts';
import type { Database, RangeChoices, RangeResult, Row } from '../../../lib/client/database/api.ts';
import type { rangeRequest, rangeResponse } from '../wire/messages.ts';
import type { Of, Sparse } from '../wire/schema.ts';
import { ownError } from '../wire/status.ts';
import type { Call } from './method.ts';
import { clamped, kvOf, sizeOf, spanOf } from './rows.ts';

export type RangeRequest = Of<typeof rangeRequest>;
export type RangeResponse = Sparse<Of<typeof rangeResponse>>;

const SORT_BY = {
  KEY: 'key',
  VERSION: 'version',
  CREATE: 'createRevision',
  MOD: 'modRevision',
  VALUE: 'value',
} as const;
/** What a row costs in memory, besides its bytes. */
const ROW_OVERHEAD_BYTES = 192;

/** 0 turns a filter off, so a negative one becomes 1, which no key has either. */
const upperBound = (revision: number): number => (revision < 0 ? 1 : clamped(revision));

export function choicesOf(request: RangeRequest): Required<RangeChoices> {
  return {
    revision: clamped(request.revision),
    limit: clamped(request.limit),
    sortBy: SORT_BY[request.sort_target],
    reverse: request.sort_order === 'DESCEND',
    keysOnly: request.keys_only,
    countOnly: request.count_only,
    minModRevision: clamped(request.min_mod_revision),
    maxModRevision: upperBound(request.max_mod_revision),
    minCreateRevision: clamped(request.min_create_revision),
    maxCreateRevision: upperBound(request.max_create_revision),
  };
}

/** A range whose first page is not all that was asked for. */
export interface Unfinished {
  request: RangeRequest;
  response: RangeResponse;
  revision: number;
}

/** If the page is not enough, the response joins `unfinished` without its rows, since it may wait there. */
export function responseTo(request: RangeRequest, page: RangeResult, unfinished: Unfinished[]): RangeResponse {
  const { revision, rows, count, more } = page;
  const response: RangeResponse = { header: { revision }, more, count };
  if (!more || (request.limit > 0 && rows.length === request.limit)) response.kvs = rows.map(kvOf);
  else unfinished.push({ request, response, revision: clamped(request.revision) || revision });
  return response;
}

export class WideRanges {
  private readonly db: Database;
  private readonly mostBytes: number;
  private readonly turns = new Semaphore(MAX_GATEWAY_WIDE_RANGES);

  constructor(db: Database, mostBytes: number) {
    this.db = db;
    this.mostBytes = mostBytes;
  }

  /** Gives one call's responses their rows. */
  finish(unfinished: Unfinished[], call: Call): Promise<void> {
    return this.turns.run(async () => {
      const room = { bytes: this.mostBytes };
      for (const each of unfinished) await this.fill(each, room, call);
    });
  }

  private async fill({ request, response, revision }: Unfinished, room: { bytes: number }, call: Call): Promise<void> {
    const { limit, sortBy, countOnly: _, reverse, keysOnly, ...filters } = choicesOf(request);
    const { timeout, signal } = call;
    const order = { reverse: reverse && sortBy === 'key', keysOnly: keysOnly && sortBy !== 'value' };
    const most = limit || Infinity;
    const rows: Row[] = [];
    for await (const row of this.db.scan(spanOf(request), { ...filters, ...order, revision, timeout, signal })) {
      if (rows.push(row) > most && sortBy === 'key') break;
      if ((room.bytes -= ROW_OVERHEAD_BYTES + sizeOf(row)) < 0)
        throw ownError(
          'InvalidArgument',
          `an answer holds up to ${this.mostBytes} bytes: read this range in pages, by key`,
        );
    }
    // The sort is stable, so ties stay in the order of their keys.
    const sign = reverse ? -1 : 1;
    if (sortBy === 'value') rows.sort((a, b) => sign * Buffer.compare(a.value, b.value));
    else if (sortBy !== 'key') rows.sort((a, b) => sign * (a[sortBy] - b[sortBy]));
    response.more = rows.length > most;
    response.kvs = rows.slice(0, most).map((row) => kvOf(keysOnly ? { ...row, value: EMPTY } : row));
  }
}
