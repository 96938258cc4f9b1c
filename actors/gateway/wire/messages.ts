/** The messages of etcd's v3 API that the gateway serves. Their fields have etcd's names, which its JSON shows. */
import {
  NOTHING,
  bool,
  bytes,
  id,
  int,
  list,
  message,
  nested,
  oneOf,
  text,
  unsignedId,
  type Kind,
  type Message,
  type Of,
} from './schema.ts';

export const responseHeader = message({
  cluster_id: [1, unsignedId],
  member_id: [2, unsignedId],
  revision: [3, int],
  raft_term: [4, int],
});
export type Header = Of<typeof responseHeader>;
const header: [number, Kind<Header | undefined>] = [1, nested(() => responseHeader)];
export const headerOnly = message({ header });

export const keyValue = message({
  key: [1, bytes],
  create_revision: [2, int],
  mod_revision: [3, int],
  version: [4, int],
  value: [5, bytes],
  lease: [6, id],
});
const kv = nested(() => keyValue);

// KV.

export const rangeRequest = message({
  key: [1, bytes],
  range_end: [2, bytes],
  limit: [3, int],
  revision: [4, int],
  sort_order: [5, oneOf('NONE', 'ASCEND', 'DESCEND')],
  sort_target: [6, oneOf('KEY', 'VERSION', 'CREATE', 'MOD', 'VALUE')],
  serializable: [7, bool],
  keys_only: [8, bool],
  count_only: [9, bool],
  min_mod_revision: [10, int],
  max_mod_revision: [11, int],
  min_create_revision: [12, int],
  max_create_revision: [13, int],
});
export const rangeResponse = message({ header, kvs: [2, list(kv)], more: [3, bool], count: [4, int] });

export const putRequest = message({
  key: [1, bytes],
  value: [2, bytes],
  lease: [3, id],
  prev_kv: [4, bool],
  ignore_value: [5, bool],
  ignore_lease: [6, bool],
});
export const putResponse = message({ header, prev_kv: [2, kv] });

export const deleteRequest = message({ key: [1, bytes], range_end: [2, bytes], prev_kv: [3, bool] });
export const deleteResponse = message({ header, deleted: [2, int], prev_kvs: [3, list(kv)] });

export const compare = message(
  {
    result: [1, oneOf('EQUAL', 'GREATER', 'LESS', 'NOT_EQUAL')],
    target: [2, oneOf('VERSION', 'CREATE', 'MOD', 'VALUE', 'LEASE')],
    key: [3, bytes],
    version: [4, int],
    create_revision: [5, int],
    mod_revision: [6, int],
    value: [7, bytes],
    lease: [8, id],
    range_end: [64, bytes],
  },
  ['version', 'create_revision', 'mod_revision', 'value', 'lease'],
);

// A transaction holds transactions, so its types cannot be inferred.
export interface TxnRequest {
  compare: readonly Of<typeof compare>[];
  success: readonly RequestOp[];
  failure: readonly RequestOp[];
}

export interface RequestOp {
  request_range: Of<typeof rangeRequest> | undefined;
  request_put: Of<typeof putRequest> | undefined;
  request_delete_range: Of<typeof deleteRequest> | undefined;
  request_txn: TxnRequest | undefined;
}

export interface TxnResponse {
  header: Header | undefined;
  succeeded: boolean;
  responses: readonly ResponseOp[];
}

export interface ResponseOp {
  response_range: Of<typeof rangeResponse> | undefined;
  response_put: Of<typeof putResponse> | undefined;
  response_delete_range: Of<typeof deleteResponse> | undefined;
  response_txn: TxnResponse | undefined;
}

const requestOp: Message<RequestOp> = message<RequestOp>(
  {
    request_range: [1, nested(() => rangeRequest)],
    request_put: [2, nested(() => putRequest)],
    request_delete_range: [3, nested(() => deleteRequest)],
    request_txn: [4, nested(() => txnRequest)],
  },
  ['request_range', 'request_put', 'request_delete_range', 'request_txn'],
);
export const txnRequest: Message<TxnRequest> = message<TxnRequest>({
  compare: [1, list(nested(() => compare))],
  success: [2, list(nested(() => requestOp))],
  failure: [3, list(nested(() => requestOp))],
});

