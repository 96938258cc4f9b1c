import { expect } from 'chai';
import type { Ring } from '../../lib/client/api.ts';
import { until } from '../support/until.ts';
import { startRing, succeeded, type NodeProcess } from './harness.ts';
import {
  BRIEFLY,
  Ledger,
  codeOf,
  expectExactCopies,
  halvesOf,
  inParallel,
  keysOf,
  keysWith,
  locateAll,
} from './load.ts';

describe('the network', () => {
  it('reaches a node at the address it advertises, and a wildcard is refused as one', async () => {
    const { cli, client, nodes, settled } = await startRing({ proxies: true });
    await client.put('colour', 'green');

    const status = await settled();
    expect(status.nodes.map(({ address }) => address)).to.have.members(nodes.map(({ url }) => url));
    expect(
      nodes.flatMap(({ proxy }) => [...proxy.callers]).filter((id) => nodes.some((node) => node.id === id)),
    ).to.have.length.of.at.least(6);

    const [node] = nodes;
    await node.stop();
    const wildcard = `ws://0.0.0.0:${new URL(node.url).port}`;
    const { code, stderr } = await cli(['node', node.folder, '--listen', node.listen, '--advertise', wildcard]);
    expect(code).to.equal(2);
    expect(stderr).to.include('0.0.0.0');
  });

  it('routes around two neighbours that die together; a range without a quorum is unavailable, not empty', async () => {
    const { cli, client, connect, nodes, settled } = await startRing({ nodes: 6 });
    const ledger = new Ledger();
    await ledger.put(client, keysOf('key', 60));
    const neighbours = (await settled()).nodes.slice(0, 2).map(({ id }) => nodes.byId(id));
    const locations = await locateAll(client, ledger.keys);
    const [reachable, cutOff] = [1, 2].map((dead) => keysWith(locations, neighbours, (seats) => seats === dead));

    await Promise.all(neighbours.map((node) => node.kill()));

    // New clients know no seat's address, and must look each one up.
    for (const { url } of nodes.filter((node) => node.running)) {
      await ledger.put(await connect({ seeds: [url] }), reachable);
    }
    await ledger.expectReadable(client, reachable);
    const codes = await inParallel(cutOff, (key) => codeOf(client.get(key, BRIEFLY)));
    expect(new Set(codes)).to.deep.equal(new Set(['UNAVAILABLE']));
    expect((await cli(['get', cutOff[0], '--timeout', '500ms'])).code).to.equal(4);
    await until('the status shows a range one seat short', async () => (await client.status()).margin === -1);

    await neighbours[0].start();
    await ledger.expectReadable(client);
  });

  it('lets no key be written on both sides of a partition, and is one ring again on healing', async () => {
    const ring = await startRing({ nodes: 6, proxies: true, nodeArgs: ['--evict-after', '1s'] });
    const { client, nodes } = ring;
    const keys = keysOf('key', 60);
    await inParallel(keys, (key) => client.put(key, 'before'));
    const credentials = await Promise.all(['left', 'right'].map((name) => ring.grant(name)));
    const clients = await Promise.all(credentials.map(ring.connect));
    await ring.settled(nodes);
    const locations = await locateAll(client, keys);
    const sides = halvesOf(locations, ring).map((members, at) => ({
      members,
      credential: credentials[at],
      client: clients[at],
    }));

    ring.partition(...sides.map(({ credential, members }) => [credential, ...members]));

    await Promise.all(
      sides.map(async ({ client, credential, members }) => {
        const ours = keysWith(locations, members, (seats) => seats >= 3);
        const theirs = keys.filter((key) => !ours.includes(key));
        const write = (key: string, options?: object) => client.put(key, credential.id, options);
        // Long enough for each side to ask that the other be evicted.
        const codes = await inParallel(theirs, (key) => codeOf(write(key, { timeout: 3000 })));
        expect(['OUTCOME_UNKNOWN', 'UNAVAILABLE']).to.include.members(codes);
        for (const result of await inParallel(ours, write)) expect(result).to.deep.equal({ version: 2 });
      }),
    );
    ring.heal();

    await ring.settled(nodes);
    for (const { client } of sides) await inParallel(keys, (key) => client.put(key, 'after'));
    await expectExactCopies(ring, keys);
  });

  it('keeps the identity of nodes that move, and finds them by --seed when every address has changed', async () => {
    const ring = await startRing();
    const { cli, client, nodes } = ring;
    const ledger = new Ledger();
    await ledger.put(client, keysOf('key', 20));
    const move = async (node: NodeProcess) => {
      node.listen = `127.0.0.1:${await ring.freePort()}`;
      node.url = `ws://${node.listen}`;
      return ['--advertise', node.url];
    };
    const addresses = async (asker: Ring) => (await asker.status()).nodes.map(({ id, address }) => [id, address]);

    await nodes[0].stop();
    await nodes[0].start({ args: await move(nodes[0]) });
    await nodes[1].kill();
    await ledger.put(client, ledger.keys);

    await nodes.killAll();
    for (const node of nodes) {
      const args = await move(node);
      node.spawn({ args: node === nodes[0] ? args : [...args, '--seed', nodes[0].url] });
    }
    await nodes.startAll();

    expect((await cli(['get', 'key-0', '--timeout', '500ms'])).code).to.equal(4);
    const seeded = succeeded(await cli(['get', 'key-0', '--seed', nodes[2].url, '--timeout', '45s']));
    expect(seeded.stdout).to.equal('key-0@2');
    const fresh = await ring.connect({ seeds: [nodes[3].url] });
    await ledger.put(fresh, ledger.keys);
    expect(await addresses(fresh)).to.have.deep.members(nodes.map(({ id, url }) => [id, url]));
    expect(await fresh.status()).to.include({ epoch: 0 });
  });
});
