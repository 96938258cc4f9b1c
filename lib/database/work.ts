import { RingfortError } from '../base/errors.ts';
import {
  MAX_CHANGED_KEY_BYTES,
  MAX_CHANGED_ROWS,
  MAX_RESULT_BYTES,
  MAX_VISITED_BYTES,
  MAX_VISITED_ROWS,
} from '../base/limits.ts';
import { sizeOfPair, type Pair } from '../protocol/database.ts';

export function tooLarge(what: string): RingfortError {
  return new RingfortError('TOO_LARGE', `${what}: split it into smaller ones`);
}

/** What one operation has done. It counts alike at every seat, and throws `TOO_LARGE` past a limit. */
export class Work {
  visitedRows = 0;
  visitedBytes = 0;
  changedRows = 0;
  changedBytes = 0;
  private changedKeyBytes = 0;
  private resultBytes = 0;

  visit(bytes: number): void {
    this.visitedBytes += bytes;
    if (++this.visitedRows <= MAX_VISITED_ROWS && this.visitedBytes <= MAX_VISITED_BYTES) return;
    throw tooLarge(`one call looks at up to ${MAX_VISITED_ROWS} rows and ${MAX_VISITED_BYTES} bytes`);
  }

  /** Throws unless that many more rows may change. */
  foresee(rows: number): void {
    if (this.changedRows + rows > MAX_CHANGED_ROWS) throw tooLarge(`one call changes up to ${MAX_CHANGED_ROWS} keys`);
  }

  change(key: Buffer, valueBytes: number): void {
    this.foresee(1);
    this.changedRows++;
    this.changedBytes += key.length + valueBytes;
    if ((this.changedKeyBytes += key.length) <= MAX_CHANGED_KEY_BYTES) return;
    throw tooLarge(`the keys that one call changes are up to ${MAX_CHANGED_KEY_BYTES} bytes in all`);
  }

  /** Counts a row of the result. */
  give(pair: Pair): Pair {
    if ((this.resultBytes += sizeOfPair(pair)) <= MAX_RESULT_BYTES) return pair;
    throw tooLarge(`the result of one call is up to ${MAX_RESULT_BYTES} bytes`);
  }
}
