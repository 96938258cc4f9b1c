/** How a command ends badly: an exit code, the cause and the next step. */
import { RingfortError, messageOf, type ErrorCode } from '../../lib/base/errors.ts';
import { Rebuff } from '../../lib/net/rebuff.ts';

export const Exit = {
  done: 0,
  notFound: 1,
  usage: 2,
  mismatch: 3,
  unavailable: 4,
  denied: 5,
  other: 6,
  // As in a shell, for the command of `lock`.
  cannotRun: 126,
  noSuchCommand: 127,
} as const;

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
  LEASE_EXPIRED: [Exit.notFound],
  NO_SPACE: [Exit.other, '"ringfort db info NAME" shows what it holds, and "db configure NAME --quota" allows more.'],
};

/** The loaders of sodium-native and classic-level keep the system's own words, if any, in `cause`. */
function failureOfAddon(error: unknown): Failure | undefined {
  if (!(error instanceof Error)) return undefined;
  const isAddon = /^(CANNOT_LOAD|ADDON_NOT_FOUND|ERR_DLOPEN_FAILED)$/.test(String((error as { code?: unknown }).code));
  if (!isAddon && !error.message.includes('No native build was found')) return undefined;
  const why = error.cause === undefined ? error.message : `${error.message}: ${messageOf(error.cause)}`;
  const nextStep =
    'Ringfort needs x64 or arm64, and on Linux glibc 2.33 or later. If this machine has that, install it again here.';
  return new Failure(
    Exit.other,
    `a native module does not load on ${process.platform}-${process.arch}: ${why}`,
    nextStep,
  );
}

export function asFailure(error: unknown): Failure {
  if (error instanceof Failure) return error;
  if (error instanceof RingfortError) {
    const [exit, nextStep] = BY_CODE[error.code];
    // A failure to connect names its own next step.
    return new Failure(
      exit,
      error.message,
      error instanceof Rebuff || error.message.includes('--seed') ? undefined : nextStep,
    );
  }
  const message = messageOf(error);
  const nextStep = message.startsWith('EMFILE')
    ? 'Raise the limit on open files (ulimit -n) to 1024 or more.'
    : undefined;
  return failureOfAddon(error) ?? new Failure(Exit.other, message, nextStep);
}
