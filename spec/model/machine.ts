/** One seat's state machine for one update in round 0, found by running the production rules. */
import { generateRules, type Event, type Rules, type SeatState } from '../../lib/agreement/rules.ts';

const UPDATE = 'update';
const RIVAL = 'rival';
export const INPUTS = ['put', 'rival', 'vote', 'commit'] as const;
type Input = (typeof INPUTS)[number];

/** All that the abstraction keeps of a seat. Votes and commits are those of other seats, for the update. */
export interface View {
  put: boolean;
  voted: string;
  votes: number;
  committed: boolean;
  commits: number;
  decided: boolean;
}

export interface MachineState {
  /** The views that behave as this state, the nearest to the start first. */
  views: View[];
  /** One for each of INPUTS. */
  transitions: { to: number; actions: string[] }[];
}

function othersIn(marks: SeatState['votes']): number {
  return marks.slice(1).filter(Boolean).length;
}

function viewOf(state: SeatState): View {
  return {
    put: state.inHand.includes(UPDATE),
    voted: state.voted ?? 'no',
    votes: othersIn(state.votes),
    committed: state.lock !== null,
    commits: othersIn(state.commits),
    decided: state.decided !== null,
  };
}

function eventOf(rules: Rules, state: SeatState, input: Input): Event | undefined {
  if (input === 'put') return { type: rules.wantsOffer(state) ? 'offer' : 'batch', digest: UPDATE };
  if (input === 'rival') return rules.wantsOffer(state) ? { type: 'offer', digest: RIVAL } : undefined;
  const seat = 1 + othersIn(input === 'vote' ? state.votes : state.commits);
  return seat < state.votes.length ? { type: input, seat, round: 0, digest: UPDATE } : undefined;
}

/** Gives seat 0 an input, and then its own statements. */
function react(rules: Rules, before: SeatState, input: Input): { state: SeatState; actions: string[] } {
  const first = eventOf(rules, before, input);
  const events = first ? [first] : [];
  const actions = new Set<string>();
  let state = before;
  for (const event of events) {
    const step = rules.step(state, event);
    state = step.state;
    for (const effect of step.effects) {
      if (effect.type === 'vote' || effect.type === 'commit') events.push({ ...effect, seat: 0 });
      // A lock always comes with its commit here, and a fetch is repeated until it is answered.
      if (effect.type === 'lock' || (effect.type === 'fetch' && isFetching(rules, before))) continue;
      actions.add(effect.type === 'vote' && effect.digest === RIVAL ? 'vote rival' : effect.type);
    }
  }
  return { state, actions: [...actions] };
}

function isFetching(rules: Rules, state: SeatState): boolean {
  return rules.step(state, { type: 'absent', seat: state.seat }).effects.some(({ type }) => type === 'fetch');
}

export function reachableStates(faults: number): MachineState[] {
  const rules = generateRules(faults);
  const found = [rules.start({ seat: 0, firstLeader: 0 }, 0, null).state];
  const numbers = new Map([[JSON.stringify(viewOf(found[0]!)), 0]]);
  const machine: MachineState[] = [];
  for (const from of found) {
    const transitions = INPUTS.map((input) => {
      const { state, actions } = react(rules, from, input);
      const name = JSON.stringify(viewOf(state));
      if (!numbers.has(name)) numbers.set(name, found.push(state) - 1);
      return { to: numbers.get(name)!, actions };
    });
    machine.push({ views: [viewOf(from)], transitions });
  }
  return machine;
}

/** Merges the states that answer every sequence of inputs with the same actions, by refining a partition. */
export function mergeAlike(machine: MachineState[]): MachineState[] {
  let classes = machine.map(() => 0);
  for (;;) {
    const numbers = new Map<string, number>();
    const refined = machine.map(({ transitions }) => {
      const behaviour = JSON.stringify(transitions.map(({ to, actions }) => [classes[to], actions]));
      if (!numbers.has(behaviour)) numbers.set(behaviour, numbers.size);
      return numbers.get(behaviour)!;
    });
    if (refined.every((number, state) => number === classes[state])) break;
    classes = refined;
  }
  const merged: MachineState[] = [];
  for (const [state, { views, transitions }] of machine.entries()) {
    merged[classes[state]!] ??= {
      views: [],
      transitions: transitions.map(({ to, actions }) => ({ to: classes[to]!, actions })),
    };
    merged[classes[state]!]!.views.push(...views);
  }
  return merged;
}
