/** How a command ends badly: an exit code, the cause and the next step. */
import { RingfortError, messageOf, type ErrorCode } from '../lib/errors.ts';

export const Exit = { done: 0, notFound: 1, usage: 2, mismatch: 3, unavailable: 4, denied: 5, other: 6 } as const;

export type Exit = (typeof Exit)[keyof typeof Exit];

export class Failure extends Error {
  readonly exit: Exit;
  readonly nextStep: string | undefined;

  constructor(exit: Exit, cause: string, nextStep?: string) {
    super(cause);
    this.exit = exit;
    this.nextStep = nextStep;
  }
}

const BY_CODE: Record<ErrorCode, [Exit, string?]> = {
  VERSION_MISMATCH: [Exit.mismatch, 'Nothing changed. "ringfort get KEY --json" shows the current version.'],
  UNAVAILABLE: [Exit.unavailable, 'Check that the nodes run, with "ringfort status"; if they moved, pass --seed URL.'],
  OUTCOME_UNKNOWN: [Exit.unavailable, 'It may yet be applied: look before you try again.'],
  TOO_LARGE: [Exit.usage],
  INVALID_ARGUMENT: [Exit.usage],
  DENIED: [Exit.denied],
  WRONG_RING: [Exit.denied],
  COMPACTED: [Exit.notFound],
  SERVICE_ERROR: [Exit.other],
  CLOSED: [Exit.other],
};

export function asFailure(error: unknown): Failure {
  if (error instanceof Failure) return error;
  if (error instanceof RingfortError) {
    const [exit, nextStep] = BY_CODE[error.code];
    // A failure to connect names its own next step.
    return new Failure(exit, error.message, error.message.includes('--seed') ? undefined : nextStep);
  }
  return new Failure(Exit.other, messageOf(error));
}
