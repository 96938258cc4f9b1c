import { expect } from 'chai';
import type { Ring } from '../../../lib/client/api.ts';
import { startRing, succeeded, type TestRing } from '../../cluster/harness.ts';
import { until } from '../../support/until.ts';

const FILES = [
  '../../../docs/examples/registry.js',
  '../../../docs/examples/queue.js',
  'spinner.mjs',
  'row-spinner.mjs',
];
const paths = FILES.map((file) => `${import.meta.dirname}/${file}`);
const [registry, queue, spinner, rowSpinner] = await Promise.all(
  paths.map(async (path) => (await import(path)).default),
);

const failure = (call: Promise<unknown>) =>
  call.then(
    () => expect.fail('it succeeded'),
    (error) => error,
  );

describe('services with rows, on a ring with a liar', () => {
  let ring: TestRing;
  let ann: Ring, bob: Ring;

  before(async () => {
    const nodeArgs = [...paths.flatMap((path) => ['--service', path]), '--service-timeout', '900ms'];
    ring = await startRing({ nodeArgs, launch: (at) => ({ args: at === 3 ? ['--misbehave', 'lie'] : [] }) });
    [ann, bob] = [ring.client, await ring.connect(await ring.grant('bob'))];
  });
  after(() => ring?.stop());

  it('let only its owner change or transfer a name, which expires unless it is renewed', async () => {
    const [anns, bobs]: any[] = [ann, bob].map((client) => client.service(registry, 'main'));
    await anns.register('kept', 'here');
    for (const call of [
      bobs.change('kept', 'x'),
      bobs.transfer('kept', bob.caller),
      bobs.renew('kept'),
      bobs.release('kept'),
    ].map(failure)) {
      expect(await call).to.include({ code: 'SERVICE_ERROR', message: 'you do not own kept' });
    }
    expect((await failure(bobs.register('kept', 'x'))).message).to.equal('that name is taken');
    await anns.transfer('kept', bob.caller);
    await bobs.change('kept', 'there');
    expect((await failure(anns.change('kept', 'x'))).message).to.equal('you do not own kept');

    const began = performance.now();
    await Promise.all([anns.register('brief', 'a', 1000), anns.register('renewed', 'b', 1000), anns.renew('renewed')]);
    await until('the name has expired', async () => (await bobs.lookup('brief')) === null);
    expect(performance.now() - began).to.be.at.least(1000);
    await bobs.register('brief', 'mine');
    expect([await anns.names(), await anns.names('kept')]).to.deep.equal([['brief', 'kept', 'renewed'], ['renewed']]);
    expect(await anns.lookup('kept')).to.include({ owner: bob.caller, target: 'there' });
  });

  it('give each job to one worker, and back to the queue when its claim runs out', async () => {
    const [anns, bobs]: any[] = [ann, bob].map((client) => client.service(queue, 'main'));
    expect(await Promise.all(['a', 'b', 'c'].map((task) => anns.add(task)))).to.deep.equal([1, 2, 3]);
    expect(await anns.claim(200)).to.deep.equal({ id: 1, task: 'a', attempt: 1 });
    await until('the job is back', async () => (await bobs.size()).claimed === 0);
    const [first, second] = await Promise.all([anns.claim(), bobs.claim()]);
    const [holder, other] = first.id === 1 ? [anns, bobs] : [bobs, anns];
    expect([first, second]).to.have.deep.members([
      { id: 1, task: 'a', attempt: 2 },
      { id: 2, task: 'b', attempt: 1 },
    ]);
    expect([await anns.finish(1, 1), await other.finish(1, 2), await other.extend(1, 2)]).to.deep.equal([
      false,
      false,
      false,
    ]);
    expect([await holder.extend(1, 2), await holder.finish(1, 2), await holder.finish(1, 2)]).to.deep.equal([
      true,
      true,
      false,
    ]);
    expect(await anns.size()).to.deep.equal({ waiting: 1, claimed: 1 });
  });

  it('are called from a shell, as are the others', async () => {
    const call = (...args: string[]) => ring.cli(['call', ...args]);
    const printed = async (...args: string[]) => succeeded(await call(...args)).stdout.trim();
    const args = ['"é"', '{"$base64":"AP8="}', '{"a":[1.5,null]}'];
    expect(await printed('spinner', 'shell', 'echo', ...args)).to.equal(`[${args.join()}]`);
    expect(await printed('spinner', 'shell', 'add', '-2')).to.equal('-2');
    expect(await printed('queue', 'shell', 'add', '"a"')).to.equal('1');
    expect(await printed('queue', 'shell', 'size')).to.equal('{"waiting":1,"claimed":0}');
    for (const [code, words, ...given] of [
      [2, 'text takes quotes', 'queue', 'shell', 'add', 'a'],
      [2, 'would be rounded', 'queue', 'shell', 'add', '9007199254740993'],
      [2, 'cannot have a method named $page', 'queue', 'shell', '$page'],
      [6, 'queue has no pop among its updates', 'queue', 'shell', 'pop'],
    ] as const) {
      const ended = await call(...given);
      expect([ended.code, ended.stderr.includes(words)], ended.stderr).to.deep.equal([code, true]);
    }
  });

  it('are exported and imported by the admin alone', async () => {
    const names: any = ann.service(registry, 'saved');
    await names.register('old', 'here');
    const partial = await ring.cli(['export', '-']);
    expect([partial.code, partial.stdout.includes('rowsOf')]).to.deep.equal([6, false]);
    expect(partial.stderr).to.include('Left out entity "saved" of service "registry": only the admin');
    const input = succeeded(await ring.cli(['export', '-', '--admin', ring.adminFile])).stdout;
    await Promise.all([names.release('old'), names.register('new', 'there')]);
    const refused = await ring.cli(['import', '-'], { input });
    expect([refused.code, await names.names()]).to.deep.equal([5, ['new']]);
    expect(refused.stderr).to.include('pass --admin FILE');
    succeeded(await ring.cli(['import', '-', '--admin', ring.adminFile], { input }));
    expect(await names.names()).to.deep.equal(['old']);
    expect(await names.lookup('old')).to.include({ owner: ann.caller, target: 'here' });
  });

  it('go on after an endless loop, in a service of either kind', async () => {
    const [value, rows]: any[] = [ann.service(spinner, 'loop'), ann.service(rowSpinner, 'loop')];
    for (const call of [value.spin, rows.spin, rows.ponder])
      expect((await failure(call())).code).to.equal('SERVICE_ERROR');
    await ring.nodes[0].waitForLog(
      'service.overran',
      ({ service, caller }) => service === 'spinner' && caller === ann.caller,
    );
    await Promise.all([rows.put('after', 0.25), ann.put('other', 'uid')]);
    expect([await value.add(1), await rows.all()]).to.deep.equal([1, [['after', 0.25]]]);
  });
});
