import { gzipSync } from 'node:zlib';
import { expect } from 'chai';
import fc from 'fast-check';
import { ZERO } from '../../../lib/base/bytes.ts';
import { RingfortError } from '../../../lib/base/errors.ts';
import { MAX_BACKUP_GAP_BYTES, MAX_VALUE_BYTES } from '../../../lib/base/limits.ts';
import type { Entry } from '../../../lib/client/backup/lines.ts';
import { sha256 } from '../../../lib/crypto/hash.ts';
import { backupText, readBackup } from '../../../storage/backup/backup-file.ts';

/** An entry whose content, if it is a file, is all in hand. */
type Plain = Record<string, any>;

async function* each<T>(items: T[]): AsyncGenerator<T> {
  yield* items;
}

async function write(entries: Plain[]): Promise<Buffer> {
  const streamed = entries.map(
    (entry) =>
      ({
        ...entry,
        content: entry.content && each([entry.content.subarray(0, 2), entry.content.subarray(2)]),
      }) as Entry,
  );
  let text = '';
  for await (const piece of backupText(ZERO, each(streamed))) text += piece;
  return Buffer.from(text);
}

type Given = Buffer | string | Iterable<Buffer>;

async function read(bytes: Given, warn?: (text: string) => void): Promise<Plain[]> {
  const pieces = typeof bytes === 'string' || Buffer.isBuffer(bytes) ? [Buffer.from(bytes)] : bytes;
  const entries: Plain[] = [];
  for await (const { place: _, ...entry } of readBackup(pieces, 'backup', warn)) {
    const chunks: Uint8Array[] = [];
    if (entry.kind === 'file') for await (const chunk of entry.content) chunks.push(chunk);
    entries.push(entry.kind === 'file' ? { ...entry, content: Buffer.concat(chunks) } : entry);
  }
  return entries;
}

/** Undefined if the bytes are accepted. Any failure but a clear one fails the test. */
async function faultIn(bytes: Given): Promise<string | undefined> {
  try {
    await read(bytes);
    return undefined;
  } catch (error) {
    expect(error).to.be.instanceOf(RingfortError).and.include({ code: 'INVALID_ARGUMENT' });
    return (error as Error).message;
  }
}

const key = (name: string, value: string | Uint8Array) => ({ kind: 'key', name, value: Buffer.from(value) });
const file = (name: string, content: Uint8Array) => ({
  kind: 'file',
  name,
  size: content.length,
  sha256: sha256(content),
  time: 1,
  content: Buffer.from(content),
});
const entity = (name: string, state: Uint8Array) => ({
  kind: 'entity',
  name,
  service: 'counter',
  state: Buffer.from(state),
});
const SAMPLE = [
  key('colour', 'grün'),
  key('bytes', Buffer.of(0, 255)),
  file('notes', Buffer.from('hello')),
  entity('visits', Buffer.of(3)),
];

