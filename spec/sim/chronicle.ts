/** The one serial history of a database: what each revision did, as the first node to apply it logged it. */
import { isDeepStrictEqual } from 'node:util';
import { leaseOfTimer } from '../../lib/database/leases.ts';
import { LOG, decodeLogged } from '../../lib/database/records.ts';
import type { Entity } from '../../lib/large/entity.ts';
import { NO_LEASE } from '../../lib/protocol/database.ts';
import { revisionAt } from '../../lib/protocol/events.ts';
import { TIMERS } from '../../lib/protocol/large.ts';
import type { Change } from '../../lib/tree/forest.ts';

/** A row or, at version 0, its deletion. */
export interface Cell {
  key: string;
  value: string;
  createRevision: number;
  modRevision: number;
  version: number;
  lease: string | undefined;
}

type State = Map<string, Cell>;

const deletion = (key: string, modRevision: number): Cell => ({
  key,
  value: '',
  createRevision: 0,
  modRevision,
  version: 0,
  lease: undefined,
});

export function cellOf({ key, value, createRevision, modRevision, version, lease }: any): Cell {
  return { key, value: String(value), createRevision, modRevision, version, lease };
}

const within = (state: State, span: any): Cell[] =>
  [...state.values()]
    .filter(({ key }) => (typeof span === 'string' ? key === span : key.startsWith(span.prefix)))
    .sort((a, b) => (a.key < b.key ? -1 : 1));

export class Chronicle {
  /** By revision. A drop has no events. */
  readonly events: Cell[][] = [[], []];
  readonly states: State[] = [new Map(), new Map()];
  readonly leaseEndedAt = new Map<string, number>();
  readonly leases = new Set<string>();
  compacted = 0;
  private slot = 0;

  get revision(): number {
    return this.events.length - 1;
  }

  follow({ now }: Entity, changes: Change[] | undefined, time: number): void {
    if (!changes || now.slot !== this.slot + 1) return;
    const first = this.revision + 1;
    this.slot = now.slot;
    this.compacted = now.standing.compacted;
    while (this.revision < now.standing.revision) this.events.push([]);
    const end = (lease: string) => this.leases.delete(lease) && this.leaseEndedAt.set(lease, time);
    for (const change of changes) {
      if (change.type === 'move') {
        if (change.tree === TIMERS) this.leases.forEach(end);
      } else if (change.tree === LOG && change.value) {
        const { at, key, lease, ...rest } = decodeLogged(change.key.toString('hex'), change.value);
        const modRevision = revisionAt(at);
        this.events[modRevision]!.push(
          cellOf({ ...rest, key: String(key), modRevision, lease: lease === NO_LEASE ? undefined : lease }),
        );
      } else if (change.tree === TIMERS) {
        const lease = leaseOfTimer(change.key);
        if (lease && change.value) this.leases.add(lease);
        else if (lease) end(lease);
      }
    }
    for (const events of this.events.slice(first)) {
      const state: State = new Map(events.length > 0 ? this.states.at(-1) : []);
      for (const cell of events) {
        if (cell.version === 0) state.delete(cell.key);
        else state.set(cell.key, cell);
      }
      this.states.push(state);
    }
  }

  /** What a transaction does when it follows a revision, by a model that shares no code with the database. */
  evaluate({ compare = [], success = [], failure = [] }: any, after: number) {
    const state: State = new Map(this.states[after]);
    const events: Cell[] = [];
    const succeeded = compare.every(({ key, modRevision }) => (state.get(key)?.modRevision ?? 0) === modRevision);
    const results = (succeeded ? success : failure).map((step) => {
      if (step.range) return within(step.revision ? this.states[step.revision]! : state, step.range);
      if (step.delete) {
        const doomed = within(state, step.delete);
        for (const { key } of doomed) state.delete(key);
        events.push(...doomed.map(({ key }) => deletion(key, after + 1)));
        return doomed.length;
      }
      const { createRevision = after + 1, version = 0 } = state.get(step.put) ?? {};
      const { put: key, value, lease } = step;
      events.push({ key, value, createRevision, modRevision: after + 1, version: version + 1, lease });
      state.set(key, events.at(-1)!);
      return null;
    });
    return { succeeded, results, events };
  }

  /** Whether a transaction would have made just that revision. */
  explains(txn: any, revision: number): boolean {
    const { events } = this.evaluate(txn, revision - 1);
    return events.length > 0 && isDeepStrictEqual(events, this.events[revision]);
  }

  /** Whether a revision deletes all the keys of a lease that has ended, and does nothing else. */
  isEndOfLease(revision: number): boolean {
    const before = this.states[revision - 1]!;
    const { lease } = before.get(this.events[revision]![0]?.key ?? '') ?? {};
    const doomed = within(before, { prefix: '' }).filter((cell) => cell.lease === lease);
    const expected = doomed.map(({ key }) => deletion(key, revision));
    return lease !== undefined && this.leaseEndedAt.has(lease) && isDeepStrictEqual(expected, this.events[revision]);
  }
}
