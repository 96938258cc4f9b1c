/**
 * etcd's Lock and Election services. Each is a queue of keys under a name, one for each lease, in which the oldest
 * leads. The keys are those that etcd's clients and `db.lock` make themselves, so all of them exclude one another.
 */
import { EMPTY } from '../../../lib/base/bytes.ts';
import type { RangeResult, Row, Step, TransactionResult } from '../../../lib/client/database/api.ts';
import * as messages from '../wire/messages.ts';
import type { Of } from '../wire/schema.ts';
import { Status, ownError, type Code } from '../wire/status.ts';
import { NOT_TO_REPEAT, statusOf } from './errors.ts';
import { patiently, streamed, unary, type Backend, type Call, type Flow, type Method } from './method.ts';
import { clamped, idOf, kvOf, leaseOf, required } from './rows.ts';

const LOCK = 'v3lockpb.Lock';
const ELECTION = 'v3electionpb.Election';
/** For a caller that names no lease. */
const DEFAULT_TTL_MS = 60_000;
const OLDEST = { sortBy: 'createRevision', limit: 1 } as const;
/** These services give such errors of etcd's the code Unknown. */
const BLURRED: Code[] = ['InvalidArgument', 'NotFound'];

type Leader = Of<typeof messages.leaderKey>;

interface Joined {
  rev: number;
  isNew: boolean;
  /** The revision, if it was first in the queue. */
  ledAt: number | undefined;
}

/** Shared by the calls for one key, so that one whose caller has left does not delete it under that caller's next try. */
interface Claim {
  calls: number;
  /** The key's `rev`, if one of them made it. */
  made?: number;
  /** The key's `rev`, once one of them has answered that it leads, or has found it gone. */
  settled?: number;
}

const queueOf = (name: Uint8Array): { prefix: Buffer } => ({ prefix: Buffer.concat([name, Buffer.from('/')]) });

function blurred<Request, Response>(serve: (request: Request, call: Call) => Promise<Response>): typeof serve {
  return (request, call) =>
    serve(request, call).catch((error: unknown) => {
      const { code, message } = statusOf(error);
      throw BLURRED.includes(code) && message.startsWith('etcdserver: ') ? new Status('Unknown', message) : error;
    });
}

function named(leader: Leader | undefined): Leader {
  if (!leader) throw new Status('Unknown', '"leader" field must be provided');
  return leader;
}

