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
