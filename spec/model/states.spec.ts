import { readFile } from 'node:fs/promises';
import { expect } from 'chai';
import { INPUTS, mergeAlike, reachableStates, type MachineState } from './machine.ts';
import { renderCounts, renderTable } from './render.ts';

function actionsOn(machine: MachineState[], inputs: (typeof INPUTS)[number][]): string[] {
  let state = 0;
  return inputs.flatMap((input) => {
    const { to, actions } = machine[state]!.transitions[INPUTS.indexOf(input)]!;
    state = to;
    return actions;
  });
}

describe('the generated state machine', () => {
  it('is the one in docs/state-machine.md', async () => {
    const page = await readFile(new URL('../../docs/state-machine.md', import.meta.url), 'utf8');
    expect(page, 'paste in the table from `npm run states`').to.contain(renderTable(1));
    expect(page).to.contain(renderCounts([1, 2, 3, 4, 5]));
  });

  for (const faults of [1, 2, 3]) {
    it(`decides a put on the votes and commits of 2f other seats, for f = ${faults}`, () => {
      const machine = mergeAlike(reachableStates(faults));
      const enough = <T>(input: T): T[] => Array.from({ length: 2 * faults }, () => input);
      const inputs = ['put' as const, ...enough('vote' as const), ...enough('commit' as const)];
      expect(actionsOn(machine, inputs.slice(0, -1))).to.eql(['vote', 'commit']);
      expect(actionsOn(machine, inputs)).to.eql(['vote', 'commit', 'decide']);
    });
  }
});
