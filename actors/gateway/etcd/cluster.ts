/** What clients ask of etcd's Cluster, Maintenance and Auth services, and what to do instead of the rest. */
import * as messages from '../wire/messages.ts';
import { NOTHING } from '../wire/schema.ts';
import { etcdError, ownError, type Status } from '../wire/status.ts';
import { unary, type Backend, type Method } from './method.ts';

/** Clients choose their calls by it. Kubernetes sends progress requests only from this version on. */
export const VERSION = { etcdserver: '3.5.13', etcdcluster: '3.5.0' };

const MAINTENANCE = 'etcdserverpb.Maintenance';

/** By gRPC's name or by path. */
const INSTEAD: [RegExp, string][] = [
  [
    /\bauth\//i,
    'the gateway has no users or roles; use "ringfort grant" and "ringfort revoke", and a gateway for each credential',
  ],
  [/\bcluster\//i, 'to change the members of the ring, use "ringfort invite", "ringfort leave" and "ringfort remove"'],
  [/\bmaintenance\/snapshot/i, 'to take a backup, use "ringfort export"'],
  [
    /\bmaintenance\/hash/i,
    'every answer is checked against the other seats; to check a node\'s store, use "ringfort inspect"',
  ],
  [/\bmaintenance\/(moveleader|transfer-leadership)/i, 'a ring has no leader; see "ringfort status"'],
  [/\bmaintenance\//i, 'see "ringfort status" and "ringfort db info"'],
];

/** Undefined if it is no method of those services. */
export function unimplemented(method: string): Status | undefined {
  const advice = INSTEAD.find(([names]) => names.test(method))?.[1];
  return advice === undefined ? undefined : ownError('Unimplemented', `not implemented: ${advice}`);
}

/** Each gateway is a cluster of one member, which leads it. With no `advertised`, it is where the caller found it. */
export function clusterMethods(backend: Backend, advertised: string[], isHealthy: () => Promise<boolean>): Method[] {
  const header = backend.header(0);
  return [
    unary(
      ['etcdserverpb.Cluster/MemberList', 'cluster/member/list'],
      NOTHING,
      messages.membersResponse,
      async (_, { url }) => ({
        header,
        members: [{ ID: header.member_id, name: 'ringfort', clientURLs: advertised.length > 0 ? advertised : [url] }],
      }),
    ),

    unary([`${MAINTENANCE}/Status`, 'maintenance/status'], NOTHING, messages.statusResponse, async (_, { timeout }) => {
      const { revision, bytes } = await backend.db.info({ timeout });
      return {
        header: backend.header(revision),
        version: VERSION.etcdserver,
        dbSize: bytes,
        dbSizeInUse: bytes,
        leader: header.member_id,
        raftTerm: header.raft_term,
        raftIndex: revision,
        raftAppliedIndex: revision,
      };
    }),

    // A full database takes writes again as soon as it has room, so there is never an alarm to list or disarm.
    unary([`${MAINTENANCE}/Alarm`, 'maintenance/alarm'], messages.alarmRequest, NOTHING, async ({ action }) => {
      if (action === 'ACTIVATE') throw unimplemented(`${MAINTENANCE}/Alarm`);
      return {};
    }),

    // Compaction has already given the space back.
    unary([`${MAINTENANCE}/Defragment`, 'maintenance/defragment'], NOTHING, NOTHING, async () => ({})),

    unary(['etcdserverpb.Auth/Authenticate', 'auth/authenticate'], NOTHING, NOTHING, () =>
      Promise.reject(etcdError('FailedPrecondition', 'authentication is not enabled')),
    ),

    unary(['etcdserverpb.Auth/AuthStatus', 'auth/status'], NOTHING, messages.headerOnly, async () => ({ header })),

    unary(['grpc.health.v1.Health/Check'], NOTHING, messages.healthResponse, async () => ({
      status: (await isHealthy()) ? ('SERVING' as const) : ('NOT_SERVING' as const),
    })),
  ];
}
