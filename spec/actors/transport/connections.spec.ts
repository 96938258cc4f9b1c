import { once } from 'node:events';
import { createServer as createHttpServer } from 'node:http';
import { connect, createServer, type AddressInfo, type Server, type Socket } from 'node:net';
import { expect } from 'chai';
import { Listener } from '../../../actors/transport/listener.ts';
import { admit } from '../../../lib/ring/founding.ts';
import { pack, unpack } from '../../../lib/wire/msgpack.ts';
import { privateAuthority } from '../../support/certificates.ts';
import { host, newRing } from '../../support/endpoints.ts';
import { until } from '../../support/until.ts';
import { retime } from '../../support/watched-host.ts';
import { bareSocket, failureOf, startEnd, undoAll, undoLater } from './ends.ts';
import * as limits from '../../../lib/base/limits.ts';

const ring = newRing();
const quickDeadline = () => undoLater(retime((ms) => (ms === limits.HANDSHAKE_TIMEOUT_MS ? 50 : ms)));

async function urlOf(server: Server): Promise<string> {
  server.on('connection', (socket) => undoLater(() => socket.destroy()));
  undoLater(() => void server.close());
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return `ws://127.0.0.1:${(server.address() as AddressInfo).port}`;
}

async function idleConnection(port: number): Promise<Socket> {
  const socket = connect(port, '127.0.0.1').on('error', () => {});
  undoLater(() => socket.destroy());
  await once(socket.resume(), 'connect');
  return socket;
}

async function expectFailure(attempt: Promise<unknown>, code: string, words: string) {
  const error = await failureOf(attempt);
  expect(error.message).to.include(words);
  expect(error.code).to.equal(code);
}

