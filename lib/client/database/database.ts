/** `ring.database(name)`. */
import { EMPTY } from '../../base/bytes.ts';
import { RingfortError } from '../../base/errors.ts';
import { MAX_PAGE_ENTRIES } from '../../base/limits.ts';
import {
  NO_LEASE,
  QUERIES,
  UPDATES,
  isOneKey,
  type Delete,
  type Facts,
  type LeaseId,
  type Method,
  type Put,
  type Read,
  type Result,
  type Rows,
  type Taken,
} from '../../protocol/database.ts';
import type { CallOptions, Deadline } from '../quorum/deadline.ts';
import type { Session } from '../quorum/session.ts';
import type { Conditional, Database, DatabaseInfo, RowReceipt } from './api.ts';
import {
  CALL,
  PUT,
  RANGE,
  SCAN,
  TRANSACTION,
  checkFields,
  comparing,
  deleteOf,
  firstRowOf,
  flag,
  keyOf,
  keysOfSpan,
  leaseIdOf,
  putOf,
  putResultOf,
  rangeResultOf,
  readOf,
  rowOf,
  transactionOf,
  wholeNumber,
  withCallOptions,
} from './forms.ts';
import { grantLease, grantedOn, inspectLease } from './leases.ts';
import { Line } from './line.ts';
import { acquire } from './lock.ts';
import { transact } from './transact.ts';
import type { Watches } from './watches.ts';

export interface DatabaseTools {
  session: Session;
  watches: Watches;
  receipt(line: Line, key: Buffer, deadline: Deadline): Promise<RowReceipt>;
}

const SETTINGS = ['keep', 'keepFor', 'quota'] as const;

function infoOf({ revision, compacted, keys, bytes, leases, keep, keepFor, quota }: Facts): DatabaseInfo {
  return { revision, compacted, keys, bytes, leases, keep, keepFor, quota };
}

