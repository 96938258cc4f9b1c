import { expect } from 'chai';
import { createHost } from '../../../actors/runtime/host.ts';
import { fromHex } from '../../../lib/base/bytes.ts';
import { ed25519 } from '../../../lib/crypto/ed25519.ts';
import { step } from '../../../lib/protocol/large.ts';
import { Services } from '../../../lib/replica/hosted.ts';
import { decode, encode } from '../../../lib/wire/codec.ts';
import { backupText, readBackup } from '../../../storage/backup/backup-file.ts';
import { soundEntries } from '../../../storage/backup/sieve.ts';
import { inspectFolder } from '../../../storage/offline/inspect.ts';
import { Salvage } from '../../../storage/offline/salvage.ts';
import { Table, seal, unseal } from '../../../storage/store/layout.ts';
import { scene } from '../../features/scene.ts';
import { all } from '../../features/support.ts';
import { carries } from '../../sim/wire.ts';
import { TINY } from '../../sim/world.ts';
import { useScratch } from '../on-disk.ts';
import { folderOf, imageOf, type Image } from './images.ts';

const KEYS = 40;
const scale = { ...TINY, checkpointFreshBytes: 1e6, checkpointChangedBytes: 1e6 };

type Harm = (content: Buffer, key: string) => Buffer | undefined;

const lose: Harm = () => undefined;
const rot: Harm = (content, key) => Buffer.from(seal(key, [content])[1]).fill(7, 0, 3);
const forge: Harm = (content, key) => seal(key, [content, Buffer.of(1)])[1];

/** A copy of an image, in which the records of a table that `which` picks have come to harm. */
function harmed(image: Image, table: string, harm: Harm, which = (_at: number, _content: Buffer) => true): Image {
  const records = new Map(image.records);
  const keys = [...records.keys()].filter((key) => key.startsWith(table)).sort();
  for (const [at, key] of keys.entries()) {
    const content = unseal(fromHex(key), records.get(key)!);
    const value = which(at, content) ? harm(content, key) : records.get(key);
    if (value) records.set(key, value);
    else records.delete(key);
  }
  return { ...image, records };
}

