/** Runs services' code on stored versions. Whatever that code does, it ends in an outcome, never in an exception. */
import { RingfortError } from '../base/errors.ts';
import { MAX_UPDATE_RESULT_BYTES, MAX_VALUE_BYTES } from '../base/limits.ts';
import type { Version } from '../protocol/head.ts';
import { RESTORE_UPDATE, STATE_QUERY, VERSION_QUERY, type Operation } from '../protocol/request.ts';
import { EXPIRE } from '../protocol/timers.ts';
import {
  WITH_ROWS,
  checkService,
  isRowService,
  type AnyService,
  type Outcome,
  type Service,
} from '../services/define.ts';
import type { RowService } from '../services/rows.ts';
import { FILES, KEYS, hasRows, isTable, table, type Cell } from '../services/table.ts';
import { decodeValue, encodeValue, failure, invoke, success } from '../services/values.ts';
import { unpack } from '../wire/msgpack.ts';

/** A service, and the way its states, arguments and results become bytes. */
interface Hosted {
  service: Service;
  stateOf(stored: Version): unknown;
  valueOf(state: unknown): Buffer | null;
  argumentsOf(encoded: Buffer): unknown;
  plain(result: unknown): unknown;
}

/** A table stores a value as it is, so that history, watch and receipts can hand it out. */
const hostedTable: Hosted = {
  service: table,
  stateOf: (stored): Cell => stored,
  valueOf: (cell) => (cell as Cell).value,
  argumentsOf: unpack,
  plain: (result) => result,
};

/** Users' code gets fresh copies, so an update that throws halfway has changed nothing. */
function hostUsers(service: Service): Hosted {
  return {
    service,
    stateOf: ({ value }) => decodeValue(value ?? encodeValue(service.initial())),
    valueOf: encodeValue,
    argumentsOf: decodeValue,
    plain: (result) => decodeValue(encodeValue(result)),
  };
}

/** `value` is undefined if the update changed nothing. */
interface Updated {
  value?: Buffer | null;
  outcome: Buffer;
}

export class Services {
  private readonly byName = new Map([
    [KEYS, hostedTable],
    [FILES, hostedTable],
  ]);
  /** By their names on the ring. */
  private readonly withRows = new Map<string, RowService>();

  constructor(services: readonly AnyService[]) {
    for (const service of services) {
      checkService(service);
      if (this.byName.has(service.name) || this.withRows.has(WITH_ROWS + service.name)) {
        throw new RingfortError('INVALID_ARGUMENT', `the service name ${service.name} is taken`);
      }
      if (isRowService(service)) this.withRows.set(WITH_ROWS + service.name, service);
      else this.byName.set(service.name, hostUsers(service));
    }
  }

  /** The users' services that are loaded, but for those with rows. */
  names(): string[] {
    return [...this.byName.keys()].filter((name) => !isTable(name));
  }

  rowService(service: string): RowService | undefined {
    return this.withRows.get(service);
  }

  isRestoredByAdminOnly(service: string): boolean {
    return this.byName.get(service)?.service.restore === 'admin';
  }

  canRun(service: string, { method }: Operation): boolean {
    if (this.byName.has(service) || this.withRows.has(service)) return true;
    if (hasRows(service)) return method.startsWith('$') && method !== EXPIRE;
    return !service.startsWith('$') && [VERSION_QUERY, STATE_QUERY, RESTORE_UPDATE].includes(method);
  }

  update(service: string, stored: Version, operation: Operation): Updated {
    try {
      const updated = this.tryUpdate(service, stored, operation);
      if ((updated.value?.length ?? 0) > MAX_VALUE_BYTES) {
        return { outcome: failure('TOO_LARGE', `a value or state is at most ${MAX_VALUE_BYTES} bytes`) };
      }
      if (updated.outcome.length > MAX_UPDATE_RESULT_BYTES) {
        return { outcome: failure('TOO_LARGE', `an update's result is at most ${MAX_UPDATE_RESULT_BYTES} bytes`) };
      }
      return updated;
    } catch (error) {
      return { outcome: failure('SERVICE_ERROR', error) };
    }
  }

  query(service: string, stored: Version, operation: Operation): Buffer {
    if (operation.method === VERSION_QUERY) return success(stored.version);
    if (operation.method === STATE_QUERY) return success(stored.value);
    try {
      const hosted = this.byName.get(service) as Hosted;
      const outcome = success(hosted.plain(call(hosted, 'queries', stored, operation)));
      if (outcome.length <= MAX_VALUE_BYTES + MAX_UPDATE_RESULT_BYTES) return outcome;
      return failure('TOO_LARGE', `a query's result is at most ${MAX_VALUE_BYTES} bytes`);
    } catch (error) {
      return failure('SERVICE_ERROR', error);
    }
  }

  private tryUpdate(service: string, stored: Version, operation: Operation): Updated {
    if (operation.method === RESTORE_UPDATE) {
      // Throws unless it is a state that can be read back.
      unpack(operation.args);
      return { value: operation.args, outcome: success(null) };
    }
    const hosted = this.byName.get(service) as Hosted;
    const returned = call(hosted, 'updates', stored, operation);
    if (typeof returned !== 'object' || returned === null || !('state' in returned || 'result' in returned)) {
      throw new Error(`${service}.${operation.method} must return { state, result }`);
    }
    const { state, result } = returned as Outcome<unknown>;
    const outcome = success(hosted.plain(result));
    return state === undefined ? { outcome } : { value: hosted.valueOf(state), outcome };
  }
}

function call(hosted: Hosted, kind: 'updates' | 'queries', stored: Version, { method, args }: Operation): unknown {
  return invoke(
    hosted.service,
    kind,
    method,
    () => hosted.argumentsOf(args),
    () => hosted.stateOf(stored),
  );
}
