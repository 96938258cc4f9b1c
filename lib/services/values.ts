/** Services' states, arguments and results as bytes. */
import { types } from 'node:util';
import { RingfortError, messageOf, type ErrorCode, type ErrorReason } from '../base/errors.ts';
import { MAX_NESTING_DEPTH } from '../base/limits.ts';
import { isText } from '../wire/codec.ts';
import { asReason, errorCode, reason } from '../wire/message.ts';
import { pack, unpack } from '../wire/msgpack.ts';

/** Throws unless `value` comes back from msgpack as it went in. `undefined` comes back as null, and -0 as 0. */
function checkPlain(value: unknown, depth: number, checkText?: (text: string) => void): void {
  if (typeof value === 'string') return checkText?.(value);
  if (value === null || value === undefined || value instanceof Uint8Array) return;
  if (typeof value === 'number' || typeof value === 'boolean') return;
  const isPlainObject = typeof value === 'object' && [Object.prototype, null].includes(Object.getPrototypeOf(value));
  if (!isPlainObject && !Array.isArray(value)) {
    const kind = typeof value === 'object' ? (value.constructor?.name ?? 'object') : typeof value;
    throw new TypeError(`a ${kind} is not plain data`);
  }
  // The rest of the depth is for what a value is wrapped in.
  if (depth >= MAX_NESTING_DEPTH - 4) throw new TypeError('the data is nested too deeply');
  if (Object.hasOwn(value as object, '__proto__')) throw new TypeError('a property cannot be named __proto__');
  if (checkText && isPlainObject) Object.keys(value as object).forEach(checkText);
  for (const item of Object.values(value as object)) checkPlain(item, depth + 1, checkText);
}

/** For what users hand us. Throws an `Error` that says what is not plain data. */
export function encodeValue(value: unknown, checkText?: (text: string) => void): Buffer {
  checkPlain(value, 0, checkText);
  const encoded = Buffer.from(pack(value));
  // What could not be read back, for having too many items, must not be written.
  unpack(encoded);
  return encoded;
}

/** A lone surrogate is written as U+FFFD. A client refuses it; seats cannot, since all releases must execute alike. */
export function encodeArguments(args: unknown[]): Buffer {
  return encodeValue(args, (text) => {
    if (!isText(text, Infinity)) throw new TypeError('a string with a lone surrogate has no UTF-8 form');
  });
}

/** From a copy, so that whoever changes the result in place changes nothing else. */
export function decodeValue(encoded: Buffer): unknown {
  return unpack(Buffer.from(encoded));
}

type Code<Args extends unknown[]> = (...args: Args) => unknown;

/** Calls a method of a user's service. `first` gives its first argument. */
export function invoke(
  service: { name: string; updates: unknown; queries: unknown },
  kind: 'updates' | 'queries',
  method: string,
  args: () => unknown,
  first: () => unknown,
): unknown {
  const methods = service[kind] as Record<string, Code<unknown[]>>;
  if (!Object.hasOwn(methods, method)) throw new Error(noSuchMethod(service.name, method, kind));
  const list = args();
  if (!Array.isArray(list)) throw new Error('the arguments are not a list');
  return callCode(`${service.name}.${method}`, methods, methods[method], [first(), ...(list as unknown[])]);
}

export function noSuchMethod(service: string, method: string, kind: 'updates' | 'queries'): string {
  return `${service} has no ${method} among its ${kind}`;
}

/** An async function is not even begun: what follows its first `await` would run with no time limit. */
export function callCode<Args extends unknown[]>(
  name: string,
  owner: object,
  code: Code<Args> | undefined,
  args: Args,
): unknown {
  const isAsync = types.isAsyncFunction(code) && !types.isGeneratorFunction(code);
  const returned = isAsync ? Promise.resolve() : code?.apply(owner, args);
  if (!(returned instanceof Promise)) return returned;
  // Left alone, its rejection would end the process.
  returned.catch(() => undefined);
  throw new Error(`${name} must not be async`);
}

/** How one operation ended: `[nil, result]` or `[code, reason]`. Seats' outcomes are compared as bytes. */
export function success(result: unknown): Buffer {
  return pack([null, result]);
}

export function failure(code: ErrorCode, cause: unknown): Buffer {
  return pack([errorCode.write(code), asReason(messageOf(cause))]);
}

/** A large entity's failure also says what a program may want to know: `[code, reason, kind, compacted]`. */
export function detailedFailure({ code, message, reason, compacted }: RingfortError): Buffer {
  return pack([errorCode.write(code), asReason(message), reason ?? null, compacted ?? null]);
}

/** The result in an outcome that a correct seat vouches for, or its error, thrown. */
export function resultOf(outcome: Buffer): unknown {
  const [code, content, kind, compacted] = unpack(outcome) as [unknown, unknown, ErrorReason?, number?];
  if (code === null) return content;
  throw new RingfortError(errorCode.read(code), reason.read(content), {
    reason: kind,
    compacted: compacted ?? undefined,
  });
}
