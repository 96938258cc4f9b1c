/** The state machine as Markdown. */
import { INPUTS, mergeAlike, reachableStates, type MachineState } from './machine.ts';

/** Padded as Prettier pads it, so that formatting a page leaves the table as it was generated. */
function table(head: string[], rows: string[][]): string {
  const widths = head.map((title, column) => Math.max(3, title.length, ...rows.map((row) => row[column]!.length)));
  return [head, widths.map((width) => '-'.repeat(width)), ...rows]
    .map((row) => `| ${row.map((cell, column) => cell.padEnd(widths[column]!)).join(' | ')} |`)
    .join('\n');
}

function transitionTable(machine: MachineState[]): string {
  const yesNo = (flag: boolean) => (flag ? 'yes' : 'no');
  const rows = machine.map(({ views, transitions }, state) => {
    const { put, voted, votes, committed, commits, decided } = views[0]!;
    const seen = decided ? ['decided', '', '', '', ''] : [yesNo(put), voted, votes, yesNo(committed), commits];
    const next = transitions.map(({ to, actions }) => (to === state ? '' : [`S${to}`, ...actions].join(', ')));
    return [`S${state}`, ...seen, views.length, ...next].map(String);
  });
  const inputs = INPUTS.map((input) => `on ${input}`);
  return table(['state', 'put', 'voted', 'votes', 'committed', 'commits', 'merges', ...inputs], rows);
}

function diagram(machine: MachineState[]): string {
  const arrows = machine.flatMap(({ views, transitions }, state) => {
    if (views[0]!.decided) return [`S${state} --> [*]`];
    return transitions.flatMap(({ to, actions }, input) => {
      const label = actions.length > 0 ? `${INPUTS[input]} / ${actions.join(', ')}` : INPUTS[input];
      return to === state ? [] : [`S${state} --> S${to}: ${label}`];
    });
  });
  return ['```mermaid', 'stateDiagram-v2', ...['[*] --> S0', ...arrows].map((arrow) => `  ${arrow}`), '```'].join('\n');
}

export function renderCounts(faults: number[]): string {
  const rows = faults.map((f) => {
    const reachable = reachableStates(f);
    return [f, 3 * f + 1, reachable.length, mergeAlike(reachable).length].map(String);
  });
  return table(['f', 'r', 'reachable states', 'after merging'], rows);
}

export function renderTable(faults: number): string {
  return transitionTable(mergeAlike(reachableStates(faults)));
}

export function renderMachine(faults: number): string {
  const machine = mergeAlike(reachableStates(faults));
  return `${transitionTable(machine)}\n\n${diagram(machine)}`;
}
