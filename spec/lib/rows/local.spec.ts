import { expect } from 'chai';
import fc from 'fast-check';
import { defineService, localService } from '../../../actors/index.ts';
import { MAX_ALARMS, MAX_VALUE_BYTES } from '../../../lib/base/limits.ts';

const failure = (call: Promise<unknown>) =>
  call.then(
    (result) => expect.fail(`it gave ${JSON.stringify(result)}`),
    (error) => error,
  );

/** A service whose update, query and alarm run whatever the test has at hand. */
function open(options = {}) {
  let code: (context: any) => unknown;
  const local = localService(
    defineService({
      name: 'any',
      storage: 'rows',
      updates: { update: (context) => code(context) },
      queries: { query: (context) => code(context) },
      alarm({ rows, now, setAlarm }, name) {
        rows.put(`rung/${now}/${name}`, true);
        if (name === 'again') setAlarm('again', 100);
        if (name === 'broken') throw new Error('it broke');
      },
    }),
    { now: 1000, ...options },
  );
  const update = (given: typeof code, by = local) => ((code = given), by.update());
  const query = (given: typeof code, by = local) => ((code = given), by.query());
  const keys = () => query(({ rows }) => rows.range({ prefix: '' }).map(([key]) => key));
  return { local, update, query, keys };
}

