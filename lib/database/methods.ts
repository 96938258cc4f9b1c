/** Operations whose arguments and results have codecs. */
import { Malformed, RingfortError } from '../base/errors.ts';
import type { Method } from '../protocol/database.ts';
import type { Operation } from '../protocol/request.ts';
import { detailedFailure, success } from '../services/values.ts';
import { decode } from '../wire/codec.ts';

export type Handlers<Methods, Context> = {
  [Name in keyof Methods]: Methods[Name] extends Method<infer Args, infer Returned>
    ? (context: Context, args: Args) => Returned
    : never;
};

/** A method that does not exist, or arguments that are malformed, fail alike at every seat. */
export function dispatch<Context>(
  methods: object,
  handlers: object,
  context: Context,
  { method, args }: Operation,
): Buffer {
  if (!Object.hasOwn(methods, method)) throw new RingfortError('INVALID_ARGUMENT', 'the entity has no such method');
  const { args: argsCodec, result } = (methods as Record<string, Method<unknown, unknown>>)[method] as Method<
    unknown,
    unknown
  >;
  let decoded: unknown;
  try {
    decoded = decode(argsCodec, args);
  } catch (error) {
    throw error instanceof Malformed
      ? new RingfortError('INVALID_ARGUMENT', `the arguments of ${method} are malformed`)
      : error;
  }
  const handle = (handlers as Record<string, (context: Context, args: unknown) => unknown>)[method];
  return success(result.write(handle?.(context, decoded)));
}

/** A store that fails under an operation is no outcome of it. */
export function outcomeOf(error: unknown): Buffer {
  if (error instanceof RingfortError && error.code !== 'CLOSED') return detailedFailure(error);
  throw error;
}
