import { expect } from 'chai';
import fc from 'fast-check';
import { Malformed } from '../../../lib/base/errors.ts';
import { MAX_FRAME_BYTES, MAX_FRAME_ITEMS, MAX_FRAME_MESSAGES } from '../../../lib/base/limits.ts';
import { MAX_MESSAGE_BYTES, Seal, intoFrames } from '../../../lib/wire/frame.ts';
import { pack } from '../../../lib/wire/msgpack.ts';

const pair = () => [new Seal(Buffer.alloc(32, 7)), new Seal(Buffer.alloc(32, 7))];

describe('frames', () => {
  it('hides its messages, and opens to them and the epoch', () => {
    const [sender, receiver] = pair();
    const sealed = sender.seal(2 ** 32 - 1, [pack('secret'), pack([1, 2])]);
    expect(sealed.includes('secret')).to.equal(false);
    expect(receiver.open(sealed)).to.deep.equal({ epoch: 2 ** 32 - 1, messages: ['secret', [1, 2]] });
  });

  it('does not open when it is altered, cut, replayed or out of order', () => {
    const [sender, receiver] = pair();
    const [first, second] = [sender.seal(0, [pack('a')]), sender.seal(0, [pack('b')])];
    for (let at = 0; at < first.length; at++) {
      const altered = Buffer.from(first);
      altered[at] ^= 1;
      expect(() => pair()[1].open(altered)).to.throw(Malformed, 'altered');
      expect(() => pair()[1].open(Buffer.from(first.subarray(0, at)))).to.throw(Malformed);
    }
    expect(() => pair()[1].open(second)).to.throw(Malformed);
    receiver.open(Buffer.from(first));
    expect(() => receiver.open(first)).to.throw(Malformed);
  });

  it('refuses one message too many', () => {
    const [sender, receiver] = pair();
    const sealed = sender.seal(0, Array(MAX_FRAME_MESSAGES + 1).fill(pack(0)));
    expect(() => receiver.open(sealed)).to.throw(Malformed, `over ${MAX_FRAME_MESSAGES} messages`);
  });

  it('is exactly at the limit with the longest message', () => {
    expect(pair()[0].seal(0, [Buffer.alloc(MAX_MESSAGE_BYTES)])).to.have.length(MAX_FRAME_BYTES);
  });

  it('splits any messages, in order, into frames that the receiver takes', () => {
    const items = fc.oneof(
      fc.nat(15),
      fc.integer({ min: MAX_FRAME_ITEMS - 20, max: MAX_FRAME_ITEMS - 4 }),
      fc.nat(70_000),
    );
    const delivered = fc.property(fc.array(items, { maxLength: 5 }), fc.nat(2500), (long, short) => {
      const lengths = [...long, ...Array<number>(short).fill(0), ...long];
      const [sender, receiver] = pair();
      const frames = intoFrames(lengths.map((length) => pack(Array(length).fill(0))));
      const got = frames.flatMap((frame) => receiver.open(sender.seal(0, frame)).messages as unknown[][]);
      expect(got.map(({ length }) => length)).to.deep.equal(lengths);
    });
    fc.assert(delivered, { seed: 1, numRuns: 12 });
  });
});
