import { expect } from 'chai';
import fc from 'fast-check';
import { RingfortError } from '../../lib/base/errors.ts';
import type { Receipt } from '../../lib/client/api.ts';
import { checkReceipt } from '../../lib/client/receipt.ts';
import { pack, unpack } from '../../lib/wire/msgpack.ts';
import { VirtualTime } from '../support/virtual-time.ts';
import { fill, scene } from './scene.ts';
import { hashOf, told } from './support.ts';

const SEEDED = { seed: 5, numRuns: 400 };
const KEY = 'k\ufffd';

describe('a receipt', () => {
  const host = new VirtualTime(1).host();
  let receipt: Receipt;

  before(() =>
    scene({}, async (world, client) => {
      world.invite().start();
      await world.ready();
      await world.change('remove', world.nodes[0].id);
      await fill(world, KEY, 1, 2);
      receipt = JSON.parse(JSON.stringify(await client.receipt(KEY)));
    }),
  );

  function refusalOf(given: unknown, ring = receipt.ring): RingfortError {
    try {
      checkReceipt(host, given, ring);
    } catch (error) {
      if (error instanceof RingfortError) return error;
      throw error;
    }
    return expect.fail('the receipt was accepted');
  }

  const withProof = (proof: Buffer) => ({ ...receipt, proof: proof.toString('base64') });
  const proofBytes = () => Buffer.from(receipt.proof, 'base64');

  it('proves a key, its version and its value, after the members have changed', () => {
    const proven = checkReceipt(host, receipt, receipt.ring);
    expect([proven.key, ...told([proven])]).to.deep.equal([KEY, `2:${KEY}2`]);
  });

  it('fails if any of them is altered', () => {
    const changes = [
      { key: 'other' },
      // It would have the same UTF-8.
      { key: 'k\ud800' },
      { version: 1 },
      { version: 2 ** 50 },
      { valueBase64: '' },
      { valueBase64: `${receipt.valueBase64} ` },
      { ring: hashOf('another ring') },
    ];
    for (const change of changes) expect(refusalOf({ ...receipt, ...change }).code).to.equal('INVALID_ARGUMENT');
  });

  it('fails without the epochs that lead to its signers', () => {
    const [genesis, entries, ...rest] = unpack(proofBytes()) as [unknown, Buffer[]];
    expect(entries).to.have.length(2);
    for (const kept of [[], entries.slice(0, 1), entries.slice(1), entries.toReversed()]) {
      expect(refusalOf(withProof(pack([genesis, kept, ...rest]))).code).to.equal('INVALID_ARGUMENT');
    }
  });

  it('is told apart if it is from another ring or a later release', () => {
    expect(refusalOf(receipt, hashOf('another ring')).code).to.equal('WRONG_RING');
    expect(refusalOf(receipt, 'abc').message).to.contain('64 hex digits');
    expect(refusalOf({ ...receipt, formatVersion: 2 }).message).to.contain('upgrade Ringfort');
  });

  it('fails with any bit of its proof flipped, or the proof cut short', () => {
    const place = fc.nat(proofBytes().length - 1);
    fc.assert(
      fc.property(place, fc.nat(7), (at, bit) => {
        const proof = proofBytes();
        proof[at] ^= 1 << bit;
        expect(refusalOf(withProof(proof)).code).to.equal('INVALID_ARGUMENT');
        expect(refusalOf(withProof(proofBytes().subarray(0, at))).code).to.equal('INVALID_ARGUMENT');
      }),
      SEEDED,
    );
  });

  it('fails cleanly with any JSON in place of a field, or of the whole', () => {
    const field = fc.constantFrom(...(Object.keys(receipt) as (keyof Receipt)[]));
    fc.assert(
      fc.property(field, fc.jsonValue(), (name, value) => {
        fc.pre(value !== receipt[name]);
        expect(refusalOf({ ...receipt, [name]: value }).code).to.equal('INVALID_ARGUMENT');
        expect(refusalOf(value).code).to.equal('INVALID_ARGUMENT');
      }),
      SEEDED,
    );
  });
});
