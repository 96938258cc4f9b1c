/** Clients of etcd's API that share no code with the gateway. A request is written once, for both. */
import { once } from 'node:events';
import { request as httpRequest, type IncomingMessage } from 'node:http';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import grpc from '@grpc/grpc-js';
import protobuf from 'protobufjs';
import { until } from '../support/until.ts';

/** The etcd3 package has the schema of the other services. */
const QUEUES = `syntax = "proto3";
  message Key { bytes name = 1; bytes key = 2; int64 rev = 3; int64 lease = 4; }
  message Join { bytes name = 1; int64 lease = 2; bytes value = 3; }
  message Locked { etcdserverpb.ResponseHeader header = 1; bytes key = 2; }
  message Unlocking { bytes key = 1; }
  message Elected { etcdserverpb.ResponseHeader header = 1; Key leader = 2; }
  message Word { Key leader = 1; bytes value = 2; }
  message Seen { etcdserverpb.ResponseHeader header = 1; mvccpb.KeyValue kv = 2; }
  service Lock { rpc Lock(Join) returns (Locked); rpc Unlock(Unlocking) returns (Locked); }
  service Election {
    rpc Campaign(Join) returns (Elected); rpc Proclaim(Word) returns (Seen); rpc Resign(Word) returns (Seen);
    rpc Leader(Join) returns (Seen); rpc Observe(Join) returns (stream Seen);
  }`;

export const SCHEMA = new protobuf.Root().loadSync(fileURLToPath(import.meta.resolve('etcd3/proto/rpc.proto')), {
  keepCase: true,
});
protobuf.parse(QUEUES, SCHEMA, { keepCase: true });

/** By path. */
const METHODS = {
  'kv/range': 'etcdserverpb.KV/Range',
  'kv/put': 'etcdserverpb.KV/Put',
  'kv/deleterange': 'etcdserverpb.KV/DeleteRange',
  'kv/txn': 'etcdserverpb.KV/Txn',
  'kv/compaction': 'etcdserverpb.KV/Compact',
  watch: 'etcdserverpb.Watch/Watch',
  'lease/grant': 'etcdserverpb.Lease/LeaseGrant',
  'lease/revoke': 'etcdserverpb.Lease/LeaseRevoke',
  'lease/keepalive': 'etcdserverpb.Lease/LeaseKeepAlive',
  'lease/timetolive': 'etcdserverpb.Lease/LeaseTimeToLive',
  'lease/leases': 'etcdserverpb.Lease/LeaseLeases',
  'lock/lock': 'v3lockpb.Lock/Lock',
  'lock/unlock': 'v3lockpb.Lock/Unlock',
  'election/campaign': 'v3electionpb.Election/Campaign',
  'election/proclaim': 'v3electionpb.Election/Proclaim',
  'election/leader': 'v3electionpb.Election/Leader',
  'election/observe': 'v3electionpb.Election/Observe',
  'election/resign': 'v3electionpb.Election/Resign',
  'cluster/member/list': 'etcdserverpb.Cluster/MemberList',
  'cluster/member/add': 'etcdserverpb.Cluster/MemberAdd',
  'maintenance/status': 'etcdserverpb.Maintenance/Status',
  'maintenance/alarm': 'etcdserverpb.Maintenance/Alarm',
  'maintenance/snapshot': 'etcdserverpb.Maintenance/Snapshot',
  'auth/authenticate': 'etcdserverpb.Auth/Authenticate',
  'auth/enable': 'etcdserverpb.Auth/AuthEnable',
  'auth/user/add': 'etcdserverpb.Auth/UserAdd',
};
export type Path = keyof typeof METHODS;

export const b = (text: string | Uint8Array) => Buffer.from(text);
export const textOf = (base64 = '') => Buffer.from(base64, 'base64').toString();

/** Answers have base64 for bytes and strings for 64-bit numbers. A failure is `{ code, message }`. */
export interface Client {
  call(path: Path, request?: object, options?: { signal?: AbortSignal; timeout?: number }): Promise<any>;
  /** Sends the requests, and then closes its side unless `staysOpen`. */
  stream(path: Path, requests: object[], staysOpen?: boolean): Stream;
  close(): void;
}

