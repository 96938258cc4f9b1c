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
  // Release 1 knows only those above, so these are for large entities alone.
  'LEASE_EXPIRED',
  'NO_SPACE',
] as const;

export type ErrorCode = (typeof ERROR_CODES)[number];

/** What a database's `INVALID_ARGUMENT` may be about. */
export const ERROR_REASONS = ['future-revision', 'duplicate-key', 'missing-key', 'lease-exists'] as const;

export type ErrorReason = (typeof ERROR_REASONS)[number];

/** Every failure that a caller can act on. Match on `code`; the message is for people. */
export class RingfortError extends Error {
  override readonly name = 'RingfortError';
  readonly code: ErrorCode;
  declare readonly reason?: ErrorReason;
  /** With a database's `COMPACTED`, the oldest revision that can still be read. */
  declare readonly compacted?: number;

  constructor(
    code: ErrorCode,
    message: string,
    options?: { cause?: unknown; reason?: ErrorReason; compacted?: number },
  ) {
    super(message, options);
    this.code = code;
    if (options?.reason) this.reason = options.reason;
    if (options?.compacted !== undefined) this.compacted = options.compacted;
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

export function isStackOverflow(error: unknown): boolean {
  return error instanceof RangeError && error.message.includes('call stack');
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
