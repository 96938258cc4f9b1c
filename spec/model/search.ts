/** Visits every state that the correct seats of one contended slot can reach at r = 4, and checks each. */
import type { Rules } from '../../lib/agreement/rules.ts';
import { DIGESTS, Moves, cached, type Seat } from './moves.ts';

export interface Scene {
  /** The number of rounds in each epoch, of which there are one or two. */
  rounds: number[];
  /** How many of the three correct seats go to newcomers in the second epoch. */
  replaced: number;
}

export interface Finding {
  states: number;
  /** The batches that a correct seat decides in some schedule. */
  decided: string[];
  /** The first broken rule, with the state that shows it. */
  violation: string | undefined;
}

const BOTH = 0b11;
/** A state's name has 32 bits for the tallies of each round. */
const MAX_ROUNDS = 5;

function brokenRule(world: Seat[], settled: number): string | undefined {
  if (settled === BOTH) return 'two batches are decided or certifiable';
  const fault = world.find((seat) => seat.fault)?.fault;
  return fault ? `a seat ${fault}` : undefined;
}

/** Gives one name to states that differ only in which seat is which, or in who signed what in rounds they have left. */
function namer(moves: Moves): (world: Seat[], settled: number) => string {
  const numbers = new Map<string, number>();
  const known = new Map<Seat, { own: number; tallies: number[] }>();
  const partsOf = (seat: Seat) =>
    cached(known, seat, () => {
      const { own, tallies } = moves.partsOf(seat);
      return { own: cached(numbers, own, () => numbers.size), tallies };
    });
  return (world, settled) => {
    const parts = world.map(partsOf);
    const codes = parts.map(({ own }) => own).sort((a, b) => a - b);
    for (const rank of parts[0]!.tallies.keys()) {
      let sum = 0;
      for (const { tallies } of parts) sum += tallies[rank]!;
      codes.push(sum >>> 16, sum & 0xffff);
    }
    return String.fromCharCode(settled, ...codes);
  };
}

export function search(rules: Rules, { rounds, replaced }: Scene): Finding {
  if (rounds.reduce((sum, count) => sum + count) > MAX_ROUNDS) {
    throw new Error(`a scene has at most ${MAX_ROUNDS} rounds in all`);
  }
  const moves = new Moves(rules, rounds);
  const nameOf = namer(moves);
  const seen = new Set<string>();
  const pending: { world: Seat[]; settled: number }[] = [];
  const visit = (world: Seat[], settled: number): void => {
    const { size } = seen;
    if (seen.add(nameOf(world, settled)).size > size) pending.push({ world, settled });
  };
  const several = (length: number, role: Seat['role']) => Array.from({ length }, () => moves.blank(role));
  visit([...several(3 - replaced, 'stays'), ...several(replaced, 'leaves'), ...several(replaced, 'joins')], 0);

  let decided = 0;
  let violation: string | undefined;
  while (pending.length > 0 && !violation) {
    const { world, settled: before } = pending.pop()!;
    const { certifiable, of } = moves.within(world);
    const outcomes = world.map(of);
    let settled = before | certifiable;
    for (const ofSeat of outcomes) {
      for (const { decides } of ofSeat) {
        settled |= decides;
        decided |= decides;
      }
    }
    const rule = brokenRule(world, settled);
    if (rule) violation = [rule, ...world.map((seat) => moves.describe(seat))].join('\n  ');
    for (const [index, ofSeat] of outcomes.entries()) {
      for (const { seats } of ofSeat) for (const next of seats) visit(world.with(index, next), settled);
    }
  }
  return { states: seen.size, decided: DIGESTS.filter((_, bit) => (decided >> bit) & 1), violation };
}
