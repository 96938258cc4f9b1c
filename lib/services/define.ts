import { RingfortError } from '../base/errors.ts';
import { MAX_METHOD_NAME_BYTES, MAX_SERVICE_NAME_BYTES } from '../base/limits.ts';
import { bare, meantBy } from '../base/near-miss.ts';
import type { RowQueries, RowService, RowUpdates, RowsOf, AlarmContext, Undeclared } from './rows.ts';

/** On the ring, a service with rows has this before its name. */
export const WITH_ROWS = '$:';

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
export interface Service<State = unknown, U = unknown, Q = unknown, Exact extends boolean = boolean> {
  readonly name: string;
  readonly initial: () => State;
  readonly updates: U;
  readonly queries: Q;
  /** Only the admin may replace an entity's state, as `import` does. By default, any writer without a prefix may. */
  readonly restore?: 'admin';
  /** Type the proxy's results as they arrive, with `null` for every `undefined`. By default, as they are declared. */
  readonly exactTypes?: Exact;
}

export type AnyService = Service | RowService;

export function isRowService(service: AnyService): service is RowService {
  return (service as Partial<RowService>).storage === 'rows';
}

const SERVICE_NAME = new RegExp(`^[A-Za-z][\\w.-]{0,${MAX_SERVICE_NAME_BYTES - 1}}$`);
const METHOD_NAME = new RegExp(`^[A-Za-z_]\\w{0,${MAX_METHOD_NAME_BYTES - 1}}$`);
/** Parts that a definition does not have, and that would seem to guard its entities. */
const SEEMING_GUARD =
  /^(?:(?:allow|can|no)restore|restor(?:able|e(?:by|role|policy|access|admin))|admin(?:only|restore)?|acl|access|auth|authorize|permissions?|readonly|ttl|lease)$/;

export function isServiceName(name: unknown): name is string {
  return typeof name === 'string' && SERVICE_NAME.test(name);
}

export function defineService<
  Row = Undeclared,
  U extends RowUpdates<Row> = RowUpdates<Row>,
  Q extends RowQueries<Row> = RowQueries<Row>,
  Exact extends boolean = false,
>(definition: {
  name: string;
  storage: RowsOf<Row>;
  updates: U & RowUpdates<Row>;
  queries: Q & RowQueries<Row>;
  alarm?: (context: AlarmContext<Row>, name: string) => void;
  exactTypes?: Exact;
}): RowService<Row, U, Q, Exact>;
export function defineService<
  State,
  U extends Updates<State>,
  Q extends Queries<State>,
  Exact extends boolean = false,
>(definition: {
  name: string;
  initial: () => State;
  updates: U & Updates<State>;
  queries: Q & Queries<State>;
  restore?: 'admin';
  exactTypes?: Exact;
}): Service<State, U, Q, Exact>;
export function defineService(definition: unknown): AnyService {
  checkService(definition);
  return definition;
}

/** Throws `INVALID_ARGUMENT` unless `candidate` is a well-formed service, wherever it was defined. */
export function checkService(candidate: unknown): asserts candidate is AnyService {
  const fail = (fault: string): never => {
    throw new RingfortError('INVALID_ARGUMENT', fault);
  };
  const { name, initial, updates, queries, restore, exactTypes, ...extras } = (candidate ?? {}) as Partial<Service>;
  if (!isServiceName(name)) {
    fail(`a service needs a name of up to ${MAX_SERVICE_NAME_BYTES} letters, digits, ".", "_" or "-", from a letter`);
  }
  const { storage, alarm } = extras as Partial<RowService>;
  if (storage === 'rows') checkRowService(name as string, { initial, alarm, ...extras }, fail);
  else if (typeof initial !== 'function') fail(`service ${name} needs an initial() function, or storage: 'rows'`);
  // A function of that name is the module's own helper.
  if (restore !== undefined && restore !== 'admin' && typeof restore !== 'function') {
    fail(`service ${name} may have restore: 'admin', or leave it out`);
  }
  if (exactTypes !== undefined && typeof exactTypes !== 'boolean') fail(`exactTypes of ${name} is true or false`);
  for (const [extra, value] of Object.entries(extras)) {
    if (value === undefined) continue;
    const meant = meantBy(extra, ['restore', 'exactTypes']);
    if (meant) fail(`service ${name} cannot have ${JSON.stringify(extra)}: did you mean ${meant}?`);
    if (SEEMING_GUARD.test(bare(extra))) {
      fail(`${JSON.stringify(extra)} would have no effect on service ${name}: its only guard is restore: 'admin'`);
    }
  }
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

function checkRowService(name: string, parts: Record<string, unknown>, fail: (fault: string) => never): void {
  const most = MAX_SERVICE_NAME_BYTES - WITH_ROWS.length;
  if (name.length > most) fail(`the name of a service with rows is up to ${most} characters`);
  if (parts.initial !== undefined) fail(`service ${name} has rows, which start empty, so it takes no initial()`);
  if (parts.alarm !== undefined && typeof parts.alarm !== 'function') fail(`${name}.alarm is not a function`);
  const misnamed = Object.keys(parts).find((part) => part !== 'alarm' && /^(on)?alarms?$/.test(bare(part)));
  if (misnamed) fail(`service ${name} cannot have ${JSON.stringify(misnamed)}: did you mean alarm?`);
}

/** Plain data after msgpack, which has no `undefined`. */
type Arrived<T> = unknown extends T
  ? T
  : T extends void
    ? null
    : T extends Uint8Array | string | number | boolean | null
      ? T
      : T extends readonly (infer Item)[]
        ? Item[] extends T
          ? ArrivedList<T, Item>
          : ArrivedParts<T>
        : ArrivedParts<T>;

/** Spelt out, since mapping over an array would never end for a recursive type. */
type ArrivedList<T, Item> = T extends unknown[] ? Arrived<Item>[] : readonly Arrived<Item>[];

/** An optional property may be absent, or have been set to `undefined`. */
type ArrivedParts<T> = { [Part in keyof T]: Arrived<T[Part]> };

type ExactResultOf<Returned> = Returned extends unknown
  ? 'result' extends keyof Returned
    ? Arrived<Returned['result']>
    : null
  : never;

type DeclaredResultOf<Returned> = Returned extends { result: infer Result } ? Result : null;

/** Exact types are asked for, because a program that handles `undefined` would not compile against `null`. */
type ByTypes<S extends AnyService, Exact, Declared> = false extends S['exactTypes']
  ? Declared
  : true extends S['exactTypes']
    ? Exact
    : Declared;

/** One entity of a service, as a client calls it. `undefined` in a result arrives as `null`: see `exactTypes`. */
export type ServiceProxy<S extends AnyService> = {
  [Method in keyof S['updates']]: S['updates'][Method] extends (state: never, ...args: infer Args) => infer Returned
    ? (
        ...args: Args
      ) => Promise<
        S extends { initial: unknown }
          ? ByTypes<S, ExactResultOf<Returned>, DeclaredResultOf<Returned>>
          : ByTypes<S, Arrived<Returned>, Returned>
      >
    : never;
} & {
  [Method in keyof S['queries']]: S['queries'][Method] extends (state: never, ...args: infer Args) => infer Result
    ? (...args: Args) => Promise<ByTypes<S, Arrived<Result>, Result>>
    : never;
};
