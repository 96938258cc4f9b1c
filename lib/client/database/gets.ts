/** Reads of single keys that begin in one turn share a question. */
import { RingfortError } from '../../base/errors.ts';
import { LARGE_CONTENT_BYTES } from '../../base/limits.ts';
import type { Scope } from '../../base/ports.ts';
import { sizeOfPair, type Action, type Read, type Result, type Rows, type Taken } from '../../protocol/database.ts';
import type { Deadline } from '../quorum/deadline.ts';

const MOST_IN_GROUP = 32;
/** A larger answer would have to be fetched in a second round trip. */
const GROUP_BYTES = 0.75 * LARGE_CONTENT_BYTES;

interface Get {
  read: Read;
  deadline: Deadline;
  resolve(found: Rows): void;
  reject(error: unknown): void;
}

export class Gets {
  private readonly scope: Scope;
  private readonly ask: (action: Action, deadline: Deadline) => Promise<Result>;
  private waiting: Get[] = [];
  /** Of the rows that were read lately. */
  private usualBytes = 0;

  constructor(scope: Scope, ask: (action: Action, deadline: Deadline) => Promise<Result>) {
    this.scope = scope;
    this.ask = ask;
  }

  /** For one key in the present, which no seat can refuse for a reason of its own. */
  read(read: Read, deadline: Deadline): Promise<Rows> {
    return new Promise((resolve, reject) => {
      if (this.waiting.push({ read, deadline, resolve, reject }) === 1) this.scope.soon(() => this.send());
    });
  }

  private send(): void {
    const live = this.waiting.filter(({ deadline }) => !deadline.isOver);
    const size = Math.min(MOST_IN_GROUP, Math.ceil(GROUP_BYTES / (this.usualBytes + 1)));
    this.waiting = [];
    for (let at = 0; at < live.length; at += size) void this.answer(live.slice(at, at + size));
  }

  /** A group runs on the time of its first, and comes apart if that ends or the answer is too large. */
  private async answer(group: Get[]): Promise<void> {
    const { read, deadline } = group[0] as Get;
    try {
      const success = group.map((each) => each.read);
      const found = await this.ask(
        group.length === 1 ? read : { type: 'txn', compare: [], success, failure: [] },
        deadline,
      );
      for (const [at, get] of group.entries()) {
        const rows = (group.length === 1 ? found : (found as Taken).results[at]) as Rows;
        const [pair] = rows.pairs;
        if (pair) this.usualBytes += (sizeOfPair(pair) - this.usualBytes) / 8;
        get.resolve(rows);
      }
    } catch (error) {
      const isOwn = deadline.isOver || (error instanceof RingfortError && error.code === 'TOO_LARGE');
      for (const get of group) {
        if (group.length === 1 || !isOwn) get.reject(error);
        else if (!get.deadline.isOver) void this.answer([get]);
      }
    }
  }
}