describe("a database in stopped nodes' folders", () => {
  const scratch = useScratch();
  /** Two slots past a checkpoint. */
  let images: Image[];
  /** Taken when the database was smaller, when one more update was locked, and after a drop. */
  let early: Image, locked: Image, dropped: Image;
  const values = Object.fromEntries(Array.from({ length: KEYS }, (_, at) => [`key-${at}`, `value-${at}.`]));
  const latest = { ...values, 'key-0': 'last', held: 'yes' };

  before(() =>
    scene({ anyValues: true, signatures: ed25519, scale }, async (world, client) => {
      const db = client.database('config');
      const [left] = world.nodes;
      await client.put('plain', 'key');
      await db.configure({ keep: 50 });
      await db.put('gone', 'soon');
      await world.scope.sleep(500);
      early = imageOf(left);
      await db.txn({ success: Object.entries(values).map(([put, value]) => ({ put, value })) });
      await db.delete('gone');
      const { id } = await db.lease({ ttl: 600_000, renew: false, id: 'ab' });
      await db.put('held', 'yes', { lease: id });
      for (const value of ['a', 'b', 'c', 'last']) await db.put('key-0', value);
      await world.scope.sleep(1000);
      images = world.nodes.map(imageOf);

      world.wire.drops = (envelope) =>
        envelope.to === left.name &&
        (carries(envelope, 'commit') || ['decided', 'summaries', 'fetch', 'steps'].includes(envelope.name));
      await db.put('key-1', 'locked');
      await world.scope.sleep(20);
      locked = imageOf(left);
      await db.drop();
      await world.scope.sleep(500);
      dropped = imageOf(world.nodes[1]);
    }),
  );

  const inspect = async (image: Image) =>
    inspectFolder(await folderOf(scratch.dir(), image), createHost(), undefined, scale);

  /** What `import` reads in the salvage. */
  async function salvaged(...given: Image[]) {
    const folders = await Promise.all(given.map((image) => folderOf(scratch.dir(), image)));
    const salvage = await Salvage.open(folders, createHost());
    const notes: string[] = [];
    const doubt = (what: string, why: string) => void notes.push(`${what}: ${why}`);
    const found = salvage.entries({ services: new Services([]), expansion: 1, doubt, scale });
    const entries = soundEntries(found, ({ what, why }) => doubt(what, why));
    const text = await all(backupText(salvage.chain.notary.ring, entries)).finally(() => salvage.close());
    const read = { names: [] as string[], rows: {} as Record<string, string>, rest: [] as object[] };
    for await (const entry of readBackup([Buffer.from(text.join(''))], 'backup')) {
      read.names.push(entry.name);
      if (entry.kind !== 'database') continue;
      expect(entry.settings).to.include({ keep: 50 });
      for await (const item of entry.items) {
        if ('key' in item) read.rows[String(item.key)] = String(item.value);
        else read.rest.push(item);
      }
    }
    return { ...read, notes, faults: salvage.survivors.map(({ faults }) => String(faults)) };
  }

  const whole = { names: ['config', 'plain'], rows: latest, notes: [] };
  const rest = (revision: number) => [{ id: '00000000000000ab', ttl: 600_000 }, { revision }];

  it('is explained by inspect', async () => {
    const { databases, faults } = await inspect(images[0]);
    expect(faults).to.deep.equal([]);
    expect(databases).to.have.length(1);
    expect(databases[0]).to.include({ name: 'config', revision: 9, keys: KEYS + 1, steps: 7 });
    expect(await inspect(dropped)).to.deep.include({ databases: [], faults: [] });
  });

  it('has each of its pages and steps checked by inspect', async () => {
    const [image] = images;
    const changed: Harm = (content, key) =>
      seal(key, [encode(step, { ...decode(step, content), changes: Buffer.of(1, 2, 3) })])[1];
    const unproven: Harm = (content, key) => {
      const { head, changes } = decode(step, content);
      return seal(key, [encode(step, { head: { ...head, previous: head.batchHash }, changes })])[1];
    };
    const pages = (await inspect(image)).databases[0].pages;
    for (const [table, harm, which, words] of [
      [Table.pages, lose, 0, /page \d+ is missing/],
      [Table.pages, forge, pages - 1, /page \d+ does not match its hash/],
      [Table.steps, lose, 5, /lead to slot 8, and its head is at 10/],
      [Table.steps, lose, 4, /lacks the head of its checkpoint/],
      [Table.steps, changed, 1, /changes of slot 5 .* do not lead/],
      [Table.steps, unproven, 1, /certificate of slot 5/],
      [Table.stocks, lose, 0, /lacks its list of checkpoints/],
    ] as const) {
      expect(String((await inspect(harmed(image, table, harm, (at) => at === which))).faults)).to.match(words);
    }
  });

  it('is salvaged at its newest state, with the update that was only locked', async () => {
    expect(await salvaged(early, images[1])).to.deep.include({ ...whole, rest: rest(9), faults: ['', ''] });
    const rows = { ...latest, 'key-1': 'locked' };
    expect(await salvaged(locked)).to.deep.include({ ...whole, rows, rest: rest(10) });
    expect(await salvaged(images[0], dropped)).to.deep.include({ names: ['plain'], notes: [] });
  });

  it('is put together from stores that each have a third of its pages and steps', async () => {
    const thirds = [forge, lose, rot].map((harm, own) => {
      const isOthers = (at: number) => at % 3 !== own;
      return harmed(harmed(images[own], Table.pages, harm, isOthers), Table.steps, lose, isOthers);
    });
    const { faults, ...found } = await salvaged(...thirds);
    expect(found).to.deep.equal({ ...whole, rest: rest(9) });
    ['does not match its hash', 'is missing', 'checksum'].forEach((words, at) => expect(faults[at]).to.include(words));
  });

  it('is salvaged without its head, or without its list of checkpoints', async () => {
    expect((await salvaged(harmed(images[0], Table.items, lose))).rows).to.deep.equal(latest);
    expect((await salvaged(harmed(images[0], Table.stocks, lose))).rows).to.deep.equal(latest);
  });

  it('gives what is left of it, and says what is not', async () => {
    const stale = await salvaged(harmed(images[0], Table.steps, lose, (at) => at === 5));
    expect(stale).to.deep.include({ rows: { ...latest, 'key-0': 'b' }, rest: rest(9) });
    expect(String(stale.notes)).to.include('database "config": it is saved as at revision 7 of 9');

    const { rows, notes } = await salvaged(
      harmed(images[0], Table.pages, rot, (_, page) => page.includes('value-17.')),
    );
    const lost = KEYS + 1 - Object.keys(rows).length;
    expect(latest).to.include(rows);
    expect(rows).not.to.have.property('key-17');
    expect(lost).to.be.within(1, 4);
    expect(notes).to.deep.equal([`database "config": it lacks ${lost} of its 41 keys, whose pages are lost`]);

    const none = await salvaged(harmed(images[0], Table.pages, lose));
    expect(none.names).to.deep.equal(['plain']);
    expect(String(none.notes)).to.include('database "config": none of the folders');
  });
});
