import { expect } from 'chai';
import fc from 'fast-check';
import { ZERO } from '../../../lib/base/bytes.ts';
import { MAX_MEMBERS } from '../../../lib/base/limits.ts';
import { EVERYTHING, KEY_SPACE, shareOf, shift, toKey } from '../../../lib/ring/keys.ts';
import { Roster, type Change } from '../../../lib/ring/roster.ts';
import { assignSeats } from '../../../lib/ring/seats.ts';

const RUNS = { seed: 1, numRuns: 50 };
const AUTHORITY = 'a'.repeat(64);

const idOf = (number: number) => toKey(BigInt(number));
const change = (type: Change['type'], node: number, store = 0): Change => ({
  type,
  subject: idOf(node),
  store: idOf(store),
});

/** The founders are the nodes from 0 up. */
function found(nodes: number, faults = 1): Roster {
  const founders = Array.from({ length: nodes }, (_, at) => idOf(at));
  return Roster.founding({ authority: AUTHORITY, faults, history: 1, founders });
}

const anyChange = fc
  .tuple(fc.constantFrom('join', 'join', 'leave', 'remove', 'evict', 'renew', 'revoke'), fc.nat(24), fc.nat(2))
  .map((parts) => change(...parts));

const anyRoster = fc
  .tuple(fc.nat(3), fc.nat(4), fc.array(anyChange, { maxLength: 40, size: 'max' }))
  .map(([faults, spare, changes]) =>
    changes.reduce(
      (roster, each) => (roster.objectionTo(each) ? roster : roster.after(each)),
      found(3 * faults + 1 + spare, faults),
    ),
  );

const key = fc.bigInt(0n, KEY_SPACE - 1n).map(toKey);

describe('the roster', () => {
  it('places founders evenly, and a joiner halfway along the widest range', () => {
    const roster = found(4).after(change('join', 4)).after(change('leave', 2)).after(change('join', 5));
    expect(roster.members.map(({ id, position }) => [Number(`0x${id}`), position.slice(0, 2)])).to.deep.equal([
      [4, '1f'],
      [0, '3f'],
      [1, '7f'],
      [5, 'bf'],
      [3, 'ff'],
    ]);
    expect(roster.epoch).to.equal(3);
  });

  it('keeps the position of a node that renews its store', () => {
    const before = found(4);
    const after = before.after(change('renew', 1, 7));
    expect(after.member(idOf(1))).to.deep.equal({ ...before.member(idOf(1)), store: idOf(7) });
    expect(before.member(idOf(1))?.store).to.equal(ZERO);
  });

  it('has at least r members, distinct and in order, after any changes that it allows', () => {
    const holds = fc.property(anyRoster, ({ members, seats }) => {
      const positions = members.map(({ position }) => position);
      expect(members.length).to.be.at.least(seats);
      expect(positions).to.deep.equal([...new Set(positions)].sort());
      expect(new Set(members.map(({ id }) => id)).size).to.equal(members.length);
    });
    fc.assert(holds, RUNS);
  });

  it('cuts any range into segments whose seats are those of each key in them', () => {
    const holds = fc.property(anyRoster, key, key, (roster, a, b) => {
      const [from, to] = [a, b].sort();
      let next = from;
      for (const { range, seats } of roster.segments({ first: from, last: to })) {
        expect(range.first).to.equal(next);
        for (const each of [range.first, range.last]) {
          expect(assignSeats(roster.members, each, roster.seats)).to.have.ordered.members([...seats]);
          expect(seats.map(({ id }) => roster.seatOf(each, id))).to.deep.equal([...seats.keys()]);
        }
        next = shift(range.last, 1n);
      }
      expect(next).to.equal(shift(to, 1n));
    });
    fc.assert(holds, RUNS);
  });

  it('changes peer sets only to give a joiner its seats', () => {
    const before = found(16);
    const after = before.after(change('join', 16));
    let moved = 0;
    for (const { range, seats } of after.segments(EVERYTHING)) {
      const newcomers = seats.filter(({ id }) => before.seatOf(range.last, id) < 0).map(({ id }) => id);
      expect(newcomers).to.be.deep.oneOf([[], [idOf(16)]]);
      moved += newcomers.length * shareOf(range);
    }
    expect(moved).to.be.closeTo(4 / 32, 1e-9);
  });

  it('lets an evicted node return', () => {
    expect(found(5).after(change('evict', 0)).objectionTo(change('join', 0))).to.equal(undefined);
  });

  describe('refuses', () => {
    const refusals: [string, () => Roster, Change, string][] = [
      ['to go below r members', () => found(4), change('leave', 0), 'at least 4 members'],
      ['to evict below r members', () => found(7, 2), change('evict', 0), 'at least 7 members'],
      ['to go past the most members', () => found(MAX_MEMBERS), change('join', MAX_MEMBERS), 'at most'],
      ['a second join', () => found(4), change('join', 0), 'already a member'],
      ['the return of a node that left', () => found(5).after(change('leave', 0)), change('join', 0), 'for good'],
      ['the return of a removed node', () => found(5).after(change('remove', 0)), change('join', 0), 'for good'],
      ['a withdrawn invitation', () => found(4).after(change('revoke', 9)), change('join', 9), 'withdrawn'],
      ['to evict a stranger', () => found(5), change('evict', 9), 'not a member'],
      ['to renew with the same store', () => found(4), change('renew', 0), 'already uses'],
      ['to revoke a member', () => found(4), change('revoke', 0), 'remove it instead'],
      ['to revoke twice', () => found(4).after(change('revoke', 9)), change('revoke', 9), 'already revoked'],
      ['to revoke the authority', () => found(4), { ...change('revoke', 0), subject: AUTHORITY }, 'cannot be revoked'],
    ];
    for (const [what, roster, refused, why] of refusals) {
      it(what, () => void expect(roster().objectionTo(refused)).to.contain(why));
    }
  });
});
