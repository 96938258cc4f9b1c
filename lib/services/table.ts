/** The key-value table, as a service like any other. Each key is one entity. */
import { RingfortError } from '../base/errors.ts';
import { WITH_ROWS, defineService } from './define.ts';

export const KEYS = 'kv';
export const FILES = 'file';

export interface Cell {
  version: number;
  value: Buffer | null;
}

/** Whether the condition held, whether anything changed, and the version afterwards. */
export type Written = [matched: boolean, changed: boolean, version: number];

function write(cell: Cell, value: Buffer | null, ifVersion: unknown): { state?: Cell; result: Written } {
  if (ifVersion !== null && !Number.isSafeInteger(ifVersion)) throw new TypeError('ifVersion is a whole number');
  const matched = ifVersion === null || (ifVersion === 0 ? cell.value === null : ifVersion === cell.version);
  if (!matched || (value === null && cell.value === null)) return { result: [matched, false, cell.version] };
  return { state: { version: cell.version + 1, value }, result: [true, true, cell.version + 1] };
}

export const table = defineService({
  name: KEYS,
  initial: (): Cell => ({ version: 0, value: null }),
  updates: {
    put(cell, value: unknown, ifVersion: unknown) {
      if (!Buffer.isBuffer(value)) throw new RingfortError('INVALID_ARGUMENT', 'a value is bytes');
      return write(cell, Buffer.from(value), ifVersion);
    },
    delete: (cell, ifVersion: unknown) => write(cell, null, ifVersion),
  },
  queries: {
    get: (cell): [version: number, value: Buffer | null] => [cell.version, cell.value],
  },
});

export function isTable(service: string): boolean {
  return service === KEYS || service === FILES;
}

export const DATABASES = '$db';

/** Whether a name on the ring is that of a service with rows. */
export function hasRows(service: string): boolean {
  return service.startsWith(WITH_ROWS);
}

/** As its definition has it. */
export function declaredName(service: string): string {
  return hasRows(service) ? service.slice(WITH_ROWS.length) : service;
}

/** Whether its code is a user's. */
export function isUsers(service: string): boolean {
  return !isTable(service) && service !== DATABASES;
}

/** Whether a service's entities keep their state in trees. No user's service can have such a name. */
export function isLargeService(service: string): boolean {
  return service === DATABASES || hasRows(service);
}
