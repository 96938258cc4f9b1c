/** One slot of a large entity, run on the side. */
import { ZERO, type Hex } from '../base/bytes.ts';
import { REQUEST_RESULT_BYTES, SESSION_LIFE_MS } from '../base/limits.ts';
import type { Due } from '../protocol/timers.ts';
import { Domain, type Hasher } from '../crypto/hash.ts';
import { digestOfHead, hashOfSessions, hashOfVersion, stateHashOf, type Head } from '../protocol/head.ts';
import { TIMERS, crownOf, encodeCrown, type Crown } from '../protocol/large.ts';
import { outcomes, type Request } from '../protocol/request.ts';
import { EXPIRE, decodeTimer, dueIn, isExpiry } from '../protocol/timers.ts';
import { calledBy } from '../replica/overruns.ts';
import { commonFloorOf, encodeSessions } from '../replica/sessions.ts';
import { batchHashOf } from '../ring/proofs.ts';
import { plainly, type Each } from '../services/time-limit.ts';
import type { Draft } from '../tree/draft.ts';
import { Forest, encodeChanges, type Trees } from '../tree/forest.ts';
import type { Pages } from '../tree/page.ts';
import { encode } from '../wire/codec.ts';
import type { Engine, EngineSlot } from './engine.ts';
import type { Scale } from './scale.ts';
import { recallIn, rememberIn, sweepSessions } from './sessions.ts';

export interface Executed {
  head: Omit<Head, 'certificate'>;
  stateHash: Hex;
  forest: Forest;
  changes: Buffer;
}

/** A large entity has one version for ever. Its history is its service's affair. */
const ONLY_VERSION = { version: 1, parent: ZERO };

/**
 * Requests that the slot has no room for are passed over, and stay queued. One that it has room for in part gets fewer
 * outcomes than it has operations, and its client sends the rest again.
 */
export function executeSlot(
  hasher: Hasher,
  scale: Scale,
  key: Hex,
  before: Head | undefined,
  pages: Pages,
  requests: Request[],
  engine: Engine,
  each = plainly,
): Executed {
  const crown = crownOf(before);
  const slot = (before?.slot ?? 0) + 1;
  const forest = new Forest(pages, crown, scale.pageBytes);
  const running = engine.begin({ forest, hasher, slot }, crown);
  let floor = commonFloorOf(before?.sessions);
  let latestIssue = 0;
  for (const request of inTurn(requests, slot)) {
    if (running.isFull) break;
    if (isExpiry(request)) {
      const due = dueIn(hasher, request);
      if (!due || !isStillSet(forest, due)) continue;
      const timer = Buffer.from(forest.tree(TIMERS).get(due.id) as Buffer);
      forest.delete(TIMERS, due.id);
      each(calledBy(request, EXPIRE), () => running.expire(due.id, timer));
    } else if (recallIn(forest, floor, request) === 'new') {
      rememberIn(forest, request, encode(outcomes, performSome(running, request, each)));
      latestIssue = Math.max(latestIssue, request.issuedAt);
    }
  }
  const own = running.finish();
  floor = Math.max(floor, latestIssue - SESSION_LIFE_MS);
  const sweptSession = sweepSessions(forest, crown.sweptSession, floor, requests.length);
  const changes = encodeChanges(forest.changes);
  const roots = forest.seal(hasher);
  const moves = forest.changes.filter(({ type }) => type === 'move');
  const next: Crown = {
    ...crown,
    ...roots,
    ...own,
    sweptSession,
    changesHash: hasher.hash(Domain.changes, changes),
    freshBytes: crown.freshBytes + growthOf(forest.draft, crown.checkpointId),
    changedBytes: crown.changedBytes + changes.length,
    timersFrom: moves.some(({ tree }) => tree === TIMERS) ? slot : crown.timersFrom,
  };
  const isCheckpoint =
    moves.length > 0 ||
    slot - next.checkpointSlot >= scale.checkpointSlots ||
    next.freshBytes >= scale.checkpointFreshBytes ||
    next.changedBytes >= scale.checkpointChangedBytes;
  if (isCheckpoint)
    Object.assign(next, { checkpointSlot: slot, checkpointId: next.nextId, freshBytes: 0, changedBytes: 0 });
  const { service, name } = requests[0] as Request;
  const head = {
    service,
    name,
    ...ONLY_VERSION,
    value: encodeCrown(next),
    slot,
    previous: before ? digestOfHead(hasher, key, before) : ZERO,
    batchHash: batchHashOf(
      hasher,
      requests.map(({ hash }) => hash),
    ),
    sessions: Buffer.from(encodeSessions({ floor, accounts: [] })),
  };
  const stateHash = stateHashOf(hasher, hashOfVersion(hasher, head), hashOfSessions(hasher, head.sessions));
  return { head, stateHash, forest, changes };
}

/** Signers take turns at going first. A batch is in the order of issue times, which each client chooses for itself. */
function inTurn(requests: Request[], slot: number): Request[] {
  const signers = [...new Set(requests.map(({ signer }) => signer))].sort();
  const first = signers[slot % signers.length];
  return requests.toSorted((a, b) => Number(b.signer === first) - Number(a.signer === first));
}

export function isStillSet(trees: Trees, { id, slot }: Due): boolean {
  const timer = trees.tree(TIMERS).get(id);
  return timer !== undefined && decodeTimer(timer).slot === slot;
}

function performSome(running: EngineSlot, request: Request, each: Each): Buffer[] {
  const results: Buffer[] = [];
  let bytes = 0;
  for (const operation of request.operations) {
    const outcome = each(calledBy(request, operation.method), () => running.perform(operation, request));
    results.push(outcome);
    if ((bytes += outcome.length) >= REQUEST_RESULT_BYTES || running.isFull) break;
  }
  return results;
}

function growthOf({ made, replaced }: Draft, checkpointId: number): number {
  let bytes = 0;
  for (const { length } of made.values()) bytes += length;
  for (const [id, length] of replaced) if (id >= checkpointId) bytes -= length;
  return bytes;
}
