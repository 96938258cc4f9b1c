import { expect } from 'chai';
import { connectAs } from '../../actors/client/connect.ts';
import type { Client } from '../../lib/client/api.ts';
import { readNodeFile } from '../../storage/identity/identity-files.ts';
import { startRing, succeeded, type TestRing } from '../cluster/harness.ts';
import { codeOf } from '../cluster/load.ts';
import { until } from '../support/until.ts';
import { all, hashOf, openClientFile, servicesIn, take, told, write } from './support.ts';

const counter = (await import('../../docs/examples/counter.js')).default;

function readsOf(client: Client, name: string): Record<string, Promise<unknown>> {
  return {
    get: client.get(name),
    history: all(client.history(name)),
    watch: client.watch(name, { afterVersion: 0 }).next(),
    list: all(client.list(name)),
    receipt: client.receipt(name),
    locate: client.locate(name),
    query: client.service(counter, name).value(),
    state: client.stateOf('counter', name),
    file: client.files.get(name),
  };
}

function writesOf(client: Client, name: string): Record<string, Promise<unknown>> {
  return {
    put: client.put(name, 'changed'),
    delete: client.delete(name),
    update: client.service(counter, name).add(1),
    filePut: client.files.put(name, 'changed'),
  };
}

async function expectDenied(calls: Record<string, Promise<unknown>>) {
  const codes = await Promise.all(Object.entries(calls).map(async ([name, call]) => `${name} ${await codeOf(call)}`));
  expect(codes).to.deep.equal(Object.keys(calls).map((name) => `${name} DENIED`));
}

describe('a credential', () => {
  let ring: TestRing;
  const opened: Client[] = [];

  async function granted(name: string, args: string[] = []) {
    const client = await openClientFile((await ring.grant(name, args)).file);
    opened.push(client);
    return client;
  }

  before(async () => {
    ring = await startRing({ nodeArgs: ['--service', `${import.meta.dirname}/../../docs/examples/counter.js`] });
    for (const name of ['app', 'app/a', 'app/b', 'secret']) {
      await write(ring.client, name, 1, 1);
      await ring.client.service(counter, name).add(1);
    }
    await ring.client.putBlob(Buffer.from('shared'));
  });

  after(() => Promise.all([...opened.map((client) => client.close()), ring?.stop()]));

  it('with a prefix reaches only the names under it', async () => {
    const client = await granted('app', ['--prefix', 'app/']);
    await expectDenied({ ...readsOf(client, 'secret'), ...writesOf(client, 'secret') });
    await expectDenied({ restore: client.restore('counter', 'app/a', Buffer.of(1)) });
    await Promise.all(Object.values(readsOf(client, 'app/a')));
    for (const prefix of ['', 'ap', 'app/']) expect(await all(client.list(prefix))).to.deep.equal(['app/a', 'app/b']);
    expect(await all(client.entities('counter'))).to.deep.equal(['app/a', 'app/b']);
    await Promise.all(Object.values(writesOf(client, 'app/new')));
    expect(told(await all(ring.client.history('secret')))).to.deep.equal(['1:v1']);
  });

  it('that may only read changes nothing', async () => {
    const client = await granted('reader', ['--read-only']);
    await expectDenied({ ...writesOf(client, 'secret'), putBlob: client.putBlob(Buffer.from('new')) });
    await Promise.all(Object.values(readsOf(client, 'secret')));
    expect(String(await client.getBlob(hashOf('shared')))).to.equal('shared');
    expect(await client.getBlob(hashOf('new'))).to.equal(undefined);
  });

  it("of a node shows the ring's status, and no data", async () => {
    const { identity, url } = await readNodeFile(ring.nodes[0].folder);
    const client = await connectAs(identity, [url], { timeout: 45_000 });
    opened.push(client);
    expect((await client.status()).nodes).to.have.length(4);
    await expectDenied({
      ...readsOf(client, 'secret'),
      ...writesOf(client, 'secret'),
      getBlob: client.getBlob(hashOf('shared')),
      services: servicesIn(client),
    });
  });

  it('that is revoked loses its open watches, and every operation', async () => {
    const client = await granted('revoked');
    await write(client, 'watched', 1, 1);
    const watch = client.watch('watched', { afterVersion: 0 });
    await take(watch, 1);
    const next = codeOf(watch.next());

    succeeded(await ring.admin(['revoke', `${ring.dir}/revoked.json`]));
    await until('every node has the revocation', async () => (await ring.settled()).epoch === 1);
    await write(ring.client, 'watched', 2, 2);
    expect(await next).to.equal('DENIED');
    await expectDenied({
      ...readsOf(client, 'watched'),
      ...writesOf(client, 'watched'),
      putBlob: client.putBlob(Buffer.from('new')),
      getBlob: client.getBlob(hashOf('shared')),
      services: servicesIn(client),
      status: client.status(),
    });
    expect(await codeOf(openClientFile(`${ring.dir}/revoked.json`))).to.equal('DENIED');
  });
});
