import { expect } from 'chai';
import { generateRules, type Rules } from '../../lib/agreement/rules.ts';
import { QUICK_SCENES } from './scenes.ts';
import { search } from './search.ts';

const rules = generateRules(1);

describe('every schedule of one contended slot, with one of four seats lying', () => {
  for (const [name, scene] of Object.entries(QUICK_SCENES)) {
    it(`can decide either batch and never both: ${name}`, () => {
      const { violation, decided } = search(rules, scene);
      expect(violation, violation).to.equal(undefined);
      expect(decided).to.deep.equal(['A', 'B']);
    });
  }

  describe('finds the fault in a seat that', () => {
    const violationOf = (scene: string, weakened: Partial<Rules>) =>
      search({ ...rules, ...weakened }, QUICK_SCENES[scene]!).violation;

    it('decides on f+1 commits', () => {
      const step: Rules['step'] = (state, event) => {
        const next = rules.step(state, event);
        const isSecond = event.type === 'commit' && next.state.commits.filter(Boolean).length === 2;
        return isSecond ? rules.step(next.state, { ...event, seat: 3 }) : next;
      };
      expect(violationOf('two-rounds', { step })).to.contain('two batches');
    });

    it('ignores the locks named in round changes', () => {
      const step: Rules['step'] = (state, event) =>
        rules.step(state, event.type === 'proposal' ? { ...event, claims: [null, null, null] } : event);
      expect(violationOf('two-rounds', { step })).to.contain('two batches');
    });

    it('drops its lock in a new epoch', () => {
      const start: Rules['start'] = (place, epoch, pledge) =>
        rules.start(place, epoch, pledge?.epoch === epoch ? pledge : null);
      expect(violationOf('one-replaced', { start })).to.contain('two batches');
    });

    it('forgets its vote in a restart', () => {
      const start: Rules['start'] = (place, epoch, pledge) =>
        rules.start(place, epoch, pledge && { ...pledge, voted: null });
      expect(violationOf('two-rounds', { start })).to.contain('voted twice');
    });
  });
});
