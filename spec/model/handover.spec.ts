import { expect } from 'chai';
import { standInFor } from '../../lib/recovery/reading.ts';
import { RULES, searchForLoss, searchForStall, type HandoverRules } from './handover.ts';

const CHANGES = 4;

const WEAKENED: Record<string, Partial<HandoverRules>> = {
  'is ready on 2f lists': { lists: 2 },
  'lets 2f lists stand in for an unready seat': { standInLists: 2 },
  'takes an unready seat for an empty one': { standInLists: 0 },
  'lists before it is sealed': { sealsListing: false },
  'says that it is unready before it is sealed': { sealsReadiness: false },
  'answers for a range that it has released': { refusesReleased: false },
  'is ready at once in a seat that it wins back': { retakes: false },
  'stands in from one peer set too early': {
    standInFor(seat, since, source, segmentIn) {
      const early = { epoch: Math.max(0, since - 2), sealedBy: since };
      return standInFor(seat, since, source, segmentIn) && [segmentIn(early.epoch)!, early];
    },
  },
};

describe(`every handover over ${CHANGES} replaced seats, with one of each four lying`, () => {
  it('gives a newcomer that becomes ready every acknowledged write', () => {
    const { cases, loss } = searchForLoss(RULES, CHANGES);
    expect(loss, loss).to.equal(undefined);
    expect(cases).to.be.above(10_000);
  });

  it('ends although no newcomer before the last became ready, which takes standing in', () => {
    expect(searchForStall(RULES, CHANGES)).to.equal(undefined);
    expect(searchForStall({ ...RULES, standInFor: () => undefined }, CHANGES)).to.contain('peer sets');
  });

  describe('finds a loss in a node that', () => {
    for (const [name, weakened] of Object.entries(WEAKENED)) {
      it(name, () => expect(searchForLoss({ ...RULES, ...weakened }, CHANGES).loss).to.contain('is ready without'));
    }
  });
});
