import { expect } from 'chai';
import { short } from '../../lib/base/bytes.ts';
import { TestRing, succeeded } from '../cluster/harness.ts';
import { THIS_BUILD } from '../cluster/processes.ts';
import { until } from '../support/until.ts';
import { expectNoTrouble } from './operator.ts';
import { RELEASE_1 } from './releases.ts';

const example = (name: string) => `${import.meta.dirname}/../../docs/examples/${name}.js`;
const registry = (await import(example('registry'))).default;

describe('a service with rows, beside a node and a client of release 1', () => {
  it('runs once the admin has begun it, troubles neither, and reaches that node after its upgrade', async () => {
    const withRows = ['--service', example('registry')];
    const ring = await TestRing.create({
      nodeArgs: ['--service', example('counter')],
      launch: (at) => ({ args: at > 0 ? withRows : [] }),
    });
    const [old, other] = ring.nodes;
    old.build = RELEASE_1;
    await ring.start();
    const names: any = ring.client.service(registry, 'main');
    const refusal = await names.register('early', 'x').catch((error) => error);
    expect(refusal.message).to.include(`node ${short(old.id)} runs release 1`);

    const admin = await ring.connect({ file: ring.adminFile });
    await (admin.service(registry, 'main') as any).register('brief', 'x', 1000);
    await names.register('kept', 'here');
    await until('the alarm has run', async () => (await names.lookup('brief')) === null);
    expect(succeeded(await ring.cli(['call', 'counter', 'visits', 'add', '2'])).stdout).to.equal('2\n');
    expect((await ring.client.status()).nodes.filter(({ up }) => up)).to.have.length(4);
    const backup = succeeded(await ring.cli(['export', '-'], { build: RELEASE_1 })).stdout;
    expect(backup).to.include('"counter"').and.not.include('registry');
    old.logs = old.logs.filter(({ event }) => event !== 'service.missing');
    ring.nodes.forEach(expectNoTrouble);

    await old.kill();
    old.build = THIS_BUILD;
    await old.start({ args: withRows });
    await other.kill();
    await names.change('kept', 'there');
    expect(await names.lookup('kept')).to.include({ target: 'there' });
  });
});
