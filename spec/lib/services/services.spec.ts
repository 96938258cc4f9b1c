import { spawnSync } from 'node:child_process';
import { expect } from 'chai';
import fc from 'fast-check';
import { MAX_UPDATE_RESULT_BYTES, MAX_VALUE_BYTES } from '../../../lib/base/limits.ts';
import { operationOf } from '../../../lib/client/quorum/session.ts';
import { NEVER_WRITTEN, type Version } from '../../../lib/protocol/head.ts';
import { RESTORE_UPDATE, STATE_QUERY, VERSION_QUERY, type Operation } from '../../../lib/protocol/request.ts';
import { Services } from '../../../lib/replica/hosted.ts';
import { defineService } from '../../../lib/services/define.ts';
import { decodeValue, encodeValue, resultOf } from '../../../lib/services/values.ts';

const SEEDED = { seed: 7, numRuns: 300 };
const FIRST: string[] = [];

const notes = defineService({
  name: 'notes',
  initial: () => FIRST,
  updates: {
    add: (lines, line: string) => ({ state: lines, result: lines.push(line) }),
    count: (lines) => ({ result: lines.length }),
    failHalfway(lines): never {
      lines.push('half');
      throw new Error('halfway');
    },
    throwNothing(): never {
      throw Object.create(null);
    },
    returnBare: (lines) => lines as any,
    beAsync: (async () => Promise.reject(new Error('late'))) as any,
    keepDate: () => ({ state: [new Date(0) as any] }),
    grow: () => ({ state: ['x'.repeat(MAX_VALUE_BYTES)] }),
    boast: () => ({ state: ['boasted'], result: 'x'.repeat(MAX_UPDATE_RESULT_BYTES) }),
  },
  queries: { lines: (lines) => lines, meddle: (lines) => lines.push('meddled') },
});

/** One entity, as a replica keeps it. */
class Entity {
  stored: Version = NEVER_WRITTEN;
  private readonly services = new Services([notes]);

  constructor(private readonly service: string) {}

  run(operation: Operation): unknown {
    const { value, outcome } = this.services.update(this.service, this.stored, operation);
    if (value !== undefined) this.stored = { ...this.stored, version: this.stored.version + 1, value };
    return resultOf(outcome);
  }

  update(method: string, ...args: unknown[]): unknown {
    return this.run(operationOf(method, args));
  }

  query(method: string): unknown {
    return resultOf(this.services.query(this.service, this.stored, operationOf(method)));
  }
}

function expectCode(code: string, action: () => unknown, message = '') {
  expect(action).to.throw(message).with.property('code', code);
}

describe('defineService', () => {
  it('says what is wrong with a definition', () => {
    const faults: [object, string][] = [
      [{ name: '$roster' }, 'needs a name'],
      [{ name: 'x'.repeat(65) }, 'needs a name'],
      [{ initial: 0 }, 'initial()'],
      [{ queries: null }, 'an object of queries'],
      [{ updates: { add: 1 } }, 'notes.add is not a function'],
      [{ updates: { $restore() {} } }, 'cannot have a method named $restore'],
      [{ queries: { add() {} } }, 'both an update and a query'],
      [{ restore: 'Admin' }, "restore: 'admin'"],
      [{ restore: false }, "restore: 'admin'"],
      [{ restores: 'admin' }, 'did you mean restore?'],
      [{ adminOnly: true }, 'would have no effect'],
      [{ exactTypes: 'yes' }, 'true or false'],
    ];
    for (const [fault, said] of faults)
      expectCode('INVALID_ARGUMENT', () => defineService({ ...notes, ...fault }), said);
  });

  it('lets a definition have harmless extras', () => {
    const extras = { version: 2, description: 'notes', restore() {} } as object;
    expect(defineService({ ...notes, ...extras })).to.include(extras);
  });

  it('cannot take the name of a table or of another service', () => {
    for (const name of ['kv', 'file', 'notes']) {
      expectCode('INVALID_ARGUMENT', () => new Services([notes, { ...notes, name }]), 'is taken');
    }
  });

  it('types its proxy', () => {
    const flags = '--ignoreConfig --noEmit --strict --skipLibCheck --module nodenext --types node'.split(' ');
    const options = { cwd: import.meta.dirname, encoding: 'utf8' } as const;
    const { status, stdout } = spawnSync(
      'npx',
      ['--no', '--', 'tsc', ...flags, 'typed-proxy.ts', 'typed-rows.ts'],
      options,
    );
    expect({ status, stdout }).to.deep.equal({ status: 0, stdout: '' });
  });
});

