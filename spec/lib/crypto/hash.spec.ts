import { createHash } from 'node:crypto';
import { expect } from 'chai';
import fc from 'fast-check';
import { Domain, Hasher, type Part } from '../../../lib/crypto/hash.ts';

const RING = 'ab'.repeat(32);

/** The scheme as docs/wire-format.md gives it. */
function documented(domain: number, parts: Part[]): string {
  const number = (value: number, width: number) => value.toString(16).padStart(2 * width, '0');
  const encoded = parts.map((part) => {
    if (typeof part === 'string') return part;
    return typeof part === 'number' ? number(part, 6) : number(part.length, 4) + part.toString('hex');
  });
  return createHash('sha256')
    .update([number(domain, 1), RING, ...encoded].join(''), 'hex')
    .digest('hex');
}

describe('hashing', () => {
  const hasher = new Hasher(RING);

  it('follows the documented scheme for short and long input alike', () => {
    const part = fc.oneof(
      fc.nat(255).map((byte) => Buffer.alloc(32, byte).toString('hex')),
      fc.integer({ min: 0, max: 2 ** 48 - 1 }),
      fc.oneof(fc.nat(40), fc.integer({ min: 1900, max: 2100 })).map((length) => Buffer.alloc(length, length)),
    );
    const same = fc.property(fc.constantFrom(...Object.values(Domain)), fc.array(part), (domain, parts) => {
      return hasher.hash(domain, ...parts) === documented(domain, parts);
    });
    fc.assert(same, { seed: 1, numRuns: 500 });
  });

  it('gives the documented example', () => {
    expect(hasher.hash(Domain.uid, 7, Buffer.from('hi'))).to.equal(
      '9acdb043b9994e7512ff71c86c53fb99a41e3bfe35f2ae20f0cff397aa52fa12',
    );
  });

  it('tells apart domains, rings and the places where bytes are split', () => {
    const [a, b, ab, none] = ['a', 'b', 'ab', ''].map((text) => Buffer.from(text));
    const hashes = [
      ...Object.values(Domain).map((domain) => hasher.hash(domain, a, b)),
      new Hasher('cd'.repeat(32)).hash(Domain.uid, a, b),
      hasher.hash(Domain.uid, ab, none),
      hasher.hash(Domain.uid, ab),
    ];
    expect(new Set(hashes).size).to.equal(hashes.length);
  });
});
