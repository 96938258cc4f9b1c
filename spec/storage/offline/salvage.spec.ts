import { expect } from 'chai';
import { createHost } from '../../../actors/runtime/host.ts';
import { MAX_FILE_EXPANSION } from '../../../lib/base/limits.ts';
import type { Client } from '../../../lib/client/api.ts';
import { putFile } from '../../../lib/client/files/files.ts';
import { ed25519 } from '../../../lib/crypto/ed25519.ts';
import { sha256 } from '../../../lib/crypto/hash.ts';
import { blobKey } from '../../../lib/protocol/blob.ts';
import { Services } from '../../../lib/replica/hosted.ts';
import { shareOf } from '../../../lib/ring/keys.ts';
import { defineService, type Service } from '../../../lib/services/define.ts';
import { unpack } from '../../../lib/wire/msgpack.ts';
import { soundEntries } from '../../../storage/backup/sieve.ts';
import { Salvage } from '../../../storage/offline/salvage.ts';
import { itemKey } from '../../../storage/store/layout.ts';
import { scene } from '../../features/scene.ts';
import { all } from '../../features/support.ts';
import { join as joinRing } from '../../sim/stage.ts';
import { carries } from '../../sim/wire.ts';
import type { World } from '../../sim/world.ts';
import { noise } from '../../support/noise.ts';
import { failureOf, useScratch } from '../on-disk.ts';
import { folderOf, imageOf, type Image } from './images.ts';

const counterBy = (step: number) =>
  defineService({ name: 'counter', initial: () => 0, updates: { add: (n) => ({ state: n + step }) }, queries: {} });
const counter = counterBy(1);

/** Plays a script in the simulator, for the disks that it leaves. */
async function played(script: (world: World, client: Client) => Promise<Image[]>) {
  let images: Image[] = [];
  await scene({ anyValues: true, services: [counter], signatures: ed25519 }, async (world, client) => {
    images = await script(world, client);
  });
  return images;
}