describe('a hosted service', () => {
  let entity: Entity;

  beforeEach(() => {
    entity = new Entity('notes');
    entity.update('add', 'first');
  });

  it('makes a version only of an update that returns a state', () => {
    expect([entity.update('add', 'second'), entity.update('count')]).to.deep.equal([2, 2]);
    expect(entity.query(VERSION_QUERY)).to.equal(2);
  });

  it('works on copies, so that neither a query nor another entity sees a change in place', () => {
    entity.query('meddle');
    expect([entity.query('lines'), new Entity('notes').query('lines')]).to.deep.equal([['first'], []]);
  });

  const failures = [
    ['failHalfway', 'SERVICE_ERROR', 'halfway'],
    ['throwNothing', 'SERVICE_ERROR', ''],
    ['returnBare', 'SERVICE_ERROR', 'must return { state, result }'],
    ['beAsync', 'SERVICE_ERROR', 'must not be async'],
    ['keepDate', 'SERVICE_ERROR', 'a Date is not plain data'],
    ['lines', 'SERVICE_ERROR', 'no lines among its updates'],
    ['constructor', 'SERVICE_ERROR', 'no constructor among its updates'],
    ['grow', 'TOO_LARGE', 'state'],
    ['boast', 'TOO_LARGE', 'result'],
  ];
  for (const [method, code, said] of failures) {
    it(`answers the update ${method} with ${code}, and changes nothing`, () => {
      expectCode(code, () => entity.update(method), said);
      expect([entity.query(VERSION_QUERY), entity.query('lines')]).to.deep.equal([1, ['first']]);
    });
  }

  it('hands out its state and takes it back, but no bytes that are not a state', () => {
    const copy = new Entity('notes');
    copy.run({ method: RESTORE_UPDATE, args: entity.query(STATE_QUERY) as Buffer });
    expectCode('SERVICE_ERROR', () => copy.run({ method: RESTORE_UPDATE, args: Buffer.of(0x92) }));
    expect(copy.query('lines')).to.deep.equal(['first']);
  });

  it('ends in an outcome whatever bytes it gets for arguments', () => {
    const services = new Services([notes]);
    const target = fc.constantFrom(['kv', 'put'], ['kv', 'delete'], ['notes', 'add'], ['notes', RESTORE_UPDATE]);
    fc.assert(
      fc.property(target, fc.uint8Array({ maxLength: 12 }), ([service, method], args) => {
        const run = () => services.update(service, NEVER_WRITTEN, { method, args: Buffer.from(args) });
        expect(run()).to.deep.equal(run());
      }),
      SEEDED,
    );
  });
});

describe('the table', () => {
  it('counts successful puts and deletes, and takes ifVersion 0 for absent', () => {
    const step = fc.tuple(fc.option(fc.string()), fc.option(fc.nat(4)));
    fc.assert(
      fc.property(fc.array(step), (steps) => {
        const cell = new Entity('kv');
        let [version, value]: [number, Buffer | null] = [0, null];
        for (const [text, ifVersion] of steps) {
          const next = text === null ? null : Buffer.from(text);
          const matched: boolean = ifVersion === null || (ifVersion === 0 ? value === null : ifVersion === version);
          const changed: boolean = matched && (next ?? value) !== null;
          if (changed) [version, value] = [version + 1, next];
          const written = next ? cell.update('put', next, ifVersion) : cell.update('delete', ifVersion);
          expect([written, cell.query('get')]).to.deep.equal([
            [matched, changed, version],
            [version, value],
          ]);
        }
      }),
      SEEDED,
    );
  });
});

describe('plain data', () => {
  it('comes back as it went in', () => {
    fc.assert(
      fc.property(fc.json({ maxDepth: 4, stringUnit: 'binary' }), (text) => {
        fc.pre(!text.includes('__proto__'));
        expect(JSON.stringify(decodeValue(encodeValue(JSON.parse(text))))).to.equal(text);
      }),
      SEEDED,
    );
  });

  it('holds no lone surrogate when a client sends it, while seats still write one as release 1 did', () => {
    for (const value of ['\ud800', [{ text: `${'k'.repeat(70)}\udc00` }], { '\ud800': 1 }]) {
      expectCode('INVALID_ARGUMENT', () => operationOf('add', [value]), 'lone surrogate');
    }
    expect(encodeValue(['\ud800', -0]).toString('hex')).to.equal('92a3efbfbd00');
  });

  it('is not what would come back as something else', () => {
    const cycle: unknown[] = [];
    cycle.push(cycle);
    for (const value of [new Map(), 1n, () => 0, Symbol('s'), cycle, JSON.parse('{"__proto__":1}')]) {
      expect(() => encodeValue([value])).to.throw(TypeError);
    }
  });
});