export function openDatabase(tools: DatabaseTools, name: string): Database {
  const { session, watches } = tools;
  const line = new Line(session, name);

  async function call<T>(
    what: string,
    options: CallOptions,
    known: string[],
    work: (deadline: Deadline) => Promise<T>,
  ): Promise<T> {
    checkFields(what, options, [...known, ...CALL]);
    return session.deadlines.within(options, work);
  }

  async function write(action: Put | Delete, { ifRevision }: Conditional, deadline: Deadline): Promise<Result> {
    if (ifRevision === undefined) return line.perform(action, deadline);
    const keys = action.type === 'put' ? { start: action.key, end: EMPTY } : action;
    const compare = [comparing(keys, 'modRevision', '=', wholeNumber('ifRevision', ifRevision))];
    const failure = [readOf(keys, { keysOnly: true, limit: 1 }, false)];
    const { succeeded, results } = (await line.perform(
      { type: 'txn', compare, success: [action], failure },
      deadline,
    )) as Taken;
    if (succeeded) return results[0] as Result;
    const state = (revision = 0): string => (revision === 0 ? 'absent' : `at revision ${revision}`);
    const found = isOneKey(keys)
      ? `the key is ${state(firstRowOf(results[0] as Result)?.modRevision)}, not`
      : 'not every key is';
    throw new RingfortError('VERSION_MISMATCH', `${found} ${state(ifRevision)}`);
  }

  const revised = async <A>(method: Method<A, number>, args: A, deadline: Deadline): Promise<{ revision: number }> => ({
    revision: await line.update(method, args, deadline),
  });

  const db: Database = {
    name,
    put: (key, value, options = {}) =>
      call('put', options, [...PUT, 'ifRevision'], (deadline) =>
        write(putOf(key, value, options), options, deadline).then(putResultOf),
      ),
    get: (key, options = {}) =>
      call('get', options, ['revision'], (deadline) =>
        line.page(readOf({ start: keyOf(key), end: EMPTY }, options, false), deadline).then(firstRowOf),
      ),
    delete: (span, options = {}) =>
      call('delete', options, ['previous', 'ifRevision'], async (deadline) => {
        const plan = deleteOf(span, options);
        return plan.show(await write(plan.action as Delete, options, deadline));
      }),
    range: (span, options = {}) =>
      call('range', options, [...RANGE, 'onePage'], (deadline) =>
        line
          .range(readOf(keysOfSpan(span), options, true), deadline, flag('onePage', options.onePage))
          .then(rangeResultOf),
      ),
    async *scan(span, options = {}) {
      checkFields('scan', options, [...SCAN, ...CALL]);
      const fetch = (read: Read): Promise<Rows> =>
        session.deadlines.within(options, (deadline) => line.page(read, deadline));
      for await (const { pairs } of line.pages(readOf(keysOfSpan(span), options, false), fetch)) {
        for (const pair of pairs) {
          options.signal?.throwIfAborted();
          yield rowOf(pair);
        }
      }
    },
    async txn(given, options = {}) {
      const { timeout, signal, ...transaction } = withCallOptions('a transaction', given, TRANSACTION, options);
      const plan = transactionOf(transaction);
      return plan.show(
        await session.deadlines.within({ timeout, signal }, (deadline) => line.perform(plan.action, deadline)),
      );
    },
    async transact(work, options = {}) {
      checkFields('transact', options, CALL);
      return transact(line, work, options);
    },
    watch: (span, options = {}) => watches.watch(line, span, options),
    lease: async (given, options = {}) =>
      grantLease(line, withCallOptions('lease', given, ['ttl', 'renew', 'id'], options)),
    async grantLease(given, options = {}) {
      const terms = withCallOptions('grantLease', given, ['ttl', 'id'], options);
      const granted = grantedOn(line, terms);
      const revision = await session.deadlines.within(terms, (deadline) =>
        line.update(UPDATES.grant, granted, deadline),
      );
      return { id: granted.id, revision };
    },
    renewLease: (id, options = {}) =>
      call('renewLease', options, [], (deadline) => line.update(UPDATES.renew, leaseIdOf(id), deadline)),
    revokeLease: (id, options = {}) =>
      call('revokeLease', options, [], (deadline) => revised(UPDATES.revoke, leaseIdOf(id), deadline)),
    inspectLease: (id, options = {}) =>
      call('inspectLease', options, ['keys'], (deadline) =>
        inspectLease(line, leaseIdOf(id), flag('keys', options.keys), deadline),
      ),
    async *leases(options = {}) {
      for (let after: LeaseId | undefined = NO_LEASE; after;) {
        const from: LeaseId = after;
        const page = await call('leases', options, [], (deadline) => line.query(QUERIES.leases, from, deadline));
        after = page[MAX_PAGE_ENTRIES - 1]?.id;
        yield* page;
      }
    },
    async lock(lockName, options = {}) {
      checkFields('lock', options, ['ttl', ...CALL]);
      return acquire(db, line, lockName, options);
    },
    receipt: (key, options = {}) =>
      call('receipt', options, [], (deadline) => tools.receipt(line, keyOf(key), deadline)),
    info: (options = {}) =>
      call('info', options, [], (deadline) => line.query(QUERIES.info, null, deadline).then(infoOf)),
    async configure(given, options = {}) {
      const settings = withCallOptions('configure', given, [...SETTINGS], options);
      const [keep = null, keepFor = null, quota = null] = SETTINGS.map((each) =>
        settings[each] === undefined ? null : wholeNumber(each, settings[each]),
      );
      const configure = (deadline: Deadline): Promise<Facts> =>
        line.update(UPDATES.configure, { keep, keepFor, quota }, deadline);
      return infoOf(await session.deadlines.within(settings, configure));
    },
    compact: (revision, options = {}) =>
      call('compact', options, [], (deadline) =>
        revised(UPDATES.compact, wholeNumber('a revision', revision), deadline),
      ),
    drop: (options = {}) => call('drop', options, [], (deadline) => revised(UPDATES.drop, null, deadline)),
  };
  return db;
}
