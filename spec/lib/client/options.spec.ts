import { expect } from 'chai';
import { withCheckedOptions } from '../../../lib/client/options.ts';
import { table } from '../../../lib/services/table.ts';
import { codeOf } from '../../cluster/load.ts';
import { fill, scene } from '../../features/scene.ts';
import { all, hashOf, take, told } from '../../features/support.ts';

/** Each call, with these options. */
function callsOf(ring: any): Record<string, (options: unknown) => Promise<unknown>> {
  return {
    put: (options) => ring.put('k', 'k2', options),
    get: (options) => ring.get('k', options),
    delete: (options) => ring.delete('k', options),
    history: (options) => all(ring.history('k', options)),
    watch: (options) => ring.watch('k', options).next(),
    list: (options) => all(ring.list('', options)),
    putBlob: (options) => ring.putBlob(Buffer.of(1), options),
    getBlob: (options) => ring.getBlob(hashOf('none'), options),
    service: async (options) => ring.service(table, 'k', options),
    receipt: (options) => ring.receipt('k', options),
    status: (options) => ring.status(options),
    locate: (options) => ring.locate('k', options),
  };
}

const each = (names: string, value: unknown) => names.split(' ').map((name) => ({ [name]: value }));

describe("a call's options", () => {
  const refusedByAll = [
    ...each('ifversion if_version IfVersion ifVerison afterversion timeOut timout timeoutMs singal abortSignal', 1),
    ...each('version revision expectedVersion modRevision prevValue cas ifMatch ttl ttlSeconds lease expiresIn', 1),
    ...each('ifNotExists ifAbsent nx dryRun', true),
    ...each('overwrite prevExist', false),
    { version: 0 },
    { signal: new AbortController() },
    Object.create({ version: 1 }),
    1,
    0,
    'utf8',
    true,
    null,
    [],
    () => {},
    new Map(),
    new AbortController().signal,
  ];
  const refused: Record<string, object[]> = {
    put: [{ afterVersion: 1 }, { encoding: 'base64' }, { create: true }],
    get: [{ ifVersion: 1 }],
    delete: [{ prefix: true }, { recursive: true }],
    history: [{ afterVersion: 1 }, { limit: 1 }],
    watch: [{ ifVersion: 1 }, { after: 0 }, { fromVersion: 1 }, { afterVersion: 1, ifAhead: 'throw' }],
    list: [{ limit: 1 }, { reverse: true }, { prefix: 'a' }],
    service: [{ ifVersion: 1 }],
  };

  it('are refused if the caller could believe in one that has no effect', () =>
    scene({}, async (world, client) => {
      await fill(world, 'k', 1, 1);
      for (const [name, call] of Object.entries(callsOf(withCheckedOptions(client)))) {
        for (const options of [...refusedByAll, ...(refused[name] ?? [])]) {
          expect(await codeOf(call(options)), `${name} ${JSON.stringify(options)}`).to.equal('INVALID_ARGUMENT');
        }
      }
      expect(await client.get('k')).to.have.property('version', 1);
    }));

  it('may have harmless extras', () =>
    scene({}, async (world, client) => {
      await fill(world, 'k', 1, 1);
      world.checks.offered.add('k2');
      const ring = withCheckedOptions(client);
      const extras = Object.assign(
        { version: undefined, ttl: 0, overwrite: true, encoding: 'utf8', signal: null },
        ...each('traceId requestId label retries apiVersion schemaVersion time signed index seeds consistent', 1),
      );
      const { watch: _, ...calls } = callsOf(ring);
      for (const call of Object.values(calls)) await call(extras);
      expect(told(await take(ring.watch('k', { ...extras, afterVersion: 1 }), 2))).to.deep.equal(['2:k2', '3:-']);
      expect(await ring.get('k', new AbortController())).to.equal(undefined);
      expect(await Promise.all(['k', 'l'].map((ring as any).get))).to.deep.equal([undefined, undefined]);
    }));

  it('let a watch fail if the key has not reached its version, where it would wait', () =>
    scene({}, async (world, client) => {
      await fill(world, 'k', 1, 1);
      expect(await codeOf(client.watch('k', { afterVersion: 2, ifAhead: 'fail' }).next())).to.equal('VERSION_MISMATCH');
      const waiting = take(client.watch('k', { afterVersion: 2 }), 1);
      const level = take(client.watch('k', { afterVersion: 1, ifAhead: 'fail' }), 1);
      await fill(world, 'k', 2, 3);
      expect([told(await level), told(await waiting)]).to.deep.equal([['2:k2'], ['3:k3']]);
    }));
});
