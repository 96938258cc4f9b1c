import { expect } from 'chai';
import { ZERO } from '../../lib/base/bytes.ts';
import { MAX_HELD_FILE_BYTES, MAX_REPORTED_SERVICES } from '../../lib/base/limits.ts';
import type { Client } from '../../lib/client/api.ts';
import { entriesOf } from '../../lib/client/backup/backup.ts';
import { fileLog, putFile } from '../../lib/client/files/files.ts';
import { INDEX_PARTS, encodeIndex, encodeManifest, type Part } from '../../lib/client/files/manifest.ts';
import { sha256 } from '../../lib/crypto/hash.ts';
import { servicesAfterCall, servicesCall } from '../../lib/protocol/names.ts';
import { defineService } from '../../lib/services/define.ts';
import { pack } from '../../lib/wire/msgpack.ts';
import { backupText, readBackup } from '../../storage/backup/backup-file.ts';
import { soundEntries } from '../../storage/backup/sieve.ts';
import { drain } from '../../storage/text/streams.ts';
import type { SimNode } from '../sim/node.ts';
import type { World } from '../sim/world.ts';
import { bareClient, durationOf, forge, scene } from './scene.ts';
import { all, servicesIn } from './support.ts';

const MiB = 1024 * 1024;
const counter = defineService({
  name: 'a-counter-with-a-long-name',
  initial: () => 0,
  updates: { add: (count) => ({ state: count + 1 }) },
  queries: {},
});
const OPTIONS = { anyValues: true, services: [counter] };

/** The names that `import` finds in an export, and what that left out. */
async function exported(source: Parameters<typeof entriesOf>[0], expansion?: number) {
  const gaps: string[] = [];
  const entries = soundEntries(entriesOf(source, '', expansion), ({ what, why }) => gaps.push(`${what}: ${why}`));
  const bytes = (await all(backupText(ZERO, entries))).map((text) => Buffer.from(text));
  const names: string[] = [];
  for await (const entry of readBackup(bytes, 'backup')) {
    if (entry.kind === 'file') await drain(entry.content);
    names.push(entry.kind === 'entity' ? `${entry.service}/${entry.name}` : entry.name);
  }
  return { names, gaps };
}

async function invent(client: Client, count: number): Promise<string[]> {
  const services = Array.from({ length: count }, (_, at) => `junk${at}`);
  await Promise.all(services.map((service) => client.restore(service, 'e', pack(null))));
  return services.sort();
}

/** Has a node answer as release 1 did. */
function age(world: World, node: SimNode, isOverfull: boolean): void {
  world.wire.forgers.set(node.name, ({ name, message }) => {
    if (message.kind !== 'result') return [message];
    const refusal = { kind: 'refusal', id: message.id } as const;
    if (name === servicesCall.name && isOverfull) return [{ ...refusal, code: 'TOO_LARGE', reason: 'too many' }];
    if (name !== servicesAfterCall.name) return [message];
    return [{ ...refusal, code: 'UNAVAILABLE', reason: `${name} is not served here at the moment` }];
  });
}

