/** status, locate and handedOver: the nodes' own words, put together. */
import { short, type Hex } from '../base/bytes.ts';
import { RingfortError } from '../base/errors.ts';
import { MAX_FORMER_MEMBERS_ASKED, MAX_REPORTED_DATABASES } from '../base/limits.ts';
import {
  databaseReportCall,
  isServed,
  largestFirst,
  ownVersionCall,
  reportCall,
  type DatabaseReport,
  type DatabaseSummary,
  type Report,
  differencesCall,
} from '../protocol/reports.ts';
import { isConclusive } from '../ring/evidence.ts';
import { EVERYTHING, naturalKey, replicaKey, type Uid } from '../ring/keys.ts';
import type { Roster, Segment } from '../ring/roster.ts';
import type { Member } from '../ring/seats.ts';
import { DATABASES, KEYS } from '../services/table.ts';
import type { Client, KeyLocation, NodeStatus, Status } from './api.ts';
import type { Deadline } from './quorum/deadline.ts';
import type { Session } from './quorum/session.ts';
import type { Survey } from './quorum/survey.ts';

const HANDOVER_POLL_MS = 200;

const idsOf = (members: readonly Member[]): Hex[] => members.map(({ id }) => id);

export function statusOf(
  session: Session,
  survey: Survey,
): Pick<Client, 'status' | 'locate' | 'locateDatabase' | 'handedOver'> {
  const { chain, peers, deadlines } = session;
  const caught = new Set<Hex>();

  /** Whoever we are linked to can tell of a later epoch, even if all the members that we know of are gone. */
  function linked(): Hex[] {
    return [...peers.links()].map(({ peer }) => peer.id);
  }

  function formerMembers(roster: Roster): Hex[] {
    return chain.entries
      .filter(({ change: { subject } }, at) => chain.at(at)?.member(subject) && !roster.member(subject))
      .slice(-MAX_FORMER_MEMBERS_ASKED)
      .map(({ change }) => change.subject);
  }

  /** A correct node passes on only what is conclusive, so the first piece that is not ends the checking. */
  function examine({ evidence }: Report): void {
    for (const piece of evidence) {
      if (caught.has(piece.signer) || !chain.current.member(piece.signer)) continue;
      if (!isConclusive(chain.notary, piece)) return;
      caught.add(piece.signer);
    }
  }

  function describe(
    { id, position }: Member,
    report: Report | undefined,
    held: DatabaseReport | undefined,
    services: string[] = [],
  ): NodeStatus {
    const progress = report?.progress;
    const copies = held?.copies.map(({ name, thousandths, bytes }) => ({
      database: name,
      done: thousandths / 1000,
      bytes,
    }));
    return {
      id,
      address: peers.addressOf(id)?.url ?? null,
      position,
      up: report !== undefined,
      replicas: report?.replicas ?? 0,
      state: report?.state ?? 'down',
      progress: progress ? { done: progress.thousandths / 1000, fetched: progress.fetched } : null,
      ...(report && copies && copies.length > 0 && { copies }),
      caughtLying: caught.has(id),
      ...(report && services.length > 0 && { differingServices: services }),
      ...(!report && { reason: peers.whyDown(id)?.message ?? 'it does not answer' }),
    };
  }

  /** Each figure is the highest that f+1 seats reach, so f liars can neither invent a database nor inflate one. */
  function databasesIn(roster: Roster, reports: Map<Hex, DatabaseReport>): Pick<Status, 'databases' | 'moreDatabases'> {
    const claims = new Map<string, Map<Hex, DatabaseSummary>>();
    for (const [id, { largest }] of reports) {
      for (const each of largest) claims.set(each.name, (claims.get(each.name) ?? new Map()).set(id, each));
    }
    const all = [...claims].flatMap(([name, byNode]) => {
      if (byNode.size <= roster.faults) return [];
      const seats = roster.seatsOf(naturalKey(chain.notary, { service: DATABASES, name }));
      const said = seats.flatMap(({ id }) => byNode.get(id) ?? []);
      if (said.length <= roster.faults) return [];
      const of = (field: Exclude<keyof DatabaseSummary, 'name'>): number =>
        said.map((each) => each[field]).sort((a, b) => b - a)[roster.faults] as number;
      return {
        name,
        revision: of('revision'),
        keys: of('keys'),
        bytes: of('bytes'),
        liveBytes: of('liveBytes'),
        quota: of('quota'),
      };
    });
    const databases = all.sort(largestFirst).slice(0, MAX_REPORTED_DATABASES);
    const fuller = [...reports.values()].filter(({ count, largest }) => count > largest.length);
    return {
      databases,
      ...((all.length > databases.length || fuller.length > roster.faults) && { moreDatabases: true }),
    };
  }

  async function status(deadline: Deadline): Promise<Status> {
    const whom = (each: Roster): Hex[] => [...idsOf(each.members), ...formerMembers(each), ...linked()];
    const [{ roster, answers }, { answers: held }, { answers: differing }] = await Promise.all([
      survey.ask(whom, reportCall, null, deadline),
      survey.ask(({ members }) => idsOf(members), databaseReportCall, null, deadline),
      survey.ask(({ members }) => idsOf(members), differencesCall, null, deadline),
    ]);
    if (answers.size === 0) throw new RingfortError('UNAVAILABLE', 'no node of the ring answers');
    answers.forEach(examine);
    const { epoch, faults, quorum, members } = roster;
    const isReady = ({ id }: Member): boolean => answers.get(id)?.epoch === epoch && answers.get(id)?.state === 'ready';
    const isReleasing = [...answers].some(([id, { hasUnreleased }]) => hasUnreleased && chain.hasKnown(id));
    const soundSeats = ({ range, seats }: Segment): number =>
      seats.filter(({ id }) => !caught.has(id) && isServed(answers.get(id), epoch, range)).length;
    return {
      epoch,
      faults,
      settled: members.every(isReady) && !isReleasing,
      margin: roster.segments(EVERYTHING).reduce((least, each) => Math.min(least, soundSeats(each)), Infinity) - quorum,
      nodes: members.map((member) =>
        describe(member, answers.get(member.id), held.get(member.id), differing.get(member.id)?.services),
      ),
      ...databasesIn(roster, held),
    };
  }

  async function locate(uid: Uid, deadline: Deadline): Promise<KeyLocation> {
    const key = session.keyOf(uid);
    const { roster, answers } = await survey.ask((each) => idsOf(each.seatsOf(key)), ownVersionCall, uid, deadline);
    const seats = roster.seatsOf(key).map(({ id }, seat) => ({
      seat,
      replicaKey: replicaKey(key, seat, roster.seats),
      node: id,
      address: peers.addressOf(id)?.url ?? null,
      version: answers.get(id)?.version ?? null,
    }));
    return { naturalKey: key, seats };
  }

  /** The present segments of the ranges that a node held when it was last a member. */
  function heirsOf(node: Hex, roster: Roster): Segment[] {
    let epoch = roster.epoch;
    while (epoch >= 0 && !chain.at(epoch)?.member(node)) epoch--;
    const segments = chain.at(epoch)?.segments(EVERYTHING) ?? [];
    return segments.flatMap(({ range, seats }) => (idsOf(seats).includes(node) ? roster.segments(range) : []));
  }

  async function handedOver(node: Hex, deadline: Deadline): Promise<void> {
    const whom = (each: Roster): Hex[] => [...heirsOf(node, each).flatMap(({ seats }) => idsOf(seats)), ...linked()];
    do {
      const { roster, answers } = await survey.ask(whom, reportCall, null, deadline);
      const [late] = heirsOf(node, roster).flatMap(({ range, seats }) =>
        idsOf(seats).filter((id) => id === node || !isServed(answers.get(id), roster.epoch, range)),
      );
      if (late === undefined) return;
      deadline.obstacle = `node ${short(late)} is ${late === node ? 'still a member' : 'not ready'}`;
    } while (await deadline.pause(HANDOVER_POLL_MS));
    throw deadline.failure();
  }

  return {
    status: (options = {}) => deadlines.within(options, status),
    locate: (name, options = {}) => deadlines.within(options, (deadline) => locate({ service: KEYS, name }, deadline)),
    locateDatabase: (name, options = {}) =>
      deadlines.within(options, (deadline) => locate({ service: DATABASES, name }, deadline)),
    handedOver: (node, options = {}) => deadlines.within(options, (deadline) => handedOver(node, deadline)),
  };
}
