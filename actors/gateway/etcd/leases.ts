/** etcd's Lease service. The seats count the time, so a lease belongs to no gateway. */
import { MAX_GATEWAY_RENEWALS_PER_STREAM, MAX_LEASE_MS } from '../../../lib/base/limits.ts';
import * as messages from '../wire/messages.ts';
import { NOTHING, type Of } from '../wire/schema.ts';
import { etcdError } from '../wire/status.ts';
import { isError } from './errors.ts';
import { streamed, unary, type Backend, type Flow, type Method } from './method.ts';
import { idOf, leaseOf } from './rows.ts';

const LEAST_TTL_SECONDS = 2;

type Renewed = Of<typeof messages.leaseResponse>;

/** Some have a second, older path. */
const at = (name: string, path: string): [string, ...string[]] => [`etcdserverpb.Lease/${name}`, `lease/${path}`];
const atBoth = (name: string, path: string): [string, ...string[]] => [...at(name, path), `kv/lease/${path}`];

const seconds = (ms: number): number => Math.floor(ms / 1000);

export function leaseMethods(backend: Backend): Method[] {
  const { db } = backend;
  const present = async (timeout: number): Promise<messages.Header> =>
    backend.header((await db.info({ timeout })).revision);

  async function renew(ID: bigint): Promise<Renewed> {
    const { timeout } = backend;
    try {
      const { revision, ttl } = await db.renewLease(leaseOf(ID), { timeout });
      return { header: backend.header(revision), ID, TTL: seconds(ttl) };
    } catch (error) {
      if (isError(error, 'LEASE_EXPIRED')) return { header: await present(timeout), ID, TTL: 0 };
      // Of all updates, only this one does no harm twice, and its client has to go on trying.
      throw isError(error, 'OUTCOME_UNKNOWN') ? etcdError('Unavailable', 'request timed out') : error;
    }
  }

  /** Renewals overlap, since one stream may carry all of a client's leases. Their answers keep their order. */
  async function keepAlive(flow: Flow<{ ID: bigint }, Renewed>): Promise<void> {
    const pending: Promise<unknown>[] = [];
    let fail: (error: unknown) => void;
    const failed = new Promise<never>((_, reject) => (fail = reject));
    const read = async (): Promise<void> => {
      for await (const { ID } of flow.requests()) {
        const answered = Promise.all([renew(ID), pending.at(-1)]).then(([renewed]) => flow.send(renewed));
        answered.catch(fail);
        if (pending.push(answered) === MAX_GATEWAY_RENEWALS_PER_STREAM) await pending.shift();
        await flow.room();
      }
    };
    await Promise.race([failed, read().finally(() => pending.at(-1))]);
  }

  return [
    unary(at('LeaseGrant', 'grant'), messages.grantRequest, messages.leaseResponse, async (request, { timeout }) => {
      const TTL = Math.max(request.TTL, LEAST_TTL_SECONDS);
      if (TTL > seconds(MAX_LEASE_MS)) throw etcdError('OutOfRange', 'too large lease TTL');
      const chosen = request.ID === 0n ? undefined : leaseOf(request.ID);
      const { id, revision } = await db.grantLease({ ttl: 1000 * TTL, id: chosen, timeout });
      return { header: backend.header(revision), ID: idOf(id), TTL };
    }),

    unary(atBoth('LeaseRevoke', 'revoke'), messages.leaseId, messages.headerOnly, async ({ ID }, { timeout }) => ({
      header: backend.header((await db.revokeLease(leaseOf(ID), { timeout })).revision),
    })),

    streamed(at('LeaseKeepAlive', 'keepalive'), messages.leaseId, messages.leaseResponse, keepAlive),

    unary(
      atBoth('LeaseTimeToLive', 'timetolive'),
      messages.timeToLiveRequest,
      messages.timeToLiveResponse,
      async (request, call) => {
        const { ID } = request;
        try {
          const { revision, remaining, ttl, keys } = await db.inspectLease(leaseOf(ID), {
            keys: request.keys,
            timeout: call.timeout,
          });
          return { header: backend.header(revision), ID, TTL: seconds(remaining), grantedTTL: seconds(ttl), keys };
        } catch (error) {
          if (!isError(error, 'LEASE_EXPIRED')) throw error;
          return { header: await present(call.timeout), ID, TTL: -1 };
        }
      },
    ),

    unary(atBoth('LeaseLeases', 'leases'), NOTHING, messages.leasesResponse, async (_, call) => {
      const leases: { ID: bigint }[] = [];
      for await (const { id } of db.leases({ timeout: call.timeout })) leases.push({ ID: idOf(id) });
      return { header: await present(call.timeout), leases };
    }),
  ];
}
