/** A database's operations, from their bytes to their outcomes. Nothing here knows of seats, disks or clocks. */
import { EMPTY, ZERO, type Hex } from '../base/bytes.ts';
import { RingfortError } from '../base/errors.ts';
import { LEASE_PAGE_KEYS, QUERIES, UPDATES, timerOfLease, type Facts } from '../protocol/database.ts';
import { TIMERS, type Crown } from '../protocol/large.ts';
import { STATE_QUERY, VERSION_QUERY, type Operation, type Request } from '../protocol/request.ts';
import { success } from '../services/values.ts';
import type { Trees } from '../tree/forest.ts';
import { MOST_SWEPT_ROWS, compactTo, forgetAges, tidy, timerRanOut } from './compaction.ts';
import { Editor, type Desk } from './editor.ts';
import { countLeases, grant, keysOf, leaseOfTimer, leasesAfter, release, renew, ttlOf } from './leases.ts';
import { dispatch, outcomeOf, type Handlers } from './methods.ts';
import { INDEX, encodeStanding, type Standing, type Totals } from './records.ts';
import { beginRestore, cancelRestore, drop, endRestore, stage } from './restore.ts';
import { checkAction } from './rules.ts';
import { perform } from './transaction.ts';
import { View } from './view.ts';
import { Load, Work } from './work.ts';

function factsOf({ trees, standing }: View): Facts {
  const { exists, revision, compacted, keep, keepFor, quota, logBytes } = standing;
  const [keys, leases] = [trees.tree(INDEX).size, countLeases(trees)];
  return { exists, revision, compacted, keep, keepFor, quota, bytes: logBytes, keys, leases };
}

const queries: Handlers<typeof QUERIES, View> = {
  read(view, action) {
    if (checkAction(action, view.work)) throw new RingfortError('INVALID_ARGUMENT', 'a read cannot put or delete');
    return perform(view, action);
  },
  info: factsOf,
  lease({ trees, standing }, { id, start }) {
    const ttl = ttlOf(trees, id);
    const keys = start ? keysOf(trees, id, start, LEASE_PAGE_KEYS) : [];
    return { revision: standing.revision, ttl, keys };
  },
  leases: ({ trees }, after) => leasesAfter(trees, after),
};

interface Update {
  readonly desk: Desk;
  readonly view: View;
  readonly standing: Standing;
  readonly editor: Editor;
  readonly secret: Hex;
}

/** For those whose result is the revision afterwards. */
function revising<Args>(change: (update: Update, args: Args) => void): (update: Update, args: Args) => number {
  return (update, args) => {
    change(update, args);
    return update.standing.revision;
  };
}

function checkQuota({ liveBytes, quota }: Totals, before: number): void {
  if (liveBytes <= Math.max(quota, before)) return;
  throw new RingfortError('NO_SPACE', `the database is at its quota of ${quota} bytes: delete keys, or configure more`);
}

const updates: Handlers<typeof UPDATES, Update> = {
  write({ view, standing, editor }, action) {
    const before = standing.liveBytes;
    checkAction(action, view.work);
    const result = perform(view, action, editor);
    checkQuota(standing, before);
    standing.exists ||= editor.changes > 0;
    return result;
  },
  grant: revising(({ desk, standing }, lease) => {
    grant(desk, lease);
    standing.exists = true;
  }),
  renew: ({ desk, standing }, id) => ({ revision: standing.revision, ttl: renew(desk, id) }),
  revoke: revising(({ desk, view, editor }, id) => {
    ttlOf(view.trees, id);
    desk.forest.delete(TIMERS, timerOfLease(id));
    release(view, editor, id);
  }),
  compact: revising(({ standing }, revision) => compactTo(standing, revision)),
  configure({ desk, view, standing }, { keep, keepFor, quota }) {
    if (keepFor !== null && keepFor !== standing.keepFor) forgetAges(desk, standing);
    standing.keep = keep ?? standing.keep;
    standing.keepFor = keepFor ?? standing.keepFor;
    standing.quota = quota ?? standing.quota;
    standing.exists = true;
    return factsOf(view);
  },
  drop: revising(({ desk, standing }) => drop(desk, standing)),
  beginRestore: revising(({ desk, standing }, begun) => beginRestore(desk, standing, begun)),
  stage: revising(({ desk, view, standing, secret }, staged) => stage(desk, standing, staged, view.work, secret)),
  cancelRestore: revising(({ desk, standing }, token) => cancelRestore(desk, standing, token)),
  endRestore: revising(({ desk, standing }, ended) => endRestore(desk, standing, ended)),
};

export function queryDatabase(trees: Trees, standing: Standing, operation: Operation, work = new Work()): Buffer {
  // What listings and nudges ask of any uid.
  if (operation.method === STATE_QUERY) return success(standing.exists ? EMPTY : null);
  if (operation.method === VERSION_QUERY) return success(standing.revision);
  try {
    return dispatch(QUERIES, queries, new View(trees, standing, work), operation);
  } catch (error) {
    return outcomeOf(error);
  }
}

/** One slot of a database. */
export class DatabaseSlot {
  private readonly desk: Desk;
  private readonly before: Standing;
  private standing: Standing;
  private readonly load = new Load();
  private isForUpkeep = false;

  constructor(desk: Desk, before: Standing) {
    this.desk = desk;
    this.standing = this.before = before;
  }

  get isFull(): boolean {
    return this.load.isFull;
  }

  /** An operation that fails changes nothing. Only those who can read the database can guess a request's hash. */
  perform(operation: Operation, { kind, hash: secret }: Pick<Request, 'kind' | 'hash'>): Buffer {
    const work = new Work();
    let outcome: Buffer;
    try {
      outcome =
        kind === 'read'
          ? queryDatabase(this.desk.forest, this.standing, operation, work)
          : this.atomically(work, secret, (update) => dispatch(UPDATES, updates, update, operation));
    } catch (error) {
      outcome = outcomeOf(error);
    }
    this.load.add(work, outcome.length);
    return outcome;
  }

  /** For a timer that has just been removed. */
  expire(id: Buffer): void {
    const lease = leaseOfTimer(id);
    const work = new Work();
    this.isForUpkeep ||= lease === undefined;
    this.atomically(work, ZERO, ({ view, editor, standing }) =>
      lease === undefined ? timerRanOut(standing, id) : release(view, editor, lease),
    );
    this.load.add(work, 0);
  }

  finish(): Pick<Crown, 'own' | 'bytes'> {
    const standing = { ...this.standing };
    tidy(
      this.desk,
      standing,
      this.before,
      this.isForUpkeep ? Math.max(this.load.changedRows, MOST_SWEPT_ROWS / 2) : this.load.changedRows,
    );
    return { own: encodeStanding(standing), bytes: standing.logBytes + (standing.restore?.logBytes ?? 0) };
  }

  private atomically<T>(work: Work, secret: Hex, change: (update: Update) => T): T {
    const { desk } = this;
    const standing = { ...this.standing };
    const [view, editor] = [new View(desk.forest, standing, work), new Editor(desk, standing, work, secret)];
    const result = desk.forest.attempt(() => change({ desk, view, standing, editor, secret }));
    this.standing = standing;
    return result;
  }
}
