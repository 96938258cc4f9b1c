import { RingfortError } from '../errors.ts';
import { MAX_METHOD_NAME_BYTES, MAX_SERVICE_NAME_BYTES } from '../limits.ts';

/** What an update returns. Without `state`, nothing changes and the version stays. */
export interface Outcome<State, Result = unknown> {
  state?: State;
  result?: Result;
}

export type Updates<State> = Record<string, (state: State, ...args: never[]) => Outcome<State>>;
export type Queries<State> = Record<string, (state: State, ...args: never[]) => unknown>;

/**
 * A deterministic state machine: no clock, randomness or I/O. States, arguments and results are plain data, which is
 * null, booleans, numbers, strings, bytes, arrays and objects of these.
 */
export interface Service<State = unknown, U = unknown, Q = unknown> {
  readonly name: string;
  readonly initial: () => State;
  readonly updates: U;
  readonly queries: Q;
}

const SERVICE_NAME = new RegExp(`^[A-Za-z][\\w.-]{0,${MAX_SERVICE_NAME_BYTES - 1}}$`);
const METHOD_NAME = new RegExp(`^[A-Za-z_]\\w{0,${MAX_METHOD_NAME_BYTES - 1}}$`);

export function defineService<State, U extends Updates<State>, Q extends Queries<State>>(definition: {
  name: string;
  initial: () => State;
  updates: U & Updates<State>;
  queries: Q & Queries<State>;
}): Service<State, U, Q> {
  checkService(definition);
  return definition;
}

/** Throws `INVALID_ARGUMENT` unless `candidate` is a well-formed service, wherever it was defined. */
export function checkService(candidate: unknown): asserts candidate is Service {
  const fail = (fault: string): never => {
    throw new RingfortError('INVALID_ARGUMENT', fault);
  };
  const { name, initial, updates, queries } = (candidate ?? {}) as Partial<Service>;
  if (typeof name !== 'string' || !SERVICE_NAME.test(name)) {
    fail(`a service needs a name of up to ${MAX_SERVICE_NAME_BYTES} letters, digits, ".", "_" or "-", from a letter`);
  }
  if (typeof initial !== 'function') fail(`service ${name} needs an initial() function`);
  const seen = new Set<string>();
  for (const [kind, methods] of Object.entries({ updates, queries })) {
    if (typeof methods !== 'object' || methods === null) fail(`service ${name} needs an object of ${kind}`);
    for (const [method, body] of Object.entries(methods as object)) {
      // A proxy with `then` would be taken for a promise.
      if (!METHOD_NAME.test(method) || method === 'then') fail(`service ${name} cannot have a method named ${method}`);
      if (typeof body !== 'function') fail(`${name}.${method} is not a function`);
      if (seen.has(method)) fail(`${name}.${method} is both an update and a query`);
      seen.add(method);
    }
  }
}

type ResultOf<Returned> = Returned extends { result: infer Result } ? Result : null;

/** One entity of a service, as a client calls it. */
export type ServiceProxy<S extends Service> = {
  [Method in keyof S['updates']]: S['updates'][Method] extends (state: never, ...args: infer Args) => infer Returned
    ? (...args: Args) => Promise<ResultOf<Returned>>
    : never;
} & {
  [Method in keyof S['queries']]: S['queries'][Method] extends (state: never, ...args: infer Args) => infer Result
    ? (...args: Args) => Promise<Result>
    : never;
};
