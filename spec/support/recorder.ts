import type { Table } from '../../lib/client/api.ts';
import type { CallOptions } from '../../lib/client/quorum/deadline.ts';
import { assertLinearizable, type Call, type Operation, type Outcome } from './linearizability.ts';

export type Verbs = Pick<Table, 'put' | 'get' | 'delete'>;

const OUTCOMES_OF_ERRORS: Record<string, Outcome | undefined> = {
  VERSION_MISMATCH: { type: 'mismatch' },
  OUTCOME_UNKNOWN: { type: 'unknown' },
  UNAVAILABLE: { type: 'unavailable' },
};

/** Makes calls and keeps their history. In one process, counting starts and ends orders them exactly, with no clock. */
export class Recorder {
  /** An operation that is still running is here too, with an unknown outcome. */
  readonly operations: Operation[] = [];
  /** What the caller was told, for each outcome that was an error. */
  readonly errors = new WeakMap<Outcome, string>();
  private events = 0;

  /** An error that is no outcome of the model is thrown, and leaves the outcome unknown. */
  async perform(client: string, table: Verbs, key: string, call: Call, options?: CallOptions): Promise<Outcome> {
    const start = ++this.events;
    const operation: Operation = { client, key, call, outcome: { type: 'unknown' }, start, end: Infinity };
    this.operations.push(operation);
    try {
      operation.outcome = await outcomeOf(table, key, call, options);
    } catch (error) {
      const outcome = OUTCOMES_OF_ERRORS[(error as { code?: string }).code ?? ''];
      if (!outcome) throw error;
      operation.outcome = { ...outcome };
      this.errors.set(operation.outcome, String(error));
    }
    operation.end = ++this.events;
    return operation.outcome;
  }

  assertLinearizable(): void {
    assertLinearizable(this.operations);
  }
}

async function outcomeOf(table: Verbs, key: string, call: Call, options?: CallOptions): Promise<Outcome> {
  if (call.type === 'get') {
    const found = await table.get(key, options);
    return found
      ? { type: 'found', value: Buffer.from(found.value).toString(), version: found.version }
      : { type: 'absent' };
  }
  const condition = { ...options, ifVersion: call.ifVersion };
  return call.type === 'put'
    ? { type: 'stored', ...(await table.put(key, call.value, condition)) }
    : { type: 'deleted', ...(await table.delete(key, condition)) };
}
