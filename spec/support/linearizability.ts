/**
 * Checks that a history of the key-value table is linearizable. Keys are independent, so each is checked alone.
 *
 * Versions leave little to search for: whatever changes nothing can be placed as soon as it fits, and an acknowledged
 * write names its own place. The only choice is which operation of unknown outcome made a version nobody was told of.
 */

export type Call =
  { type: 'get' } | { type: 'put'; value: string; ifVersion?: number } | { type: 'delete'; ifVersion?: number };

export type Outcome =
  | { type: 'found'; value: string; version: number }
  | { type: 'absent' }
  | { type: 'stored'; version: number }
  | { type: 'deleted'; deleted: boolean; version: number }
  | { type: 'mismatch' }
  /** It may take effect at any time after its start, or never. */
  | { type: 'unknown' }
  /** It never takes effect. */
  | { type: 'unavailable' };

/** `start` and `end` are on any one scale. Operations whose times touch count as concurrent. */
export interface Operation {
  client: string;
  key: string;
  call: Call;
  outcome: Outcome;
  start: number;
  end: number;
}

interface Register {
  version: number;
  value: string | undefined;
}

/** A point in the search. Operations are admitted in the order of their starts. */
interface Position extends Register {
  admitted: number;
  /** Admitted, with a known outcome, and not yet placed. */
  open: number[];
  /** Admitted, with an unknown outcome, and still free to take effect. */
  floating: number[];
  /** The operation that made this version. */
  writer: Operation | undefined;
}

/** Why no order of these operations explains their outcomes, or undefined if one does. */
export function whyNotLinearizable(history: readonly Operation[]): string | undefined {
  const byKey = new Map<string, Operation[]>();
  for (const operation of history) {
    const { call, outcome, key } = operation;
    if (outcome.type === 'unavailable' || (outcome.type === 'unknown' && call.type === 'get')) continue;
    if (!byKey.has(key)) byKey.set(key, []);
    byKey.get(key)!.push(operation);
  }
  for (const operations of byKey.values()) {
    const search = new Search(operations.sort((a, b) => a.start - b.start));
    // To fail, a search must try every way of spending the unknown outcomes. Most faults show even if each may be
    // used again and again, and then there is only one way.
    const reason = search.run({ spend: false }) ?? search.run({ spend: true });
    if (reason) return reason;
  }
  return undefined;
}

export function assertLinearizable(history: readonly Operation[]): void {
  const reason = whyNotLinearizable(history);
  if (reason) throw new Error(reason);
}

function conditionHolds(call: Call, { version, value }: Register): boolean {
  const ifVersion = conditionOf(call) ?? version;
  return conditionOf(call) === 0 ? value === undefined : ifVersion === version;
}

function changes(call: Call, register: Register): boolean {
  if (!conditionHolds(call, register)) return false;
  return call.type === 'put' || (call.type === 'delete' && register.value !== undefined);
}

/** Whether an operation with a known outcome would have had it on this register. */
function fits({ call, outcome }: Operation, register: Register): boolean {
  switch (outcome.type) {
    case 'found':
      return outcome.version === register.version && outcome.value === register.value;
    case 'absent':
      return register.value === undefined;
    case 'mismatch':
      return !conditionHolds(call, register);
    case 'stored':
      return changes(call, register) && outcome.version === register.version + 1;
    case 'deleted':
      return (
        conditionHolds(call, register) &&
        outcome.deleted === (register.value !== undefined) &&
        outcome.version === register.version + Number(outcome.deleted)
      );
    default:
      return false;
  }
}

class Search {
  private readonly operations: Operation[];
  /** Versions that an acknowledged write made. */
  private readonly claimed = new Set<number>();
  /** The value that a get found at each version, and the last version at which each value was found. */
  private readonly foundAt = new Map<number, string>();
  private readonly lastFound = new Map<string, number>();

  constructor(operations: Operation[]) {
    this.operations = operations;
    for (const { outcome } of operations) {
      if (outcome.type === 'stored' || (outcome.type === 'deleted' && outcome.deleted)) {
        this.claimed.add(outcome.version);
      } else if (outcome.type === 'found') {
        this.foundAt.set(outcome.version, outcome.value);
        this.lastFound.set(outcome.value, Math.max(outcome.version, this.lastFound.get(outcome.value) ?? 0));
      }
    }
  }

  run({ spend }: { spend: boolean }): string | undefined {
    const stack: Position[] = [
      { version: 0, value: undefined, admitted: 0, open: [], floating: [], writer: undefined },
    ];
    const seen = new Set<string>();
    let furthest = stack[0];
    for (let position = stack.pop(); position; position = stack.pop()) {
      this.advance(position);
      if (position.open.length === 0) return undefined;
      if (placed(position) > placed(furthest)) furthest = position;
      const { version, value, admitted, open } = position;
      // A version never comes back, so a condition on an earlier one can no longer hold.
      const floating = position.floating.filter((at) => (conditionOf(this.operations[at].call) || version) >= version);
      const name = [version, this.ifStillFound(value, version), admitted, open, spend && floating].join(' ');
      if (seen.has(name)) continue;
      seen.add(name);
      for (const chosen of this.choices(position)) {
        const next = { ...position, open: [...open], floating: floating.filter((at) => !spend || at !== chosen) };
        write(next, this.operations[chosen]);
        stack.push(next);
      }
    }
    return this.explain(furthest);
  }

