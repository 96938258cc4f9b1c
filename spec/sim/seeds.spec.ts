import { expect } from 'chai';
import { ORDEALS } from './ordeals.ts';
import { runSeed } from './run.ts';

const FIRST_SEEDS = Array.from({ length: 16 }, (_, at) => at + 1);
/** The first with f = 3. */
const LARGE_SEED = 200;
/** The first with liars that collude. */
const COLLUSION_SEED = 25;
/** One for each, but for the flood, which is in `flood.slow.ts`. */
const ORDEAL_SEEDS = [31, 32, 33, 34, 36, 296];

describe('the simulator', () => {
  it('finds every promise kept in a fixed set of seeds, which gets into each kind of trouble', async () => {
    const reached = new Set<string>();
    for (const seed of [...FIRST_SEEDS, LARGE_SEED, COLLUSION_SEED, ...ORDEAL_SEEDS]) {
      const { plan, world, failure } = await runSeed(seed);
      if (failure) throw new Error(`npm run sim -- --seed ${seed}: ${failure.message}`, { cause: failure });
      for (const situation of [`f = ${plan.faults}`, ...world.reached]) reached.add(situation);
    }
    expect([...reached]).to.include.members(['f = 1', 'f = 2', 'f = 3', 'liar', 'twins', 'faulty client']);
    expect([...reached]).to.include.members(['round change', 'takeOver with data', 'crash', 'power cut', 'partition']);
    expect([...reached]).to.include.members(['collusion', 'service', 'large values', 'slow line', 'hint followed']);
    expect([...reached]).to.include.members(['database', 'database liar', 'database compacted', 'lease']);
    expect([...reached]).to.include.members(['rows', 'alarm']);
    expect(Object.keys(ORDEALS).filter((ordeal) => !reached.has(ordeal))).to.deep.equal(['outage under a flood']);
  }).timeout(600_000);

  it('gives one trace for one seed, and the same run without a trace', async () => {
    for (const seed of [1, 2, 3]) {
      const [first, second]: string[][] = [[], []];
      await runSeed(seed, (line) => first!.push(line));
      const untraced = await runSeed(seed);
      const traced = await runSeed(seed, (line) => second!.push(line));
      expect(first).to.have.length.above(100);
      expect(second).to.deep.equal(first);
      expect(untraced.world.time.events).to.equal(traced.world.time.events);
      expect(untraced.world.recorder.operations).to.deep.equal(traced.world.recorder.operations);
    }
  });
});
