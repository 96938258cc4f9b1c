import { RingfortError } from '../../lib/base/errors.ts';

export type Check =
  | 'agreement'
  | 'one vote'
  | 'accusation'
  | 'crash'
  | 'linearizability'
  | 'authenticity'
  | 'at most once'
  | 'durability'
  | 'history'
  | 'listing'
  | 'serial history'
  | 'watch'
  | 'lease'
  | 'alarm'
  | 'progress'
  | 'cost'
  | 'open slot'
  | 'copies';

/** A broken promise, as opposed to a fault of the simulator. */
export class Violation extends Error {
  constructor(check: Check, what: string, cause?: unknown) {
    super(`${check}: ${what}`, { cause });
  }
}

/** For a call that the ring has no excuse to fail. */
export function must<T>(when: string, call: Promise<T>): Promise<T> {
  return call.catch((error) => {
    throw error instanceof RingfortError
      ? new Violation('progress', `${when}, a call failed: ${error.message}`)
      : error;
  });
}
