import { expect } from 'chai';
import fc from 'fast-check';
import { ZERO } from '../../lib/bytes.ts';
import type { Entry } from '../../lib/client/backup-lines.ts';
import { sha256 } from '../../lib/crypto/hash.ts';
import { RingfortError } from '../../lib/errors.ts';
import { MAX_VALUE_BYTES } from '../../lib/limits.ts';
import { backupText, readBackup } from '../../storage/backup-file.ts';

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

async function read(bytes: Buffer | string): Promise<Plain[]> {
  const entries: Plain[] = [];
  for await (const { line: _, ...entry } of readBackup([Buffer.from(bytes)], 'backup')) {
    const chunks: Uint8Array[] = [];
    if (entry.kind === 'file') for await (const chunk of entry.content) chunks.push(chunk);
    entries.push(entry.kind === 'file' ? { ...entry, content: Buffer.concat(chunks) } : entry);
  }
  return entries;
}

/** Undefined if the bytes are accepted. Any failure but a clear one fails the test. */
async function faultIn(bytes: Buffer | string): Promise<string | undefined> {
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
      '{"format":"ringfort-export","formatVersion":2}': 'upgrade Ringfort',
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
