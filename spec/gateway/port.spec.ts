/** Who gets in, and what a client that misbehaves can cost the others. */
import { once } from 'node:events';
import { request as httpRequest, type IncomingMessage } from 'node:http';
import { connect as connectHttp2, type ClientHttp2Session } from 'node:http2';
import { request as httpsRequest } from 'node:https';
import { connect, type Socket } from 'node:net';
import { createInterface } from 'node:readline';
import { expect } from 'chai';
import { settle } from '../../actors/gateway/settings.ts';
import type { Database } from '../../lib/client/database/api.ts';
import { startRing, type TestRing } from '../cluster/harness.ts';
import { privateAuthority } from '../support/certificates.ts';
import { until } from '../support/until.ts';
import { asJson, b, codecOf, http } from './clients.ts';
import { gateways, type Served } from './servers.ts';

const key = b('key');
const PUT = asJson({ key, value: b('x') });
const WATCH = [{ create_request: { key } }];
const ignore = () => {};

function framed(message: Buffer, { length = message.length, flag = 0 } = {}): Buffer {
  const prefix = Buffer.of(flag, 0, 0, 0, 0);
  prefix.writeUInt32BE(length, 1);
  return Buffer.concat([prefix, message]);
}

function begin(session: ClientHttp2Session, path: string, headers = {}) {
  const stream = session
    .request({ ':method': 'POST', ':path': path, 'content-type': 'application/grpc', ...headers })
    .on('error', ignore);
  const code = new Promise((resolve) => {
    for (const event of ['response', 'trailers'])
      stream.on(event, (head) => 'grpc-status' in head && resolve(Number(head['grpc-status'])));
    stream.on('close', () => resolve('reset'));
  });
  return { stream, code };
}

function codeOf(session: ClientHttp2Session, path: string, body: Buffer, headers?: object) {
  const { stream, code } = begin(session, path, headers);
  stream.resume().end(body);
  return code;
}

/** A database whose puts wait until they are let go. */
function gated(db: Database) {
  const waiting: (() => void)[] = [];
  const put: Database['put'] = (...args) =>
    new Promise<void>((resolve) => waiting.push(resolve)).then(() => db.put(...args));
  return {
    db: { ...db, put },
    has: (count: number) => until('the puts have come', () => waiting.length === count),
    open: () => waiting.forEach((go) => go()),
  };
}

