import { expect } from 'chai';
import { generateRules } from '../../lib/agreement/rules.ts';
import { compareRanks } from '../../lib/ring/statement.ts';
import { Moves, type Seat } from './moves.ts';
import { Schedule } from './schedule.ts';

const seeds = (count: number) => Array.from({ length: count }, (_, seed) => seed);

describe('one slot on random schedules, a message at a time', () => {
  for (const [faults, runs] of [
    [1, 1000],
    [2, 200],
    [3, 60],
  ] as const) {
    for (const liars of ['silent', 'lying'] as const) {
      it(`decides one batch soon after a storm, with ${faults} of ${3 * faults + 1} seats ${liars}`, () => {
        // One timeout to say again what was lost, one to leave that round, f for faulty leaders, and one to spare.
        const allowed = faults + 3;
        for (const seed of seeds(runs)) {
          const schedule = new Schedule(generateRules(faults), faults, seed);
          schedule.storm((seed % 20) * 10 * faults ** 2);
          expect(schedule.calm(liars, 20), `timeouts with seed ${seed}`).to.be.at.most(allowed);
          expect(schedule.settled(), `batches with seed ${seed}`).to.have.length(1);
        }
      });
    }
  }

  it('takes no step that the moves of the exhaustive search cannot match', () => {
    const rules = generateRules(1);
    const moves = new Moves(rules, [4, 3]);
    const covers = (seat: Seat, real: Seat) =>
      JSON.stringify(seat.pledge) === JSON.stringify(real.pledge) &&
      (real.votes & ~seat.votes) === 0 &&
      (real.commits & ~seat.commits) === 0 &&
      seat.claims.every((claim, rank) => claim <= real.claims[rank]!);
    const canMatch = (world: Seat[], from: Seat, real: Seat) => {
      const { of } = moves.within(world);
      const reached = new Set([from]);
      for (const seat of reached) {
        if (covers(seat, real)) return true;
        if (compareRanks(seat.pledge, real.pledge) > 0) continue;
        for (const { seats } of of(seat)) for (const next of seats) reached.add(next);
      }
      return false;
    };
    const canDecide = (world: Seat[], seat: Seat) =>
      moves
        .within(world)
        .of(seat)
        .some(({ decides }) => decides !== 0);

    let matched = 0;
    for (const seed of seeds(400)) {
      const schedule = new Schedule(rules, 1, seed);
      const world = schedule.states.map(() => moves.blank('stays'));
      schedule.onStep = ({ state, effects }) => {
        const before = world[state.seat]!;
        const after = moves.record(before, state, effects);
        if (!after) return void (schedule.onStep = () => {});
        if (effects.some(({ type }) => type === 'decide'))
          expect(canDecide(world, before), `seed ${seed}`).to.equal(true);
        if (after === before) return;
        expect(after.fault, `seed ${seed}`).to.equal(null);
        expect(canMatch(world, before, after), `seed ${seed}: ${moves.describe(after)}`).to.equal(true);
        world[state.seat] = after;
        matched++;
      };
      schedule.storm(300);
    }
    expect(matched).to.be.above(3000);
  });
});
