/** Calling users' services, and moving their states in and out. */
import { RESTORE_UPDATE, STATE_QUERY } from '../protocol/request.ts';
import { checkService, type Service, type ServiceProxy } from '../services/define.ts';
import type { Client } from './api.ts';
import type { CallOptions } from './quorum/deadline.ts';
import { bytesOf, operationOf, type Session } from './quorum/session.ts';

export function entitiesOf(session: Session): Pick<Client, 'service' | 'stateOf' | 'restore'> {
  const { deadlines } = session;
  return {
    service<S extends Service>(definition: S, name: string, options: CallOptions = {}): ServiceProxy<S> {
      checkService(definition);
      const uid = { service: definition.name, name };
      session.keyOf(uid);
      const callers = (methods: unknown, run: 'update' | 'query'): [string, unknown][] =>
        Object.keys(methods as object).map((method) => [
          method,
          (...args: unknown[]) =>
            deadlines.within(options, (deadline) => session[run](uid, operationOf(method, args), deadline)),
        ]);
      const methods = [...callers(definition.updates, 'update'), ...callers(definition.queries, 'query')];
      return Object.fromEntries(methods) as ServiceProxy<S>;
    },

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
