/** Calling users' services, and moving their states in and out. */
import { RingfortError, messageOf } from '../base/errors.ts';
import { MAX_SERVICE_NAME_BYTES } from '../base/limits.ts';
import { RESTORE_UPDATE, STATE_QUERY, isMissingService } from '../protocol/request.ts';
import { WITH_ROWS, checkService, isRowService, type AnyService, type ServiceProxy } from '../services/define.ts';
import { isTable } from '../services/table.ts';
import { noSuchMethod, resultOf } from '../services/values.ts';
import { isText } from '../wire/codec.ts';
import type { Client } from './api.ts';
import type { CallOptions } from './quorum/deadline.ts';
import { bytesOf, operationOf, type Session } from './quorum/session.ts';

export function proxyOf<S extends AnyService>(
  { updates, queries }: S,
  call: (kind: 'update' | 'query', method: string, args: unknown[]) => Promise<unknown>,
): ServiceProxy<S> {
  const callers = (methods: unknown, kind: 'update' | 'query'): [string, unknown][] =>
    Object.keys(methods as object).map((method) => [method, (...args: unknown[]) => call(kind, method, args)]);
  return Object.fromEntries([...callers(updates, 'update'), ...callers(queries, 'query')]) as ServiceProxy<S>;
}

function isRefusal(error: unknown): error is RingfortError {
  return error instanceof RingfortError && error.code === 'SERVICE_ERROR';
}

function checkCallable(service: string, method: string): void {
  if (isTable(service)) throw new RingfortError('INVALID_ARGUMENT', `${service} is built in, and has its own commands`);
  checkService({ name: service, initial: () => null, updates: { [method]: () => ({}) }, queries: {} });
}

export function entitiesOf(session: Session): Pick<Client, 'service' | 'call' | 'stateOf' | 'restore'> {
  const { deadlines } = session;
  return {
    service<S extends AnyService>(definition: S, name: string, options: CallOptions = {}): ServiceProxy<S> {
      checkService(definition);
      const uid = { service: (isRowService(definition) ? WITH_ROWS : '') + definition.name, name };
      session.keyOf(uid);
      return proxyOf<S>(definition, (kind, method, args) =>
        deadlines.within(options, (deadline) => session[kind](uid, operationOf(method, args), deadline)),
      );
    },

    call: (service, name, method, args, options = {}) =>
      deadlines.within(options, async (deadline) => {
        checkCallable(service, method);
        const operation = operationOf(method, args);
        let uid = { service, name };
        const outcome = await session.outcomeOf(uid, operation, deadline).catch((first: unknown) => {
          uid = { service: WITH_ROWS + service, name };
          if (!isRefusal(first) || !isText(uid.service, MAX_SERVICE_NAME_BYTES)) throw first;
          return session.outcomeOf(uid, operation, deadline).catch((second: unknown) => {
            throw isRefusal(second) && isMissingService(second.message) ? first : second;
          });
        });
        try {
          return resultOf(outcome);
        } catch (error) {
          // Every release says in the same words that there is no such query.
          if (messageOf(error) !== noSuchMethod(service, method, 'queries')) throw error;
          return session.update(uid, operation, deadline);
        }
      }),

    stateOf: (service, name, options = {}) =>
      deadlines.within(options, async (deadline) => {
        const state = await session.query({ service, name }, operationOf(STATE_QUERY), deadline);
        return (state as Buffer | null) ?? undefined;
      }),

    restore: (service, name, state, options = {}) =>
      deadlines.within(options, async (deadline) => {
        await session.update(
          { service, name },
          { method: RESTORE_UPDATE, args: Buffer.from(bytesOf(state)) },
          deadline,
        );
      }),
  };
}
