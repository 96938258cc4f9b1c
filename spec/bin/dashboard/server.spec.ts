import { once } from 'node:events';
import { request, type IncomingMessage } from 'node:http';
import { connect } from 'node:net';
import { expect } from 'chai';
import { startDashboard, type Controls, type Dashboard } from '../../../bin/dashboard/server.ts';
import {
  MAX_DASHBOARD_BODY_BYTES,
  MAX_DASHBOARD_CALLS,
  MAX_DASHBOARD_VIEWERS,
  MAX_FEED_EVENTS,
} from '../../../lib/base/limits.ts';
import { until } from '../../support/until.ts';
import { ScriptedClient, idOf } from './scripted.ts';

type Headers = Record<string, string | undefined>;

describe("the dashboard's server", () => {
  let client: ScriptedClient;
  let dashboard: Dashboard;
  let done: string[];
  let controls: Controls;

  /** Asks as the page does, but for `changed`. */
  async function ask(path: string, body?: object | string, changed: Headers = {}) {
    const usual = body === undefined ? {} : { origin: dashboard.url, 'content-type': 'application/json' };
    const headers = Object.fromEntries(Object.entries({ ...usual, ...changed }).filter(([, value]) => value));
    const sent = request(dashboard.url + path, { method: body === undefined ? 'GET' : 'POST', headers, agent: false });
    sent.end(typeof body === 'object' ? JSON.stringify(body) : body);
    const [response] = (await once(sent, 'response')) as [IncomingMessage];
    const text = Buffer.concat(await response.toArray()).toString();
    return { status: response.statusCode, headers: response.headers, text };
  }

  beforeEach(async () => {
    client = new ScriptedClient();
    done = [];
    controls = {
      kill: (id) => done.push(`kill ${id}`),
      restart: () => done.push('restart'),
      add: () => done.push('add'),
    };
    dashboard = await startDashboard({ client, port: 0, controls });
  });

  afterEach(() => dashboard.close());

  it('serves a page that may load nothing from elsewhere, and may not be framed', async () => {
    const { status, headers } = await ask('/');
    expect(dashboard.url).to.match(/^http:\/\/127\.0\.0\.1:\d+$/);
    expect(status).to.equal(200);
    expect(headers['content-security-policy'])
      .to.include("default-src 'none'")
      .and.include("frame-ancestors 'none'")
      .and.not.match(/unsafe|\*|https?:/);
    expect(headers).not.to.have.property('access-control-allow-origin');
    expect(await ask('/server.js')).to.include({ status: 404 });
  });

  it('answers only to its own host names', async () => {
    const { port } = new URL(dashboard.url);
    expect(await ask('/', undefined, { host: `localhost:${port}` })).to.include({ status: 200 });
    for (const host of [`rebound.example:${port}`, `localhost.example:${port}`, '127.0.0.1', 'localhost:1']) {
      expect(await ask('/', undefined, { host }), host).to.include({ status: 403 });
      expect(await ask('/view', { key: '' }, { host, origin: `http://${host}` }), host).to.include({ status: 403 });
    }
  });

  it('acts only for its own page', async () => {
    const kill = { action: 'kill', node: idOf(0) };
    for (const origin of ['http://other.example', 'http://127.0.0.1:1', 'null', undefined]) {
      expect(await ask('/control', kill, { origin }), origin).to.include({ status: 403 });
      expect(await ask('/view', { key: 'k' }, { origin }), origin).to.include({ status: 403 });
    }
    expect(await ask('/', undefined, { origin: 'http://other.example' })).to.include({ status: 403 });
    expect(await ask('/control', kill, { 'sec-fetch-site': 'cross-site' })).to.include({ status: 403 });
    expect(await ask('/control', kill, { 'content-type': 'text/plain' })).to.include({ status: 415 });
    expect(await ask('/control?action=add')).to.include({ status: 404 });
    expect([...done, ...client.located]).to.deep.equal([]);

    expect(await ask('/control', kill)).to.include({ status: 200 });
    expect(done).to.deep.equal([`kill ${idOf(0)}`]);
  });

  it('refuses bodies that are malformed, too large, or about a stranger', async () => {
    for (const body of ['{', 'null', { action: 'constructor' }, { action: 'kill' }, { action: 'kill', node: 7 }]) {
      expect(await ask('/control', body)).to.include({ status: 400 });
    }
    expect(await ask('/control', { action: 'kill', node: idOf(99) })).to.include({ status: 404 });
    expect(await ask('/view', { key: 'k'.repeat(MAX_DASHBOARD_BODY_BYTES) })).to.include({ status: 413 });
    expect(await ask('/view', { key: 'k' }, { 'transfer-encoding': 'chunked' })).to.include({ status: 413 });
    expect([...done, ...client.located]).to.deep.equal([]);
  });

  it('cannot be made to act when it was given no controls', async () => {
    await dashboard.close();
    dashboard = await startDashboard({ client, port: 0 });
    expect(await ask('/control', { action: 'add' })).to.include({ status: 404 });
    expect((await ask('/view', { key: '' })).text)
      .to.include(idOf(0))
      .and.not.include('button');
  });

  it('does not start an action again while it is under way', async () => {
    let finish: (() => void) | undefined;
    controls.add = () => new Promise<void>((resolve) => (finish = resolve));
    const first = ask('/control', { action: 'add' });
    await until('the first has begun', () => finish);
    expect(await ask('/control', { action: 'add' })).to.include({ status: 429 });
    finish!();
    expect(await first).to.include({ status: 200 });
  });

  it('keeps only the latest events', async () => {
    await until('the first status is in', async () => (await ask('/view', { key: '' })).text.includes(idOf(0)));
    for (let count = 1; count <= 3 * MAX_FEED_EVENTS; count++) dashboard.announce(`event ${count}.`);
    const { feed } = JSON.parse((await ask('/view', { key: '' })).text).parts;
    expect(feed).to.have.length(MAX_FEED_EVENTS);
    expect(JSON.stringify(feed[0])).to.include(`event ${3 * MAX_FEED_EVENTS}.`);
  });

  it('stays live while seats are silent, and asks them about few keys at once', async () => {
    const asked: string[] = [];
    client.locate = (key) => new Promise(() => asked.push(key));
    const keys = Array.from({ length: 2 * MAX_DASHBOARD_CALLS }, (_, index) => `key ${index}`);
    for (const { text } of await Promise.all([...keys, ...keys].map((key) => ask('/view', { key })))) {
      expect(text).to.include('Asking the seats');
    }
    expect(asked).to.have.length(MAX_DASHBOARD_CALLS);
    expect(new Set(asked).size).to.equal(asked.length);
  });

  it('turns away connections past its bound, and serves again when they have gone', async () => {
    const port = Number(new URL(dashboard.url).port);
    const sockets = Array.from({ length: 6 * MAX_DASHBOARD_VIEWERS }, () => connect(port, '127.0.0.1'));
    await Promise.all(sockets.map((socket) => once(socket, 'connect')));
    expect(await ask('/').catch((error) => error)).to.be.an('error');
    for (const socket of sockets) socket.destroy();
    await until('it serves again', async () => (await ask('/')).status === 200);
  });

  it('says in one line that its port is taken', async () => {
    const port = Number(new URL(dashboard.url).port);
    expect(await startDashboard({ client, port }).catch((error) => error)).to.include({
      code: 'INVALID_ARGUMENT',
      message: `Cannot serve the dashboard on 127.0.0.1:${port}: the port is in use. Choose another with --port.`,
    });
  });
});
