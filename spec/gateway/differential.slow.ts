/** The same calls go to etcd and to a gateway whose ring has a liar. SEED and CALLS in the environment change them. */
import { isDeepStrictEqual } from 'node:util';
import { expect } from 'chai';
import type { Running } from '../cluster/commands.ts';
import type { TestRing } from '../cluster/harness.ts';
import { until } from '../support/until.ts';
import { asJson, b, grpcClient, http, jsonClient, type Client, type Path, type Stream } from './clients.ts';
import { Script } from './script.ts';
import { gatewayCommand, isInstalled, realEtcd, ringWithLiar } from './servers.ts';

const SEED = process.env.SEED ?? '1';
const CALLS = Number(process.env.CALLS ?? 600);

/** Without what may differ: who answers, the order of what has none, and the seconds that have passed. */
function plain(answer: any): any {
  return JSON.parse(JSON.stringify(answer), (name, value) => {
    if (['cluster_id', 'member_id', 'raft_term'].includes(name)) return typeof value;
    if (name === 'keys') return value.sort();
    if (name === 'leases') return value.map(({ ID }) => ID).sort();
    return value?.grantedTTL
      ? { ...value, TTL: value.TTL <= +value.grantedTTL && value.TTL > value.grantedTTL - 300 }
      : value;
  });
}

/** Each watch's story. etcd puts many revisions in one message, and has no order among watches. */
function storiesOf({ messages }: Stream): object {
  const stories = {};
  for (const { events, ...message } of plain(messages)) {
    if (events || message.created || message.canceled)
      (stories[message.watch_id ?? 0] ??= []).push(...(events ?? [message]));
  }
  return stories;
}