export function electionMethods(backend: Backend): Method[] {
  const { db, timeout: patience } = backend;
  const claims = new Map<string, Claim>();

  async function leaseFor(lease: bigint, { timeout }: Call): Promise<bigint> {
    return lease || idOf((await db.grantLease({ ttl: DEFAULT_TTL_MS, timeout })).id);
  }

  /** Takes the step only if that very key is still there. */
  function whileQueued({ key, rev }: Leader, step: Step, timeout: number): Promise<TransactionResult> {
    return db.txn({ compare: [{ key: required(key), createRevision: clamped(rev) }], success: [step] }, { timeout });
  }

  /** Returns the revision at which it was seen to lead, or undefined if its key is gone. */
  async function waitForTurn({ name, key, rev }: Leader, signal: AbortSignal): Promise<number | undefined> {
    const ahead = { range: queueOf(name), ...OLDEST, reverse: true, keysOnly: true, maxCreateRevision: rev - 1 };
    for (;;) {
      const look = { compare: [{ key, createRevision: rev }], success: [ahead] };
      const { succeeded, results, revision } = await db.txn(look, { timeout: patience, signal });
      const before = (results[0] as RangeResult | undefined)?.rows[0];
      if (!before) return succeeded ? revision : undefined;
      const watches = [before.rawKey, key].map((each) =>
        db.watch(each, { afterRevision: revision, previous: false, signal }),
      );
      await Promise.race(watches.map((watch) => watch.next())).finally(() =>
        watches.forEach((watch) => void watch.return?.()),
      );
    }
  }

  /** Joins the queue, unless the lease is in it. Without `value`, a key that is there keeps its own. */
  async function join({ name, key, lease }: Omit<Leader, 'rev'>, value: Uint8Array | undefined): Promise<Joined> {
    const put = { put: key, value: value ?? EMPTY, lease: leaseOf(lease) };
    const head = { range: queueOf(name), ...OLDEST, keysOnly: true };
    const change = { txn: { compare: [{ key, is: '!=', value: put.value }], success: [put] } } as const;
    const { succeeded, results, revision } = await db.txn(
      {
        compare: [{ key, createRevision: 0 }],
        success: [put, head],
        failure: [{ get: key }, head, ...(value ? [change] : [])],
      },
      // Not by the caller's deadline: a key that came too late for it has to be taken out again.
      { timeout: patience },
    );
    const [own, queue] = results as [Row, RangeResult];
    const rev = succeeded ? revision : own.createRevision;
    return { rev, isNew: succeeded, ledAt: queue.rows[0]?.createRevision === rev ? queue.revision : undefined };
  }

  /** Joins the queue, and waits. */
  async function lead(
    request: { name: Uint8Array; lease: bigint; value?: Uint8Array },
    call: Call,
    ifGone: string,
  ): Promise<{ header: messages.Header; leader: Leader }> {
    const { name, value } = request;
    const { signal } = call;
    const lease = await leaseFor(request.lease, call);
    const key = Buffer.concat([queueOf(name).prefix, Buffer.from(lease.toString(16))]);
    const id = key.toString('latin1');
    const claim = claims.get(id) ?? { calls: 0 };
    claims.set(id, claim);
    claim.calls++;
    let leader: Leader | undefined;
    try {
      try {
        const { rev, isNew, ledAt } = await join({ name, key, lease }, value);
        const own = (leader = { name, key, lease, rev });
        if (isNew) claim.made = rev;
        // A holder that asks again keeps what it holds, even if it does not stay for the answer.
        if (claim.made === rev) signal.throwIfAborted();
        const revision = ledAt ?? (await patiently(signal, () => waitForTurn(own, signal)));
        claim.settled = rev;
        if (revision === undefined) throw new Status('Unknown', ifGone);
        return { header: backend.header(revision), leader };
      } finally {
        if (--claim.calls === 0) claims.delete(id);
      }
    } catch (error) {
      if (!leader || claim.calls > 0 || claim.settled === leader.rev) throw error;
      // Before the answer: after it, the caller may get this very key through another gateway.
      await whileQueued(leader, { delete: key }, patience).catch(() => {
        throw ownError(NOT_TO_REPEAT, 'the wait has ended, but its key may stay in the queue: revoke the lease');
      });
      throw error;
    }
  }

  async function observe(flow: Flow<{ name: Uint8Array }, Of<typeof messages.leaderResponse>>): Promise<void> {
    const { signal } = flow;
    const queue = queueOf((await flow.requests().next()).value?.name ?? EMPTY);
    let told: Row | undefined;
    const tell = (row: Row, revision: number): void => {
      if (row.modRevision !== told?.modRevision || Buffer.compare(row.rawKey, told.rawKey) !== 0)
        flow.send({ header: backend.header(revision), kv: kvOf((told = row)) });
    };
    /** Until the leader goes. A reader that falls behind skips to the present. */
    const followLeader = async (): Promise<void> => {
      await flow.room();
      const { rows, revision: afterRevision } = await db.range(queue, { ...OLDEST, timeout: patience, signal });
      let [leader] = rows;
      if (leader) tell(leader, afterRevision);
      for await (const { revision, events } of db.watch(leader?.rawKey ?? queue, {
        afterRevision,
        previous: false,
        signal,
      })) {
        for (const { rawKey, row } of events) {
          if (leader && Buffer.compare(rawKey, leader.rawKey) !== 0) continue;
          if (!row || flow.isBackedUp) return;
          tell((leader = row), revision);
        }
      }
    };
    for (;;) await patiently(signal, followLeader);
  }

  return [
    unary(
      [`${LOCK}/Lock`, 'lock/lock'],
      messages.lockRequest,
      messages.lockResponse,
      blurred(async (request, call) => {
        const { header, leader } = await lead(request, call, 'mutex: session is expired');
        return { header, key: leader.key };
      }),
    ),
    unary(
      [`${LOCK}/Unlock`, 'lock/unlock'],
      messages.unlockRequest,
      messages.headerOnly,
      blurred(async ({ key }, { timeout }) => ({
        header: backend.header((await db.delete(required(key), { timeout })).revision),
      })),
    ),
    unary(
      [`${ELECTION}/Campaign`, 'election/campaign'],
      messages.campaignRequest,
      messages.campaignResponse,
      blurred((request, call) => lead(request, call, 'election: not leader')),
    ),
    unary(
      [`${ELECTION}/Proclaim`, 'election/proclaim'],
      messages.proclaimRequest,
      messages.headerOnly,
      blurred(async ({ leader: given, value }, call) => {
        const leader = named(given);
        const put = { put: leader.key, value, lease: leaseOf(await leaseFor(leader.lease, call)) };
        const { succeeded, revision } = await whileQueued(leader, put, call.timeout);
        if (!succeeded) throw new Status('Unknown', 'election: not leader');
        return { header: backend.header(revision) };
      }),
    ),
    unary(
      [`${ELECTION}/Leader`, 'election/leader'],
      messages.leaderRequest,
      messages.leaderResponse,
      async ({ name }, { timeout }) => {
        const { rows, revision } = await db.range(queueOf(name), { ...OLDEST, timeout });
        if (!rows[0]) throw new Status('Unknown', 'election: no leader');
        return { header: backend.header(revision), kv: kvOf(rows[0]) };
      },
    ),
    streamed([`${ELECTION}/Observe`, 'election/observe'], messages.leaderRequest, messages.leaderResponse, observe),
    unary(
      [`${ELECTION}/Resign`, 'election/resign'],
      messages.resignRequest,
      messages.headerOnly,
      blurred(async ({ leader: given }, { timeout }) => {
        const leader = named(given);
        return { header: backend.header((await whileQueued(leader, { delete: leader.key }, timeout)).revision) };
      }),
    ),
  ];
}
