import { expect } from 'chai';
import fc from 'fast-check';
import { Inbox } from '../../actors/gateway/inbox.ts';
import { JsonScanner, fromJson, toJson } from '../../actors/gateway/wire/json.ts';
import * as messages from '../../actors/gateway/wire/messages.ts';
import { fromProtobuf, toFramedProtobuf } from '../../actors/gateway/wire/protobuf.ts';
import { MAX_GATEWAY_MESSAGE_DEPTH, MAX_GATEWAY_MESSAGE_ITEMS } from '../../lib/base/limits.ts';
import { b, codecOf } from './clients.ts';

const SEEDED = { seed: 13, numRuns: 200 };
const bytes = fc.uint8Array({ minLength: 1 }).map((each) => Buffer.from(each));
const id = fc.bigInt({ min: -(2n ** 63n), max: 2n ** 63n - 1n });
const hex = (text: string) => Buffer.from(text.replaceAll(' ', ''), 'hex');

describe("the gateway's protobuf", () => {
  it('reads what another library writes, and writes what that reads', () => {
    const { write, read } = codecOf('kv/put');
    fc.assert(
      fc.property(bytes, id, fc.integer({ min: 1, max: 2 ** 48 }), (key, lease, version) => {
        const request = fromProtobuf(messages.putRequest, write({ key, lease: String(lease), prev_kv: true }));
        expect(request).to.deep.equal({ ...messages.putRequest.blank, key, lease, prev_kv: true });
        const response = { header: { cluster_id: BigInt.asUintN(64, lease) }, prev_kv: { key, lease, version } };
        const framed = toFramedProtobuf(messages.putResponse, response);
        expect(framed.readUInt32BE(1)).to.equal(framed.length - 5);
        expect(read(framed.subarray(5))).to.deep.equal(toJson(messages.putResponse, response));
      }),
      SEEDED,
    );
  });

  it('skips unknown fields, takes lists packed or not, and keeps the last of a oneof', () => {
    expect(fromProtobuf(messages.watchCreate, hex('f801 05 2801 2a02 0001')).filters).to.deep.equal([
      'NODELETE',
      'NOPUT',
      'NODELETE',
    ]);
    expect(fromProtobuf(messages.compare, hex('2005 3007'))).to.include({ version: 0, mod_revision: 7 });
  });

  it('refuses wrong wire types, cut fields, unknown enums, and too much of anything', () => {
    for (const wrong of ['0801', '1a01 00', '0a05 61', '18ff', '2809', '0000', 'ff01'])
      expect(() => fromProtobuf(messages.rangeRequest, hex(wrong)), wrong).to.throw();
    let deep = {};
    for (let depth = 0; depth <= MAX_GATEWAY_MESSAGE_DEPTH / 2; depth++) deep = { success: [{ request_txn: deep }] };
    expect(() => fromProtobuf(messages.txnRequest, codecOf('kv/txn').write(deep))).to.throw('too deeply');
    expect(() => fromProtobuf(messages.txnRequest, hex('0a00'.repeat(MAX_GATEWAY_MESSAGE_ITEMS + 1)))).to.throw(
      'too many',
    );
  });
});

describe("the gateway's JSON", () => {
  it('keeps every 64-bit id exact, bare or in quotes, and leaves digits within strings alone', () => {
    const key = '12345678901234567890';
    fc.assert(
      fc.property(id, fc.constantFrom('', '"'), (lease, quote) => {
        const text = `{"note":"\\": ${key}\\\\","key":"${key}","lease": ${quote}${lease}${quote}}`;
        expect(fromJson(messages.putRequest, b(text))).to.deep.include({ lease, key: Buffer.from(key, 'base64') });
      }),
      SEEDED,
    );
    for (const lease of ['9223372036854775808', '1e30', '"0x10"', 'true'])
      expect(() => fromJson(messages.putRequest, b(`{"lease":${lease}}`))).to.throw('lease is a whole number');
  });

  it('finds the objects of a stream wherever it is cut', () => {
    const objects = fc.array(
      fc.dictionary(fc.string(), fc.jsonValue({ maxDepth: 3 })).map((each) => JSON.stringify(each)),
    );
    fc.assert(
      fc.property(objects, fc.integer({ min: 1, max: 9 }), (texts, size) => {
        const [all, inbox, scanner, found] = [b(texts.join('\n')), new Inbox(), new JsonScanner(), [] as Buffer[]];
        for (let at = 0; at < all.length; at += size) {
          inbox.add(all.subarray(at, at + size));
          for (let length; (length = scanner.lengthOf(inbox.bytes));) found.push(inbox.take(length));
        }
        expect(found.map((each) => String(each).trim())).to.deep.equal(texts);
      }),
      { ...SEEDED, numRuns: 50 },
    );
  });

  it('is bounded before it is parsed', () => {
    expect(() => new JsonScanner().lengthOf(b('{"a":'.repeat(100)))).to.throw('too deeply');
    expect(() => new JsonScanner().lengthOf(b(`{"a":[${'0,'.repeat(MAX_GATEWAY_MESSAGE_ITEMS)}`))).to.throw('too many');
  });
});
