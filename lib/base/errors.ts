export const ERROR_CODES = [
  'VERSION_MISMATCH',
  'UNAVAILABLE',
  'OUTCOME_UNKNOWN',
  'TOO_LARGE',
  'INVALID_ARGUMENT',
  'DENIED',
  'WRONG_RING',
  'COMPACTED',
  'SERVICE_ERROR',
  'CLOSED',
] as const;

export type ErrorCode = (typeof ERROR_CODES)[number];

/** Every failure that a caller can act on. Match on `code`; the message is for people. */
export class RingfortError extends Error {
  override readonly name = 'RingfortError';
  readonly code: ErrorCode;

  constructor(code: ErrorCode, message: string, options?: { cause?: unknown }) {
    super(message, options);
    this.code = code;
  }
}

/** Bytes or a value that do not have the shape that the format prescribes. */
export class Malformed extends Error {
  override readonly name = 'Malformed';
}

/** A service may throw anything, even what cannot be turned into text. */
export function messageOf(error: unknown): string {
  try {
    return String(error instanceof Error ? (error.message as unknown) : error);
  } catch {
    return 'something that is not an Error was thrown';
  }
}

/** For `catch` on a call to a peer: a refusal or a timeout becomes "no answer", and a bug still throws. */
export function noAnswer(error: unknown): undefined {
  if (error instanceof RingfortError) return undefined;
  throw error;
}

/** States an invariant of our own code. What a peer sends is rejected before it can reach one. */
export function assert(condition: unknown, invariant: string): asserts condition {
  if (!condition) throw new Error(`invariant broken: ${invariant}`);
}
