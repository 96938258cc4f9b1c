import { expect } from 'chai';
import { createHost } from '../../../actors/runtime/host.ts';
import { RingfortError } from '../../../lib/base/errors.ts';
import { entriesOf, restoreEntries } from '../../../lib/client/backup/backup.ts';
import { ed25519 } from '../../../lib/crypto/ed25519.ts';
import { servicesCall } from '../../../lib/protocol/names.ts';
import { Services } from '../../../lib/replica/hosted.ts';
import { defineService } from '../../../lib/services/define.ts';
import { unpack } from '../../../lib/wire/msgpack.ts';
import { backupText, readBackup } from '../../../storage/backup/backup-file.ts';
import { soundEntries } from '../../../storage/backup/sieve.ts';
import { inspectFolder } from '../../../storage/offline/inspect.ts';
import { Salvage } from '../../../storage/offline/salvage.ts';
import { Table } from '../../../storage/store/layout.ts';
import { bareClient, scene } from '../../features/scene.ts';
import { all } from '../../features/support.ts';
import { carries } from '../../sim/wire.ts';
import { TINY } from '../../sim/world.ts';
import { useScratch } from '../on-disk.ts';
import { folderOf, imageOf, type Image } from './images.ts';

const notesBy = (step: number) =>
  defineService({
    name: 'notes',
    storage: 'rows',
    updates: {
      add({ rows, setAlarm }, count: number) {
        for (let at = 0; at < count; at++) rows.put(`k${at}`, (rows.get(`k${at}`) ?? 0) + step);
        setAlarm('later', 3_600_000);
      },
    },
    queries: { get: ({ rows }, key: string) => rows.get(key) },
  });
const notes = notesBy(1);

async function textOf(found: any, said: string[]): Promise<string> {
  return (
    await all(
      backupText(
        '0'.repeat(64),
        soundEntries(found, ({ why }) => said.push(why)),
      ),
    )
  ).join('');
}

/** As `import` would read it. */
async function read(text: string): Promise<Record<string, unknown>> {
  const data: Record<string, unknown> = {};
  for await (const entry of readBackup([Buffer.from(text)], 'backup')) {
    for await (const item of (entry as any).items) {
      if (!item.isWhole) data[item.key ?? item.alarm] = item.value ? unpack(item.value) : item.ms;
    }
  }
  return data;
}

describe('an entity with rows, in a backup', () => {
  const scratch = useScratch();
  const ones = { later: 3_600_000, ...Object.fromEntries(Array.from({ length: 40 }, (_, at) => [`k${at}`, 1])) };

  async function salvaged(image: Image, services: any[] = []) {
    const salvage = await Salvage.open([await folderOf(scratch.dir(), image)], createHost());
    const said: string[] = [];
    const options = { services: new Services(services), expansion: 1, scale: TINY, doubt: (_, why) => said.push(why) };
    const text = await textOf(salvage.entries(options), said).finally(() => salvage.close());
    return { data: await read(text), said };
  }

  it('is salvaged with no code, and with its code also the update that was locked', async () => {
    let image!: Image;
    await scene({ services: [notes], signatures: ed25519 }, async (world, client) => {
      const [left] = world.nodes;
      await client.service(notes, 'main').add(40);
      await world.scope.sleep(40_000);
      world.wire.drops = (envelope) =>
        envelope.to === left.name &&
        (carries(envelope, 'commit') || ['decided', 'summaries', 'fetch'].includes(envelope.name));
      await client.service(notes, 'main').add(1);
      await world.scope.sleep(20);
      image = imageOf(left);
    });
    expect(
      (await inspectFolder(await folderOf(scratch.dir(), image), createHost(), undefined, TINY)).faults,
    ).to.deep.equal([]);
    expect(await salvaged(image, [notes])).to.deep.equal({ data: { ...ones, k0: 2 }, said: [] });
    for (const [services, words] of [
      [[], 'its code is needed'],
      [[notesBy(5)], 'another result'],
    ] as const) {
      const { data, said } = await salvaged(image, [...services]);
      expect(data).to.deep.equal(ones);
      expect(String(said)).to.include(words);
    }
    // With its steps, the entity could be built again from nothing.
    const records = new Map([...image.records].filter(([key]) => !key.startsWith(Table.steps)));
    records.delete([...records.keys()].filter((key) => key.startsWith(Table.pages)).sort()[0]!);
    const { data, said } = await salvaged({ ...image, records });
    expect(String(said)).to.include(`it lacks ${41 - Object.keys(data).length} row`);
    expect(ones).to.include(data);
  });

  it('is left as it is by the import of an export that was abandoned, and is not listed for release 1', () =>
    scene({ services: [notes] }, async (world, client) => {
      const [main, admin] = [client.service(notes, 'main'), await world.connect(world.admin).connected];
      await main.add(40);
      async function* failing() {
        yield { key: 'k0', value: Buffer.of(9) };
        throw new RingfortError('UNAVAILABLE', 'no answer');
      }
      const said: string[] = [];
      const abandoned = await textOf(
        entriesOf({ ...admin, readRows: async () => ({ now: 0, items: failing() }) }, ''),
        said,
      );
      const whole = await textOf(entriesOf(admin, ''), said);
      expect([said.length, whole.includes('"formatVersion":2'), await read(whole)]).to.deep.equal([1, true, ones]);
      await main.add(1);
      for (const [text, count] of [
        [abandoned, 2],
        [whole, 1],
      ] as const) {
        await restoreEntries(admin, readBackup([Buffer.from(text)], 'backup'));
        expect(await main.get('k0')).to.equal(count);
      }
      expect((await bareClient(world, '').call(world.nodes[0].id, servicesCall, null)).services).to.deep.equal([]);
    }));

  it('is refused with its line if it is cut off or malformed', async () => {
    const [start, row, end] = [
      '{"service":"a","rowsOf":"b","now":1}',
      '{"row":"k","dataBase64":"AQ=="}',
      '{"endRows":"b"}',
    ];
    for (const [words, ...lines] of [
      ['line 2: entity "b" of service "a" is cut off', start, row],
      ['line 3: entity "b" of service "a" is cut off', start, row, '{"endRows":"c"}'],
      ['line 3: this row is given twice', start, row, row, end],
      ['line 2: "dataBase64" is not a row\'s data', start, row.replace('AQ', 'wQ'), end],
      ['line 2: "ms" is negative', start, '{"alarm":"x","ms":-1,"at":1}', end],
      ['line 1: "service" cannot be the name', start.replace('"a"', '"$db"'), end],
      ['line 1: this belongs to an entity with rows', row, end],
    ]) {
      expect(await read(lines.join('\n')).catch(({ message }) => message)).to.include(words);
    }
  });
});
