/** What a seed stands for. Each run has only a few kinds of fault, so that each kind often acts undisturbed. */
import { MAX_VALUE_BYTES } from '../../lib/base/limits.ts';
import type { Scale } from '../../lib/large/scale.ts';
import { SeededRandom } from '../support/virtual-time.ts';
import { COUNTER } from './counter.ts';
import { COLLUSIONS, FAULTS, VILLAINS, type Collusion, type Fault, type Villain } from './faults.ts';
import { INTERESTS, type Interest } from './onlooker.ts';
import type { Ordeal } from './ordeals.ts';
import { TRICKS, type Trick } from './rogue.ts';
import { TINY } from './world.ts';

const STORM_MS = 900;
/** A few runs change the roster again and again, so that handovers overlap. */
const CHURN_MS = 2500;
/** They cost seconds of virtual time, in which little else happens. */
const SLOW_FAULTS: Fault[] = ['long sleep', 'clock'];
const CHANGES: Fault[] = ['join', 'leave', 'remove', 'wipe'];
/** A statement or a message that marks a delicate moment for whoever sends or gets it. */
const MOMENTS = ['vote', 'commit', 'commit', 'roundChange', 'proposal', 'reply'];
const HANDOVER_MOMENTS = ['chain', 'listing', 'listing', 'fetch', 'isReady'];
/** A seed has the first ordeal whose period leaves that remainder. The dearer, the rarer. Primes meet every f. */
const ORDEAL_SEEDS: [Ordeal, period: number, remainder: number][] = [
  ['outage under a flood', 4000, 150],
  ['hot key', 307, 31],
  ['long outage', 199, 32],
  ['slow disks', 211, 33],
  ['node on a slow line', 149, 34],
  ['client on a slow line', 151, 36],
  ['stepped clocks', 37, 0],
];
/** A clock that stays wrong, or eviction within a second, would make an ordeal's demands unfair. */
const NOT_IN_ORDEALS: Fault[] = ['clock', 'long sleep'];
/** They take a correct node out, or need every seat to keep up. */
const WITHOUT_VILLAINS: Ordeal[] = ['outage under a flood', 'slow disks', 'hot key'];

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
  /** All f faulty nodes are of this kind and follow one plan. There are then no other villains. */
  collusion: Collusion | undefined;
  ordeal: Ordeal | undefined;
  /** The size of some of the storm's values, or 0 if all are small. */
  largeBytes: number;
  tricks: Trick[];
  interest: Interest | undefined;
  /** Given if the run also uses a database. */
  scale: Scale | undefined;
  /** Whether a run without a database uses a service with rows. */
  hasRows: boolean;
  /** When a crowd of clients starts on the first key, which makes it busy. */
  crowdAtMs: number | undefined;
  strikes: Strike[];
  /** Whether lagging seats must catch up with no further write to help them. */
  unaided: boolean;
}

function anyScale(random: SeededRandom): Scale {
  return {
    ...TINY,
    checkpointSlots: random.pick([1, 2, 4]),
    recentSlots: random.pick([0, 2]),
    bulkyBytes: random.pick([0, 1024]),
  };
}

export function planOf(seed: number): Plan {
  const random = new SeededRandom(2 ** 40 + seed);
  const faults = seed % 200 === 0 ? 3 : seed % 20 === 5 ? 2 : 1;
  const [ordeal] = ORDEAL_SEEDS.find(([, period, remainder]) => seed % period === remainder) ?? [];
  const isFlood = ordeal === 'outage under a flood';
  const mayLie = !(ordeal && WITHOUT_VILLAINS.includes(ordeal));
  const collusion = faults > 1 && random.chance(0.4) && mayLie ? random.pick(COLLUSIONS) : undefined;
  const largeBytes = !ordeal && random.chance(0.015) ? MAX_VALUE_BYTES / random.pick([1, 4, 16]) : 0;
  const isChurn = faults === 1 && !ordeal && random.chance(0.03);
  const stormMs = isChurn ? CHURN_MS : STORM_MS;
  const oddsOf = (fault: Fault) => {
    if (isFlood || (ordeal && NOT_IN_ORDEALS.includes(fault))) return 0;
    if (fault === 'slow line') return largeBytes > 0 ? 0.7 : 0.05;
    if (CHANGES.includes(fault)) return isChurn ? 0.8 : 0.11;
    return SLOW_FAULTS.includes(fault) ? 0.07 : 0.2;
  };
  const kinds: Fault[] = FAULTS.filter((fault) => random.chance(oddsOf(fault)));
  if (collusion) kinds.push('divide');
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
  const villains =
    !collusion && mayLie && random.chance(0.6) ? faults - Number(kinds.includes('wipe') && random.chance(0.6)) : 0;
  const keys = ['a', 'b', 'c'].slice(0, random.pick(changesRoster ? [2, 3] : [1, 1, 2]));
  if (keys.length > 1 && random.chance(0.35)) keys[1] = COUNTER;
  // A listing would meet an ordeal's own keys.
  const interests = INTERESTS.filter((interest) => !ordeal || interest !== 'list');
  return {
    seed,
    faults,
    nodes: 3 * faults + 1 + random.pick(isFlood ? [0] : shrinks ? [1, 1, 2] : [0, 0, 0, 1, 2]),
    history: random.pick(ordeal === 'hot key' ? [2, 8] : [1, 2, 8]),
    evictAfterMs: kinds.includes('long sleep') ? 1000 : undefined,
    keys,
    clients: random.pick([2, 2, 3]),
    burstsAtMs: [20, ...times(random.pick(isChurn ? [8] : [1, 2, 3]))].sort((a, b) => a - b),
    stormMs,
    mostDelayMs: random.pick([2, 2, 5, 15, 50, 50, 300]),
    loss: random.pick([0, 0, 0, 0, 0.02, 0.1]),
    duplication: random.pick([0, 0, 0, 0.1]),
    villains: Array.from({ length: villains }, () => random.pick(VILLAINS)),
    collusion,
    ordeal,
    largeBytes,
    tricks: random.chance(0.25) ? [random.pick(TRICKS), random.pick(TRICKS)] : [],
    interest: random.chance(0.3) ? random.pick(interests) : undefined,
    hasRows: !isFlood && ordeal !== 'hot key' && seed % 7 === 3,
    strikes: strikes.sort((a, b) => a.atMs - b.atMs),
    unaided: !isFlood && random.chance(0.15),
    scale: isFlood || ordeal === 'hot key' || random.chance(isChurn ? 0.3 : 0.6) ? undefined : anyScale(random),
    crowdAtMs: !ordeal && random.chance(0.3) ? random.below(stormMs) : undefined,
  };
}
