import { expect } from 'chai';
import fc from 'fast-check';
import { ZERO } from '../../../lib/base/bytes.ts';
import { MAX_FAULTS } from '../../../lib/base/limits.ts';
import { Hasher } from '../../../lib/crypto/hash.ts';
import {
  EVERYTHING,
  KEY_SPACE,
  LAST_KEY,
  contains,
  naturalKey,
  overlap,
  replicaKey,
  shareOf,
  shift,
  toKey,
  toNumber,
} from '../../../lib/ring/keys.ts';
import { assignSeats, ownerIndex, rangesOfEqualSeats } from '../../../lib/ring/seats.ts';

const RUNS = { seed: 1, numRuns: 100 };

/** fast-check favours the ends of a range, so members often crowd together and replica keys often wrap. */
const key = fc.bigInt(0n, KEY_SPACE - 1n).map(toKey);
const range = fc.tuple(key, key).map(([a, b]) => (a < b ? { first: a, last: b } : { first: b, last: a }));

function rings(mostFaults: number) {
  return fc.integer({ min: 0, max: mostFaults }).chain((faults) => {
    const seats = 3 * faults + 1;
    return fc.uniqueArray(key, { minLength: seats, maxLength: seats + 12 }).map((positions) => ({
      seats,
      members: positions.sort().map((position) => ({ id: position, position, store: ZERO })),
    }));
  });
}

describe('the key space', () => {
  it('wraps in both directions', () => {
    expect(shift(LAST_KEY, 1n)).to.equal(ZERO);
    expect(shift(ZERO, -1n)).to.equal(LAST_KEY);
  });

  it('sorts keys as text the way they sort as numbers', () => {
    fc.assert(
      fc.property(key, key, (a, b) => a < b === toNumber(a) < toNumber(b)),
      RUNS,
    );
  });

  it('spreads replica keys evenly round the circle', () => {
    const keys = [0, 1, 2, 3].map((seat) => replicaKey('9'.padEnd(64, '0'), seat, 4));
    expect(keys).to.deep.equal(['9', 'd', '1', '5'].map((digit) => digit.padEnd(64, '0')));
  });

  it('gives another natural key to another service, split of the name, or ring', () => {
    const hasher = new Hasher(ZERO);
    const keys = new Set([
      naturalKey(hasher, { service: 'kv', name: 'ab' }),
      naturalKey(hasher, { service: 'kw', name: 'ab' }),
      naturalKey(hasher, { service: 'kva', name: 'b' }),
      naturalKey(new Hasher(LAST_KEY), { service: 'kv', name: 'ab' }),
    ]);
    expect(keys.size).to.equal(4);
  });

  it('overlaps two ranges in exactly the keys that both contain', () => {
    const holds = fc.property(range, range, key, (a, b, other) => {
      const shared = overlap(a, b);
      for (const each of [other, a.first, a.last, b.first, b.last]) {
        expect(shared !== undefined && contains(shared, each)).to.equal(contains(a, each) && contains(b, each));
      }
    });
    fc.assert(holds, RUNS);
    expect(shareOf(EVERYTHING)).to.equal(1);
  });
});

describe('seats', () => {
  it('are distinct nodes for any f, however the members crowd together', () => {
    const holds = fc.property(rings(MAX_FAULTS), key, ({ members, seats }, natural) => {
      expect(new Set(assignSeats(members, natural, seats).map(({ id }) => id)).size).to.equal(seats);
    });
    fc.assert(holds, RUNS);
  });

  it('go to the Chord owner of the replica key, unless it has a lower seat', () => {
    const holds = fc.property(rings(3), key, ({ members, seats }, natural) => {
      const holders = assignSeats(members, natural, seats);
      holders.forEach((_, seat) => {
        const owner = members[ownerIndex(members, replicaKey(natural, seat, seats))];
        expect(holders.indexOf(owner)).to.be.within(0, seat);
      });
    });
    fc.assert(holds, RUNS);
  });

  it('stay the same within each of the ranges that tile the key space', () => {
    const holds = fc.property(rings(2), ({ members, seats }) => {
      const ids = (natural: string) =>
        assignSeats(members, natural, seats)
          .map(({ id }) => id)
          .join();
      let next = ZERO;
      for (const { first, last } of rangesOfEqualSeats(members, seats)) {
        expect(first).to.equal(next);
        expect(ids(first)).to.equal(ids(last));
        next = shift(last, 1n);
      }
      expect(next).to.equal(ZERO);
    });
    fc.assert(holds, { ...RUNS, numRuns: 30 });
  });
});
