/** Services' states, arguments and results as bytes. */
import { RingfortError, messageOf, type ErrorCode } from '../errors.ts';
import { MAX_NESTING_DEPTH } from '../limits.ts';
import { asReason, errorCode, reason } from '../wire/message.ts';
import { pack, unpack } from '../wire/msgpack.ts';

/** Throws unless `value` comes back from msgpack as it went in. `undefined` comes back as null. */
function checkPlain(value: unknown, depth: number): void {
  if (value === null || value === undefined || value instanceof Uint8Array) return;
  if (typeof value === 'string' || typeof value === 'number' || typeof value === 'boolean') return;
  const isPlainObject = typeof value === 'object' && [Object.prototype, null].includes(Object.getPrototypeOf(value));
  if (!isPlainObject && !Array.isArray(value)) {
    const kind = typeof value === 'object' ? (value.constructor?.name ?? 'object') : typeof value;
    throw new TypeError(`a ${kind} is not plain data`);
  }
  // The rest of the depth is for what a value is wrapped in.
  if (depth >= MAX_NESTING_DEPTH - 4) throw new TypeError('the data is nested too deeply');
  if (Object.hasOwn(value as object, '__proto__')) throw new TypeError('a property cannot be named __proto__');
  for (const item of Object.values(value as object)) checkPlain(item, depth + 1);
}

/** For what users hand us. Throws an `Error` that says what is not plain data. */
export function encodeValue(value: unknown): Buffer {
  checkPlain(value, 0);
  const encoded = Buffer.from(pack(value));
  // What could not be read back, for having too many items, must not be written.
  unpack(encoded);
  return encoded;
}

/** From a copy, so that whoever changes the result in place changes nothing else. */
export function decodeValue(encoded: Buffer): unknown {
  return unpack(Buffer.from(encoded));
}

/** How one operation ended: `[nil, result]` or `[code, reason]`. Seats' outcomes are compared as bytes. */
export function success(result: unknown): Buffer {
  return pack([null, result]);
}

export function failure(code: ErrorCode, cause: unknown): Buffer {
  return pack([errorCode.write(code), asReason(messageOf(cause))]);
}

/** The result in an outcome that a correct seat vouches for, or its error, thrown. */
export function resultOf(outcome: Buffer): unknown {
  const [code, content] = unpack(outcome) as unknown[];
  if (code === null) return content;
  throw new RingfortError(errorCode.read(code), reason.read(content));
}
