import { RingfortError } from '../base/errors.ts';

/** A dial that failed although something runs at the address. Its message says what to mend. */
export class Rebuff extends RingfortError {
  constructor(message: string, options?: { cause?: unknown }) {
    super('UNAVAILABLE', message, options);
  }
}
