/** Runs services' code on stored versions. Whatever that code does, it ends in an outcome, never in an exception. */
import { RingfortError } from '../base/errors.ts';
import { MAX_UPDATE_RESULT_BYTES, MAX_VALUE_BYTES } from '../base/limits.ts';
import type { Version } from '../protocol/head.ts';
import { RESTORE_UPDATE, STATE_QUERY, VERSION_QUERY, type Operation } from '../protocol/request.ts';
import { checkService, type Outcome, type Service } from '../services/define.ts';
import { FILES, KEYS, isTable, table, type Cell } from '../services/table.ts';
import { decodeValue, encodeValue, failure, success } from '../services/values.ts';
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

  constructor(services: readonly Service[]) {
    for (const service of services) {
      checkService(service);
      if (this.byName.has(service.name)) {
        throw new RingfortError('INVALID_ARGUMENT', `the service name ${service.name} is taken`);
      }
      this.byName.set(service.name, hostUsers(service));
    }
  }

  /** The users' services that are loaded. */
  names(): string[] {
    return [...this.byName.keys()].filter((name) => !isTable(name));
  }

  isRestoredByAdminOnly(service: string): boolean {
    return this.byName.get(service)?.service.restore === 'admin';
  }

  canRun(service: string, { method }: Operation): boolean {
    if (this.byName.has(service)) return true;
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
      const outcome = success(hosted.plain(invoke(hosted, 'queries', stored, operation)));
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
    const returned = invoke(hosted, 'updates', stored, operation);
    if (typeof returned !== 'object' || returned === null || !('state' in returned || 'result' in returned)) {
      throw new Error(`${service}.${operation.method} must return { state, result }`);
    }
    const { state, result } = returned as Outcome<unknown>;
    const outcome = success(hosted.plain(result));
    return state === undefined ? { outcome } : { value: hosted.valueOf(state), outcome };
  }
}

function invoke(hosted: Hosted, kind: 'updates' | 'queries', stored: Version, { method, args }: Operation): unknown {
  const methods = hosted.service[kind] as Record<string, (...all: unknown[]) => unknown>;
  if (!Object.hasOwn(methods, method)) throw new Error(`${hosted.service.name} has no ${method} among its ${kind}`);
  const list = hosted.argumentsOf(args);
  if (!Array.isArray(list)) throw new Error('the arguments are not a list');
  const returned = methods[method]?.(hosted.stateOf(stored), ...(list as unknown[]));
  if (returned instanceof Promise) {
    // Left alone, its rejection would end the process.
    returned.catch(() => undefined);
    throw new Error(`${hosted.service.name}.${method} must not be async`);
  }
  return returned;
}