export class Stream {
  readonly messages: any[] = [];
  /** Code 0 if it ended well. */
  end: { code: number; message?: string } | undefined;
  send!: (request: object) => void;
  cancel!: () => void;

  has = (count: number) =>
    until(`it has ${count} messages`, () => this.messages.length >= count && this.messages, { every: 2 });
  ended = () => until('it has ended', () => this.end, { every: 2 });

  get events(): any[] {
    return this.messages.flatMap(({ events = [] }) => events);
  }
}

export function codecOf(path: Path) {
  const [service, name] = METHODS[path].split('/');
  const method = SCHEMA.lookupService(service.replace(/^v3\w+\./, '')).methods[name].resolve() as protobuf.Method;
  const [asked, answered] = [method.resolvedRequestType!, method.resolvedResponseType!];
  return {
    name: `/${METHODS[path]}`,
    write: (request: object) => Buffer.from(asked.encode(asked.fromObject(request)).finish()),
    read: (bytes: Buffer) => answered.toObject(answered.decode(bytes), { longs: String, bytes: String }),
  };
}

export function grpcClient(url: string): Client {
  const client = new grpc.Client(new URL(url).host, grpc.credentials.createInsecure(), {
    'grpc.enable_http_proxy': 0,
    'grpc.use_local_subchannel_pool': 1,
    'grpc.max_receive_message_length': -1,
  });
  return {
    call: (path, request = {}, { signal, timeout = Infinity } = {}) =>
      new Promise((resolve) => {
        const { name, write, read } = codecOf(path);
        const call = client.makeUnaryRequest(
          name,
          write,
          read,
          request,
          { deadline: Date.now() + timeout },
          (error, answer) => resolve(error ? { code: error.code, message: error.details } : answer),
        );
        signal?.addEventListener('abort', () => call.cancel());
      }),
    stream(path, requests, staysOpen) {
      const { name, write, read } = codecOf(path);
      const call = client.makeBidiStreamRequest(name, write, read);
      const stream = Object.assign(new Stream(), {
        send: (each) => void call.write(each),
        cancel: () => call.cancel(),
      });
      call.on('data', (message) => stream.messages.push(message));
      call.on('error', ({ code, details }: any) => (stream.end = { code, message: details }));
      call.on('end', () => (stream.end ??= { code: 0 }));
      requests.forEach(stream.send);
      if (!staysOpen) call.end();
      return stream;
    },
    close: () => client.close(),
  };
}

export function asJson(request: object): string {
  return JSON.stringify(request, function (name, value) {
    return Buffer.isBuffer(this[name]) ? this[name].toString('base64') : value;
  });
}

/** Unlike `fetch`, it sends any header that it is given. */
export async function http(url: string, body?: string, options: object = {}, send = httpRequest) {
  const sent = send(url, { method: body === undefined ? 'GET' : 'POST', ...options }).end(body);
  const [response] = (await once(sent, 'response')) as [IncomingMessage];
  sent.on('error', () => {});
  return { status: response.statusCode, text: Buffer.concat(await response.toArray()).toString() };
}

export function jsonClient(url: string): Client {
  return {
    async call(path, request = {}, { signal } = {}) {
      const { status, text } = await http(`${url}/v3/${path}`, asJson(request), { signal });
      return status === 200 ? JSON.parse(text) : { status, ...JSON.parse(text) };
    },
    stream(path, requests, staysOpen) {
      const sent = httpRequest(`${url}/v3/${path}`, { method: 'POST', agent: false }).on('error', () => {});
      const stream = Object.assign(new Stream(), {
        send: (each) => void sent.write(asJson(each)),
        cancel: () => void sent.destroy(),
      });
      sent.on('response', (response) =>
        createInterface(response)
          .on('error', () => {})
          .on('line', (line) => {
            const { result, error } = JSON.parse(line);
            if (result) stream.messages.push(result);
            else stream.end = { code: error.grpc_code, message: error.message };
          })
          .on('close', () => (stream.end ??= { code: 0 })),
      );
      if (staysOpen) requests.forEach(stream.send);
      else sent.end(requests.map(asJson).join('\n'));
      return stream;
    },
    close: () => {},
  };
}
