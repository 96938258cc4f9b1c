import { expect } from 'chai';
import fc from 'fast-check';
import { ERROR_CODES, Malformed } from '../../../lib/base/errors.ts';
import { MAX_FRAME_ITEMS, MAX_NESTING_DEPTH } from '../../../lib/base/limits.ts';
import { credential } from '../../../lib/crypto/credential.ts';
import { sheetCopy } from '../../../lib/crypto/sheet.ts';
import { address } from '../../../lib/ring/address.ts';
import { lock as lockCodec } from '../../../lib/ring/proofs.ts';
import { decodeStatement, encodeStatement } from '../../../lib/ring/statement.ts';
import { bytes, decode, encode, hex, list, oneOf, record, text, uint32, type Codec } from '../../../lib/wire/codec.ts';
import { encodeMessage, readMessage, type Message } from '../../../lib/wire/message.ts';
import { pack, unpack } from '../../../lib/wire/msgpack.ts';
import { packSigners } from '../../support/signers.ts';

const RUNS = { seed: 1, numRuns: 500 };

const buffer = (minLength: number, maxLength = minLength) =>
  fc.uint8Array({ minLength, maxLength }).map((array) => Buffer.from(array));
const anyHex = buffer(32).map((array) => array.toString('hex'));
const plain = <T>(fields: { [Name in keyof T]: fc.Arbitrary<T[Name]> }) => fc.record(fields, { noNullPrototype: true });

const { value } = fc.letrec((tie) => ({
  value: fc.oneof(
    { maxDepth: 4 },
    fc.constantFrom(null, true, false, 0.5, 2 ** 40),
    fc.integer(),
    fc.string({ unit: 'grapheme' }),
    buffer(0, 300),
    fc.array(tie('value'), { maxLength: 17 }),
    fc.dictionary(fc.stringMatching(/^[a-z]{0,4}$/), tie('value'), { maxKeys: 3, noNullPrototype: true }),
  ),
}));

/** Valid bytes with a few overwritten, put in or taken out: these get much further than random ones. */
function damaged(valid: fc.Arbitrary<Buffer>): fc.Arbitrary<Buffer> {
  const edits = fc.array(fc.tuple(fc.nat(), fc.nat(2), fc.array(fc.nat(255), { maxLength: 2 })), { maxLength: 3 });
  return fc.tuple(valid, edits).map(([encoded, changes]) => {
    const edited = [...encoded];
    for (const [at, cut, added] of changes) edited.splice(at % (edited.length + 1), cut, ...added);
    return Buffer.from(edited);
  });
}

/** Anything but `Malformed` fails the test. */
function unlessMalformed<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    if (error instanceof Malformed) return undefined;
    throw error;
  }
}

function isPlain(data: unknown): boolean {
  if (typeof data !== 'object' || data === null || Buffer.isBuffer(data)) return typeof data !== 'function';
  const prototype = Object.getPrototypeOf(data);
  return (prototype === Array.prototype || prototype === Object.prototype) && Object.values(data).every(isPlain);
}

