import { expect } from 'chai';
import { describeKey } from '../../bin/database/forms.ts';
import { readTransaction } from '../../bin/database/transaction-file.ts';

const read = (text: string | Buffer) => readTransaction([Buffer.from(text)], 'stdin');
const nested = (depth: number): object =>
  depth === 1 ? { success: [{ delete: { prefix: { base64: '/w==' } } }] } : { success: [{ txn: nested(depth - 1) }] };

describe('a transaction in JSON', () => {
  it('is read as an editor on Windows saves it', async () => {
    const transaction = { compare: [{ key: 'é', value: '"{[\\' }], success: [{ put: 'a', value: '":\\"' }] };
    const text = `\ufeff${JSON.stringify(transaction, null, 2).replaceAll('\n', '\r\n')}`;
    for (const encoding of ['utf8', 'utf16le'] as const)
      expect(await read(Buffer.from(text, encoding))).to.deep.equal(transaction);
  });

  it('may have bytes for any key, bound or value, at any depth that the library takes', async () => {
    const text =
      '{"success": [{"put": {"base64": "/w"}, "valueBase64": "AP8="}, {"range": {"start": {"base64": ""}}}]}';
    expect((await read(text)).success).to.deep.equal([
      { put: Buffer.of(255), value: Buffer.of(0, 255) },
      { range: { start: Buffer.of() } },
    ]);
    expect(await read(JSON.stringify(nested(8)))).to.have.property('success');
  });

  it('is refused with the place of its fault', async () => {
    const cases = {
      ' \n': 'it is empty',
      'mod("a") = "1"': 'not valid JSON',
      '{}\n{}': 'give one transaction',
      '[{"put": "a", "value": "x"}]': 'a transaction takes an object',
      null: 'a transaction takes an object',
      '{"sucess": []}': 'did you mean success?',
      '{"__proto__": {"success": []}}': 'has no "__proto__"',
      '{"compare": {"key": "a", "version": 0}}': 'compare is a list',
      '{"compare": [{"key": "a", "version": 0}],\n"comp\\u0061re": []}': 'line 2: "compare" is given twice',
      '{"compare": [{"key": "a", "modRevision": "7"}]}': 'compare[0]: modRevision is a whole number, with no quotes',
      '{"failure": [{"get": "a"}, {"put": "a", "value": 5}]}':
        'failure[1]: a value is a well-formed string or {"base64"',
      '{"success": [{"put": "a", "value": "\\ud800"}]}': 'success[0]: a value is a well-formed',
      '{"success": [{"put": "a", "valueBase64": "a b"}]}': 'success[0].valueBase64 is not base64',
      '{"success": [{"put": "a", "value": "", "valueBase64": ""}]}': 'success[0] has both',
      [JSON.stringify(nested(9))]: 'nest up to 8 deep',
      ['['.repeat(50_000) + ']'.repeat(50_000)]: 'nest up to 8 deep',
    };
    for (const [text, words] of Object.entries(cases)) {
      const error = await read(text).catch((each) => each);
      expect(error, words).to.include({ code: 'INVALID_ARGUMENT' });
      expect(error.message)
        .to.match(/^stdin: /)
        .and.include(words);
    }
  });
});

describe("a database's key in a listing", () => {
  it('cannot be taken for another, or steer a terminal', () => {
    const keys = [Buffer.of(0xff, 0x1b), Buffer.from('\\xff\\x1b'), Buffer.of(0x5c, 0xff), Buffer.from('é\t')];
    expect(keys.map(describeKey)).to.deep.equal(['\\xff\\x1b', '\\\\xff\\\\x1b', '\\\\\\xff', 'é\\t']);
  });
});
