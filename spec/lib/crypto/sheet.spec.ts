import { expect } from 'chai';
import { MAX_SMALL_REQUEST_BYTES, MAX_SHEET_LEAVES } from '../../../lib/base/limits.ts';
import { Domain } from '../../../lib/crypto/hash.ts';
import { Notary } from '../../../lib/crypto/notary.ts';
import { Sheet, checkProof, intoSheets, proof, sheetCopy, type SheetCopy } from '../../../lib/crypto/sheet.ts';
import { decode, encode } from '../../../lib/wire/codec.ts';
import { host } from '../../support/endpoints.ts';

describe('sheets', () => {
  const notary = new Notary('ab'.repeat(32), host);
  const [signer, other] = [1, 2].map((byte) => host.signatures.keyPair(Buffer.alloc(32, byte)));
  const leaf = (at: number) => Buffer.alloc(40, at);
  const hashOf = (at: number) => notary.hash(Domain.statement, leaf(at));
  const signed = (length: number) =>
    Sheet.sign(
      notary,
      Domain.statement,
      signer,
      Array.from({ length }, (_, at) => leaf(at)),
    );
  const received = (copy: SheetCopy, from = signer.id, domain: Domain = Domain.statement) =>
    new Sheet(notary, domain, from, decode(sheetCopy, encode(sheetCopy, copy)));

  it('proves each leaf of a sheet of any size, and no other in its place', () => {
    for (const size of [1, 2, 3, 5, 8, 33, MAX_SHEET_LEAVES]) {
      const sheet = signed(size);
      for (let at = 0; at < size; at++) {
        const shown = decode(proof, encode(proof, sheet.proofAt(at)));
        expect(checkProof(notary, signer.id, hashOf(at), shown)).to.equal(true);
        expect(checkProof(notary, signer.id, hashOf(at + 1), shown)).to.equal(false);
      }
    }
  });

  it('refuses a proof with another signer, index, path or signature', () => {
    const good = signed(5).proofAt(2);
    expect(checkProof(notary, other.id, hashOf(2), good)).to.equal(false);
    const changes = [
      { index: 3 },
      { index: 2 + 8 },
      { path: good.path.subarray(32) },
      { path: good.path.subarray(1) },
      { path: Buffer.concat([good.path, Buffer.alloc(32)]) },
      { signature: signed(4).proofAt(2).signature },
    ];
    for (const change of changes)
      expect(checkProof(notary, signer.id, hashOf(2), { ...good, ...change })).to.equal(false);
  });

  it('stays genuine, and gives the same proofs, when the leaves for others are withheld', () => {
    const sheet = signed(7);
    const [all, one, self] = ['all', 'one', 'self'].map((id) => ({ id }));
    const audiences = Array.from({ length: 7 }, (_, at) => (at === 4 ? [all, one, self] : [all, self]));
    const copies = sheet.copiesFor(audiences, self.id);
    expect(copies.flatMap(({ to }) => to)).to.have.members(['all', 'one']);
    const copyFor = (id: string) => copies.find(({ to }) => to.includes(id))!.copy;
    expect(copyFor('all').leaves).to.deep.equal(audiences.map((_, at) => leaf(at)));
    const copy = copyFor('one');
    expect(copy.leaves.map(({ length }) => length)).to.deep.equal([32, 32, 32, 32, 40, 32, 32]);
    expect(received(copy).isGenuine()).to.equal(true);
    expect(received(copy).proofAt(4)).to.deep.equal(sheet.proofAt(4));
  });

  it('is not genuine with a leaf changed, moved, added or dropped, or from another signer or domain', () => {
    const copy = { signature: signed(3).proofAt(0).signature, leaves: [0, 1, 2].map(leaf) };
    expect(received(copy).isGenuine()).to.equal(true);
    for (const order of [[0, 1, 9], [1, 0, 2], [0, 1, 2, 2], [0, 1], []]) {
      expect(received({ ...copy, leaves: order.map(leaf) }).isGenuine()).to.equal(false);
    }
    expect(received(copy, other.id).isGenuine()).to.equal(false);
    expect(received(copy, signer.id, Domain.request).isGenuine()).to.equal(false);
  });

  it('starts a new sheet when one is full, by count or by size', () => {
    const sizesOf = (items: number[]) => intoSheets(items, (bytes) => bytes).map(({ length }) => length);
    expect(sizesOf([])).to.deep.equal([]);
    expect(sizesOf(Array(MAX_SHEET_LEAVES + 1).fill(1))).to.deep.equal([MAX_SHEET_LEAVES, 1]);
    expect(sizesOf([MAX_SMALL_REQUEST_BYTES - 1, 1, 1])).to.deep.equal([2, 1]);
  });
});
