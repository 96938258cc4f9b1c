import { RingfortError } from '../base/errors.ts';
import {
  MAX_CHANGED_BYTES,
  MAX_CHANGED_KEY_BYTES,
  MAX_CHANGED_ROWS,
  MAX_RESULT_BYTES,
  MAX_VISITED_BYTES,
  MAX_VISITED_ROWS,
  SLOT_BYTES,
  SLOT_CHANGED_ROWS,
  SLOT_VISITED_ROWS,
} from '../base/limits.ts';
import { sizeOfPair, type Pair } from '../protocol/database.ts';

export function tooLarge(what: string): RingfortError {
  return new RingfortError('TOO_LARGE', `${what}: split it into smaller ones`);
}

/** What one operation has done. It counts alike at every seat, and throws `TOO_LARGE` past a limit. */
export class Work {
  visitedRows = 0;
  visitedBytes = 0;
  /** The comparisons and steps of a transaction, which cost time whether or not they find a row. */
  parts = 0;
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
    if ((this.changedBytes += key.length + valueBytes) > MAX_CHANGED_BYTES) {
      throw tooLarge(`one call writes up to ${MAX_CHANGED_BYTES} bytes, with the values that it keeps`);
    }
    if ((this.changedKeyBytes += key.length) <= MAX_CHANGED_KEY_BYTES) return;
    throw tooLarge(`the keys that one call changes are up to ${MAX_CHANGED_KEY_BYTES} bytes in all`);
  }

  /** Counts a row of the result. */
  give(pair: Pair): Pair {
    this.giveBytes(sizeOfPair(pair));
    return pair;
  }

  giveBytes(bytes: number): void {
    if ((this.resultBytes += bytes) <= MAX_RESULT_BYTES) return;
    throw tooLarge(`the result of one call is up to ${MAX_RESULT_BYTES} bytes`);
  }
}

/** What one slot has done. */
export class Load {
  changedRows = 0;
  private visitedRows = 0;
  private bytes = 0;

  /** It has done enough, and what is left waits for the next. */
  get isFull(): boolean {
    return this.changedRows >= SLOT_CHANGED_ROWS || this.visitedRows >= SLOT_VISITED_ROWS || this.bytes >= SLOT_BYTES;
  }

  add(work: Work, resultBytes: number): void {
    this.changedRows += work.changedRows;
    // Even an operation that looks at no row is work.
    this.visitedRows += work.visitedRows + work.parts + 4;
    this.bytes += work.changedBytes + resultBytes + work.visitedBytes / 8;
  }
}