  /** Places every operation that involves no choice. */
  private advance(position: Position): void {
    for (;;) {
      this.admit(position);
      const waiting = position.open.filter((at) => {
        const operation = this.operations[at];
        return !fits(operation, position) || changes(operation.call, position);
      });
      if (waiting.length === position.open.length) {
        const next = waiting.findIndex((at) => fits(this.operations[at], position));
        if (next < 0) return;
        write(position, this.operations[waiting.splice(next, 1)[0]]);
      }
      position.open = waiting;
    }
  }

  /** An operation may come next unless one that is not yet placed ended before it started. */
  private admit(position: Position): void {
    let firstEnd = position.open.reduce((end, at) => Math.min(end, this.operations[at].end), Infinity);
    for (; position.admitted < this.operations.length; position.admitted++) {
      const { start, end, outcome } = this.operations[position.admitted];
      if (start > firstEnd) return;
      if (outcome.type === 'unknown') {
        position.floating.push(position.admitted);
      } else {
        position.open.push(position.admitted);
        firstEnd = Math.min(firstEnd, end);
      }
    }
  }

  /** The floating operations worth trying as the maker of the next version. */
  private choices(position: Position): number[] {
    const next = position.version + 1;
    const overtaken = position.open.some((at) => {
      const { outcome } = this.operations[at];
      return 'version' in outcome && outcome.version < next;
    });
    if (overtaken || this.claimed.has(next) || next > this.operations.length) return [];

    const wanted = this.foundAt.get(next);
    const candidates = position.floating
      .map((at) => ({ at, call: this.operations[at].call }))
      .filter(({ call }) => changes(call, position) && (wanted === undefined || valueOf(call) === wanted))
      .map(({ at, call }) => ({ at, call, value: this.ifStillFound(valueOf(call), next) }));
    // Of two that would have one effect here, spend the one that is of less use later.
    const worth = (call: Call) => (conditionOf(call) === undefined ? 2 : conditionOf(call) === 0 ? 1 : 0);
    const kept: typeof candidates = [];
    candidates.sort((a, b) => worth(a.call) - worth(b.call) || Number(a.value !== true) - Number(b.value !== true));
    for (const candidate of candidates) {
      const { call, value } = candidate;
      const needless = kept.some(
        (other) =>
          other.call.type === call.type &&
          (other.value === value || (other.value === true && wanted === undefined) || worth(call) === 0),
      );
      if (!needless) kept.push(candidate);
    }
    return kept.map(({ at }) => at);
  }

  /** Values that no get finds from this version on are all alike, and become `true`. */
  private ifStillFound(value: string | undefined, version: number): string | boolean {
    if (value === undefined) return false;
    return (this.lastFound.get(value) ?? 0) >= version ? value : true;
  }

  private explain({ version, value, open, floating, writer }: Position): string {
    const [stuck, ...others] = open.map((at) => this.operations[at]).sort((a, b) => a.end - b.end);
    const section = (title: string, operations: Operation[]) =>
      operations.length === 0 ? [] : [title, ...operations.slice(0, 12).map((each) => `  ${describe(each)}`)];
    return [
      `the history of key ${JSON.stringify(stuck.key)} is not linearizable.`,
      `The longest valid order leaves it ${value === undefined ? 'absent' : quote(value)} at version ${version}.`,
      ...section('That version was made by:', writer ? [writer] : []),
      ...section('No order has a place for:', [stuck]),
      ...section('Running at the same time:', others),
      ...section('Of unknown outcome:', floating.map((at) => this.operations[at]).reverse()),
    ].join('\n');
  }
}

function placed({ admitted, open }: Position): number {
  return admitted - open.length;
}

function conditionOf(call: Call): number | undefined {
  return call.type === 'get' ? undefined : call.ifVersion;
}

function valueOf(call: Call): string | undefined {
  return call.type === 'put' ? call.value : undefined;
}

function write(position: Position, operation: Operation): void {
  position.version++;
  position.value = valueOf(operation.call);
  position.writer = operation;
}

function quote(value: string): string {
  return JSON.stringify(value.length > 40 ? `${value.slice(0, 40)}…` : value);
}

function describe({ client, call, outcome, start, end }: Operation): string {
  const value = call.type === 'put' ? ` ${quote(call.value)}` : '';
  const condition = conditionOf(call) === undefined ? '' : ` if version ${conditionOf(call)}`;
  const nothingDeleted = outcome.type === 'deleted' && !outcome.deleted;
  const result = outcome.type === 'found' ? quote(outcome.value) : nothingDeleted ? 'nothing deleted' : outcome.type;
  const version = 'version' in outcome ? `, version ${outcome.version}` : '';
  return `[${start}..${outcome.type === 'unknown' ? '' : end}] ${client}: ${call.type}${value}${condition} → ${result}${version}`;
}
