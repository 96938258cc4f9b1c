/** What a seed stands for. Each run has only a few kinds of fault, so that each kind often acts undisturbed. */
import { SeededRandom } from '../support/virtual-time.ts';
import { FAULTS, VILLAINS, type Fault, type Villain } from './faults.ts';
import { INTERESTS, type Interest } from './onlooker.ts';
import { TRICKS, type Trick } from './rogue.ts';

const STORM_MS = 900;
/** A few runs change the roster again and again, so that handovers overlap. */
const CHURN_MS = 2500;
/** They cost seconds of virtual time, in which little else happens. */
const SLOW_FAULTS: Fault[] = ['long sleep', 'clock'];
const CHANGES: Fault[] = ['join', 'leave', 'remove', 'wipe'];
/** A statement or a message that marks a delicate moment for whoever sends or gets it. */
const MOMENTS = ['vote', 'commit', 'commit', 'roundChange', 'proposal', 'reply'];
const HANDOVER_MOMENTS = ['chain', 'listing', 'listing', 'fetch', 'isReady'];

export interface Strike {
  fault: Fault;
  atMs: number;
  /** If given, the fault waits from `atMs` for such a message. */
  moment: string | undefined;
}

export interface Plan {
  seed: number;
  faults: number;
  nodes: number;
  history: number;
  evictAfterMs: number | undefined;
  keys: string[];
  clients: number;
  /** When clients call. Calls at one time contend. */
  burstsAtMs: number[];
  stormMs: number;
  mostDelayMs: number;
  loss: number;
  duplication: number;
  villains: Villain[];
  tricks: Trick[];
  interest: Interest | undefined;
  strikes: Strike[];
  /** Whether lagging seats must catch up with no further write to help them. */
  unaided: boolean;
}

export function planOf(seed: number): Plan {
  const random = new SeededRandom(2 ** 40 + seed);
  const faults = seed % 200 === 0 ? 3 : seed % 20 === 5 ? 2 : 1;
  const isChurn = faults === 1 && random.chance(0.03);
  const stormMs = isChurn ? CHURN_MS : STORM_MS;
  const oddsOf = (fault: Fault) => (SLOW_FAULTS.includes(fault) ? 0.07 : CHANGES.includes(fault) ? 0.11 : 0.2);
  const kinds = FAULTS.filter((fault) => random.chance(isChurn && CHANGES.includes(fault) ? 0.8 : oddsOf(fault)));
  const changesRoster = kinds.some((fault) => CHANGES.includes(fault));
  const shrinks = kinds.some((fault) => fault === 'leave' || fault === 'remove' || fault === 'long sleep');
  const moments = changesRoster ? [...MOMENTS, ...HANDOVER_MOMENTS] : MOMENTS;
  const times = (count: number) => Array.from({ length: count }, () => 30 + random.below(stormMs - 30));
  const strikes = kinds.flatMap((fault) => {
    const isRare = CHANGES.includes(fault) || SLOW_FAULTS.includes(fault);
    return times(random.pick(isRare ? [1, 1, 2] : [1, 2, 3]) + (isChurn ? 2 : 0)).map((atMs) => {
      const moment = random.chance(0.6) ? random.pick(isRare ? MOMENTS : moments) : undefined;
      return { fault, atMs: moment ? Math.floor(atMs * 0.7) : atMs, moment };
    });
  });
  const villains = random.chance(0.6) ? faults - Number(kinds.includes('wipe') && random.chance(0.6)) : 0;
  return {
    seed,
    faults,
    nodes: 3 * faults + 1 + random.pick(shrinks ? [1, 1, 2] : [0, 0, 0, 1, 2]),
    history: random.pick([1, 2, 8]),
    evictAfterMs: kinds.includes('long sleep') ? 1000 : undefined,
    keys: ['a', 'b', 'c'].slice(0, random.pick(changesRoster ? [2, 3] : [1, 1, 2])),
    clients: random.pick([2, 2, 3]),
    burstsAtMs: [20, ...times(random.pick(isChurn ? [8] : [1, 2, 3]))].sort((a, b) => a - b),
    stormMs,
    mostDelayMs: random.pick([2, 2, 5, 15, 50, 50, 300]),
    loss: random.pick([0, 0, 0, 0, 0.02, 0.1]),
    duplication: random.pick([0, 0, 0, 0.1]),
    villains: Array.from({ length: villains }, () => random.pick(VILLAINS)),
    tricks: random.chance(0.25) ? [random.pick(TRICKS), random.pick(TRICKS)] : [],
    interest: random.chance(0.3) ? random.pick(INTERESTS) : undefined,
    strikes: strikes.sort((a, b) => a.atMs - b.atMs),
    unaided: random.chance(0.15),
  };
}
