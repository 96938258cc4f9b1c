import { expect } from 'chai';
import { defineService } from '../../../actors/index.ts';
import type { Client } from '../../../lib/client/api.ts';
import { startRing, succeeded, type TestRing } from '../../cluster/harness.ts';
import { codeOf } from '../../cluster/load.ts';
import { all, openClientFile, servicesIn, untilEverySeatHas } from '../../features/support.ts';
import { until } from '../../support/until.ts';

const counter = (await import('../../../docs/examples/counter.js')).default;
const lock = (await import('../../../docs/examples/lock.js')).default;

const COUNTER = ['--service', `${import.meta.dirname}/../../../docs/examples/counter.js`];
const LOCK = ['--service', `${import.meta.dirname}/../../../docs/examples/lock.js`];
const OTHER_COUNTER = ['--service', `${import.meta.dirname}/other-counter.mjs`];

describe('services on a ring', () => {
  let ring: TestRing;
  let client: Client;

  before(async () => {
    // The last node has no lock, and a counter that counts differently.
    ring = await startRing({ launch: (at) => ({ args: at < 3 ? [...COUNTER, ...LOCK] : OTHER_COUNTER }) });
    client = await openClientFile(ring.clientFile);
  });

  after(() => Promise.all([client?.close(), ring?.stop()]));

  it('counts each add of racing clients once', async () => {
    const clients = await Promise.all([ring.connect(), ring.connect(), ring.connect()]);
    const adds = clients.flatMap((each) => Array.from({ length: 10 }, () => each.service(counter, 'visits').add(1)));
    expect(await Promise.all(adds)).to.have.members(adds.map((_, at) => at + 1));
    expect(await client.service(counter, 'visits').value()).to.equal(30);
    expect(await client.service(counter, 'untouched').value()).to.equal(0);
  });

  it('has status name the node that counts differently', async () => {
    const named = await until('a node is named', async () => {
      await client.service(counter, 'compared').add(1);
      return (await client.status()).nodes.find(({ differingServices }) => differingServices);
    });
    expect(named).to.deep.include({ id: ring.nodes[3].id, differingServices: ['counter'] });
  });

  it('passes on what an update throws, and changes nothing', async () => {
    const thrown = client.service(counter, 'thrown');
    await thrown.add(2);
    const error = await thrown.add('two').catch((caught: unknown) => caught);
    expect(error).to.include({ code: 'SERVICE_ERROR', message: 'add takes a whole number' });
    expect(await codeOf(thrown.add(new Date()))).to.equal('INVALID_ARGUMENT');
    expect(await thrown.value()).to.equal(2);
  });

  it('grants a lock to one racer, and fences off a holder that lost it', async () => {
    const owners = ['ann', 'bob', 'cyd'];
    const locks = await Promise.all(owners.map(async () => (await ring.connect()).service(lock, 'printer')));
    const tokens = await Promise.all(locks.map((each, at) => each.acquire(owners[at])));
    expect(tokens).to.have.members([1, null, null]);
    const [printer] = locks;
    const owner = owners[tokens.indexOf(1)];
    expect(await printer.holder()).to.deep.equal({ owner, token: 1 });
    expect(await printer.acquire(owner)).to.equal(1);

    expect([await printer.seize('dan', 1), await printer.seize('eve', 1)]).to.deep.equal([2, null]);
    expect([await printer.release(1), await printer.release(2)]).to.deep.equal([false, true]);
    expect(await printer.holder()).to.equal(null);
    expect(await printer.acquire('eve')).to.equal(3);
  });

  it('has a node say that it lacks a service, and serve other uids all the same', async () => {
    await client.service(lock, 'door').acquire('ann');
    await ring.nodes[3].waitForLog('service.missing', ({ service }) => service === 'lock');
    await client.put('door', 'a key of the same name');
    await untilEverySeatHas(client, 'door', 1);
  });

  it('refuses a service or a method that the nodes do not have', async () => {
    const parts = { initial: () => 0, updates: { reset: () => ({ state: 0 }) }, queries: { peek: () => 0 } };
    for (const name of ['unknown', 'lock']) {
      const proxy = client.service(defineService({ name, ...parts }), 'x');
      expect([await codeOf(proxy.reset()), await codeOf(proxy.peek())]).to.deep.equal([
        'SERVICE_ERROR',
        'SERVICE_ERROR',
      ]);
    }
  });

  it('lists the services and their entities, and moves a state', async () => {
    await client.service(counter, 'original').add(7);
    const state = (await client.stateOf('counter', 'original'))!;
    expect(await codeOf(client.restore('counter', 'copy', state))).to.equal('DENIED');
    expect(await client.service(counter, 'copy').value()).to.equal(0);
    const admin = await openClientFile(ring.adminFile);
    await admin.restore('counter', 'copy', state).finally(() => admin.close());
    await client.restore('unloaded', 'copy', state);
    expect(await client.service(counter, 'copy').value()).to.equal(7);
    expect(await servicesIn(client)).to.deep.equal(['counter', 'lock', 'unloaded']);
    expect(await all(client.entities('unloaded'))).to.deep.equal(['copy']);
    expect(await client.stateOf('counter', 'untouched')).to.equal(undefined);
  });

  it('imports the state of a guarded service only with the admin file', async () => {
    const backup = succeeded(await ring.cli(['export', '-'])).stdout;
    const refused = await ring.cli(['import', '-'], { input: backup });
    expect(refused.code).to.equal(5);
    expect(refused.stderr).to.include('--ring admin.json');
    succeeded(await ring.cli(['import', '-', '--ring', ring.adminFile], { input: backup }));
  });
});
