import { expect } from 'chai';
import { MAX_TRANSACTION_BYTES } from '../../../lib/base/limits.ts';
import { readBackup, readLoad } from '../../../storage/backup/backup-file.ts';

const START = { database: 'd', keep: 1, keepFor: 2, quota: 3 };
const ROW = { row: 'k', value: 'v', createRevision: 2, modRevision: 3, version: 2 };
const END = { endDatabase: 'd', revision: 3 };

/** All that is in the lines, with each pair as its key, value and modRevision. */
async function read(reader: typeof readBackup | typeof readLoad, lines: unknown[], warn?: (text: string) => void) {
  const found: unknown[] = [];
  const text = lines.map((line) => JSON.stringify(line)).join('\n');
  const shown = (item: any) => (item.key ? `${item.key.toString('latin1')}=${item.value}@${item.modRevision}` : item);
  for await (const entry of reader([Buffer.from(text)], 'in', warn)) {
    if (entry.kind === 'database') for await (const item of entry.items) found.push(shown(item));
    else found.push(entry.kind === 'pair' ? shown(entry.pair) : entry);
  }
  return found;
}

const faultIn = (...args: Parameters<typeof read>) =>
  read(...args).then(JSON.stringify, ({ code, message }) => `${code} ${message}`);

describe("a database's lines", () => {
  it('are refused by line if they are cut off, astray or impossible', async () => {
    const faults: [unknown[], string][] = [
      [[START, ROW], 'line 2: database "d" is cut off'],
      [[START, ROW, { key: 'a', value: 'b' }, END], 'line 3: database "d" is cut off'],
      [[START, { ...END, endDatabase: 'e' }], 'line 2: database "d" is cut off'],
      [[START, { endDatabase: 'd' }], '"revision" must be a whole number'],
      [[START, { ...END, revision: 2 ** 47 }], '"revision" must be above 0'],
      [[ROW, END], 'line 1: this belongs to a database whose start is missing'],
      [[{ ...START, quota: -1 }, END], '"quota" is negative'],
      [[START, { ...ROW, row: '' }, END], '"row" must be 1 to 4096 bytes'],
      [[START, { ...ROW, row: undefined }, END], '"row" is missing'],
      [[START, { ...ROW, rowBase64: 'YQ==' }, END], 'both given'],
      [[START, { ...ROW, value: undefined }, END], '"value" is missing'],
      [[START, { ...ROW, value: 'x'.repeat(MAX_TRANSACTION_BYTES) }, END], 'the key and its value are over'],
      [[START, { ...ROW, createRevision: 4 }, END], 'is above "modRevision"'],
      [[START, { ...ROW, version: 0 }, END], '"version" must be above 0'],
      [[START, { ...ROW, lease: '0'.repeat(16) }, END], '"lease" must be 16 hex digits'],
      [[START, { lease: '1'.repeat(16), ttl: 999 }, END], '"ttl" must be from 1000'],
    ];
    for (const [lines, words] of faults) {
      expect(await faultIn(readBackup, lines))
        .to.match(/^INVALID_ARGUMENT in: line/)
        .and.include(words);
    }
  });

  it('are read for --db from etcd, Consul and our own keys, with the limits of a database', async () => {
    const long = '\xff'.repeat(4096);
    const kvs = [
      { key: btoa(long), value: btoa('v'), create_revision: '2', mod_revision: '7', version: '1', lease: 5 },
      { key: btoa('odd'), create_revision: 9, mod_revision: 7, version: 1 },
    ];
    const etcd = [{ header: { revision: '12' }, kvs }];
    const warnings: string[] = [];
    const end = (revision: number) => ({ kind: 'end', revision });
    expect(await read(readLoad, etcd, (text) => warnings.push(text))).to.deep.equal([`${long}=v@7`, 'odd=@0', end(12)]);
    expect(await faultIn(readLoad, [{ header: { revision: 'n/a' }, kvs }])).to.include('"header.revision" must');
    expect(String(warnings)).to.include('will not expire');
    expect(await read(readLoad, [[{ key: 'a', flags: 0, value: btoa('b') }]])).to.deep.equal(['a=b@0', end(0)]);
    const own = { keyBase64: '/w==', value: 'v', createRevision: 2, modRevision: 2, version: 1 };
    expect(await read(readLoad, [own, { key: 'a', valueBase64: 'Yg==' }])).to.deep.equal(['\xff=v@0', 'a=b@0', end(0)]);
    expect(await faultIn(readBackup, [{ kvs: [{ ...kvs[0], key: '/w==' }] }])).to.include('pass --db');
  });

  it('are read for --db only if the file has one database and nothing else', async () => {
    const abandoned = [START, { endDatabase: 'd', abandoned: true }];
    expect(await read(readLoad, [...abandoned, START, ROW, END])).to.deep.equal(['k=v@3', { revision: 3 }]);
    const key = { key: 'a', value: 'b' };
    const entity = { service: 's', entity: 'e', stateBase64: 'AQ==' };
    for (const lines of [[START, END, key], [key, START, END], [START, END, { ...START, database: 'e' }], [entity]]) {
      expect(await faultIn(readLoad, lines)).to.include('import it without --db');
    }
  });
});