describe('an export file', () => {
  it("writes a key's line as exactly its key and value", async () => {
    const lines = String(await write(SAMPLE)).split('\n');
    expect(lines.slice(1, 3)).to.deep.equal([
      '{"key":"colour","value":"grün"}',
      '{"key":"bytes","valueBase64":"AP8="}',
    ]);
  });

  it('reads back whatever was written', async () => {
    const name = fc.string({ unit: 'binary', minLength: 1 });
    const text = fc.oneof(fc.string({ unit: 'binary' }), fc.constantFrom('\ufeffmark', '\r\n', '\u2028'));
    const entry = fc.oneof(
      fc.tuple(name, fc.oneof(text, fc.uint8Array())).map((args) => key(...args)),
      fc.tuple(name, fc.uint8Array()).map((args) => file(...args)),
      fc.tuple(name, fc.nat(127)).map(([each, count]) => entity(each, Buffer.of(count))),
    );
    const property = fc.asyncProperty(fc.array(entry), async (entries) => {
      expect(await read(await write(entries))).to.deep.equal(entries);
    });
    await fc.assert(property, { seed: 1, numRuns: 100 });
  });

  it('reads the longest line there can be', async () => {
    const [{ value }] = await read(await write([key('\0'.repeat(1024), Buffer.alloc(MAX_VALUE_BYTES))]));
    expect(value.equals(Buffer.alloc(MAX_VALUE_BYTES))).to.equal(true);
  });

  it('notices a cut at any byte', async () => {
    const whole = await write(SAMPLE);
    for (let length = 0; length < whole.length - 1; length++) {
      expect(await faultIn(whole.subarray(0, length)), `cut at ${length}`).to.be.a('string');
    }
  });

  it('takes key lines made by hand, as editors save them', async () => {
    const text = '\ufeff{"key": "a", "value": "é"}\r\n\r\n  {"valueBase64": "AP8", "key": "b"}';
    for (const bytes of [Buffer.from(text), Buffer.from(text, 'utf16le'), Buffer.from(text, 'utf16le').swap16()]) {
      expect(await read(bytes)).to.deep.equal([key('a', 'é'), key('b', Buffer.of(0, 255))]);
    }
  });

  it('takes exports that are joined, unless one of them is cut', async () => {
    const whole = String(await write(SAMPLE));
    expect(await read(`${whole}${whole}{"key":"more","value":""}`)).to.have.length(2 * SAMPLE.length + 1);
    expect(await faultIn(whole.replace(/\{"end.*\n/, '') + whole)).to.include('cut off');
    expect(await faultIn(whole.replace(/.*\n/, ''))).to.include('start is missing');
  });

  it('names the line and the fault', async () => {
    const faults = {
      '{"key":"a"': 'not valid JSON',
      '["a","b"]': 'not a JSON object',
      '{"name":"a"}': '"key" is missing',
      '{"key":"a"}': '"value" is missing',
      '{"key":"a","value":1}': '"value" must be a string',
      '{"key":"","value":""}': '"key" must be 1 to 1024 bytes',
      '{"key":"a","value":"\\ud800"}': 'surrogate',
      '{"key":"a","valueBase64":"no good"}': 'not base64',
      '{"key":"a","value":"","valueBase64":""}': '"value" does not belong',
      [`{"key":"a","value":"${'x'.repeat(MAX_VALUE_BYTES + 1)}"}`]: 'over the limit',
      '{"service":"kv","entity":"a","stateBase64":"AA=="}': 'is reserved',
      '{"service":"counter","entity":"a","stateBase64":"wQ=="}': "not a service's state",
      '{"chunkBase64":""}': 'belongs to no file',
      [`{"file":"f","size":1,"sha256":"${ZERO}","time":0}\n{"chunkBase64":"AA=="}`]: 'does not match',
      '{"format":"ringfort-export","formatVersion":3}': 'upgrade Ringfort',
    };
    for (const [line, words] of Object.entries(faults)) {
      expect(await faultIn(`{"key":"fine","value":""}\n\n${line}\n`))
        .to.include('backup: line 3: ')
        .and.include(words);
    }
  });

  it('accepts or clearly refuses damaged bytes and any JSON', async () => {
    const whole = await write(SAMPLE);
    const damaged = fc
      .tuple(fc.nat(whole.length), fc.nat(8), fc.uint8Array({ maxLength: 4 }))
      .map(([at, lost, added]) => Buffer.concat([whole.subarray(0, at), added, whole.subarray(at + lost)]));
    const field = fc.constantFrom(...new Set(String(whole).match(/\w+(?=":)/g)), '__proto__');
    const anyLine = fc
      .dictionary(field, fc.jsonValue({ maxDepth: 1 }), { maxKeys: 4 })
      .map((line) => JSON.stringify(line));
    const property = fc.asyncProperty(
      fc.oneof(
        damaged,
        anyLine,
        fc.uint8Array().map((bytes) => Buffer.from(bytes)),
      ),
      async (bytes) => {
        expect((await faultIn(bytes)) ?? 'backup: fine').to.match(/^backup: /);
      },
    );
    await fc.assert(property, { seed: 1, numRuns: 1500 });
  });
});

describe('keys from elsewhere', () => {
  const base64 = (text: string) => Buffer.from(text).toString('base64');
  const PAIRS = [
    ['a/"kvs": [', 'grün ]}, \\'],
    ['folder/', ''],
    ['word', 'Zm9v'],
  ];
  const KEYS = PAIRS.map(([name, value]) => key(name, value));
  const kvs = PAIRS.map(([name, value]) => ({
    key: base64(name),
    create_revision: 2,
    mod_revision: 5,
    version: 3,
    ...(value && { value: base64(value) }),
  }));
  const etcd = { header: { cluster_id: 2 ** 63, revision: 5 }, kvs, count: 3 };
  const consul = PAIRS.map(([name, value]) => ({ key: name, flags: 0, value: base64(value) }));
  const plain = PAIRS.map(([name, value]) => ({ key: name, value }));
  const FORMS = {
    'etcdctl get -w json': [etcd],
    'the same with its fields sorted': [{ count: 3, header: {}, kvs }],
    "etcd's keys alone": [kvs],
    "etcd's keys as lines": kvs,
    'consul kv export': [consul],
    'an array': [plain],
    'get --json': plain.map((each) => ({ ...each, version: 7 })),
  };

  for (const [form, values] of Object.entries(FORMS)) {
    it(`reads ${form}, however it is laid out, encoded, packed and split`, async () => {
      for (const indent of ['', '\t']) {
        const text = values.map((value) => JSON.stringify(value, null, indent)).join('\n');
        const windows = Buffer.from(`\ufeff${text.replaceAll('\n', '\r\n')}`, 'utf16le');
        for (const bytes of [Buffer.from(text), windows, Buffer.from(windows).swap16(), gzipSync(text)]) {
          expect(await read(bytes)).to.deep.equal(KEYS);
          expect(await read([...bytes].map((byte) => Buffer.of(byte)))).to.deep.equal(KEYS);
        }
      }
    });
  }

  it('reads an answer of etcd that is longer than any line may be, and one with no keys', async () => {
    const large = Array(8).fill({ ...kvs[0], value: base64('x'.repeat(MAX_VALUE_BYTES)) });
    expect(await read(JSON.stringify({ ...etcd, kvs: large }))).to.have.length(8);
    expect(await read('{"header":{"revision":1}}\n')).to.deep.equal([]);
    expect(await read('[]')).to.deep.equal([]);
  });

  it('reads gzipped exports that are joined, and notices a cut at any byte of any form', async () => {
    const packed = gzipSync(await write(SAMPLE));
    expect(await read(Buffer.concat([packed, packed]))).to.deep.equal([...SAMPLE, ...SAMPLE]);
    for (const whole of [packed, Buffer.from(JSON.stringify(etcd)), Buffer.from(JSON.stringify(consul))]) {
      for (let length = 0; length < whole.length; length++) {
        expect(await faultIn(whole.subarray(0, length)), `cut at ${length}`).to.be.a('string');
      }
    }
  });

  it('says once that leases and flags are not kept', async () => {
    const warnings: string[] = [];
    const both = [kvs.map((each) => ({ ...each, lease: 7 })), consul.map((each) => ({ ...each, flags: 42 }))];
    await read(both.map((each) => JSON.stringify(each)).join('\n'), (text) => warnings.push(text));
    expect(warnings).to.deep.equal([
      "backup: line 1, item 1: etcd's leases are not kept, so their keys will not expire.",
      "backup: line 2, item 1: Consul's flags are not kept.",
    ]);
  });

  it('refuses by name what is ambiguous or partial', async () => {
    const faults: [unknown, string][] = [
      [{ ...etcd, kvs: kvs.map((each) => ({ ...each, value: undefined })) }, '--keys-only'],
      [{ header: {}, count: 3 }, '--count-only'],
      [{ ...etcd, more: true }, '--limit'],
      [{ ...etcd, kvs: [{ ...kvs[0], key: '/w==' }] }, 'item 1: "key" is not UTF-8'],
      [[consul[0], plain[0]], 'item 2: only some items'],
      [[plain[0], consul[0]], 'base64 or text'],
      [[{ ...consul[0], value: 'plain words' }], 'not base64'],
      [[{ ...consul[0], namespace: 'other' }], '"namespace" does not belong'],
      [[{ Key: 'a', Flags: 0, Value: null }], 'consul kv export'],
      [[plain[0], ['a', 'b']], 'item 2: this is not a JSON object'],
    ];
    for (const [value, words] of faults) expect(await faultIn(JSON.stringify(value))).to.include(words);
    expect(await faultIn('[{"key":"a","value":""},]')).to.include('comma');
    expect(await faultIn('[{"key":"a","value":""}\n{"key":"b","value":""}]')).to.include('not valid JSON');
    expect(await faultIn(Buffer.from('[\n{"key":"é","value":""}]', 'latin1'))).to.include('line 2 is not valid UTF-8');
    expect(await faultIn(Buffer.from('28b52ffd00', 'hex'))).to.include('zstd');
  });

  it('stops reading an endless line, item or blank as soon as it is over the limit', async () => {
    const plainly = (text: string) => Buffer.from(text);
    const cases: [string, string, (text: string) => Buffer][] = [
      ['{"key":"', 'x', plainly],
      ['{"key":"', 'x', gzipSync],
      ['{"header":{},"kvs":[{"key":"', 'x', plainly],
      ['', '\n'.padEnd(65_536), gzipSync],
    ];
    for (const [start, filler, pack] of cases) {
      const piece = pack(''.padEnd(MAX_VALUE_BYTES, filler));
      let given = 0;
      function* endless() {
        for (yield pack(start); ; yield piece) expect((given += piece.length)).to.be.below(MAX_BACKUP_GAP_BYTES);
      }
      expect(await faultIn(endless())).to.match(/longer than|hold no item/);
    }
  });
});