describe("the gateway's port", () => {
  let ring: TestRing;
  const opened: (Socket | ClientHttp2Session)[] = [];
  afterEach(() => opened.splice(0).forEach((each) => each.destroy()));
  const serve = gateways(() => ring);
  before(async () => (ring = await startRing({ faults: 0 })));
  after(() => ring?.stop());

  const kept = <T extends Socket | ClientHttp2Session>(each: T) => (opened.push(each), each.on('error', ignore), each);
  const sessionTo = ({ url }: Served, options = {}) => kept(connectHttp2(url, options));
  const socketTo = ({ url }: Served) => kept(connect(Number(new URL(url).port), '127.0.0.1').resume());
  const closed = (socket: Socket) => until('it is closed', () => socket.closed);
  const [range, put] = [codecOf('kv/range'), codecOf('kv/put')];

  describe('keeps out', () => {
    it('other machines, unless they show a certificate or anyone is let in', () => {
      const authority = privateAuthority();
      const tls = authority.issue();
      for (const listen of ['0.0.0.0:2379', '[::]:2379', '192.0.2.1:2379', 'localhost.example:2379']) {
        expect(() => settle({ listen })).to.throw('--allow-anyone');
        expect(() => settle({ listen, tls })).to.throw('--client-ca');
        expect(settle({ listen, allowAnyone: true }).isOpen).to.equal(true);
        expect(settle({ listen, tls: { ...tls, ca: authority.ca } }).isOpen).to.equal(false);
      }
      expect(() => settle({ listen: '[::1]:2379', tls: { ...tls, ca: tls.key } })).to.throw('cannot be used');
      expect(() => settle({ listen: '[::1]:2379', advertise: ['http://0.0.0.0:2379'] })).to.throw('--advertise');
    });

    it('web pages, by a cross-site POST or by a rebound name', async () => {
      const gateway = await serve({ advertise: ['http://etcd.test:2379'] });
      const { url, db } = gateway;
      const pages = [
        { origin: 'http://page.test' },
        { origin: 'null' },
        { origin: url },
        { 'sec-fetch-site': 'cross-site' },
        { host: 'page.test:2379' },
        { host: '127.0.0.1.page.test' },
      ];
      for (const headers of pages) {
        expect((await http(`${url}/v3/kv/put`, PUT, { headers })).status, asJson(headers)).to.equal(403);
        expect((await http(`${url}/health`, undefined, { headers })).status).to.equal(403);
      }
      expect(await codeOf(sessionTo(gateway), put.name, framed(put.write({ key })), pages[0])).to.equal(7);
      expect((await db.info()).revision).to.equal(1);
      for (const host of ['localhost:1', 'ETCD.test:2379', '[::1]:2379', '10.0.0.5'])
        expect((await http(`${url}/v3/kv/put`, PUT, { headers: { host } })).status, host).to.equal(200);
    });

    it("clients without its authority's certificate, and takes new files without a restart", async () => {
      const [ours, other] = [privateAuthority(), privateAuthority({ name: 'other' })];
      const gateway = await serve({ tls: { ...ours.issue(), ca: ours.ca } });
      const putAs = (identity: object) =>
        http(`${gateway.url}/v3/kv/put`, PUT, { ca: ours.ca, agent: false, ...identity }, httpsRequest as any).then(
          ({ status }) => status,
          () => 'refused',
        );
      const tryAll = () => Promise.all([ours.issue(), other.issue(), {}, ours.issue({ days: -1 })].map(putAs));
      expect(await tryAll()).to.deep.equal([200, 'refused', 'refused', 'refused']);

      const session = sessionTo(gateway, { ca: ours.ca, ...ours.issue() });
      expect(await codeOf(session, range.name, framed(range.write({ key })))).to.equal(0);
      const json = session.request({ ':method': 'POST', ':path': '/v3/kv/range' }).end(asJson({ key }));
      expect(JSON.parse((await json.toArray()).join(''))).to.include({ count: '1' });

      await gateway.reloadTls(async () => ({ ...ours.issue(), key: ours.issue().key, ca: other.ca }));
      expect(await tryAll()).to.deep.equal([200, 'refused', 'refused', 'refused']);
      await gateway.reloadTls(async () => ({ ...ours.issue(), ca: other.ca }));
      expect(await tryAll()).to.deep.equal(['refused', 200, 'refused', 'refused']);
      expect(gateway.logged).to.include.members(['gateway.refused', 'tls.reload_failed', 'tls.reloaded']);
    });
  });

  it('answers malformed protobuf, JSON and HTTP with errors, and goes on serving the others', async () => {
    const gateway = await serve();
    const bystander = gateway.grpc.stream('watch', WATCH);
    await bystander.has(1);
    const session = sessionTo(gateway);
    const good = put.write({ key });
    const bodies: [Buffer, number][] = [
      [framed(Buffer.of(10, 99, 1)), 3],
      [framed(good, { length: 99 }), 3],
      [Buffer.concat([framed(good), framed(good)]), 3],
      [Buffer.alloc(0), 3],
      [framed(good, { flag: 1 }), 12],
      [framed(good, { length: 2 ** 32 - 1 }), 8],
    ];
    for (const [body, code] of bodies) expect(await codeOf(session, put.name, body)).to.equal(code);
    expect(await codeOf(session, codecOf('watch').name, framed(Buffer.of(10, 99)))).to.equal(3);
    expect(await codeOf(session, '/etcdserverpb.KV/RangeStream', framed(good))).to.equal(12);
    expect(await codeOf(session, range.name, framed(range.write({ key })))).to.equal(0);

    for (const body of ['{"key":"a2V5"', `${PUT}${PUT}`, '{"key":"a2V5",}', '"key"', '{"a":[}]', '{"a":'.repeat(9999)])
      expect((await http(`${gateway.url}/v3/kv/put`, body)).status, body.slice(0, 30)).to.equal(400);
    expect((await http(`${gateway.url}/v3/kv/put`, `{"key":"${'a'.repeat(4_000_000)}"}`)).status).to.equal(429);
    expect((await http(`${gateway.url}/v3/watch`, '{"create_request":5}')).text).to.include('"grpc_code":3');

    for (const noise of [
      '\0\0\0\0\0',
      'PRI * HTTP/2.0\r\n\r\nXX\r\n\r\n',
      `PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n${'\xff'.repeat(40)}`,
      'POST / HTTP/1.1\r\nContent-Length: -1\r\n\r\n',
    ]) {
      const socket = socketTo(gateway);
      socket.write(noise, 'latin1');
      await closed(socket);
    }
    const cut = begin(session, put.name);
    cut.stream.write(framed(good), () => cut.stream.destroy(new Error('never finished')));
    await cut.code;
    await gateway.db.put(key, 'only this');
    expect((await bystander.has(2))[1].events[0].kv).to.include({ mod_revision: '2', value: btoa('only this') });
  });

  it("takes a first call whose authority is a whole URL, as etcd's Go client sends it, in pieces of any size", async () => {
    const gateway = await serve();
    const frame = (type: number, flags: number, stream: number, ...parts: Buffer[]) => {
      const body = Buffer.concat(parts);
      return Buffer.concat([Buffer.of(0, 0, body.length, type, flags, 0, 0, 0, stream), body]);
    };
    const header = (index: number, value: string) => Buffer.concat([Buffer.of(0x40 | index, value.length), b(value)]);
    const opening = Buffer.concat([b('PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n'), frame(4, 0, 0)]);
    const call = Buffer.concat([
      frame(4, 1, 0),
      frame(
        1,
        4,
        1,
        Buffer.of(0x83, 0x86),
        header(4, put.name),
        header(1, gateway.url),
        header(31, 'application/grpc'),
      ),
      frame(0, 1, 1, framed(put.write({ key }))),
    ]);
    const socket = socketTo(gateway).setNoDelay();
    for (const byte of [...opening, ...call])
      await new Promise((resolve) => socket.write(Buffer.of(byte), () => setImmediate(resolve)));
    await until('it is applied', () => gateway.db.get(key));

    const flood = socketTo(gateway);
    flood.write(Buffer.concat([opening, Buffer.alloc(200_000)]));
    await closed(flood);
  });

  describe('bounds', () => {
    it('calls and watches, and has room again when they end', async () => {
      const { grpc, json } = await serve({ bounds: { calls: 2, watches: 2 } });
      const first = grpc.stream('watch', [...WATCH, ...WATCH]);
      await first.has(2);
      const second = json.stream('watch', WATCH, true);
      expect((await second.has(1))[0].cancel_reason).to.include('as many watches');
      expect(await grpc.call('kv/range', { key })).to.deep.equal({ code: 8, message: 'etcdserver: too many requests' });
      first.cancel();
      await until('a call is let in', async () => (await grpc.call('kv/range', { key })).header);
      second.send(WATCH[0]);
      expect((await second.has(2))[1])
        .to.include({ created: true })
        .and.not.to.have.property('canceled');
    });

    it('connections: an idle one gives way, and a busy one does not', async () => {
      const gateway = await serve({ bounds: { connections: 2 } });
      await gateway.json.stream('watch', WATCH).has(1);
      const idle = socketTo(gateway);
      await once(idle, 'connect');
      await gateway.json.stream('watch', WATCH).has(1);
      await Promise.all([closed(idle), closed(socketTo(gateway))]);
    });

    it('the time for a request to arrive, and for a connection to lie idle', async () => {
      const gateway = await serve({ bounds: { stallMs: 500, idleMs: 1 } });
      const [silent, session] = [socketTo(gateway), sessionTo(gateway)];
      const { stream, code } = begin(session, put.name);
      stream.resume().write(Buffer.of(0));
      expect(await code).to.equal(4);
      stream.end();
      await Promise.all([closed(silent), until('it is sent away', () => session.closed || session.destroyed)]);
    });

    it('unfinished requests and unread answers, at the cost of whoever has stalled longest', async () => {
      const gateway = await serve({ bounds: { heldBytes: 1_000_000 } });
      const value = Buffer.alloc(600_000);
      const stalled = begin(sessionTo(gateway), put.name);
      await new Promise((resolve) => stalled.stream.resume().write(framed(value, { length: 2_000_000 }), resolve));
      expect(await gateway.grpc.call('kv/put', { key, value })).to.have.property('header');
      expect(await stalled.code).to.equal(8);

      const deaf = begin(sessionTo(gateway), range.name);
      await once(deaf.stream.end(framed(range.write({ key }))), 'response');
      expect((await gateway.grpc.call('kv/range', { key })).kvs).to.have.length(1);
      deaf.stream.resume();
      expect(await deaf.code).to.equal('reset');
    });

    it('the large requests that wait for the ring, while small ones still pass', async () => {
      const gate = gated(ring.client.database('gated'));
      const { grpc } = await serve({ db: gate.db, bounds: { runningBytes: 15_000 } });
      const large = () => grpc.call('kv/put', { key, value: Buffer.alloc(10_000) });
      const puts = [large(), grpc.call('kv/put', { key })];
      await gate.has(2);
      expect(await large()).to.include({ code: 8 });
      gate.open();
      await Promise.all(puts);
      const again = large();
      await gate.has(3).then(gate.open);
      expect(await again).to.have.property('header');
    });

    it('what a watcher that does not read costs, and loses none of its events', async () => {
      const own = ring.client.database('slow');
      let feeds = 0;
      const watch: Database['watch'] = (...args) => {
        const feed = own.watch(...args);
        const leave = feed.return!.bind(feed);
        feeds++;
        return Object.assign(feed, { return: () => (feeds--, leave()) });
      };
      const gateway = await serve({ db: { ...own, watch } });
      const sent = httpRequest(`${gateway.url}/v3/watch`, { method: 'POST' }).end(asJson(WATCH[0]));
      const [response] = (await once(sent, 'response')) as [IncomingMessage];
      kept(response.socket);
      let puts = 0;
      await until('the gateway has let go of its feed', async () => {
        if (puts < 24) await own.put(key, Buffer.alloc(500_000, puts++));
        return feeds === 0;
      });
      const versions: number[] = [];
      for await (const line of createInterface(response.on('error', ignore)).on('error', ignore))
        if (versions.push(...(JSON.parse(line).result.events ?? []).map(({ kv }) => Number(kv.version))) === puts)
          break;
      expect(versions).to.deep.equal(Array.from({ length: puts }, (_, at) => at + 1));
    });
  });

  it('answers the updates under way when it stops, and takes no new ones', async () => {
    const gate = gated(ring.client.database('drained'));
    const gateway = await serve({ db: gate.db });
    const puts = [gateway.grpc, gateway.json].map((client) => client.call('kv/put', { key }));
    const watch = gateway.json.stream('watch', WATCH);
    await Promise.all([gate.has(2), watch.has(1)]);
    const stopped = gateway.stop();
    expect(await watch.ended()).to.include({ code: 14 });
    await closed(socketTo(gateway));
    gate.open();
    expect((await Promise.all(puts)).map(({ header }) => header.revision)).to.have.members(['2', '3']);
    await stopped;
  });
});
