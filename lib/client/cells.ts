/** put, get and delete. */
import { RingfortError } from '../base/errors.ts';
import type { Written } from '../services/table.ts';
import { pack } from '../wire/msgpack.ts';
import type { Table, WriteOptions } from './api.ts';
import { bytesOf, operationOf, type Session } from './quorum/session.ts';

const GET = operationOf('get');

export function cellsOf(session: Session, service: string): Pick<Table, 'put' | 'get' | 'delete'> {
  /** Returns whether anything changed, and the version. */
  function write(
    name: string,
    method: string,
    args: () => unknown[],
    options: WriteOptions,
  ): Promise<[boolean, number]> {
    return session.deadlines.within(options, async (deadline) => {
      const { ifVersion = null } = options;
      if (ifVersion !== null && !(Number.isSafeInteger(ifVersion) && ifVersion >= 0)) {
        throw new RingfortError('INVALID_ARGUMENT', 'ifVersion is a whole number from 0');
      }
      const operation = { method, args: pack([...args(), ifVersion]) };
      const [matched, changed, version] = (await session.update({ service, name }, operation, deadline)) as Written;
      if (matched) return [changed, version];
      const expected = ifVersion === 0 ? 'absent' : `at version ${ifVersion}`;
      throw new RingfortError('VERSION_MISMATCH', `the key is at version ${version}, not ${expected}`);
    });
  }

  return {
    async put(key, value, options = {}) {
      const [, version] = await write(key, 'put', () => [bytesOf(value)], options);
      return { version };
    },

    async delete(key, options = {}) {
      const [deleted, version] = await write(key, 'delete', () => [], options);
      return { deleted, version };
    },

    get: (name, options = {}) =>
      session.deadlines.within(options, async (deadline) => {
        const [version, value] = (await session.query({ service, name }, GET, deadline)) as [number, Buffer | null];
        // A copy, since reads that went through agreement together share their answer.
        return value ? { value: Buffer.from(value), version } : undefined;
      }),
  };
}