const responseOp: Message<ResponseOp> = message<ResponseOp>({
  response_range: [1, nested(() => rangeResponse)],
  response_put: [2, nested(() => putResponse)],
  response_delete_range: [3, nested(() => deleteResponse)],
  response_txn: [4, nested(() => txnResponse)],
});
export const txnResponse: Message<TxnResponse> = message<TxnResponse>({
  header,
  succeeded: [2, bool],
  responses: [3, list(nested(() => responseOp))],
});

export const compactRequest = message({ revision: [1, int], physical: [2, bool] });

// Watch.

export const watchCreate = message({
  key: [1, bytes],
  range_end: [2, bytes],
  start_revision: [3, int],
  progress_notify: [4, bool],
  filters: [5, list(oneOf('NOPUT', 'NODELETE'))],
  prev_kv: [6, bool],
  watch_id: [7, id],
  fragment: [8, bool],
});
const watchCancel = message({ watch_id: [1, id] });
export const watchRequest = message(
  {
    create_request: [1, nested(() => watchCreate)],
    cancel_request: [2, nested(() => watchCancel)],
    progress_request: [3, nested(() => NOTHING)],
  },
  ['create_request', 'cancel_request', 'progress_request'],
);
export const event = message({ type: [1, oneOf('PUT', 'DELETE')], kv: [2, kv], prev_kv: [3, kv] });
export const watchResponse = message({
  header,
  watch_id: [2, id],
  created: [3, bool],
  canceled: [4, bool],
  compact_revision: [5, int],
  cancel_reason: [6, text],
  fragment: [7, bool],
  events: [11, list(nested(() => event))],
});

// Lease.

export const grantRequest = message({ TTL: [1, int], ID: [2, id] });
export const leaseResponse = message({ header, ID: [2, id], TTL: [3, int] });
export const leaseId = message({ ID: [1, id] });
export const timeToLiveRequest = message({ ID: [1, id], keys: [2, bool] });
export const timeToLiveResponse = message({
  header,
  ID: [2, id],
  TTL: [3, int],
  grantedTTL: [4, int],
  keys: [5, list(bytes)],
});
export const leasesResponse = message({ header, leases: [2, list(nested(() => leaseId))] });

// Lock and Election.

export const lockRequest = message({ name: [1, bytes], lease: [2, id] });
export const lockResponse = message({ header, key: [2, bytes] });
export const unlockRequest = message({ key: [1, bytes] });

export const leaderKey = message({ name: [1, bytes], key: [2, bytes], rev: [3, int], lease: [4, id] });
const leader = nested(() => leaderKey);
export const campaignRequest = message({ name: [1, bytes], lease: [2, id], value: [3, bytes] });
export const campaignResponse = message({ header, leader: [2, leader] });
export const proclaimRequest = message({ leader: [1, leader], value: [2, bytes] });
export const leaderRequest = message({ name: [1, bytes] });
export const leaderResponse = message({ header, kv: [2, kv] });
export const resignRequest = message({ leader: [1, leader] });

// Cluster, Maintenance, Auth, and gRPC's own health check.

const member = message({ ID: [1, unsignedId], name: [2, text], clientURLs: [4, list(text)] });
export const membersResponse = message({ header, members: [2, list(nested(() => member))] });
export const statusResponse = message({
  header,
  version: [2, text],
  dbSize: [3, int],
  leader: [4, unsignedId],
  raftIndex: [5, int],
  raftTerm: [6, int],
  raftAppliedIndex: [7, int],
  dbSizeInUse: [9, int],
});
export const alarmRequest = message({ action: [1, oneOf('GET', 'ACTIVATE', 'DEACTIVATE')] });
export const healthResponse = message({ status: [1, oneOf('UNKNOWN', 'SERVING', 'NOT_SERVING')] });