describe('an export', () => {
  it('holds more services than fit in a page, whatever a liar says and as far as old nodes allow', () =>
    scene(OPTIONS, async (world, client) => {
      const [a, b] = world.nodes;
      await client.put('k', 'v');
      const invented = await invent(client, MAX_REPORTED_SERVICES + 44);
      await client.service(counter, 'e').add();
      const services = [counter.name, ...invented];
      const { names, gaps } = await exported(client);
      expect([names.sort(), gaps]).to.deep.equal([[...services.map((service) => `${service}/e`), 'k'], []]);

      const toOldClient = await bareClient(world, '').call(a.id, servicesCall, null);
      expect(toOldClient.services).to.have.length(MAX_REPORTED_SERVICES).and.include(counter.name);

      forge(world, a, servicesAfterCall, (page, after) => ({ ...page, services: ['fake'], reach: `${after ?? ''}x` }));
      expect(await servicesIn(client)).to.deep.equal(services);
      age(world, a, true);
      expect(await servicesIn(client)).to.deep.equal(services);

      age(world, b, true);
      const mixed = await exported(client);
      expect(mixed.names).to.have.length(services.length + 1);
      expect(mixed.gaps).to.have.length(1);
      for (const node of world.nodes) age(world, node, true);
      const old = await exported(client);
      expect(old.names).to.deep.equal(['k']);
      expect(String(old.gaps)).to.match(/^any further services: .*upgrade them/);
    }));

  it('finds the services on nodes of release 1', () =>
    scene(OPTIONS, async (world, client) => {
      await invent(client, 2);
      for (const node of world.nodes) age(world, node, false);
      expect(await exported(client)).to.deep.equal({ names: ['junk0/e', 'junk1/e'], gaps: [] });
    }));

  it('names the junk that writers stored, and holds the rest', () =>
    scene(OPTIONS, async (_, client) => {
      const part = async (blob: Buffer, size = blob.length): Promise<Part> => ({
        hash: await client.putBlob(blob),
        size,
      });
      const above = (parts: Part[]) => part(encodeIndex(parts), parts.length * parts[0].size);
      const times = (each: Part) => above(Array(INDEX_PARTS).fill(each));
      const manifest = (root: Part, depth: number) => encodeManifest({ root, depth, sha256: ZERO, time: 0 });
      const chunk = await part(Buffer.alloc(100_000));
      const junk: Record<string, [Buffer, string]> = {
        absurd: [manifest({ ...chunk, size: 2 ** 47 }, 0), 'size that is stated'],
        bomb: [manifest(await times(await times(await times(chunk))), 3), '--max-expansion'],
        crumbs: [manifest(await times(await times(await part(Buffer.of(1)))), 2), 'tiny chunks'],
        halfway: [manifest(await above([chunk, { ...chunk, hash: ZERO }]), 1), 'never stored'],
        text: [Buffer.from('junk'), 'msgpack'],
        'wrong hash': [manifest(chunk, 0), 'SHA-256'],
      };
      for (const [name, [value]] of Object.entries(junk)) await client.files.put(name, value);
      const odd = '\ufeff"\n\r\u2028\0';
      await putFile(client, odd, [Buffer.from('fine')], 0);
      await client.put(odd, odd);
      await client.restore(odd, odd, pack(1));
      await client.restore('', 'e', pack(1));

      const { names, gaps } = await exported(client);
      expect(names).to.deep.equal([odd, odd, `${odd}/${odd}`]);
      expect(gaps.pop()).to.equal('entity "e" of service "": no service can have that name');
      expect(gaps).to.have.length(Object.keys(junk).length);
      Object.entries(junk).forEach(([name, [, words]], at) =>
        expect(gaps[at]).to.include(`file "${name}": `).and.include(words),
      );

      await putFile(client, 'text', [Buffer.from('mended')], 0);
      const [latest, before] = await all(fileLog(client, 'text'));
      expect(latest).to.include({ version: 2 });
      expect(before).to.be.instanceOf(Error);
    }));

  it('goes on past an entity that cannot be read', () =>
    scene(OPTIONS, async (world, client) => {
      for (const name of ['before', 'stuck', 'then']) await client.service(counter, name).add();
      // A lock that is never decided holds up every read of its uid.
      world.wire.drops = ({ name, statements }) =>
        name === 'decided' || statements.some(({ kind }) => kind === 'commit');
      for (const name of ['stuck', 'unborn'])
        await client
          .service(counter, name)
          .add()
          .catch(() => {});
      const { names, gaps } = await exported(client);
      expect(names).to.deep.equal([`${counter.name}/before`, `${counter.name}/then`]);
      expect(gaps.map((gap) => gap.split('"')[1])).to.deep.equal(['stuck', 'unborn']);
    }));

  it('fails within two timeouts when the ring goes down halfway', () =>
    scene(OPTIONS, async (world, client) => {
      await Promise.all(Array.from({ length: 200 }, (_, at) => client.put(`k${at}`, 'v')));
      const entries = entriesOf(client, '');
      await entries.next();
      for (const node of world.nodes.slice(2)) node.crash();
      const fails = (work: Promise<unknown>) =>
        work.then(
          () => expect.fail('it ended well'),
          ({ code }) => expect(code).to.equal('UNAVAILABLE'),
        );
      const timeout = await durationOf(world, () => fails(client.get('k0')));
      expect(await durationOf(world, () => fails(all(entries)))).to.be.below(2 * timeout);
    }));

  it('holds a large file only if all of it arrives, with or without a temporary folder', async () => {
    const chunk = Buffer.alloc(MiB, 1);
    const count = MAX_HELD_FILE_BYTES / MiB + 1;
    const parts: Part[] = Array(count).fill({ hash: sha256(chunk), size: MiB });
    const indexes = { broken: encodeIndex([...parts.slice(1), { hash: ZERO, size: MiB }]), whole: encodeIndex(parts) };
    const facts = { depth: 1, sha256: sha256(Buffer.alloc(count * MiB, 1)), time: 0 };
    const source: any = {
      eachService: () => [],
      entities: (service: string) => (service === 'file' ? Object.keys(indexes) : []),
      stateOf: async (_: string, name: 'whole') =>
        encodeManifest({ root: { hash: sha256(indexes[name]), size: count * MiB }, ...facts }),
      getBlob: async (hash: string) => [chunk, ...Object.values(indexes)].find((blob) => sha256(blob) === hash),
    };
    const { TMPDIR } = process.env;
    try {
      for (const folder of [TMPDIR ?? '', '/no/such/folder']) {
        process.env.TMPDIR = folder;
        const { names, gaps } = await exported(source);
        expect([names, gaps.length]).to.deep.equal([['whole'], 1]);
      }
    } finally {
      process.env.TMPDIR = TMPDIR ?? '';
    }
    expect((await exported(source, 2)).names).to.deep.equal([]);
  });
});
