/** etcd's data model, as plainly as it can be put: a whole copy of the keys for each revision. */
import type { Row } from '../../../lib/client/database/api.ts';

/** By the key in hex. */
type State = Map<string, Row>;

const hex = (key: Uint8Array) => (key as Buffer).toString('hex');
const costOf = ({ rawKey, value }: { rawKey: Uint8Array; value?: Uint8Array }) =>
  128 + rawKey.length + (value?.length ?? 0);
const sum = (numbers: number[]) => numbers.reduce((total, each) => total + each, 0);
const bytesOf = (state: State) => sum([...state.values()].map(costOf));
const order = (a, b) => (a < b ? -1 : a > b ? 1 : 0);

function fail(code: string, details = {}): never {
  throw Object.assign(new Error(code), { code, ...details });
}

export function covers(span: any, key: Uint8Array): boolean {
  if (span instanceof Buffer) return span.equals(key);
  if (span.prefix) return span.prefix.equals(key.subarray(0, span.prefix.length));
  return span.start.compare(key) <= 0 && (!span.end || span.end.compare(key) > 0);
}

const within = (state: State, span): Row[] =>
  [...state.values()].filter(({ rawKey }) => covers(span, rawKey)).sort((a, b) => Buffer.compare(a.rawKey, b.rawKey));

function fieldOf(row: any, field: string) {
  if (field === 'lease') return BigInt.asIntN(64, BigInt(`0x${row.lease ?? 0}`));
  return field === 'key' ? hex(row.rawKey) : field === 'value' ? hex(row.value) : (row[field] ?? 0);
}

function holds(state: State, { key, is = '=', ...operand }: any): boolean {
  const [field] = Object.keys(operand);
  const rows = within(state, key);
  if (field === 'value' && rows.length === 0) return false;
  const subjects = field === 'count' ? [{ count: rows.length }] : rows.length > 0 ? rows : [{}];
  const fitting = { '=': [0], '!=': [-1, 1], '<': [-1], '>': [1] }[is];
  return subjects.every((row) => fitting.includes(order(fieldOf(row, field), fieldOf(operand, field))));
}

/** Every step, with the branches that lead to it. */
function stepsOf(txn: any, way = new Map()): { step: any; way: Map<object, string> }[] {
  return ['success', 'failure'].flatMap((branch) => {
    const own = new Map(way).set(txn, branch);
    return txn[branch].flatMap((step) => (step.txn ? stepsOf(step.txn, own) : { step, way: own }));
  });
}

function hasDuplicate(txn: any): boolean {
  const steps = stepsOf(txn);
  const exclude = (a, b) => [...a.way].some(([fork, branch]) => (b.way.get(fork) ?? branch) !== branch);
  const writes = ({ step }, key) => (step.put ?? step.delete) && covers(step.put ?? step.delete, key);
  return steps.some((a) => a.step.put && steps.some((b) => a !== b && !exclude(a, b) && writes(b, a.step.put)));
}

export class Model {
  /** By revision. */
  readonly states: State[] = [new Map(), new Map()];
  readonly events: any[][] = [[], []];
  readonly leases = new Map<string, number>();
  settings = { keep: 100_000, keepFor: 300_000, quota: 2 ** 31 };
  compacted = 0;
  exists = false;

  get revision() {
    return this.states.length - 1;
  }

  get present() {
    return this.states[this.revision];
  }

  /** Of all that a read or a watch from that revision on may need. */
  bytesFrom(revision: number): number {
    const later = this.events.slice(revision + 1).flat();
    return bytesOf(this.states[revision]) + sum(later.map((event) => costOf(event.row ?? event)));
  }

