/** From the library's errors to etcd's. */
import { RingfortError, messageOf, type ErrorCode, type ErrorReason } from '../../../lib/base/errors.ts';
import { Status, etcdError, ownError, type Code } from '../wire/status.ts';

/**
 * For an update that may have been applied. Go's client sends a call again after Canceled and DeadlineExceeded, npm's
 * etcd3 also after Unknown, ResourceExhausted, Aborted, Internal and Unavailable, and Patroni after FailedPrecondition.
 */
export const NOT_TO_REPEAT: Code = 'DataLoss';

const LIKE_ETCD: Partial<Record<ErrorCode | ErrorReason, [Code, string]>> = {
  UNAVAILABLE: ['Unavailable', 'request timed out'],
  DENIED: ['PermissionDenied', 'permission denied'],
  COMPACTED: ['OutOfRange', 'mvcc: required revision has been compacted'],
  LEASE_EXPIRED: ['NotFound', 'requested lease not found'],
  NO_SPACE: ['ResourceExhausted', 'mvcc: database space exceeded'],
  'future-revision': ['OutOfRange', 'mvcc: required revision is a future revision'],
  'duplicate-key': ['InvalidArgument', 'duplicate key given in txn request'],
  'missing-key': ['InvalidArgument', 'key not found'],
  'lease-exists': ['FailedPrecondition', 'lease already exists'],
};

const REFUSALS: Partial<Record<ErrorCode, Code>> = {
  TOO_LARGE: 'InvalidArgument',
  INVALID_ARGUMENT: 'InvalidArgument',
  SERVICE_ERROR: 'FailedPrecondition',
  WRONG_RING: 'FailedPrecondition',
};

export function statusOf(error: unknown): Status {
  if (error instanceof Status) return error;
  if (!(error instanceof RingfortError))
    return ownError(NOT_TO_REPEAT, 'the gateway failed, and an update may have been applied: see its log', error);
  const known = LIKE_ETCD[error.reason ?? error.code];
  return known ? etcdError(...known) : ownError(REFUSALS[error.code] ?? NOT_TO_REPEAT, messageOf(error), error);
}

export function isError(error: unknown, ...kinds: (ErrorCode | ErrorReason)[]): error is RingfortError {
  return error instanceof RingfortError && kinds.includes(error.reason ?? error.code);
}
