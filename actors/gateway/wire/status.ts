/** How a call fails: a gRPC code, and a text that etcd's clients may match. */

export const HTTP_STATUS = {
  OK: 200,
  Canceled: 408,
  Unknown: 500,
  InvalidArgument: 400,
  DeadlineExceeded: 504,
  NotFound: 404,
  AlreadyExists: 409,
  PermissionDenied: 403,
  ResourceExhausted: 429,
  FailedPrecondition: 412,
  Aborted: 409,
  OutOfRange: 400,
  Unimplemented: 501,
  Internal: 500,
  Unavailable: 503,
  DataLoss: 500,
} as const;

export type Code = keyof typeof HTTP_STATUS;

/** By their numbers. */
const CODES = Object.keys(HTTP_STATUS);

export class Status extends Error {
  override readonly name = 'Status';
  readonly code: Code;

  constructor(code: Code, message: string, options?: ErrorOptions) {
    super(message, options);
    this.code = code;
  }

  get number(): number {
    return CODES.indexOf(this.code);
  }
}

/** One of etcd's own errors. */
export const etcdError = (code: Code, text: string): Status => new Status(code, `etcdserver: ${text}`);

/** One that etcd does not have. */
export const ownError = (code: Code, text: string, cause?: unknown): Status =>
  new Status(code, `ringfort: ${text}`, { cause });