  txn(txn: any) {
    if (hasDuplicate(txn)) fail('INVALID_ARGUMENT', { reason: 'duplicate-key' });
    const before = this.present;
    const succeeds = ({ compare }: any) => compare.every((each) => holds(before, each));
    const branchOf = (each) => (succeeds(each) ? each.success : each.failure);
    const taken = (each) => branchOf(each).flatMap((step) => (step.txn ? taken(step.txn) : step));
    for (const { put, keepValue, keepLease, lease } of taken(txn)) {
      if ((keepValue || keepLease) && !before.has(hex(put))) fail('INVALID_ARGUMENT', { reason: 'missing-key' });
      if (lease) this.ttlOf(lease);
    }
    for (const { revision } of taken(txn)) if (revision) this.checkKept(revision);

    const [state, events]: [State, any[]] = [new Map(before), []];
    const revision = () => this.revision + Math.min(events.length, 1);
    const run = (step: any): any => {
      if (step.txn) {
        const results = branchOf(step.txn).map(run);
        return { succeeded: succeeds(step.txn), revision: revision(), results };
      }
      if (step.put) {
        const previous = this.put(state, events, step);
        return { revision: revision(), ...(step.previous && previous && { previous }) };
      }
      if (step.delete) {
        const previous = this.remove(state, events, within(state, step.delete));
        return { revision: revision(), deleted: previous.length, ...(step.previous && { previous }) };
      }
      const read = step.revision ? this.states[step.revision] : state;
      return step.get ? read.get(hex(step.get)) : { revision: revision(), ...this.range(read, step) };
    };
    const result = run({ txn });
    if (bytesOf(state) > Math.max(this.settings.quota, bytesOf(before))) fail('NO_SPACE');
    this.commit(state, events);
    return result;
  }

  grant(id: string, ttl: number): number {
    if (this.leases.has(id)) fail('INVALID_ARGUMENT', { reason: 'lease-exists' });
    this.leases.set(id, ttl);
    this.exists = true;
    return this.revision;
  }

  ttlOf(id: string): number {
    return this.leases.get(id) ?? fail('LEASE_EXPIRED');
  }

  rowsOf(id: string): Row[] {
    return within(this.present, { prefix: Buffer.alloc(0) }).filter(({ lease }) => lease === id);
  }

  revoke(id: string): number {
    const [state, events] = [new Map(this.present), []];
    this.ttlOf(id);
    this.leases.delete(id);
    this.remove(state, events, this.rowsOf(id));
    this.commit(state, events);
    return this.revision;
  }

  compact(revision: number): number {
    if (revision <= this.compacted) fail('COMPACTED', { compacted: this.compacted });
    this.checkKept(revision);
    this.compacted = revision;
    return this.revision;
  }

  drop(): number {
    if (!this.exists) return this.revision;
    this.states.push(new Map());
    this.events.push([]);
    this.leases.clear();
    Object.assign(this, { settings: new Model().settings, compacted: this.revision, exists: false });
    return this.revision;
  }

  private checkKept(revision: number): void {
    if (revision > this.revision) fail('INVALID_ARGUMENT', { reason: 'future-revision' });
    if (revision < this.compacted) fail('COMPACTED', { compacted: this.compacted });
  }

  private put(state: State, events: any[], { put: rawKey, value, lease, keepValue, keepLease }: any) {
    const [previous, modRevision] = [state.get(hex(rawKey)), this.revision + 1];
    const { createRevision = modRevision, version = 0 } = previous ?? {};
    const key = String(rawKey);
    const row: Row = {
      key,
      rawKey,
      value: keepValue ? previous!.value : value,
      createRevision,
      modRevision,
      version: version + 1,
    };
    if (keepLease ? previous!.lease : lease) row.lease = keepLease ? previous!.lease : lease;
    state.set(hex(rawKey), row);
    events.push({ rawKey, row, previous });
    return previous;
  }

  private remove(state: State, events: any[], rows: Row[]): Row[] {
    for (const previous of rows) {
      state.delete(hex(previous.rawKey));
      events.push({ rawKey: previous.rawKey, row: undefined, previous });
    }
    return rows;
  }

  private range(state: State, { range, limit, reverse, sortBy = 'key', keysOnly, countOnly, ...bounds }: any) {
    const all = within(state, range);
    const isBetween = (value, least, most) => value >= (least || 0) && value <= (most || Infinity);
    const wanted = (countOnly ? [] : all)
      .filter((row) => isBetween(row.modRevision, bounds.minModRevision, bounds.maxModRevision))
      .filter((row) => isBetween(row.createRevision, bounds.minCreateRevision, bounds.maxCreateRevision))
      .sort((a, b) => (reverse ? -1 : 1) * order(fieldOf(a, sortBy), fieldOf(b, sortBy)));
    const rows = wanted
      .slice(0, limit || undefined)
      .map((row) => (keysOnly ? { ...row, value: Buffer.alloc(0) } : row));
    return { rows, count: all.length, more: rows.length < wanted.length };
  }

  private commit(state: State, events: any[]): void {
    if (events.length === 0) return;
    this.states.push(state);
    this.events.push(events);
    this.exists = true;
  }
}
