import { expect } from 'chai';
import fc from 'fast-check';
import { RecordCache } from '../../../storage/level/record-cache.ts';

const CAPACITY = 320 * 1024;

describe('RecordCache', () => {
  it('gives the latest value of a key or nothing, as its buffer is used over and over', () => {
    const write = fc.record({ key: fc.nat(60), bytes: fc.option(fc.nat(17_000)), asked: fc.nat(60) });
    const property = fc.property(fc.array(write, { minLength: 300, maxLength: 300 }), (writes) => {
      const cache = new RecordCache(CAPACITY);
      const latest = new Map<number, Buffer | null>();
      writes.forEach(({ key, bytes, asked }, at) => {
        const value = bytes === null ? null : Buffer.alloc(bytes, at);
        cache.set(String(key), value);
        latest.set(key, value);
        const found = cache.get(String(asked));
        if (found) expect(latest.get(asked)?.equals(found)).to.equal(true);
      });
    });
    fc.assert(property, { seed: 1, numRuns: 10 });
  });

  it('keeps what fits, however often it is rewritten, and forgets the oldest', () => {
    const cache = new RecordCache(CAPACITY);
    cache.set('old', Buffer.from('kept'));
    for (let n = 0; n < 2000; n++) cache.set(`busy ${n % 100}`, Buffer.alloc(1000 + (n % 90)));
    expect(String(cache.get('old'))).to.equal('kept');
    for (let n = 0; n < 400; n++) cache.set(`new ${n}`, Buffer.alloc(1000));
    expect(cache.get('old')).to.equal(undefined);
  });
});