describe('a service with rows', () => {
  it('keeps its rows as a sorted map would, and none of an update that throws', async () => {
    const key = fc.string({ unit: fc.constantFrom('a', 'b', '\0', 'é', '\uffff', '😀'), maxLength: 3 });
    const write = fc.tuple(key, fc.option(fc.nat(600), { freq: 3 }));
    const step = fc.record({ writes: fc.array(write), throws: fc.boolean(), start: key, end: key, limit: fc.nat(5) });
    const order = (a: string, b: string) => Buffer.compare(Buffer.from(a), Buffer.from(b));
    const property = fc.asyncProperty(fc.array(step, { minLength: 5 }), async (steps) => {
      const { update, query } = open();
      let model = new Map<string, string>();
      for (const { writes, throws, start, end, limit } of steps) {
        const next = new Map(model);
        const had = writes.map(([at, size]) => (size === null ? next.delete(at) : !!next.set(at, 'x'.repeat(size))));
        const done = await update(({ rows }) => {
          const results = writes.map(([at, size]) =>
            size === null ? rows.delete(at) : !rows.put(at, 'x'.repeat(size)),
          );
          if (throws) throw new Error('no');
          return results;
        }).catch(({ message }) => message);
        expect(done).to.deep.equal(throws ? 'no' : had);
        if (!throws) model = next;
        const all = [...model].sort(([a], [b]) => order(a, b));
        const within = all.filter(([at]) => order(at, start) >= 0 && order(at, end) < 0);
        const found = await query(({ rows }) => [
          rows.get(start),
          rows.range(start),
          rows.range({ prefix: start }),
          rows.range({ start }, { limit }),
          rows.range({ start, end }, { reverse: true, limit }),
          rows.count({ start, end }),
        ]);
        expect(found).to.deep.equal([
          model.get(start) ?? null,
          all.filter(([at]) => at === start),
          all.filter(([at]) => at.startsWith(start)),
          all.filter(([at]) => order(at, start) >= 0).slice(0, limit),
          within.toReversed().slice(0, limit),
          within.length,
        ]);
      }
    });
    await fc.assert(property, { seed: 1, numRuns: 15 });
  });

  it('gives out copies, so that a row changes only by put', async () => {
    const { update, query } = open();
    await update(({ rows }) => {
      const row = { bytes: Buffer.from('ab') };
      rows.put('k', row);
      row.bytes.fill(0);
      rows.get('k').bytes.fill(1);
      rows.range('k')[0][1].bytes.fill(2);
    });
    expect(await query(({ rows }) => rows.get('k').bytes.toString())).to.equal('ab');
  });

  it('tells a method who calls it, and an update the time', async () => {
    const { local, update, query } = open({ caller: 'ann' });
    const who = ({ caller, isAdmin, now }) => [caller, isAdmin, now];
    expect(await update(who)).to.deep.equal(['ann', false, 1000]);
    await local.$advance(5);
    expect(await update(who, local.$as('root', { isAdmin: true }))).to.deep.equal(['root', true, 1005]);
    expect(await query(who, local.$as('bob'))).to.deep.equal(['bob', false, null]);
  });

  it('runs each alarm once and in order, replaces one by name, and uses up one that throws', async () => {
    const { local, update, keys } = open();
    const cleared = await update(({ setAlarm, clearAlarm }) => {
      for (const [name, ms] of Object.entries({ late: 10, again: 100, broken: 50, cleared: 20 })) setAlarm(name, ms);
      setAlarm('late', 150);
      return [clearAlarm('cleared'), clearAlarm('unknown')];
    });
    expect(cleared).to.deep.equal([true, false]);
    await failure(update(({ setAlarm }) => (setAlarm('undone', 1), expect.fail())));
    expect(await local.$advance(49)).to.deep.equal([]);
    const ran = await local.$advance(151);
    expect(ran.map(({ name, error }) => error?.message ?? name)).to.deep.equal(['it broke', 'again', 'late', 'again']);
    expect(await keys()).to.deep.equal(['rung/1100/again', 'rung/1150/late', 'rung/1200/again']);
  });

  const times = (count: number, each: (at: number) => unknown) =>
    void Array.from({ length: count }, (_, at) => each(at));
  const LARGE = Buffer.alloc(MAX_VALUE_BYTES - 16);
  const TOO_MUCH: [RegExp, (context: any) => unknown][] = [
    [/a row's key is at most 4096 bytes/, ({ rows }) => rows.put('k'.repeat(4097), 1)],
    [/a row is at most 1048576 bytes/, ({ rows }) => rows.put('k', Buffer.alloc(MAX_VALUE_BYTES))],
    [/an alarm's name is at most 256 bytes/, ({ setAlarm }) => setAlarm('k'.repeat(257), 1)],
    [/changes up to 10000 keys/, ({ rows }) => times(10_001, (at) => rows.put('k', at))],
    [/writes up to 4718592 bytes/, ({ rows }) => times(5, (at) => rows.put(`${at}`, LARGE))],
    [/looks at up to 40000 rows/, ({ rows }) => times(40_001, () => rows.get('k'))],
    [/and 33554432 bytes/, ({ rows }) => (rows.put('k', LARGE), times(33, () => rows.range('k')))],
  ];
  for (const [message, code] of TOO_MUCH) {
    it(`fails a call that is over a limit, though it catches the error: ${message.source}`, async () => {
      const { update, keys } = open();
      const error = await failure(
        update((context) => {
          context.rows.put('first', 1);
          try {
            code(context);
          } catch {}
        }),
      );
      expect(error.code).to.equal('TOO_LARGE');
      expect(error.message).to.match(message);
      expect(await keys()).to.deep.equal([]);
    });
  }

  it('bounds results and alarms', async () => {
    const { update, keys } = open();
    const error = await failure(update(({ rows }) => (rows.put('k', 1), [LARGE, LARGE])));
    expect([error.code, await keys()]).to.deep.equal(['TOO_LARGE', []]);
    for (let first = 0; first < MAX_ALARMS; first += 10_000) {
      await update(({ setAlarm }) => times(10_000, (at) => setAlarm(String(1e6 + first + at), 1)));
    }
    await update(({ setAlarm }) => setAlarm('1000000', 2));
    expect((await failure(update(({ setAlarm }) => setAlarm('more', 1)))).message).to.include('up to 100000 alarms');
  });

  it('says what is wrong with a use of its context', async () => {
    const { update, query, keys } = open();
    let kept: any;
    await update((context) => void (kept = context));
    const faults: [string, () => Promise<unknown>][] = [
      ['a query can only read', () => query(({ rows }) => rows.put('k', 1))],
      ['a query can only read', () => query(({ rows }) => rows.delete('k'))],
      ['a query can only read', () => query(({ setAlarm }) => setAlarm('k', 1))],
      ['well-formed string', () => update(({ rows }) => rows.get(7))],
      ['well-formed string', () => update(({ rows }) => rows.put('\ud800', 1))],
      ['a Map is not plain data', () => update(({ rows }) => rows.put('k', new Map()))],
      ['a Map is not plain data', () => update(({ rows }) => (rows.put('k', 1), new Map()))],
      ['a span is', () => update(({ rows }) => rows.range({ prefx: 'a' }))],
      ['a span is', () => update(({ rows }) => rows.range({ prefix: 'a', end: 'b' }))],
      ['range takes', () => update(({ rows }) => rows.range('a', { limit: -1 }))],
      ['an alarm is set for', () => update(({ setAlarm }) => setAlarm('a', NaN))],
      ['after its call has returned', () => update(() => kept.rows.put('k', 1))],
      [
        'call stack',
        () =>
          update(function walk(context): unknown {
            return [context.rows.put('k', 1), [walk(context)]];
          }),
      ],
    ];
    for (const [message, call] of faults.slice(0, -1)) {
      const error = await failure(call());
      expect(`${error.code} ${error.message}`).to.include(message).and.include('SERVICE_ERROR');
    }
    expect((await failure(faults.at(-1)![1]())).code).to.be.oneOf(['SERVICE_ERROR', 'TOO_LARGE']);
    expect(await keys()).to.deep.equal([]);
  });

  it('is refused if it is not well defined', () => {
    const parts = { name: 'a', storage: 'rows', updates: {}, queries: {} };
    const faults = [
      [{ initial: () => 0 }, 'takes no initial()'],
      [{ alarm: {} }, 'a.alarm is not a function'],
      [{ onAlarm() {} }, 'did you mean alarm?'],
      [{ name: 'a'.repeat(63) }, 'up to 62 characters'],
      [{ storage: 'row' }, "or storage: 'rows'"],
    ] as const;
    for (const [change, message] of faults)
      expect(() => defineService({ ...parts, ...change } as any)).to.throw(message);
  });
});

describe('localService', () => {
  const USES: Record<string, () => unknown> = {
    'Date.now': () => Date.now(),
    'new Date()': () => new Date(),
    'Math.random': () => Math.random(),
    'performance.now': () => performance.now(),
    'crypto.randomUUID': () => crypto.randomUUID(),
    setTimeout: () => setTimeout(() => {}),
    'a promise': () => Promise.resolve(),
  };
  const ofValue = (code: () => unknown) =>
    localService(
      defineService({
        name: 'any',
        initial: () => 0,
        updates: { update: (count) => ({ state: count + 1, result: code() }) },
        queries: { count: (count) => count },
      }),
    );

  it('names what would differ between seats, in both kinds of service, even if nothing comes of it', async () => {
    const globals = () => [Date, Date.now, Math.random, setTimeout, Object.keys(performance)];
    const before = globals();
    for (const [name, use] of Object.entries(USES)) {
      const { update, keys } = open();
      const value = ofValue(() => void use());
      const expected = `any.update is not deterministic: it uses ${name}`;
      expect((await failure(update(({ rows }) => (use(), rows.put('k', 1))))).message).to.equal(expected);
      expect((await failure(value.update())).message).to.equal(expected);
      expect([await keys(), await value.count()]).to.deep.equal([[], 0]);
    }
    expect((await failure(open().update(async () => 1))).message).to.include('it uses a promise');
    expect(globals()).to.deep.equal(before);
  });

  it('begins no async method or alarm, whose loop no time limit could stop', async () => {
    let begun = 0;
    const spin: any = async () => begun++;
    const value: any = localService(defineService({ name: 'a', initial: () => 0, updates: { spin }, queries: {} }));
    const updates = { remind: ({ setAlarm }) => setAlarm('soon', 1) };
    const rows: any = localService(
      defineService({ name: 'a', storage: 'rows', updates, queries: { spin }, alarm: spin }),
    );
    await rows.remind();
    for (const call of [value.spin, rows.spin, () => rows.$advance(1)]) {
      expect((await failure(call())).message).to.include('it uses a promise');
    }
    expect(begun).to.equal(0);
  });

  it('runs each update twice, and fails on a difference', async () => {
    let outside = 0;
    expect((await failure(ofValue(() => outside++).update())).message).to.include('its results differ');
    const error = await failure(open().update(({ rows }) => rows.put('k', outside++)));
    expect(error.message).to.include('its changes differ');
  });

  it('applies an update once, and allows a date that is given its time', async () => {
    const value = ofValue(() => new Date(0).toISOString());
    expect([await value.update(), await value.count()]).to.deep.equal(['1970-01-01T00:00:00.000Z', 1]);
    expect(() => open({ calller: 'ann' })).to.throw('did you mean caller?');
  });
});
