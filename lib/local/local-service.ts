/** A service over memory, for its author's tests. It is stricter than a ring about what would split the seats. */
import { RingfortError } from '../base/errors.ts';
import { checkFields, flag, invalid, wholeNumber } from '../client/database/forms.ts';
import { proxyOf } from '../client/entities.ts';
import { operationOf } from '../client/quorum/session.ts';
import { checkService, isRowService, type AnyService, type ServiceProxy } from '../services/define.ts';
import { resultOf } from '../services/values.ts';
import { rowMemory, valueMemory, type Caller, type Trial } from './memory.ts';
import { observed } from './purity.ts';

export interface LocalOptions {
  /** Any text. By default, `caller`. */
  caller?: string;
  isAdmin?: boolean;
  /** Where its time starts, in milliseconds since 1970. By default, at the present. Only `$advance` moves it. */
  now?: number;
}

export interface RanAlarm {
  name: string;
  /** Only if it threw. It is used up all the same. */
  error?: RingfortError;
}

/** No method of a service has a `$` in its name. */
export type LocalService<S extends AnyService> = ServiceProxy<S> & {
  /** The same entity, for another caller. */
  $as(caller: string, options?: { isAdmin?: boolean }): LocalService<S>;
  /** Lets time pass, and runs the alarms that fall due, in order. */
  $advance(ms: number): Promise<RanAlarm[]>;
};

const MOST_ALARMS_AT_ONCE = 100_000;

function callerOf(caller: unknown, isAdmin: unknown): Caller {
  if (typeof caller !== 'string' || caller === '') throw invalid('a caller is a string that is not empty');
  return { caller, isAdmin: flag('isAdmin', isAdmin) };
}

/** Returns the outcome, and keeps the changes. */
function twice(name: string, run: () => Trial): Buffer {
  const { result, used } = observed((): [Trial, Trial] => [run(), run()]);
  const [first, second] = result;
  const fail = (fault: string): never => {
    throw new RingfortError('SERVICE_ERROR', `${name} is not deterministic: ${fault}`);
  };
  if (used !== undefined) fail(`it uses ${used}`);
  if (!first.outcome.equals(second.outcome)) fail('it was run twice on one state, and its results differ');
  if (!first.changes.equals(second.changes)) fail('it was run twice on one state, and its changes differ');
  first.keep();
  return first.outcome;
}

function failureIn(outcome: Buffer): { error?: RingfortError } {
  try {
    resultOf(outcome);
    return {};
  } catch (error) {
    return { error: error as RingfortError };
  }
}

/** Runs at once, and fails as a ring's call does, by rejecting. */
const promised = <T>(work: () => T): Promise<T> => new Promise((resolve) => resolve(work()));

export function localService<S extends AnyService>(definition: S, options: LocalOptions = {}): LocalService<S> {
  const service: AnyService = definition;
  checkService(service);
  checkFields('localService', options, ['caller', 'isAdmin', 'now']);
  const memory = isRowService(service) ? rowMemory(service) : valueMemory(service);
  let now = wholeNumber('now', options.now, Date.now());

  function advance(ms: number): RanAlarm[] {
    const until = wholeNumber('the time', now + wholeNumber('ms', ms));
    const ran: RanAlarm[] = [];
    for (let alarm; (alarm = memory.nextAlarm()) && alarm.at <= until;) {
      if (ran.length === MOST_ALARMS_AT_ONCE) throw invalid(`${ran.length} alarms have run, and more keep coming`);
      now = Math.max(now, alarm.at);
      ran.push({ name: alarm.name, ...failureIn(twice(`${service.name}.alarm`, alarm.run)) });
    }
    now = until;
    return ran;
  }

  const viewOf = (by: Caller): LocalService<S> => ({
    ...proxyOf(definition, (kind, method, args) =>
      promised(() => {
        const operation = operationOf(method, args);
        const run = (): Trial => memory.call(kind === 'query' ? 'read' : kind, operation, by, now);
        return resultOf(twice(`${service.name}.${method}`, run));
      }),
    ),
    $as(caller: string, given: { isAdmin?: boolean } = {}) {
      checkFields('$as', given, ['isAdmin']);
      return viewOf(callerOf(caller, given.isAdmin));
    },
    $advance: (ms: number) => promised(() => advance(ms)),
  });

  return viewOf(callerOf(options.caller ?? 'caller', options.isAdmin));
}
