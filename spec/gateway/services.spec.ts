/** What a comparison with one healthy etcd cannot show: several gateways, waiting, outages, and rights. */
import { once } from 'node:events';
import { connect } from 'node:http2';
import { expect } from 'chai';
import { Etcd3 } from 'etcd3';
import { RingfortError } from '../../lib/base/errors.ts';
import { startRing, type TestRing } from '../cluster/harness.ts';
import { until } from '../support/until.ts';
import { b, codecOf, http, textOf, type Client } from './clients.ts';
import { gateways, type Served } from './servers.ts';

const key = b('key');
const name = b('job');
const EVERYTHING = { key: Buffer.of(0), range_end: Buffer.of(0) };
const create = (more: object = {}) => ({ create_request: { key, ...more } });
const grant = async (client: Client, TTL = 600) => (await client.call('lease/grant', { TTL })).ID as string;
const queued = ({ db }: Served, count: number) =>
  until(`${count} are in the queue`, async () => (await db.range({ prefix: 'job/' })).count === count, { every: 5 });

describe("the gateway's services", () => {
  let ring: TestRing;
  const serve = gateways(() => ring);
  before(async () => (ring = await startRing()));
  after(() => ring?.stop());

  it('let a client move to another gateway with its lease and its watch', async () => {
    const first = await serve();
    const second = await serve({ db: (await ring.connect()).database(first.db.name) });
    const lease = await grant(first.grpc);
    const before = first.grpc.stream('watch', [create()]);
    await before.has(1);
    const { header } = await second.json.call('kv/put', { key, value: b('1'), lease });
    expect((await before.has(2))[1].header).to.include({ cluster_id: header.cluster_id, revision: '2' });
    await first.stop();
    expect(await before.ended()).to.include({ code: 14 });

    await second.grpc.call('kv/put', { key, value: b('2'), lease });
    const after = second.grpc.stream('watch', [create({ start_revision: 3 })]);
    expect((await second.grpc.stream('lease/keepalive', [{ ID: lease }]).has(1))[0]).to.include({
      ID: lease,
      TTL: '600',
    });
    await second.grpc.call('lease/revoke', { ID: lease });
    await after.has(3);
    expect(after.events.map(({ type, kv }) => [type ?? 0, textOf(kv.value)])).to.deep.equal([
      [0, '2'],
      [1, ''],
    ]);
  });

  it('serve the etcd3 package: keys, watches, leases, locks and transactions', async () => {
    const client = new Etcd3({ hosts: (await serve()).url, grpcOptions: { 'grpc.enable_http_proxy': 0 } });
    try {
      const seen: string[] = [];
      const watcher = await client.watch().prefix('n').create();
      watcher.on('put', ({ value }) => seen.push(String(value))).on('delete', () => seen.push('gone'));
      const add = () =>
        client.stm({ retries: 50 }).transact(async (tx) => tx.put('n').value(((await tx.get('n').number()) ?? 0) + 1));
      await Promise.all([add(), add(), client.lock('lock').do(add)]);
      const lease = client.lease(600);
      await lease.put('n').value('leased');
      await lease.keepaliveOnce();
      expect(await client.getAll().strings()).to.deep.equal({ n: 'leased' });
      await lease.revoke();
      await until('the watch has seen all', () => seen.length === 5);
      expect(seen).to.deep.equal(['1', '2', '3', 'leased', 'gone']);
    } finally {
      client.close();
    }
  });

  it('give a read-only credential PermissionDenied on writes', async () => {
    const { file } = await ring.grant('reader', ['--read-only']);
    const { grpc, json } = await serve({ db: (await ring.connect({ file })).database('kept') });
    const denied = { code: 7, message: 'etcdserver: permission denied' };
    const write = { success: [{ request_delete_range: { key } }] };
    for (const path of [
      'kv/put',
      'kv/deleterange',
      'kv/txn',
      'kv/compaction',
      'lease/grant',
      'lease/revoke',
      'lock/lock',
    ] as const)
      expect(await grpc.call(path, { key, name, revision: 1, ID: 5, ...write }), path).to.deep.equal(denied);
    expect(await json.call('kv/put', { key })).to.include({ status: 403, ...denied });
    expect(await grpc.call('kv/txn', { success: [{ request_range: { key } }] })).to.include({ succeeded: true });
  });

  it('name the command to use instead of what they lack, and set no users', async () => {
    const { grpc, json } = await serve();
    const instead = {
      'auth/enable': 'grant',
      'auth/user/add': 'grant',
      'cluster/member/add': 'invite',
      'maintenance/snapshot': 'export',
      'maintenance/alarm': 'status',
    } as const;
    for (const client of [grpc, json]) {
      for (const [path, command] of Object.entries(instead)) {
        const { code, message } = await client.call(path as keyof typeof instead, { action: 1 });
        expect([code, message.includes(`"ringfort ${command}"`)], path).to.deep.equal([12, true]);
      }
    }
  });

  it('describe one member, which leads, at its advertised address', async () => {
    const [plain, named] = [await serve(), await serve({ advertise: ['http://etcd.test:2379/'] })];
    const { members } = await plain.grpc.call('cluster/member/list');
    expect(members[0].clientURLs).to.deep.equal([plain.url]);
    expect(await plain.json.call('maintenance/status')).to.include({ leader: members[0].ID, version: '3.5.13' });
    expect((await named.json.call('cluster/member/list')).members[0].clientURLs).to.deep.equal([
      'http://etcd.test:2379',
    ]);
  });

  describe('for ranges of many pages', () => {
    const fill = ({ db }: Served) =>
      Promise.all(['a', 'b', 'c', 'd'].map((each) => db.put(each, Buffer.alloc(600_000, each))));

    it('give all rows up to a bound', async () => {
      const gateway = await serve({ bounds: { answerBytes: 2_000_000 } });
      await fill(gateway);
      const { kvs, more } = await gateway.grpc.call('kv/range', { key: b('b'), range_end: b('z'), sort_order: 2 });
      expect([kvs.map((kv) => textOf(kv.key)), more]).to.deep.equal([['d', 'c', 'b'], undefined]);
      expect((await gateway.grpc.call('kv/range', EVERYTHING)).message).to.include('read this range in pages');

      const [put, range] = [
        (text) => ({ request_put: { key: b(text) } }),
        { request_range: { key: b('b'), range_end: b('z') } },
      ];
      for (const success of [
        [put('e'), { request_range: EVERYTHING }],
        [put('f'), range, put('g')],
      ]) {
        const { code, message } = await gateway.grpc.call('kv/txn', { success });
        expect([code, message.includes('the transaction was applied')]).to.deep.equal([15, true]);
      }
    });

    it('cut a large revision into fragments for a watch that asks', async () => {
      const gateway = await serve();
      await fill(gateway);
      const watch = gateway.grpc.stream('watch', [create({ ...EVERYTHING, prev_kv: true, fragment: true })]);
      await watch.has(1);
      await gateway.db.delete({ prefix: '' });
      const parts = (await watch.has(3)).slice(1).map(({ fragment, events }) => [fragment, events.length]);
      expect(parts).to.deep.equal([
        [true, 3],
        [undefined, 1],
      ]);
    });
  });

  describe('for watches', () => {
    it('answer a progress request only when every watch is exactly there', async () => {
      const { db, grpc } = await serve();
      const puts = (count: number) => Promise.all(Array.from({ length: count }, () => db.put(key, 'x')));
      await puts(200);
      const watch = grpc.stream('watch', [create({ start_revision: 2 }), create({ key: b('quiet') })], true);
      for (let round = 0; round < 8; round++) {
        watch.send({ progress_request: {} });
        await Promise.all([puts(3), db.put('other', 'x')]);
      }
      await until(
        'all are answered',
        () => watch.messages.filter(({ watch_id }) => watch_id === '-1').length === 8 && watch.events.length === 224,
      );
      for (const [at, { watch_id, header }] of watch.messages.entries()) {
        if (watch_id !== '-1') continue;
        const misplaced = watch.messages.filter(
          (other, index) => other.events && +other.header.revision <= +header.revision !== index < at,
        );
        expect(misplaced).to.deep.equal([]);
      }
    });

    it('tell a quiet watch the revision, unless it waits for a later one', async () => {
      const { db, grpc } = await serve({ progressInterval: 10 });
      await db.put('other', 'x');
      const requests = [
        create({ progress_notify: true, start_revision: 99 }),
        create(),
        create({ progress_notify: true }),
      ];
      const told = (await grpc.stream('watch', requests).has(6)).slice(3);
      for (const { watch_id, header } of told) expect([watch_id, header.revision]).to.deep.equal(['2', '2']);
    });

    it('let none pass a compacted delete or a drop unawares', async () => {
      const { db, grpc } = await serve();
      await db.put(key, 'x');
      await db.compact((await db.delete(key)).revision);
      expect((await grpc.stream('watch', [create({ start_revision: 3 })]).has(2))[1]).to.include({
        canceled: true,
        compact_revision: '4',
      });
      await db.put(key, 'x');
      const live = grpc.stream('watch', [create()]);
      await live.has(1);
      await db.drop();
      expect((await live.has(2))[1]).to.include({ canceled: true });
      expect((await grpc.stream('watch', [create({ start_revision: 5 })]).has(2))[1]).to.include({
        canceled: true,
        compact_revision: '6',
      });
    });
  });

  describe('for locks and elections', () => {
    it('serve waiters in order across gateways, and drop one that hangs up or whose lease ends', async () => {
      const first = await serve();
      const second = await serve({ db: first.db });
      const held = await first.db.lock('job', { ttl: 60_000 });
      const [impatient, doomed] = [new AbortController(), await grant(first.grpc)];
      const gone = second.grpc.call('lock/lock', { name }, { signal: impatient.signal });
      await queued(first, 2);
      const expired = first.json.call('lock/lock', { name, lease: doomed });
      await queued(first, 3);
      const patient = second.json.call('lock/lock', { name });
      await queued(first, 4);
      impatient.abort();
      await Promise.all([gone, queued(first, 3)]);
      await first.grpc.call('lease/revoke', { ID: doomed });
      expect(await expired).to.include({ code: 2, message: 'mutex: session is expired' });
      const { revision } = await first.db.info();
      await held.release();
      expect(Number((await patient).header.revision)).to.be.above(revision);
    });

    it('take a waiter out of the queue before a stopping gateway sends it elsewhere', async () => {
      const gateway = await serve();
      await gateway.grpc.call('lock/lock', { name });
      const waiting = gateway.grpc.call('lock/lock', { name });
      await queued(gateway, 2);
      void gateway.stop();
      expect(await waiting).to.include({ code: 14 });
      expect((await gateway.db.range({ prefix: 'job/' })).count).to.equal(1);
    });

    describe('when a caller leaves while it joins the queue', () => {
      /** The first transaction is applied at once. It is answered when `open` is called, or given up at its timeout. */
      async function slowToJoin() {
        const own = (await serve()).db;
        const timeouts: number[] = [];
        let open!: () => void;
        const opened = new Promise<void>((resolve) => (open = resolve));
        const txn: typeof own.txn = async (given, options) => {
          const isFirst = timeouts.push(options!.timeout!) === 1;
          const result = await own.txn(given, { ...options, timeout: undefined });
          if (!isFirst) return result;
          const late = once(AbortSignal.timeout(timeouts[0]), 'abort');
          await Promise.race([opened, late.then(() => Promise.reject(new RingfortError('OUTCOME_UNKNOWN', 'late')))]);
          return result;
        };
        const gateway = await serve({ db: { ...own, txn } });
        return { gateway, open, request: { name, lease: await grant(gateway.grpc) } };
      }

      it('remove its key, also if it left by its deadline', async () => {
        const { gateway, open, request } = await slowToJoin();
        const session = connect(gateway.url);
        const { name: path, write } = codecOf('lock/lock');
        const body = write(request);
        // A client's own timer could end the call before it has been sent.
        const stream = session
          .request({ ':method': 'POST', ':path': path, 'content-type': 'application/grpc', 'grpc-timeout': '1n' })
          .end(Buffer.concat([Buffer.of(0, 0, 0, 0, body.length), body]));
        const answered = once(stream, 'response').finally(() => session.destroy());
        await queued(gateway, 1);
        open();
        expect((await answered)[0]).to.include({ 'grpc-status': '4' });
        expect((await gateway.db.range({ prefix: 'job/' })).count).to.equal(0);
      });

      it('leave the lock with its next try under the same lease', async () => {
        const { gateway, open, request } = await slowToJoin();
        const impatient = new AbortController();
        const gone = gateway.grpc.call('lock/lock', request, { signal: impatient.signal });
        await queued(gateway, 1);
        impatient.abort();
        await gone;
        const held = textOf((await gateway.grpc.call('lock/lock', request)).key);
        open();
        // Stopping waits for the first call's work to end.
        await gateway.stop();
        expect(await gateway.db.get(held)).to.include({ key: held });
      });
    });

    it('show an observer each leader and what it proclaims', async () => {
      const gateway = await serve();
      const { grpc, json } = gateway;
      const observer = json.stream('election/observe', [{ name }]);
      const { leader } = await json.call('election/campaign', { name, value: b('ann') });
      await observer.has(1);
      const next = grpc.call('election/campaign', { name, value: b('bob') });
      await queued(gateway, 2);
      await json.call('election/proclaim', { leader, value: b('ann again') });
      await json.call('election/resign', { leader });
      expect(await next).to.have.property('leader');
      expect((await observer.has(3)).map(({ kv }) => textOf(kv.value))).to.deep.equal(['ann', 'ann again', 'bob']);
    });
  });

  it('fail by their deadline with no quorum, invite no repeat of an update that left, and go on afterwards', async () => {
    const patient = await serve();
    let puts = 0;
    const db = {
      ...patient.db,
      put: (...args: Parameters<typeof patient.db.put>) => (puts++, patient.db.put(...args)),
    };
    const hasty = await serve({ db, timeout: 400 });
    const watch = hasty.grpc.stream('watch', [create({ key: b('after') })], true);
    await Promise.all([watch.has(1), patient.db.put(key, 'x')]);

    const client = new Etcd3({ hosts: hasty.url, grpcOptions: { 'grpc.enable_http_proxy': 0 } });
    const frozen = [ring.nodes[0], ring.nodes[1]];
    for (const node of frozen) node.pause();
    try {
      watch.send(create({ key: b('after') }));
      const [put, range, health] = await Promise.all([
        client
          .put('key')
          .value('y')
          .then(String, (error) => error),
        hasty.json.call('kv/range', { key }),
        until('it is unhealthy', async () => {
          const answer = await http(`${hasty.url}/health`);
          return answer.status === 503 && answer;
        }),
      ]);
      expect([put.constructor.name, puts]).to.deep.equal(['GRPCDataLossError', 1]);
      expect(range).to.include({ status: 503, code: 14, message: 'etcdserver: request timed out' });
      expect(JSON.parse(health.text)).to.include({ health: 'false' });
    } finally {
      for (const node of frozen) node.resume();
      client.close();
    }
    await watch.has(2);
    await patient.db.put('after', 'x');
    await until('both watches have it', () => watch.events.length === 2);
    await until('it is healthy', async () => (await http(`${hasty.url}/health`)).text === '{"health":"true"}');
    expect(hasty.logged).to.include.members(['gateway.outcome_unknown', 'gateway.ring_lost', 'gateway.ring_back']);
  });
});