describe('decoding what a peer sent', () => {
  describe('msgpack', () => {
    it('unpacks whatever was packed, and no part of it', () => {
      const whole = fc.property(value, fc.nat(), (data, cut) => {
        const packed = pack(data);
        expect(unpack(packed)).to.deep.equal(data);
        expect(() => unpack(packed.subarray(0, cut % packed.length))).to.throw(Malformed);
        expect(() => unpack(Buffer.concat([packed, pack(0)]))).to.throw(Malformed, 'bytes follow');
      });
      fc.assert(whole, RUNS);
    });

    it('turns any bytes into plain data, or calls them malformed', () => {
      const input = fc.oneof(buffer(0, 12), damaged(value.map(pack)));
      fc.assert(
        fc.property(input, (bytes) => isPlain(unlessMalformed(() => unpack(bytes)))),
        { ...RUNS, numRuns: 3000 },
      );
    });

    it('refuses every extension type', () => {
      for (const type of [0xc1, 0xc7, 0xc8, 0xc9, 0xd4, 0xd5, 0xd6, 0xd7, 0xd8]) {
        expect(() => unpack(Buffer.from([0x91, type, 0, 0]))).to.throw(Malformed, 'extension');
      }
    });

    it('takes depth and items up to their limits, and refuses one more', () => {
      const nested = (depth: number) => Buffer.from([...Array(depth).fill(0x91), 0]);
      expect(() => unpack(nested(MAX_NESTING_DEPTH))).to.not.throw();
      expect(() => unpack(nested(MAX_NESTING_DEPTH + 1))).to.throw(Malformed, 'nested');
      expect(() => unpack(pack(Array(MAX_FRAME_ITEMS - 1).fill(0)))).to.not.throw();
      expect(() => unpack(pack(Array(MAX_FRAME_ITEMS).fill(0)))).to.throw(Malformed, 'items');
    });

    it('does not believe a length that the bytes do not bear out', () => {
      for (const type of [0xc6, 0xdb, 0xdd, 0xdf]) {
        expect(() => unpack(Buffer.from([type, 0xff, 0xff, 0xff, 0xff]))).to.throw(Malformed);
      }
    });

    it('takes only text as a key, and lets no key set a prototype', () => {
      expect(() => unpack(Buffer.from([0x81, 1, 1]))).to.throw(Malformed, 'key');
      expect(isPlain(unpack(Buffer.concat([Buffer.from([0x81]), pack('__proto__'), pack({ a: 1 })])))).to.equal(true);
    });
  });

  describe('codecs', () => {
    const proof = plain({ index: fc.nat(63), path: buffer(64), signature: buffer(64) });
    const signers = fc.array(plain({ seat: fc.nat(30), proof }), { maxLength: 3 }).map(packSigners);
    const lock = plain({
      batch: plain({ requests: fc.array(buffer(0, 9), { maxLength: 3 }), previous: anyHex, stateHash: anyHex }),
      provenBy: fc.constantFrom('vote', 'commit'),
      quorum: plain({ epoch: fc.nat(), round: fc.nat(), signers }),
    });
    const slot = fc.integer({ min: 0, max: 2 ** 48 - 1 });
    const role = fc.constantFrom('node', 'client', 'admin');
    const samples: Record<string, [Codec<any>, fc.Arbitrary<unknown>]> = {
      'an address': [address, plain({ id: anyHex, url: fc.string(), counter: slot, signature: buffer(64) })],
      'a credential': [
        credential,
        plain({ role, id: anyHex, prefix: fc.string(), readOnly: fc.boolean(), signature: buffer(64) }),
      ],
      'a sheet': [sheetCopy, plain({ signature: buffer(64), leaves: fc.array(buffer(32, 40), { maxLength: 4 }) })],
      'a lock': [lockCodec, lock],
    };

    for (const [name, [codec, sample]] of Object.entries(samples)) {
      it(`reads back ${name}, and from damaged bytes only what it could have written`, () => {
        const readsBack = (read: unknown) => void expect(decode(codec, encode(codec, read))).to.deep.equal(read);
        fc.assert(fc.property(sample, readsBack), { ...RUNS, numRuns: 50 });
        const input = fc.oneof(damaged(sample.map((each) => encode(codec, each))), value.map(pack));
        const survives = fc.property(input, (encoded) => {
          const read = unlessMalformed(() => decode(codec, encoded));
          if (read !== undefined) readsBack(read);
        });
        fc.assert(survives, { ...RUNS, numRuns: 300 });
      });
    }

    it('refuses what is just outside each shape', () => {
      const outside: [Codec<any>, ...unknown[]][] = [
        [uint32, -1, 2 ** 32, 0.5, NaN, '1', 1n],
        [hex, Buffer.alloc(31), Buffer.alloc(33), '00'.repeat(32)],
        [bytes(2, 1), Buffer.alloc(0), Buffer.alloc(3), [1]],
        [text(3), 'abcd', 'éé', '\ud800', Buffer.from('a')],
        [oneOf(['a', 'b']), 2, -1, 0.5, 'length'],
        [list(uint32, 1), [1, 2], ['1'], { length: 0 }],
        [record({ a: uint32 }), [], [1, 2], { a: 1 }],
      ];
      for (const [codec, ...raws] of outside) for (const raw of raws) expect(() => codec.read(raw)).to.throw(Malformed);
    });

    it('copies bytes, so that what is kept does not hold on to its frame', () => {
      const frame = Buffer.from(pack(Buffer.from('abc')));
      const kept = decode(bytes(3), frame);
      frame.fill(0);
      expect(String(kept)).to.equal('abc');
    });
  });

  describe('messages', () => {
    const [id, name] = [fc.nat(), fc.string()];
    const message: fc.Arbitrary<Message> = fc.oneof(
      plain({ kind: fc.constant('notice' as const), name, body: value }),
      plain({ kind: fc.constant('call' as const), id, name, body: value }),
      plain({ kind: fc.constant('result' as const), id, body: value }),
      plain({ kind: fc.constant('refusal' as const), id, code: fc.constantFrom(...ERROR_CODES), reason: name }),
    );

    it('reads back each kind', () => {
      const same = (sent: Message) => void expect(readMessage(unpack(encodeMessage(sent)))).to.deep.equal(sent);
      fc.assert(fc.property(message, same), { ...RUNS, numRuns: 200 });
    });

    it('reads damaged bytes as a whole message, or calls them malformed', () => {
      const whole = fc.property(damaged(message.map(encodeMessage)), (encoded) => {
        const read = unlessMalformed(() => readMessage(unpack(encoded)));
        return read === undefined || !Object.values(read).includes(undefined);
      });
      fc.assert(whole, RUNS);
    });

    it('cuts any reason down to one that the other end accepts', () => {
      const reason = '😀'.repeat(1000);
      const read = readMessage(unpack(encodeMessage({ kind: 'refusal', id: 1, code: 'DENIED', reason })));
      expect(read).to.have.property('reason').that.matches(/^😀😀/);
    });
  });

  describe('statements', () => {
    it('has one encoding for each, so that a proof is of the very bytes that were signed', () => {
      const leaf = fc.tuple(fc.nat(3), fc.oneof(buffer(78), buffer(86), buffer(0, 90)));
      let decoded = 0;
      const canonical = fc.property(leaf, ([kind, rest]) => {
        const encoded = Buffer.from([kind, ...rest]);
        const statement = unlessMalformed(() => decodeStatement(encoded));
        if (statement) decoded++;
        return !statement || encodeStatement(statement).equals(encoded);
      });
      fc.assert(canonical, RUNS);
      expect(decoded).to.be.above(50);
      expect(() => decodeStatement(Buffer.alloc(0))).to.throw(Malformed);
    });
  });
});
