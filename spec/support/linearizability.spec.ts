import { expect } from 'chai';
import fc from 'fast-check';
import { whyNotLinearizable, type Call, type Operation, type Outcome } from './linearizability.ts';

const get: Call = { type: 'get' };
const put = (value: string, ifVersion?: number): Call => ({ type: 'put', value, ifVersion });
const remove = (ifVersion?: number): Call => ({ type: 'delete', ifVersion });
const found = (value: string, version: number): Outcome => ({ type: 'found', value, version });
const stored = (version: number): Outcome => ({ type: 'stored', version });
const deleted = (version: number, deleted = true): Outcome => ({ type: 'deleted', deleted, version });
const absent: Outcome = { type: 'absent' };
const mismatch: Outcome = { type: 'mismatch' };
const unknown: Outcome = { type: 'unknown' };
const unavailable: Outcome = { type: 'unavailable' };

function during(start: number, end: number, call: Call, outcome: Outcome): Operation {
  return { client: 'ann', key: 'k', call, outcome, start, end };
}

function inTurn(...steps: [Call, Outcome][]): Operation[] {
  return steps.map(([call, outcome], at) => during(2 * at, 2 * at + 1, call, outcome));
}

const accepts = (history: Operation[]) => expect(whyNotLinearizable(history)).to.equal(undefined);
const rejects = (history: Operation[]) => expect(whyNotLinearizable(history)).to.include('not linearizable');

interface State {
  version: number;
  value?: string;
}

/** The table's rules once more, forwards, so that the checker is compared with something it shares no code with. */
function execute(state: State, call: Call): [State, Outcome] {
  const { version, value } = state;
  if (call.type === 'get') return [state, value === undefined ? absent : found(value, version)];
  if (call.ifVersion === 0 ? value !== undefined : (call.ifVersion ?? version) !== version) return [state, mismatch];
  if (call.type === 'put') return [{ version: version + 1, value: call.value }, stored(version + 1)];
  return value === undefined ? [state, deleted(version, false)] : [{ version: version + 1 }, deleted(version + 1)];
}

function someOrderWorks(left: Operation[], state: State = { version: 0 }): boolean {
  const known = left.filter(({ outcome }) => outcome.type !== 'unknown');
  if (known.length === 0) return true;
  return left.some((next) => {
    if (known.some(({ end }) => end < next.start)) return false;
    const [after, outcome] = execute(state, next.call);
    if (next.outcome.type !== 'unknown' && JSON.stringify(outcome) !== JSON.stringify(next.outcome)) return false;
    return someOrderWorks(
      left.filter((other) => other !== next),
      after,
    );
  });
}

describe('the linearizability checker', () => {
  it('accepts the life of a key', () => {
    accepts(
      inTurn(
        [get, absent],
        [remove(), deleted(0, false)],
        [put('a', 0), stored(1)],
        [put('b', 0), mismatch],
        [put('b', 1), stored(2)],
        [get, found('b', 2)],
        [remove(1), mismatch],
        [remove(2), deleted(3)],
        [remove(), deleted(3, false)],
        [get, absent],
        [put('c', 0), stored(4)],
      ),
    );
  });

  it('lets a read that overlaps a write see either side of it, but never go back', () => {
    const write = during(0, 9, put('a'), stored(1));
    accepts([write, during(1, 2, get, absent), during(3, 4, get, found('a', 1))]);
    rejects([write, during(1, 2, get, found('a', 1)), during(3, 4, get, absent)]);
  });

  it('rejects a stale read, and explains it', () => {
    const reason = whyNotLinearizable(inTurn([put('a'), stored(1)], [put('b'), stored(2)], [get, found('a', 1)]));
    expect(reason?.split('\n')).to.deep.equal([
      'the history of key "k" is not linearizable.',
      'The longest valid order leaves it "b" at version 2.',
      'That version was made by:',
      '  [2..3] ann: put "b" → stored, version 2',
      'No order has a place for:',
      '  [4..5] ann: get → "a", version 1',
    ]);
  });

  it('rejects a lost write', () => {
    rejects(inTurn([put('a'), stored(1)], [get, absent]));
    rejects([during(0, 9, put('a'), stored(1)), during(0, 9, put('b'), stored(1))]);
  });

  it('rejects a write that was applied twice', () => {
    rejects(inTurn([put('a'), stored(1)], [get, found('a', 2)]));
    rejects(inTurn([put('a'), unknown], [get, found('a', 1)], [put('b'), stored(2)], [get, found('a', 3)]));
  });

  it('rejects a compare-and-set that was applied and reported as a mismatch', () => {
    rejects(inTurn([put('a', 0), mismatch], [get, found('a', 1)]));
  });

  it('rejects a value that nobody wrote, or had yet begun to write', () => {
    rejects(inTurn([put('a'), stored(1)], [get, found('x', 1)]));
    rejects(inTurn([get, found('a', 1)], [put('a'), unknown]));
  });

  it('lets an unknown outcome take effect much later or never, and an unavailable one never', () => {
    accepts(inTurn([put('a'), unknown], [get, absent], [put('b'), stored(1)], [get, found('a', 2)]));
    accepts(inTurn([put('a'), unknown], [get, absent]));
    rejects(inTurn([put('a'), unavailable], [get, found('a', 1)]));
  });

  it('judges each key alone', () => {
    accepts([during(0, 1, put('a'), stored(1)), { ...during(2, 3, get, absent), key: 'other' }]);
  });

  it('agrees with trying every order, on small histories both right and wrong', () => {
    const condition = fc.option(fc.nat(3), { nil: undefined, freq: 2 });
    const step = fc.record({
      call: fc.oneof(
        { weight: 2, arbitrary: fc.constant(get) },
        { weight: 3, arbitrary: fc.tuple(fc.constantFrom('a', 'b', 'c'), condition).map((args) => put(...args)) },
        { weight: 1, arbitrary: condition.map(remove) },
      ),
      early: fc.nat(8),
      late: fc.nat(3),
      fate: fc.constantFrom('told', 'told', 'told', 'untold', 'untold', 'untold', 'dropped', 'forgotten', 'twice'),
    });
    const verdicts = { true: 0, false: 0 };
    fc.assert(
      fc.property(fc.array(step, { minLength: 4, maxLength: 9 }), (steps) => {
        let state: State = { version: 0 };
        const history = steps.map(({ call, early, late, fate }, at) => {
          const [after, outcome] = execute(state, call);
          if (fate === 'twice') state = execute(after, call)[0];
          else if (fate !== 'dropped' && fate !== 'forgotten') state = after;
          return during(at - early, at + late, call, fate === 'untold' || fate === 'dropped' ? unknown : outcome);
        });
        const expected = someOrderWorks(history);
        verdicts[`${expected}`]++;
        expect(whyNotLinearizable(history) === undefined).to.equal(expected);
      }),
      { seed: 1, numRuns: 2000 },
    );
    expect(Math.min(verdicts.true, verdicts.false)).to.be.above(200);
  });

  it('finds one stale read at the end of 20,000 overlapping operations, hundreds of unknown outcome', () => {
    let state: State = { version: 0 };
    const history = fc.sample(fc.noBias(fc.nat(999)), { seed: 1, numRuns: 20_000 }).map((dice, at) => {
      const call = [get, get, put(`v${at}`), put(`v${at}`, state.version), remove()][dice % 5];
      const [after, outcome] = execute(state, call);
      if (dice >= 10) state = after;
      return during(at - (dice % 7), at + (dice % 11), call, dice < 30 ? unknown : outcome);
    });
    accepts(history);
    rejects([...history, during(30_000, 30_001, get, found('v2', 1))]);
  });
});
