import { expect } from 'chai';
import { STORE_DESCRIPTORS, roomWithin } from '../../../actors/runtime/descriptors.ts';
import { MAX_CLIENT_LINKS } from '../../../lib/base/limits.ts';

describe('the room for sockets', () => {
  it('never takes what the store needs, and keeps some for each kind', () => {
    for (let limit = STORE_DESCRIPTORS + 40; limit < 5000; limit++) {
      const { metrics, strangers, links, clients } = roomWithin(limit, 20);
      expect(20 + STORE_DESCRIPTORS + metrics + strangers + links).to.be.below(limit);
      expect(Math.min(metrics, strangers, clients, links - clients - 7)).to.be.above(0);
    }
    expect(roomWithin(4096, 20).clients).to.equal(MAX_CLIENT_LINKS);
  });

  it('is refused, naming the limit, if no node could run in it', () => {
    expect(() => roomWithin(40, 20)).to.throw(/limit on open files is 40 .* needs at least \d+/);
  });
});