describe('a salvage', () => {
  const scratch = useScratch();

  async function salvaged(images: Image[], services: Service[] = []) {
    const salvage = await Salvage.open(
      await Promise.all(images.map((image) => folderOf(scratch.dir(), image))),
      createHost(),
    );
    const data: Record<string, unknown> = {};
    const notes: string[] = [];
    const doubt = (what: string, why: string) => notes.push(`${what}: ${why}`);
    try {
      const found = salvage.entries({ services: new Services(services), expansion: MAX_FILE_EXPANSION, doubt });
      for await (const entry of soundEntries(found, ({ what, why }) => doubt(what, why))) {
        expect(data).not.to.have.property(entry.name);
        if (entry.kind === 'file') data[entry.name] = sha256(Buffer.concat(await all(entry.content)));
        else data[entry.name] = entry.kind === 'key' ? String(entry.value) : unpack(entry.state);
      }
      const faults = salvage.survivors.map((survivor) => String(survivor.faults));
      const ranges = salvage.rangesAtRisk();
      return { data, notes, faults, ranges, risks: ranges.map(({ risk }) => risk), epoch: salvage.chain.current.epoch };
    } finally {
      await salvage.close();
    }
  }

  it('takes the newest state from stores of different epochs, and says how far each range can be trusted', async () => {
    const content = noise(1024 * 1024);
    const names = Array.from({ length: 30 }, (_, at) => `k${at}`);
    const [old, ...present] = await played(async (world, client) => {
      await Promise.all([...names, 'gone'].map((name) => client.put(name, 'old')));
      await world.settled();
      const before = imageOf(world.nodes[0]);
      await joinRing(world);
      await world.settled();
      await Promise.all(names.map((name) => client.put(name, 'new')));
      await client.delete('gone');
      await putFile(client, 'report', [content], 0);
      await client.service(counter, 'visits').add();
      await world.scope.sleep(1000);
      return [before, ...world.nodes.map(imageOf)];
    });
    const expected = { ...Object.fromEntries(names.map((name) => [name, 'new'])), report: sha256(content), visits: 1 };
    expect(await salvaged([old, ...present.slice(1)])).to.deep.include({
      data: expected,
      notes: [],
      risks: [],
      epoch: 1,
    });

    const two = await salvaged(present.slice(3));
    expect(two.data).to.deep.equal(expected);
    expect(two.risks).to.include.members(['stale', 'trusted']).and.not.include('missing');

    const twice = await salvaged([present[4], present[4]]);
    expect(twice.risks).to.include.members(['stale', 'missing']).and.not.include('trusted');
    expect(twice.ranges.reduce((sum, range) => sum + shareOf(range), 0)).to.be.closeTo(1, 1e-9);
  });

  it('runs the locks of updates that were acknowledged before any head was synced', async () => {
    const images = await played(async (world, client) => {
      const visits = client.service(counter, 'visits');
      await Promise.all([client.put('colour', 'red'), client.put('gone', 'soon'), visits.add()]);
      await world.scope.sleep(1000);
      const left = world.nodes[0];
      world.wire.drops = (envelope) =>
        envelope.to === left.name &&
        (carries(envelope, 'commit') || ['decided', 'summaries', 'fetch'].includes(envelope.name));
      await Promise.all([
        client.put('colour', 'green'),
        client.put('born', 'late'),
        client.delete('gone'),
        visits.add(),
      ]);
      await world.scope.sleep(20);
      expect([...left.context.store.openSlots().values()].filter(({ lock }) => lock)).to.have.length(4);
      return [imageOf(left)];
    });
    const table = { colour: 'green', born: 'late' };
    expect(await salvaged(images, [counter])).to.deep.include({ data: { ...table, visits: 2 }, notes: [] });
    for (const [services, words] of [
      [[], 'its code is needed'],
      [[counterBy(5)], 'another result'],
    ] as const) {
      const { data, notes } = await salvaged(images, [...services]);
      expect(data).to.deep.equal({ ...table, visits: 1 });
      expect(String(notes)).to.include('entity "visits" of service "counter"').and.include(words);
    }
  });

  it('believes no forged head, lock, blob or epoch, and reads past a damaged record', async () => {
    const [liar, damaged, honest] = await played(async (world, client) => {
      await Promise.all(['a', 'b', 'c'].map((name) => client.put(name, 'true')));
      await putFile(client, 'report', [Buffer.from('true')], 0);
      await world.change('revoke', world.credential('client').credential.id);
      await world.scope.sleep(1000);
      const [first, ...images] = world.nodes.map(imageOf);
      const { store, chain, holdings } = world.nodes[0].context;
      world.checks.stored = () => {};
      world.wire.drops = () => true;
      const [a, b, blob] = [world.keyOf('a'), world.keyOf('b'), blobKey(chain.notary, sha256(Buffer.from('true')))];
      const value = Buffer.from('fake');
      store.putHead(a, holdings.placeOf(a), { ...store.head(a)!, slot: 9, value });
      store.putBlob(blob, holdings.placeOf(blob), { ...store.blob(blob)!, content: value });
      const { certificate: quorum, previous } = store.head(b)!;
      const lock = { batch: { requests: [value], previous, stateHash: previous }, provenBy: 'commit', quorum } as const;
      store.putOpenSlot(b, { slot: 2, epoch: 0, round: 0, voted: null, lock });
      store.shelve('epochs', '2', store.shelf('epochs').get('1')!);
      await store.synced();
      const record = itemKey(a, world.roster.seatOf(a, world.nodes[1].id), 4);
      images[0].records.set(record, Buffer.from(images[0].records.get(record)!).fill(0, 20, 40));
      return [{ ...first, records: imageOf(world.nodes[0]).records }, ...images];
    });
    const found = await salvaged([liar, damaged, honest]);
    const data = { a: 'true', b: 'true', c: 'true', report: sha256(Buffer.from('true')) };
    expect(found).to.deep.include({ data, epoch: 1, risks: ['stale'] });
    for (const words of ['certificate of key "a"', 'the lock', 'blob', 'epoch'])
      expect(found.faults[0]).to.include(words);
    expect(found.faults[1]).to.include('checksum');

    expect((await salvaged([damaged])).data).to.have.keys('b', 'c', 'report');
    expect(String((await salvaged([liar])).notes)).to.include('file "report"');
  });

  it('refuses the folders of two rings', async () => {
    const folders = [(await scratch.node()).folder, (await scratch.node()).folder];
    expect(await failureOf(Salvage.open(folders, createHost()))).to.include({ code: 'WRONG_RING' });
  });
});
