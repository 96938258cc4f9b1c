/** Two API servers of Kubernetes, each with its own gateway, on a ring with a liar. `kube-apiserver` is on the PATH. */
import { generateKeyPairSync, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { writeFile } from 'node:fs/promises';
import type { IncomingMessage } from 'node:http';
import { request } from 'node:https';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { text } from 'node:stream/consumers';
import { expect } from 'chai';
import { Running } from '../cluster/commands.ts';
import type { TestRing } from '../cluster/harness.ts';
import { privateAuthority } from '../support/certificates.ts';
import { until } from '../support/until.ts';
import { gatewayCommand, ringWithLiar } from './servers.ts';

const SLOWLY = { every: 250, timeout: 120_000 };
const MAPS = '/api/v1/namespaces/default/configmaps';
const EVENTS = '/api/v1/namespaces/default/events';

describe('the Kubernetes API server, through the gateway', () => {
  const authority = privateAuthority();
  const token = randomUUID();
  const started: Running[] = [];
  const watches: IncomingMessage[] = [];
  let ring: TestRing;
  let ann: Awaited<ReturnType<typeof startServer>>;
  let bob: typeof ann;

  async function startServer(...flags: string[]) {
    let gateway = await gatewayCommand(ring, '--db', 'kubernetes');
    const port = await ring.freePort();
    const server = new Running(
      [
        `--etcd-servers=${gateway.url}`,
        '--etcd-compaction-interval=5s',
        '--event-ttl=3s',
        '--bind-address=127.0.0.1',
        '--advertise-address=127.0.0.1',
        '--endpoint-reconciler-type=none',
        `--secure-port=${port}`,
        '--tls-cert-file=kube.crt',
        '--tls-private-key-file=kube.key',
        '--token-auth-file=tokens.csv',
        '--service-account-issuer=ringfort',
        '--service-account-key-file=accounts.key',
        '--service-account-signing-key-file=accounts.key',
        '--service-cluster-ip-range=10.0.0.0/24',
        ...flags,
      ],
      { cwd: ring.dir },
      ['kube-apiserver'],
    );
    started.push(gateway, server);

    async function send(method: string, path: string, body?: object): Promise<IncomingMessage> {
      const headers = { authorization: `Bearer ${token}`, 'content-type': 'application/json' };
      const sent = request({ host: '127.0.0.1', port, ca: authority.ca, method, path, headers });
      return (await once(sent.end(body && JSON.stringify(body)), 'response'))[0];
    }
    async function call(method: string, path: string, body?: object) {
      const answer = await send(method, path, body);
      return { ...JSON.parse(await text(answer)), status: answer.statusCode };
    }
    await until(
      'the API server is ready',
      async () =>
        (await text(await send('GET', '/readyz'))) === 'ok' &&
        (await call('GET', '/api/v1/namespaces/default')).status === 200,
      SLOWLY,
    );
    return {
      call,
      log: () => server.stderr,
      /** The list grows as events come. */
      async watch(name: string) {
        const { metadata } = await call('GET', MAPS);
        const query = `watch=1&fieldSelector=metadata.name=${name}&resourceVersion=${metadata.resourceVersion}`;
        const [answer, seen] = [await send('GET', `${MAPS}?${query}`), [] as string[]];
        watches.push(answer);
        createInterface(answer)
          .on('error', ({ message }) => seen.push(message))
          .on('line', (line) => {
            const { type, object } = JSON.parse(line);
            seen.push(`${type} ${object.data?.colour ?? object.message}`);
          });
        return seen;
      },
      async withoutGateway(meanwhile: () => Promise<unknown>) {
        await gateway.stop('SIGKILL');
        await meanwhile();
        gateway = await gatewayCommand(ring, '--db', 'kubernetes', '--listen', new URL(gateway.url).host);
        started.push(gateway);
      },
    };
  }

  before(async () => {
    ring = await ringWithLiar();
    const { cert, key } = authority.issue();
    const accounts = generateKeyPairSync('ec', { namedCurve: 'P-256' }).privateKey;
    const files = {
      'kube.crt': cert,
      'kube.key': key,
      'accounts.key': accounts.export({ type: 'sec1', format: 'pem' }),
      'tokens.csv': `${token},admin,admin,system:masters\n`,
    };
    for (const [name, content] of Object.entries(files)) await writeFile(join(ring.dir, name), content);
    ann = await startServer();
    // Without its cache, each list and watch of its clients goes to the gateway.
    bob = await startServer('--watch-cache=false');
  });
  afterEach(function () {
    if (this.currentTest?.state === 'failed') for (const { log } of [ann, bob]) console.error(log().slice(-3000));
  });
  after(async () => {
    for (const watch of watches) watch.destroy();
    await Promise.all(started.map((running) => running.stop('SIGKILL')));
    await ring?.stop();
  });

  it('shares objects between servers, refuses a stale update, and reports each change', async () => {
    const seen = [await ann.watch('door'), await bob.watch('door')];
    const { metadata } = await ann.call('POST', MAPS, { metadata: { name: 'door' }, data: { colour: 'red' } });
    expect((await bob.call('POST', MAPS, { metadata: { name: 'door' } })).reason).to.equal('AlreadyExists');
    expect((await bob.call('PUT', `${MAPS}/door`, { metadata, data: { colour: 'green' } })).status).to.equal(200);
    expect((await ann.call('PUT', `${MAPS}/door`, { metadata, data: { colour: 'blue' } })).reason).to.equal('Conflict');
    expect((await ann.call('DELETE', `${MAPS}/door`)).status).to.equal(200);
    await until('both have seen it go', () => seen.every(({ length }) => length >= 3));
    for (const events of seen) expect(events).to.deep.equal(['ADDED red', 'MODIFIED green', 'DELETED green']);
  });

  it('lists in pages, and its cache shows what the other server has just written', async () => {
    const names = Array.from({ length: 60 }, (_, at) => `page-${100 + at}`);
    await Promise.all(names.map((name) => bob.call('POST', MAPS, { metadata: { name, labels: { kind: 'page' } } })));
    for (const server of [ann, bob]) {
      const listed: string[] = [];
      let next = '';
      do {
        const page = await server.call('GET', `${MAPS}?labelSelector=kind=page&limit=25&continue=${next}`);
        listed.push(...page.items.map(({ metadata }) => metadata.name));
        next = page.metadata.continue;
      } while (next);
      expect(listed).to.deep.equal(names);
    }
  });

  it('expires an event with its lease', async () => {
    const event = { metadata: { name: 'knock' }, involvedObject: { namespace: 'default' } };
    expect((await ann.call('POST', EVENTS, event)).status).to.equal(201);
    await until('it has gone', async () => (await bob.call('GET', `${EVENTS}/knock`)).status === 404, SLOWLY);
  });

  it('compacts the history', async () => {
    const { metadata } = await bob.call('POST', MAPS, { metadata: { name: 'old' } });
    const then = `${MAPS}?resourceVersionMatch=Exact&resourceVersion=${metadata.resourceVersion}`;
    expect((await bob.call('GET', then)).status).to.equal(200);
    await until('that revision has gone', async () => (await bob.call('GET', then)).reason === 'Expired', SLOWLY);
  });

  it('serves again, with what it missed, after its gateway was killed', async () => {
    await ann.withoutGateway(() =>
      bob.call('POST', MAPS, { metadata: { name: 'missed', labels: { kind: 'missed' } } }),
    );
    const cached = `${MAPS}?labelSelector=kind=missed&resourceVersion=0`;
    await until('its cache has the object', async () => (await ann.call('GET', cached)).items.length === 1, SLOWLY);
    expect((await ann.call('DELETE', `${MAPS}/missed`)).status).to.equal(200);
  });
});