describe('opening a link', () => {
  afterEach(undoAll);

  describe('dialling', () => {
    it('says WRONG_RING to another ring, and DENIED with the reason to one that is objected to', async () => {
      const node = await startEnd(ring.nodes[0], { endpoint: { objectionTo: () => 'this credential was revoked' } });
      await expectFailure((await startEnd(newRing().client)).dial(node.url), 'WRONG_RING', 'is in ring');
      await expectFailure((await startEnd(ring.client)).dial(node.url), 'DENIED', 'this credential was revoked');
      expect([node.links.size, node.counts['rejected_frames.handshake']]).to.deep.equal([0, 2]);
    });

    it('says why something that is not a running node cannot be reached', async () => {
      const [node, client] = [await startEnd(ring.nodes[0]), await startEnd(ring.client)];
      node.system.stop();
      await expectFailure(client.dial(node.url), 'UNAVAILABLE', 'hung up');
      await node.listener.close();
      await expectFailure(client.dial(node.url), 'UNAVAILABLE', 'nothing is listening');
      const website = await urlOf(createHttpServer((_request, response) => response.end()));
      await expectFailure(client.dial(website), 'UNAVAILABLE', 'not a Ringfort node');
      await expectFailure(client.dial('ws+unix:no-such-socket'), 'UNAVAILABLE', 'must start with ws://');
      await expectFailure(client.dial('ws://'), 'UNAVAILABLE', 'Invalid URL');
    });

    it('gives up on a server that says nothing, and at once when the transport stops', async () => {
      const [mute, client] = [await urlOf(createServer()), await startEnd(ring.client)];
      const waiting = client.dial(mute);
      quickDeadline();
      await expectFailure(client.dial(mute), 'UNAVAILABLE', 'no answer within');
      client.system.stop();
      await expectFailure(waiting, 'UNAVAILABLE', 'has stopped');
      await expectFailure(client.dial(mute), 'UNAVAILABLE', 'has stopped');
    });
  });

  describe('strangers', () => {
    const tooLong = Buffer.alloc(limits.MAX_HANDSHAKE_FRAME_BYTES + 1);
    const openings: Record<string, [Buffer | string, string, boolean?]> = {
      text: ['hello', 'msgpack'],
      'a newer wire version': [pack([2, 1, null]), 'wire version 2'],
      'a step out of turn': [pack([1, 4, null]), 'expected step 1'],
      'a long message': [tooLong, 'may take only'],
      'the start of a long message': [tooLong, 'may take only', false],
    };
    for (const [what, [opening, cause, fin = true]] of Object.entries(openings)) {
      it(`tells one who opens with ${what} why it is refused`, async () => {
        const node = await startEnd(ring.nodes[0]);
        const { ws, closed } = await bareSocket(node.url);
        ws.send(opening, { fin });
        const [[refusal]] = await Promise.all([once(ws, 'message'), closed]);
        expect(String(unpack(refusal))).to.include(cause);
        expect(node.counts).to.deep.equal({ 'rejected_frames.handshake': 1 });
      });
    }

    it('counts every refusal, and logs only a few', async () => {
      undoLater(retime((ms) => (ms === 1000 ? 60_000 : ms)));
      const node = await startEnd(ring.nodes[0]);
      for (let count = 0; count < 20; count++) {
        const { stream, closed } = await bareSocket(node.url);
        stream.write('not a WebSocket frame');
        await closed;
      }
      expect([node.counts['rejected_frames.handshake'], node.logged('link.rejected').length]).to.deep.equal([20, 5]);
    });

    it('drops a connection that does not finish in time, and keeps one that did', async () => {
      const node = await startEnd(ring.nodes[0]);
      const deadlines = retime((ms) => (ms === limits.HANDSHAKE_TIMEOUT_MS ? 300 : ms));
      undoLater(deadlines);
      const client = await startEnd(ring.client);
      const link = await until('a dial is quick enough', () => client.dial(node.url));
      const idle = await idleConnection(node.listener.port);
      const upgraded = await until('an upgrade is quick enough', () => bareSocket(node.url));
      await Promise.all([upgraded.closed, until('the idle one is dropped', () => idle.closed)]);
      expect(link.open).to.equal(true);
    });

    it('drops the oldest when there are too many, so that an honest client gets in', async () => {
      undoLater(retime((ms) => (ms === limits.HANDSHAKE_TIMEOUT_MS ? 60_000 : ms)));
      const node = await startEnd(ring.nodes[0]);
      const crowd: Socket[] = [];
      while (crowd.length < limits.MAX_HANDSHAKES + 2) crowd.push(await idleConnection(node.listener.port));
      expect((await (await startEnd(ring.client)).dial(node.url)).open).to.equal(true);
      await until('three are dropped', () => crowd.slice(0, 3).every(({ closed }) => closed));
      expect(crowd.filter(({ closed }) => closed)).to.have.length(3);
    });
  });

  describe('limits', () => {
    it("closes a node's oldest link when it opens one too many", async () => {
      const [node, other] = [await startEnd(ring.nodes[0]), await startEnd(ring.nodes[1])];
      const links = [];
      while (links.length <= limits.MAX_LINKS_PER_NODE) links.push(await other.dial(node.url));
      await until('one closes', () => other.links.size === limits.MAX_LINKS_PER_NODE);
      expect([...other.links]).to.have.members(links.slice(1));
    });

    it('refuses clients past the limit for a credential and for all, but not a node', async () => {
      // Both ends are in this process, and a refusal is all that is looked for.
      undoLater(retime((ms) => (ms === 1000 || ms === limits.HANDSHAKE_TIMEOUT_MS ? 60_000 : ms)));
      const node = await startEnd(ring.nodes[0]);
      const newClient = () => startEnd(admit(host, ring.admin, { role: 'client', prefix: '', readOnly: false }));
      const [first, second, third] = [await newClient(), await newClient(), await newClient()];
      while (node.links.size < limits.MAX_LINKS_PER_CREDENTIAL) await first.dial(node.url);
      await expectFailure(first.dial(node.url), 'UNAVAILABLE', 'this credential has');
      while (node.links.size < limits.MAX_CLIENT_LINKS) await second.dial(node.url);
      await expectFailure(third.dial(node.url), 'UNAVAILABLE', 'links to clients');
      await (await startEnd(ring.nodes[1])).dial(node.url);

      first.system.stop();
      second.system.stop();
      await until("only the node's link is left", () => node.gauge('links') === 1);
      expect((await third.dial(node.url)).open).to.equal(true);
    });
  });

  describe('the port', () => {
    it('answers health checks', async () => {
      const { listener } = await startEnd(ring.nodes[0]);
      const ask = async (path: string, method = 'GET') => {
        const response = await fetch(`http://127.0.0.1:${listener.port}${path}`, { method });
        return `${response.status} ${await response.text()}`;
      };
      expect(await ask('/healthz')).to.equal('200 alive\n');
      expect(await ask('/readyz')).to.equal('503 the node is starting\n');
      listener.whyNotReady = () => undefined;
      expect(await ask('/readyz?from=probe')).to.equal('200 ready\n');
      expect(await ask('/readyz', 'POST')).to.match(/^405/);
      expect(await ask('/')).to.match(/^404/);
    });

    it('says in one line that it is taken', async () => {
      const { port } = (await startEnd(ring.nodes[0])).listener;
      const { message } = await failureOf(Listener.bind({ host: '127.0.0.1', port }, host.log));
      expect(message).to.match(new RegExp(`^.*127.0.0.1:${port}.*in use.*$`));
    });
  });

  describe('over TLS', () => {
    const { ca, issue } = privateAuthority();

    it('links a dialer that trusts the private authority, past the deadline for strangers', async () => {
      const [node, client] = [await startEnd(ring.nodes[0], { tls: issue() }), await startEnd(ring.client, { ca })];
      undoLater(retime((ms) => (ms === limits.HANDSHAKE_TIMEOUT_MS ? 300 : ms)));
      const link = await until('a dial is quick enough', () => client.dial(node.url));
      const idle = await idleConnection(node.listener.port);
      await until('the idle one is dropped', () => idle.closed);
      link.send(pack('hello'));
      await until('the message arrives', () => node.messages().includes('hello'));
    });

    it('passes on the reason for a refusal', async () => {
      const node = await startEnd(ring.nodes[0], { tls: issue() });
      await expectFailure((await startEnd(newRing().client, { ca })).dial(node.url), 'WRONG_RING', 'is in ring');
    });

    it('says what is wrong with a certificate, or with the scheme', async () => {
      const client = await startEnd(ring.client, { ca });
      const serving = async (tls?: ReturnType<typeof issue>) => (await startEnd(ring.nodes[0], { tls })).url;
      const faults = {
        'not trusted': await serving(privateAuthority().issue()),
        'for another name': await serving(issue({ ip: '127.0.0.2' })),
        expired: await serving(issue({ days: -1 })),
        'use wss://': (await serving(issue())).replace('wss', 'ws'),
        'does not speak TLS': (await serving()).replace('ws', 'wss'),
      };
      for (const [words, url] of Object.entries(faults)) await expectFailure(client.dial(url), 'UNAVAILABLE', words);
      await expectFailure((await startEnd(ring.client)).dial(await serving(issue())), 'UNAVAILABLE', 'private CA');
    });

    it("refuses a key that is not the certificate's, and an authority that is not a certificate", async () => {
      const tls = { cert: issue().cert, key: issue().key };
      await expectFailure(startEnd(ring.nodes[0], { tls }), 'INVALID_ARGUMENT', 'matching pair');
      await expectFailure(startEnd(ring.client, { ca: tls.key }), 'INVALID_ARGUMENT', 'PEM text of a certificate');
    });
  });
});
