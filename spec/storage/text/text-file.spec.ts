import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import fc from 'fast-check';
import { linesOf, readJsonFile, type Line } from '../../../storage/text/text-file.ts';
import { failureOf, useScratch } from '../on-disk.ts';

const ENCODINGS = [
  (text: string) => Buffer.from(text),
  (text: string) => Buffer.from(text, 'utf16le'),
  (text: string) => Buffer.from(text, 'utf16le').swap16(),
];

async function read(bytes: Buffer, chunkBytes: number, maxLineBytes = 1000) {
  const chunks = [];
  for (let at = 0; at < bytes.length; at += chunkBytes) chunks.push(bytes.subarray(at, at + chunkBytes));
  const lines: Line[] = [];
  for await (const line of linesOf(chunks, 'input', maxLineBytes)) lines.push(line);
  return lines;
}

describe('reading text', () => {
  const scratch = useScratch();

  it('gives the same numbered lines for every encoding, mark, line ending and size of chunk', async () => {
    // In UTF-16, these hold the bytes of LF and CR, within a code unit and across two.
    const character = fc.constantFrom('a', ' ', 'é', '\u0a00', '\u0d00', '\u0100', '\u010a', '\u{1F600}', '\u2028');
    const texts = fc.array(fc.string({ unit: character, maxLength: 6 }), { maxLength: 8 });
    const saved = fc.record({
      encode: fc.constantFrom(...ENCODINGS),
      mark: fc.constantFrom('', '\uFEFF'),
      ending: fc.constantFrom('\n', '\r\n', '\r'),
      chunkBytes: fc.integer({ min: 1, max: 40 }),
    });
    const property = fc.asyncProperty(texts, saved, async (rest, { encode, mark, ending, chunkBytes }) => {
      const lines = ['{}', ...rest];
      const expected = lines.map((text, at) => ({ number: at + 1, text })).filter(({ text }) => text.trim());
      expect(await read(encode(mark + lines.join(ending)), chunkBytes)).to.deep.equal(expected);
    });
    await fc.assert(property, { seed: 1, numRuns: 300 });
  });

  it('gives lines or a clear refusal for any bytes, the same however they are cut', async () => {
    const byte = fc.oneof(fc.constantFrom(0, 10, 13, 97, 0xff, 0xfe, 0xd8), fc.nat(255));
    const outcome = (bytes: number[], chunkBytes: number) =>
      read(Buffer.from(bytes), chunkBytes, 12).catch((error) => {
        expect(error).to.have.property('code', 'INVALID_ARGUMENT');
        return error.message;
      });
    const property = fc.asyncProperty(fc.array(byte, { maxLength: 40 }), async (bytes) => {
      expect(await outcome(bytes, 1)).to.deep.equal(await outcome(bytes, 64));
    });
    await fc.assert(property, { seed: 2, numRuns: 300 });
  });

  it('names the line that is not UTF-8', async () => {
    const error = await failureOf(read(Buffer.from('one\r\n\r\ncaf\xe9\r\n', 'latin1'), 3));
    expect(error.message).to.contain('input: line 3 is not valid UTF-8');
  });

  it('takes a line at the bound, and stops reading one that never ends', async () => {
    for (const encode of ENCODINGS) {
      expect(await read(encode('\uFEFF12345\r\n'), 2, 5)).to.have.length(1);
      expect((await failureOf(read(encode('123456'), 2, 5))).message).to.contain('line 1 is longer than 5 bytes');
    }
    function* endless() {
      for (;;) yield Buffer.alloc(100, 'a');
    }
    expect((await failureOf(linesOf(endless(), 'input', 1000).next())).message).to.contain('longer than 1000');
  });

  it('says what is wrong with a JSON file, and never quotes it', async () => {
    const path = join(scratch.dir(), 'file.json');
    const faultOf = async (content: string) => {
      writeFileSync(path, content);
      return (await failureOf(readJsonFile(path, 100))).message;
    };
    expect(await faultOf(' \n')).to.equal(`${path}: the file is empty`);
    expect(await faultOf('{\n"a": 1,\n}')).to.contain('not valid JSON at line 3');
    expect(await faultOf('{"key": hunter2}'))
      .to.contain('not valid JSON')
      .and.not.to.contain('hunter2');
    expect(await faultOf('1'.repeat(101))).to.contain('over 100 bytes');
  });
});
