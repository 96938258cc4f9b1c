/**
 * Every handover of one key at r = 4, over a few epochs that each replace a seat. Writes do not depend on each other, so
 * it follows one. There are no schedules: a seat may give any answer that it could give at any moment, which takes in
 * every order of events and every choice of the newcomers that are ready.
 */
import { sourceBefore, standInFor, type Source } from '../../lib/recovery/reading.ts';
import { EVERYTHING } from '../../lib/ring/keys.ts';
import type { Segment } from '../../lib/ring/roster.ts';
import type { Member } from '../../lib/ring/seats.ts';

const SEATS = 4;
const QUORUM = 3;

export interface HandoverRules {
  /** The lists that make a newcomer ready, and those that count as an unready seat's. */
  lists: number;
  standInLists: number;
  /** Whether a seat waits to have adopted `sealedBy` before it lists, and before it says that it is unready. */
  sealsListing: boolean;
  sealsReadiness: boolean;
  /** Whether a seat that has erased the range refuses to answer for it. */
  refusesReleased: boolean;
  /** Whether a seat that was lost and won back is taken over anew. */
  retakes: boolean;
  sourceBefore: typeof sourceBefore;
  standInFor: typeof standInFor;
}

export const RULES: HandoverRules = {
  lists: QUORUM,
  standInLists: QUORUM,
  sealsListing: true,
  sealsReadiness: true,
  refusesReleased: true,
  retakes: true,
  sourceBefore,
  standInFor,
};

/** A node's unbroken run of epochs in a seat. */
interface Tenure extends Member {
  node: number;
  since: number;
}

interface PeerSet extends Segment {
  seats: Tenure[];
}

/** The peer set of each epoch, and the nodes that are faulty: at most one in any of them. */
export interface History {
  sets: PeerSet[];
  faulty: number[];
}

interface Write {
  epoch: number;
  voters: Tenure[];
}

const tenure = (node: number, since: number): Tenure => ({ id: `n${node}`, position: '', store: '', node, since });
const upTo = (count: number): number[] => Array.from({ length: count }, (_, at) => at);
const nodesIn = (sets: PeerSet[]): number[] => [...new Set(sets.flatMap(({ seats }) => seats.map(({ node }) => node)))];

/** Each seat goes to a new node or to a former one. Founders that never moved are alike, so only the first is replaced. */
function* sequences(sets: PeerSet[], changes: number): Generator<PeerSet[]> {
  if (changes === 0) return yield sets;
  const { seats } = sets.at(-1)!;
  const outsiders = upTo(nodesIn(sets).length + 1).filter((node) => seats.every((seat) => seat.node !== node));
  const founder = seats.find(({ since }) => since === 0);
  for (const [at, seat] of seats.entries()) {
    if (seat.since === 0 && seat !== founder) continue;
    for (const node of outsiders) {
      const set = { range: EVERYTHING, seats: seats.with(at, tenure(node, sets.length)) };
      yield* sequences([...sets, set], changes - 1);
    }
  }
}

export function* histories(changes: number): Generator<History> {
  const founding = { range: EVERYTHING, seats: upTo(SEATS).map((node) => tenure(node, 0)) };
  for (const sets of sequences([founding], changes)) {
    const isTolerated = (faulty: number[]): boolean =>
      sets.every(({ seats }) => seats.filter(({ node }) => faulty.includes(node)).length <= 1);
    const choices: number[][] = [[]];
    for (const node of nodesIn(sets)) choices.push(...choices.map((each) => [...each, node]).filter(isTolerated));
    for (const faulty of choices) yield { sets, faulty };
  }
}

/** A correct newcomer of a later epoch that can become ready without the write, if there is one. */
function readyWithout(rules: HandoverRules, { sets, faulty }: History, write: Write): Tenure | undefined {
  const hasVoted = (seat: Tenure, { sealedBy }: Source, isSealed: boolean): boolean =>
    isSealed && sealedBy > write.epoch && write.voters.includes(seat);

  /** Until a first newcomer is ready without the write, every ready one has it. */
  function canHide(seat: Tenure, source: Source): boolean {
    if (faulty.includes(seat.node)) return true;
    if (!rules.refusesReleased && !sets.at(-1)!.seats.includes(seat)) return true;
    if (seat.since <= write.epoch && !hasVoted(seat, source, rules.sealsListing)) return true;
    if (seat.since === 0 || hasVoted(seat, source, rules.sealsReadiness)) return false;
    const standIn = rules.standInFor(seat, seat.since, source, (epoch) => sets[epoch]);
    return standIn !== undefined && canMiss(standIn[0] as PeerSet, standIn[1], rules.standInLists);
  }

  const canMiss = ({ seats }: PeerSet, source: Source, lists: number): boolean =>
    seats.filter((seat) => canHide(seat, source)).length >= lists;

  for (let since = write.epoch + 1; since < sets.length; since++) {
    const newcomer = sets[since]!.seats.find((seat) => seat.since === since)!;
    if (faulty.includes(newcomer.node)) continue;
    const wasAway = (epoch: number): boolean => !nodesIn(sets.slice(epoch, since)).includes(newcomer.node);
    if (!rules.retakes && !wasAway(0) && wasAway(write.epoch)) return newcomer;
    const later = upTo(sets.length).slice(since);
    const sources = [...later.map(rules.sourceBefore), ...later.map((epoch) => ({ epoch, sealedBy: epoch }))];
    if (sources.some((source) => canMiss(sets[source.epoch]!, source, rules.lists))) return newcomer;
  }
  return undefined;
}

function describe({ sets, faulty }: History): string {
  return `peer sets ${sets.map(({ seats }) => seats.map(({ node }) => node).join('')).join(' ')}, faulty [${faulty.join()}]`;
}

/** Tries a write by each quorum of each epoch, and stops at the first that is lost. */
export function searchForLoss(rules: HandoverRules, changes: number): { cases: number; loss: string | undefined } {
  let cases = 0;
  for (const history of histories(changes)) {
    for (const [epoch, { seats }] of history.sets.slice(0, -1).entries()) {
      for (const absent of seats) {
        cases++;
        const lacking = readyWithout(rules, history, { epoch, voters: seats.filter((seat) => seat !== absent) });
        if (!lacking) continue;
        const write = `a write of epoch ${epoch} that node ${absent.node} missed`;
        return { cases, loss: `${describe(history)}: node ${lacking.node} is ready without ${write}` };
      }
    }
  }
  return { cases, loss: undefined };
}

/** A history whose last newcomer cannot become ready while the faulty are silent and no other newcomer is ready. */
export function searchForStall(rules: HandoverRules, changes: number): string | undefined {
  for (const history of histories(changes)) {
    const { sets, faulty } = history;
    const canRead = (source: Source): boolean =>
      sets[source.epoch]!.seats.filter((seat) => {
        if (faulty.includes(seat.node)) return false;
        const standIn = rules.standInFor(seat, seat.since, source, (epoch) => sets[epoch]);
        return seat.since === 0 || (standIn !== undefined && canRead(standIn[1]));
      }).length >= QUORUM;
    if (!canRead(rules.sourceBefore(changes))) return describe(history);
  }
  return undefined;
}
