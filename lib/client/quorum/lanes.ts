import type { Hex } from '../../base/bytes.ts';
import type { RingfortError } from '../../base/errors.ts';
import { MAX_VALUE_BYTES } from '../../base/limits.ts';
import { NUDGE, outcomes, type Operation } from '../../protocol/request.ts';
import type { Uid } from '../../ring/keys.ts';
import { decode } from '../../wire/codec.ts';
import { isLargeService, isUsers } from '../../services/table.ts';
import { STOPPED } from '../../services/time-limit.ts';
import type { Beginnings } from './beginnings.ts';
import type { Stamp } from './stamps.ts';
import type { Deadline } from './deadline.ts';
import type { Lane, Submitter } from './submitter.ts';

interface Waiting {
  operation: Operation;
  deadline: Deadline;
  /** It was refused together with others, perhaps because one of those ran out of time. */
  isAlone?: boolean;
  /** That of the refused request, until another with that stamp has run: later seats could still vote for it. */
  stamp?: Stamp;
  resolve(outcome: Buffer): void;
  reject(error: Error): void;
}

/** One request in flight for each uid. What is called meanwhile waits, and leaves together in the order of the calls. */
export class Lanes {
  private readonly submitter: Submitter;
  private readonly lane: Lane;
  private readonly beginnings: Beginnings | undefined;
  private readonly lanes = new Map<Hex, Waiting[]>();

  constructor(submitter: Submitter, lane: Lane, beginnings?: Beginnings) {
    this.submitter = submitter;
    this.lane = lane;
    this.beginnings = beginnings;
  }

  /** Resolves with the operation's outcome. It never settles once its deadline is over. */
  run(key: Hex, uid: Uid, operation: Operation, deadline: Deadline): Promise<Buffer> {
    return new Promise((resolve, reject) => {
      const waiting = { operation, deadline, resolve, reject };
      const lane = this.lanes.get(key);
      if (lane) lane.push(waiting);
      else this.open(key, uid, [waiting]);
    });
  }

  private open(key: Hex, uid: Uid, lane: Waiting[]): void {
    if (!this.beginnings?.isInDoubt(key, uid)) return this.gather(key, uid, lane);
    this.lanes.set(key, lane);
    // The seats' answers may be older than a call that joins meanwhile.
    const asking = lane.length;
    const isWanted = (): boolean => lane.some(({ deadline }) => !deadline.isOver);
    this.beginnings.ask(key, uid, isWanted, (refusal) => {
      if (refusal) for (const waiting of lane.splice(0, asking)) waiting.reject(refusal);
      if (refusal && lane.length > 0) this.open(key, uid, lane);
      else this.next(key, uid, lane);
    });
  }

  /** Many callers share a large entity, and those that are answered together come back together: in one request. */
  private gather(key: Hex, uid: Uid, lane: Waiting[]): void {
    if (!isLargeService(uid.service)) return this.next(key, uid, lane);
    this.lanes.set(key, lane);
    this.submitter.soon(() => this.next(key, uid, lane));
  }

  private next(key: Hex, uid: Uid, lane: Waiting[]): void {
    const kind = this.lane === 'reads' ? 'read' : 'update';
    const group = kind === 'read' ? takeAlike(lane) : takeInOrder(lane, this.submitter.roomFor(key, uid.service));
    if (group.length === 0) return void this.lanes.delete(key);
    this.lanes.set(key, lane);
    const operations = group.map(({ operation }) => operation);
    this.submitter.submit({
      key,
      service: uid.service,
      name: uid.name,
      kind,
      lane: this.lane,
      stamp: group[0]?.stamp,
      operations: kind === 'read' ? operations.slice(0, 1) : operations,
      deadlines: group.map(({ deadline }) => deadline),
      finish: (content, error, stamp) => {
        const again = error && kind === 'update' && isUsers(uid.service) ? inPlaceOf(group, error) : [];
        if (again.length > 0) {
          lane.unshift(...again.map((waiting) => ({ ...waiting, isAlone: true, stamp })));
          return this.next(key, uid, lane);
        }
        if (content && group[0]?.stamp) for (const waiting of lane) waiting.stamp = undefined;
        if (content && isLargeService(uid.service)) this.beginnings?.noteBegun(key);
        const results = content && decode(outcomes, content);
        for (const [at, waiting] of group.entries()) {
          const outcome = results?.[kind === 'read' ? 0 : at];
          if (outcome) waiting.resolve(outcome);
          else if (error) waiting.reject(error);
        }
        // A large entity's slot may have had room for only the first few.
        const undone = error || (results && kind === 'read') ? [] : group.slice(results?.length ?? 0);
        lane.unshift(...undone.filter(({ deadline }) => !deadline.isOver));
        this.gather(key, uid, lane);
      },
    });
  }
}

/**
 * What to send under the stamp of a request that may have run out of time. A lone call has failed only once something
 * that does nothing has used its stamp up, since a seat that joins later knows of no refusal.
 */
function inPlaceOf(group: Waiting[], error: RingfortError): Waiting[] {
  if (error.code !== 'SERVICE_ERROR') return [];
  if (group.length > 1) return group;
  const only = group[0] as Waiting;
  if (only.operation === NUDGE || !error.message.includes(STOPPED)) return [];
  return [{ ...only, operation: NUDGE, resolve: () => only.reject(error) }];
}

function takeInOrder(lane: Waiting[], most: number): Waiting[] {
  const group: Waiting[] = [];
  let bytes = 0;
  let taken = 0;
  for (const waiting of lane) {
    if (!waiting.deadline.isOver) {
      bytes += waiting.operation.args.length;
      if (group.length === most || group[0]?.isAlone || (group.length > 0 && bytes > MAX_VALUE_BYTES)) break;
      group.push(waiting);
    }
    taken++;
  }
  lane.splice(0, taken);
  return group;
}

/** Equal queries that all began before their request leaves can share its answer. */
function takeAlike(lane: Waiting[]): Waiting[] {
  const live = lane.splice(0).filter(({ deadline }) => !deadline.isOver);
  const first = live[0]?.operation;
  const group: Waiting[] = [];
  for (const waiting of live) {
    const { method, args } = waiting.operation;
    (method === first?.method && args.equals(first.args) ? group : lane).push(waiting);
  }
  return group;
}