(isInstalled('etcd') ? describe : describe.skip)('the gateway, beside etcd', () => {
  let ring: TestRing;
  let servers: (Running & { url: string })[] = [];
  const stores = { revision: 1, compacted: 0 };

  before(async () => {
    ring = await ringWithLiar();
    servers = await Promise.all([realEtcd(ring), gatewayCommand(ring, '--db', 'twin')]);
  });
  after(async () => {
    await Promise.all(servers.map((server) => server.stop('SIGKILL')));
    await ring?.stop();
  });

  for (const [api, connect] of Object.entries({ gRPC: grpcClient, JSON: jsonClient })) {
    describe(`over ${api}`, () => {
      let clients: Client[];
      const outcomes = new Set<string>();
      before(() => (clients = servers.map(({ url }) => connect(url))));
      after(() => clients.forEach((client) => client.close()));

      async function both(path: Path, request: object = {}): Promise<any> {
        const [theirs, ours] = await Promise.all(clients.map((client) => client.call(path, request)));
        expect(plain(ours), `${path} ${asJson(request).slice(0, 3000)}`).to.deep.equal(plain(theirs));
        outcomes.add(ours.message ?? path);
        stores.revision = Math.max(stores.revision, Number(ours.header?.revision ?? 0));
        return ours;
      }

      const streams = (path: Path, requests: object[]) => clients.map((client) => client.stream(path, requests));

      async function agree([theirs, ours]: Stream[], what: unknown, view: (stream: Stream) => unknown = storiesOf) {
        await until('they agree', () => isDeepStrictEqual(view(ours), view(theirs)), {
          every: 5,
          timeout: 20_000,
        }).catch(() => {});
        expect(view(ours), asJson({ what })).to.deep.equal(view(theirs));
      }

      /** Once both have sent all that lies in the past. */
      async function watch(requests: object[]): Promise<Stream[]> {
        const pair = streams('watch', [...requests, { progress_request: {} }]);
        const isLevel = ({ messages }: Stream) =>
          messages.some(({ watch_id, created }) => watch_id === '-1' && !created);
        await until('both have answered', () => pair.every(isLevel), { every: 2 });
        await agree(pair, requests);
        return pair;
      }

      async function compact(revision: number | string) {
        const isLevel = async () =>
          /^etcd_debugging_mvcc_slow_watcher_total 0$/m.test((await http(`${servers[0].url}/metrics`)).text);
        await until("etcd's watches have caught up", isLevel);
        if (!(await both('kv/compaction', { revision, physical: true })).code) stores.compacted = Number(revision);
      }

      async function renew(ids: string[]) {
        const pair = streams(
          'lease/keepalive',
          ids.map((ID) => ({ ID })),
        );
        await Promise.all(pair.map(({ ended }) => ended()));
        await agree(pair, ids, ({ messages, end }) => plain({ messages, end }));
      }

      async function lock(script: Script) {
        const request = { name: b('lock'), lease: script.lease() };
        const { key } = await both('lock/lock', request);
        await both('lock/lock', request);
        await both('lock/unlock', { key: key && Buffer.from(key, 'base64') });
      }

      async function elect(script: Script) {
        const [name, lease] = [b('vote'), script.lease()];
        const { leader: won } = await both('election/campaign', { name, lease, value: script.value() });
        await both('election/leader', { name });
        if (!won) return both(script.pick(['election/proclaim', 'election/resign'] as const));
        const leader = { ...won, name, key: Buffer.from(won.key, 'base64') };
        const pair = streams('election/observe', [{ name }]);
        await Promise.all(pair.map(({ has }) => has(1)));
        await both('election/campaign', { name, lease, value: script.value() });
        await both('election/proclaim', { leader, value: script.value() });
        await both('election/proclaim', { leader: { ...leader, rev: 1 }, value: script.value() });
        await both('election/resign', { leader: { ...leader, rev: 1 } });
        await until(
          'the last word is seen',
          () => pair[1].messages.at(-1).kv.mod_revision === String(stores.revision),
          { every: 2 },
        );
        // etcd's observer also tells its first value a second time.
        await agree(pair, 'observe', ({ messages }) => [...new Set(messages.map(({ kv }) => JSON.stringify(kv)))]);
        for (const { cancel } of pair) cancel();
        await both('election/resign', { leader });
      }

      it(`gives the same answers, errors and events for ${CALLS} calls of seed ${SEED}`, async () => {
        const script = new Script(`${api} ${SEED}`);
        const watching: { requests: object[]; pair: Stream[] }[] = [];
        let events = 0;
        const settle = () => Promise.all(watching.map(({ requests, pair }) => agree(pair, requests)));
        const closeOldest = () =>
          watching.shift()!.pair.forEach((stream) => ((events += stream.events.length / 2), stream.cancel()));
        const moves: [weight: number, move: () => Promise<unknown>][] = [
          [24, () => both('kv/put', script.put())],
          [24, () => both('kv/range', script.range())],
          [5, () => both('kv/deleterange', script.delete())],
          [28, () => both('kv/txn', script.txn())],
          [1, () => settle().then(() => compact(Math.max(1, Math.min(Number(script.someRevision()), 2 ** 50))))],
          [
            5,
            () =>
              both('lease/grant', { ID: script.lease(), TTL: script.pick([1000, 5000, 9_000_000_000, 9_000_000_001]) }),
          ],
          [1, () => both('lease/revoke', { ID: script.lease() })],
          [3, () => both('lease/timetolive', { ID: script.lease(), keys: script.chance(70) })],
          [1, () => both('lease/leases')],
          [2, () => renew([script.lease(), script.lease(), '0'])],
          [2, () => lock(script)],
          [2, () => elect(script)],
          [
            2,
            async () => {
              const requests = script.watches();
              watching.push({ requests, pair: await watch(requests) });
              if (watching.length > 4) await settle().then(closeOldest);
            },
          ],
        ];
        const deck = moves.flatMap(([weight, move]) => Array(weight).fill(move));
        for (let call = 0; call < CALLS; call++) await Object.assign(script, stores).pick(deck)();
        await both('kv/deleterange', { key: Buffer.of(0), range_end: Buffer.of(0), prev_kv: true });
        await settle();
        while (watching.length > 0) closeOldest();
        expect(events).to.be.above(100);
        expect([...outcomes].filter((outcome) => outcome.startsWith('etcdserver: '))).to.have.length.of.at.least(8);
      });

      it('has the same limits', async () => {
        const gets = (count: number) => Array(count).fill({ request_range: { key: b('a') } });
        for (const count of [128, 129]) await both('kv/txn', { failure: gets(count) });
        for (const count of [127, 128]) await both('kv/txn', { success: [{ request_txn: { success: gets(count) } }] });
        for (const bytes of [1_500_000, 1_600_000])
          await both('kv/put', { key: b('large'), value: Buffer.alloc(bytes) });
        for (const TTL of [-1, 0, 1]) {
          await both('lease/grant', { ID: 99, TTL });
          await both('lease/revoke', { ID: 99 });
        }
        await both('kv/put', { key: b('absent'), ignore_value: true, lease: 99 });
        await both('auth/authenticate', { name: 'root', password: 'secret' });
        await both('maintenance/alarm');
      });

      it('begins a watch below, at and above the point of compaction', async () => {
        for (const value of ['1', '2', '3']) await both('kv/put', { key: b('edge'), value: b(value) });
        const point = stores.revision - 1;
        await compact(point);
        for (const start_revision of [point - 1, point, point + 1]) {
          const pair = await watch([{ create_request: { key: b('edge'), start_revision, prev_kv: true } }]);
          expect(pair[1].events).to.have.length(start_revision < point ? 0 : point + 2 - start_revision);
          for (const { cancel } of pair) cancel();
        }
      });

      it('gives whole ranges that are more than a page of the library', async () => {
        const script = new Script(api);
        const span = { key: b('wide/'), range_end: b('wide0') };
        for (let batch = 0; batch < 9; batch++) {
          const put = (_, at) => ({
            request_put: { key: b(`wide/${at}/${batch}`), value: b(`${script.below(1e6)} ${at} ${batch}`) },
          });
          await both('kv/txn', { success: Array.from({ length: 128 }, put) });
        }
        const choices = [
          {},
          { limit: 1100 },
          { sort_order: 2, keys_only: true },
          { sort_order: 2, sort_target: 4, limit: 1100, keys_only: true },
        ];
        for (const choice of choices) await both('kv/range', { ...span, ...choice });
        await both('kv/txn', { success: [{ request_put: { key: b('wide/!') } }, { request_range: span }] });
        await both('kv/txn', {
          success: [{ request_range: span }, { request_delete_range: { ...span, prev_kv: true } }],
        });
        await both('kv/range', { ...span, revision: stores.revision - 1 });
      });
    });
  }

  it('reads the same JSON, and refuses the same', async () => {
    const sent: [path: string, body?: string][] = [
      ['/v3/kv/put', '{"key":"anM=","value":"MQ==","retry":null,"lease":null}'],
      ['/v3beta/kv/range', '{"key":"ag==","rangeEnd":"aw==","sortOrder":"DESCEND","sort_target":"MOD","limit":"1"}\n'],
      [
        '/v3/kv/txn',
        '{"compare":[{"key":"anM=","target":"VALUE","result":"NOT_EQUAL","value":"Mg=="}],"success":[{"requestRange":{"key":"anM="}}]}',
      ],
      ['/v3/lease/grant', '{"ID": 9007199254740995, "TTL": 900, "ttl": 5}'],
      ['/v3/kv/lease/revoke', '{"ID":"9007199254740995"}'],
      ...[
        '',
        '{',
        '[]',
        '{"key":"anM"}',
        '{"key":5}',
        '{"key":"anM=","limit":"many"}',
        '{"key":"anM=","limit":1.5}',
        '{"key":"anM=","sort_order":"UP"}',
        '{"key":"anM=","keys_only":"yes"}',
      ].map((body): [string, string] => ['/v3/kv/range', body]),
      ['/v3/kv/range'],
      ['/v3/kv/nothing', '{}'],
      ['/v3alpha/kv/range', '{}'],
      ['/health'],
    ];
    for (const [path, body] of sent) {
      const [theirs, ours] = await Promise.all(
        servers.map(async ({ url }) => {
          const { status, text } = await http(url + path, body);
          return status === 200 ? plain(JSON.parse(text)) : { status, code: /"code":(\d+)/.exec(text)?.[1] };
        }),
      );
      expect(ours, `${path} ${body}`).to.deep.equal(theirs);
    }
  });
});
