import { expect } from 'chai';
import { MAX_REPORTED_DATABASES } from '../../lib/base/limits.ts';
import type { GaugeReader } from '../../lib/base/ports.ts';
import type { Client } from '../../lib/client/api.ts';
import { databaseReportCall } from '../../lib/protocol/reports.ts';
import { Table, seal } from '../../storage/store/layout.ts';
import type { SimNode } from '../sim/node.ts';
import type { World } from '../sim/world.ts';
import { forge, scene } from './scene.ts';

const OPTIONS = { anyValues: true };

function fillDatabase(client: Client, name: string, keys: number) {
  const success = Array.from({ length: keys }, (_, at) => ({ put: `key-${at}`, value: 'x'.repeat(100) }));
  return client.database(name).txn({ success });
}

/** Restarts a node, and gives a way to read its gauges. */
async function gaugesOf(world: World, node: SimNode) {
  const gauges = new Map<string, GaugeReader>();
  node.host.meter.gauge = (name, read) => void gauges.set(name, read);
  node.stop().start();
  await world.until(() => (node.isUp ? undefined : 'it is down'));
  return (name: string): any => gauges.get(name)!();
}

describe('the status of databases', () => {
  it('has what f+1 seats say of those that the client may read, beside a liar or release 1', () =>
    scene(OPTIONS, async (world, client) => {
      await fillDatabase(client, 'app/small', 1);
      await fillDatabase(client, 'large', 3);
      await fillDatabase(client, 'dropped', 1);
      await client.database('dropped').drop();
      await world.settled();
      const { databases } = await client.status();
      expect(databases.map(({ name }) => name)).to.deep.equal(['large', 'app/small']);
      expect(databases[0]).to.deep.equal({
        name: 'large',
        revision: 2,
        keys: 3,
        bytes: 699,
        liveBytes: 699,
        quota: 2 ** 31,
      });
      const limited = await world.connect(world.credential('client', { prefix: 'app/' })).connected;
      expect((await limited.status()).databases).to.deep.equal([databases[1]]);

      const fake = { ...databases[0], name: 'fake' };
      const largest = [fake, fake, { ...databases[1], bytes: 1e12, keys: 1e9 }];
      forge(world, world.nodes[0], databaseReportCall, (report) => ({ ...report, count: 1e6, largest }));
      expect(await client.status())
        .to.deep.include({ databases })
        .and.not.have.property('moreDatabases');

      for (const node of world.nodes) {
        world.wire.forgers.set(node.name, ({ name, message }) =>
          name === databaseReportCall.name && message.kind === 'result'
            ? [{ kind: 'refusal', id: message.id, code: 'UNAVAILABLE', reason: 'is not served here' }]
            : [message],
        );
      }
      expect(await client.status()).to.deep.include({ settled: true, databases: [] });
    }));

  it('has only the largest, and so have the metrics, whose labels are short and distinct', () =>
    scene(OPTIONS, async (world, client) => {
      const names = Array.from({ length: MAX_REPORTED_DATABASES }, (_, at) => `\n${'n'.repeat(1000)}${at}`);
      await Promise.all([...names.map((name) => fillDatabase(client, name, 1)), fillDatabase(client, 'z', 2)]);
      await world.scope.sleep(1000);
      const gauge = await gaugesOf(world, world.nodes[0]);
      const { databases, moreDatabases } = await client.status();
      expect([databases.length, databases[0].name, moreDatabases]).to.deep.equal([MAX_REPORTED_DATABASES, 'z', true]);
      expect(gauge('databases')).to.equal(names.length + 1);
      const [first, ...others] = gauge('database_keys');
      expect(first).to.deep.equal(['z', 2]);
      expect(others).to.have.length(MAX_REPORTED_DATABASES - 1);
      for (const [label] of others) expect(label).to.match(/^\\nn{98}…\w{8}$/);
    }));

  it("shows a copy's progress, and no database that a node has released", () =>
    scene(OPTIONS, async (world, client) => {
      await fillDatabase(client, 'config', 300);
      await world.scope.sleep(40_000);
      const newcomer = world.invite();
      const gauges = await Promise.all(world.nodes.map((node) => gaugesOf(world, node)));
      await world.settled();
      expect(gauges.map((gauge) => gauge('databases')).sort((a, b) => a - b)).to.deep.equal([0, 1, 1, 1, 1]);

      const at = gauges.findIndex((gauge) => gauge('databases') === 1);
      const node = world.nodes[at].wipe();
      const gauge = await gaugesOf(world, node);
      const done = (): number => gauge('database_copy_ratio').get('config');
      world.wire.drops = ({ name }) => name === 'pages' && done() > 0.3;
      await world.until(() => (done() > 0.3 ? undefined : 'the copy has not got far'));
      const { nodes } = await client.status();
      const copies = [{ database: 'config', done: done(), bytes: gauge('database_copy_bytes').get('config') }];
      expect(nodes.filter((each) => each.copies).map(({ id, copies }) => ({ id, copies }))).to.deep.equal([
        { id: node.id, copies },
      ]);
      const limited = await world.connect(world.credential('client', { prefix: 'app/' })).connected;
      expect((await limited.status()).nodes.filter((each) => each.copies)).to.deep.equal([]);

      world.wire.drops = () => false;
      await world.ready([node, newcomer]);
      await world.until(() => (done() === undefined ? undefined : 'the copy is still shown'));
      expect(gauge('database_keys').get('config')).to.equal(300);
    }));
});

describe('the scrub of a database', () => {
  const harms: Record<string, [table: string, value: (key: string) => Buffer | undefined, words: RegExp]> = {
    'a page that has vanished': [Table.pages, () => undefined, /page \d+ is missing/],
    'a page that has changed': [Table.pages, (key) => seal(key, [Buffer.alloc(3)])[1], /does not match its hash/],
    'a step that has vanished': [Table.steps, () => undefined, /the step of slot \d+ is missing/],
    'a stock that has vanished': [Table.stocks, () => undefined, /lacks its list of checkpoints/],
  };
  for (const [what, [table, value, words]] of Object.entries(harms)) {
    it(`finds ${what}, and the node rebuilds from its peers`, () =>
      scene(OPTIONS, async (world, client) => {
        const [node] = world.nodes;
        await fillDatabase(client, 'config', 100);
        await world.scope.sleep(table === Table.steps ? 80_000 : 40_000);
        if (table === Table.steps) await client.database('config').put('late', '');
        await world.scope.sleep(100);
        const faults: string[] = [];
        world.checks.crashed = (_, __, error) => void faults.push(String(error));
        if (table === Table.stocks) node.stop();
        const keys = node.keysUnder(table).sort();
        const key = keys.at(table === Table.pages ? keys.length / 2 : -1)!;
        const { records } = node['disk'];
        if (value(key)) records.set(key, value(key)!);
        else records.delete(key);
        node.start();
        await world.until(() => (faults.length > 0 ? undefined : 'nothing is found'), 'progress', 120_000);
        expect(faults[0]).to.match(words);
        expect(node['disk'].condemned).to.equal(true);

        node.wipe().start();
        await world.settled();
        expect(node.keysUnder(table)).to.include(key);
      }));
  }
});
