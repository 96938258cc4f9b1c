import { expect } from 'chai';
import { until } from '../support/until.ts';
import { TestRing, startRing, succeeded, type NodeProcess } from './harness.ts';
import { BRIEFLY, Ledger, Race, codeOf, expectExactCopies, holdersOf, keysOf, locateAll } from './load.ts';

const PATIENTLY = ['--timeout', '45s'];

async function evicted({ client }: TestRing, node: NodeProcess): Promise<void> {
  const gone = async () => (await client.status()).nodes.every(({ id }) => id !== node.id);
  await until(`${node.name} is evicted`, gone, { every: 100 });
}

describe('a changing ring', () => {
  it('outlives its four founders, replaced under racing clients by eviction, leaving and removal', async () => {
    const ring = await startRing({ nodeArgs: ['--evict-after', '2s'] });
    const { admin, cli, client, nodes } = ring;
    const ledger = new Ledger();
    await ledger.put(client, keysOf('key', 100));
    await ledger.delete(client, keysOf('key', 10));
    const race = await Race.start(ring);
    const departures: ((founder: NodeProcess) => Promise<void>)[] = [
      async (founder) => {
        await founder.kill();
        await evicted(ring, founder);
      },
      async (founder) => {
        succeeded(await cli(['leave', founder.folder]));
        expect(await founder.exited).to.equal(0);
      },
      async (founder) => {
        succeeded(await admin(['remove', founder.id]));
        expect(await founder.exited).to.equal(0);
      },
      async (founder) => {
        await founder.kill();
        succeeded(await admin(['remove', founder.id]));
      },
    ];

    for (const [at, depart] of departures.entries()) {
      await (await ring.invite()).start();
      await ring.settled(nodes.slice(at));
      await depart(nodes[at]);
      await ring.settled(nodes.slice(at + 1));
      await race.progress();
    }

    await race.finish();
    await ledger.expectReadable(client);
    await expectExactCopies(ring, [...ledger.keys, ...race.keys]);
  });

  it('grows from 4 to 12 nodes and shrinks back, moving only the keys whose peer set changed', async () => {
    const ring = await startRing({ metrics: true });
    const { cli, client, nodes } = ring;
    const ledger = new Ledger();
    await ledger.put(client, keysOf('key', 60));
    await expectExactCopies(ring, ledger.keys);
    const gained = new Map<string, number>();
    let before = await locateAll(client, ledger.keys);
    const expectOnlyGainsFetched = async (members: NodeProcess[]) => {
      await ring.settled(members);
      const after = await locateAll(client, ledger.keys);
      for (const [key, location] of after) {
        const newcomers = holdersOf(location).filter((id) => !holdersOf(before.get(key)!).includes(id));
        for (const id of newcomers) gained.set(id, (gained.get(id) ?? 0) + 1);
      }
      before = after;
      for (const node of members) {
        const fetched = await node.metric('ringfort_recovered_items_total{phase="take_over"}');
        expect(fetched, `keys fetched by ${node.name}`).to.equal(gained.get(node.id) ?? 0);
      }
    };

    while (nodes.length < 12) {
      await (await ring.invite()).start();
      await expectOnlyGainsFetched(nodes);
    }
    await expectExactCopies(ring, ledger.keys);
    for (const at of [0, 5, 11, 2, 7, 8, 3, 9]) {
      succeeded(await cli(['leave', nodes[at].folder]));
      expect(await nodes[at].exited).to.equal(0);
      await expectOnlyGainsFetched(nodes.filter((node) => node.running));
    }

    expect(await client.status()).to.include({ epoch: 16 });
    await ledger.expectReadable(client);
    await expectExactCopies(ring, ledger.keys);
  });

  it('takes back an evicted node, unaided, whether it was killed or only frozen', async () => {
    const ring = await startRing({ nodes: 5, nodeArgs: ['--evict-after', '1s'] });
    const { client, nodes } = ring;
    const ledger = new Ledger();
    await ledger.put(client, keysOf('key', 100));
    const absences = [
      { node: nodes[1], go: () => nodes[1].kill(), come: () => nodes[1].spawn() },
      { node: nodes[3], go: async () => nodes[3].pause(), come: () => nodes[3].resume() },
    ];

    for (const { node, go, come } of absences) {
      await ring.settled(nodes);
      await go();
      await evicted(ring, node);
      await ledger.put(client, ledger.keys);
      come();
      await ring.settled(nodes);
      await ledger.expectHeldBy(node, client);
    }

    await expectExactCopies(ring, ledger.keys);
  });

  it('gives no stale value to a client, or through a node, that slept through several epochs', async () => {
    const ring = await startRing({ proxies: true });
    const { admin, client, nodes } = ring;
    const ledger = new Ledger();
    const credential = await ring.grant('sleeper');
    const [sleeper, sleepingNode] = [await ring.connect(credential), nodes[0]];
    await ledger.put(sleeper, keysOf('key', 100));
    await expectExactCopies(ring, ledger.keys);
    const newcomers = [await ring.invite(), await ring.invite()];

    ring.partition([credential, sleepingNode], nodes.slice(1));
    sleepingNode.pause();
    for (const [at, newcomer] of newcomers.entries()) {
      await newcomer.start();
      succeeded(await admin(['remove', nodes[at + 1].id]));
      await until('the members that are awake are ready', async () => {
        const { epoch, nodes } = await client.status();
        const awake = nodes.filter(({ id }) => id !== sleepingNode.id);
        return epoch === 2 * at + 2 && awake.every(({ state }) => state === 'ready' || state === 'releasing');
      });
      await ledger.put(client, ledger.keys);
    }
    sleepingNode.resume();
    expect(await codeOf(sleeper.get('key-0', BRIEFLY)), 'while they hear only each other').to.equal('UNAVAILABLE');
    ring.heal();

    await ledger.expectReadable(sleeper);
    await ledger.expectReadable(await ring.connect({ seeds: [sleepingNode.url] }));
    expect(await ring.settled([sleepingNode, nodes[3], ...newcomers])).to.include({ epoch: 4 });
    await expectExactCopies(ring, ledger.keys);
  });

  describe('refuses with its reason, and stays as it is,', () => {
    let ring: TestRing;
    let epoch: number;

    before(async () => {
      ring = await startRing();
    });
    after(() => ring.stop());

    async function expectUnchanged(): Promise<void> {
      expect(await ring.settled(ring.nodes.slice(0, 4))).to.include({ epoch });
    }

    beforeEach(async () => {
      ({ epoch } = await ring.settled());
    });

    it('a departure that would leave fewer than r members', async () => {
      const [node] = ring.nodes;
      for (const { code, stderr } of await Promise.all([
        ring.cli(['leave', node.folder]),
        ring.admin(['remove', node.id]),
      ])) {
        expect(code).to.be.oneOf([2, 5]);
        expect(stderr).to.include('at least 4 members');
      }
      await expectUnchanged();
    });

    it('the departure of a node it does not know', async () => {
      const stranger = await ring.invite();
      const left = await ring.cli(['leave', stranger.folder]);
      const removed = await ring.admin(['remove', stranger.id]);

      for (const { code, stderr } of [left, removed]) {
        expect(code, stderr).to.be.oneOf([2, 5]);
        expect(stderr).to.match(/(not|never) a member/);
      }
      await expectUnchanged();
    });

    it("another ring's node and another ring's authority", async () => {
      const foreign = await TestRing.create();
      const seed = ['--seed', ring.nodes[0].url];

      const invited = `${foreign.dir}/invited`;
      const url = `ws://127.0.0.1:${await foreign.freePort()}`;
      succeeded(await foreign.admin(['invite', invited, '--node', url, '--timeout', '100ms']));
      const refusals = await Promise.all([
        foreign.cli(['node', invited, ...seed]),
        foreign.admin(['remove', ring.nodes[1].id, ...seed, ...PATIENTLY]),
      ]);

      for (const { code, stderr } of refusals) {
        expect(code, stderr).to.equal(5);
        expect(stderr).to.match(/is in ring \w+, not in/);
      }
      await expectUnchanged();
    });

    it('an invitation that was withdrawn', async () => {
      const invited = await ring.invite();
      succeeded(await ring.admin(['revoke', invited.folder]));
      epoch++;

      invited.spawn();

      expect(await invited.exited).to.equal(5);
      expect(invited.stderr).to.match(/withdrawn|revoked/);
      await expectUnchanged();
    });
  });
});
