import { deepStrictEqual } from 'node:assert';
import { expect } from 'chai';
import { keysOfSpan, rowOf } from '../../../lib/client/database/forms.ts';
import { eventsAfter } from '../../../lib/database/events.ts';
import { ATTACHED, GRAVES, LINKED_VALUE_BYTES, LINKS, LOG } from '../../../lib/database/records.ts';
import {
  COMPARED,
  NO_LEASE,
  QUERIES,
  RELATIONS,
  SORTED_BY,
  UPDATES,
  timerOfLease,
} from '../../../lib/protocol/database.ts';
import { decodeEvent, positionOf, wholeAt } from '../../../lib/protocol/events.ts';
import { SeededRandom } from '../../support/virtual-time.ts';
import { Model, covers } from './model.ts';
import { Rig, type Slot } from './rig.ts';

/** SEEDS=2000 runs more. */
const SEEDS = Number(process.env.SEEDS ?? 9);
const SLOTS = 100;
/** One is negative as a signed number. */
const LEASES = ['0000000000000001', '7fffffffffffffff', 'ff00000000000000'];
const FILTERS = ['minModRevision', 'maxModRevision', 'minCreateRevision', 'maxCreateRevision'];

function outcomeOf(work: () => unknown): any {
  try {
    return { result: work() };
  } catch (error: any) {
    if (!error.code) throw error;
    return { code: error.code, reason: error.reason, compacted: error.compacted };
  }
}

/** The engine and the model, given the same random calls. */
class Trial {
  readonly model = new Model();
  readonly rig = new Rig(256);
  private readonly random: SeededRandom;
  private readonly longestKey: number;
  /** When each revision was made. */
  private readonly madeAt = [0, 0];

  constructor(
    seed: number,
    private readonly reached: Set<string>,
  ) {
    this.random = new SeededRandom(seed);
    this.longestKey = 1 + (seed % 3);
  }

  slot(): void {
    const { rig, model, random } = this;
    rig.now += random.below(30);
    const { due, standing } = rig;
    rig.slot((slot) => {
      due.forEach(slot.expire);
      for (let left = 1 + random.below(4); left > 0; left--) this.call(slot);
    });
    while (this.madeAt.length <= model.revision) this.madeAt.push(rig.now);
    this.followCompaction(wholeAt(standing.swept));
    const { exists, revision, compacted, settings, present, leases } = model;
    const { bytes, ...info } = rig.info;
    deepStrictEqual(info, { exists, revision, compacted, ...settings, keys: present.size, leases: leases.size });
    expect(bytes).to.be.at.least(model.bytesFrom(compacted));
    this.checkLeases();
    this.checkEvents();
  }

  /** An idle database keeps just what can still be asked for. */
  end(): void {
    const { rig, model } = this;
    rig.idle();
    const { compacted, revision, keep, bytes, quota } = rig.info;
    expect(compacted).to.be.at.least(revision - keep);
    expect(bytes).to.equal(model.bytesFrom(compacted));
    expect(bytes).to.be.at.most(Math.max(quota, model.bytesFrom(revision)));
    for (const id of model.leases.keys()) expect(rig.update(UPDATES.revoke, id)).to.equal(model.revoke(id));
    rig.update(UPDATES.configure, { keep: 0, keepFor: 0, quota });
    rig.idle();
    expect([LOG, GRAVES, ATTACHED, LINKS].map((tree) => rig.trees.tree(tree).size)).to.deep.equal([
      model.present.size,
      0,
      0,
      0,
    ]);
  }

  private call({ update, txn, expire }: Slot): void {
    const { model, random } = this;
    const [id, ttl, revision] = [random.pick(LEASES), 1000 + random.below(5), this.revision()];
    const same = (what: unknown, real: () => unknown, plain: () => unknown) => {
      const expected = outcomeOf(plain);
      this.reached.add(expected.reason ?? expected.code ?? 'success');
      try {
        deepStrictEqual(outcomeOf(real), expected);
      } catch (error: any) {
        error.message += `\nat revision ${model.revision}, in ${JSON.stringify(what)}`;
        throw error;
      }
    };
    const roll = random.below(200);
    if (roll < 14)
      same(
        'grant',
        () => update(UPDATES.grant, { id, ttl }),
        () => model.grant(id, ttl),
      );
    else if (roll < 18)
      same(
        'renew',
        () => update(UPDATES.renew, id),
        () => ({ revision: model.revision, ttl: model.ttlOf(id) }),
      );
    else if (roll < 22)
      same(
        'revoke',
        () => update(UPDATES.revoke, id),
        () => model.revoke(id),
      );
    else if (roll < 26 && model.leases.has(id)) {
      expire(timerOfLease(id));
      model.revoke(id);
    } else if (roll < 30)
      same(
        'compact',
        () => update(UPDATES.compact, revision),
        () => model.compact(revision),
      );
    else if (roll < 31)
      same(
        'drop',
        () => update(UPDATES.drop, null),
        () => model.drop(),
      );
    else if (roll < 35) {
      const settings = {
        keep: random.pick([0, 3, 20, 1000]),
        keepFor: random.pick([0, 100, 400]),
        quota: random.pick([600, 2500, 1e6, 1e6]),
      };
      Object.assign(model, { settings, exists: true });
      update(UPDATES.configure, settings);
    } else {
      const transaction = this.transaction(2);
      same(
        transaction,
        () => txn(transaction),
        () => model.txn(transaction),
      );
    }
  }

  /** The model leaves open when history goes, but not how much may. */
  private followCompaction(swept: number): void {
    const { model, rig, madeAt } = this;
    const { compacted } = rig.standing;
    const { keep, keepFor, quota } = model.settings;
    expect(compacted).to.be.within(model.compacted, model.revision);
    if (keepFor === 0) expect(compacted).to.be.at.least(model.revision - keep);
    if (compacted === model.compacted) return;
    const isSurplus = compacted <= model.revision - keep && madeAt[compacted] <= rig.now - keepFor;
    if (!isSurplus) expect(model.bytesFrom(swept)).to.be.above(quota);
    this.reached.add(isSurplus ? `compacted by ${keepFor ? 'age' : 'count'}` : 'compacted for space');
    model.compacted = compacted;
  }

  private checkLeases(): void {
    const { rig, model } = this;
    const listed = LEASES.filter((id) => model.leases.has(id)).map((id) => ({ id, ttl: model.ttlOf(id) }));
    deepStrictEqual(rig.query(QUERIES.leases, NO_LEASE), listed);
    for (const { id } of listed) {
      const { keys } = rig.query(QUERIES.lease, { id, start: Buffer.alloc(0) });
      deepStrictEqual(
        keys,
        model.rowsOf(id).map(({ rawKey }) => rawKey),
      );
    }
  }

  private checkEvents(): void {
    const { rig, model } = this;
    const [span, after] = [this.span(), Math.max(model.compacted, this.revision())];
    const events: Buffer[] = [];
    for (let at = positionOf(after); at < positionOf(model.revision);) {
      const page = eventsAfter(rig.trees, rig.standing, keysOfSpan(span), at, true);
      events.push(...page.events);
      at = page.through;
    }
    const told = events.map(decodeEvent).map(({ pair, previous }) => ({
      revision: pair.modRevision,
      rawKey: pair.key,
      row: pair.version > 0 ? rowOf(pair) : undefined,
      previous: previous && rowOf(previous),
    }));
    const expected = model.events.flatMap((made, revision) =>
      revision > after ? made.map((each) => ({ revision, ...each })) : [],
    );
    deepStrictEqual(
      told,
      expected.filter(({ rawKey }) => covers(span, rawKey)),
    );
  }

  private bytes(least: number, most: number): Buffer {
    const length = least + this.random.below(most - least + 1);
    return Buffer.from(Array.from({ length }, () => this.random.pick([0, 97, 98, 255])));
  }

  private key(): Buffer {
    return this.bytes(1, this.longestKey);
  }

  private value(): Buffer {
    const long = Buffer.alloc(this.random.pick([100, 200, 200, LINKED_VALUE_BYTES + 1]), this.random.below(256));
    return this.random.chance(0.3) ? long : this.bytes(0, 2);
  }

  private span() {
    const [start, end] = [this.bytes(0, 2), this.bytes(0, 2)];
    return this.random.pick([this.key(), this.key(), { prefix: start }, { start }, { start, end }]);
  }

  /** Mostly one that can be read. */
  private revision(): number {
    const { compacted, revision } = this.model;
    return Math.max(0, compacted - 1) + this.random.below(revision - compacted + 3);
  }

  private transaction(depth: number) {
    const { random } = this;
    const some = <T>(most: number, make: () => T) => Array.from({ length: random.below(most + 1) }, make);
    return {
      compare: some(2, () => this.comparison()),
      success: some(3, () => this.step(depth)),
      failure: some(3, () => this.step(depth)),
    };
  }

  private comparison() {
    const { random } = this;
    const field = random.pick(COMPARED);
    const row = random.pick([...this.model.present.values(), undefined]);
    const small = random.below(3);
    const any = { value: this.bytes(0, 1), lease: random.pick([null, ...LEASES]), count: small, version: small }[field];
    const operand =
      (random.chance(0.5) ? row?.[field] : undefined) ?? (any === undefined ? random.pick([0, this.revision()]) : any);
    return { key: random.pick([row?.rawKey ?? this.key(), this.span()]), is: random.pick(RELATIONS), [field]: operand };
  }

  private step(depth: number): any {
    const { random } = this;
    const maybe = <T>(chance: number, value: T) => (random.chance(chance) ? value : undefined);
    const [roll, previous, revision] = [random.below(20), random.chance(0.5), maybe(0.5, this.revision())];
    if (roll < 2 && depth > 0) return { txn: this.transaction(depth - 1) };
    if (roll < 4) return { delete: random.pick([this.key(), this.span()]), previous };
    if (roll < 6) return { get: this.key(), revision };
    if (roll < 11) {
      const filters = Object.fromEntries(FILTERS.map((name) => [name, maybe(0.15, this.revision())]));
      const shape = { reverse: random.chance(0.5), keysOnly: random.chance(0.2), countOnly: random.chance(0.1) };
      return {
        range: this.span(),
        revision,
        limit: random.below(4),
        sortBy: maybe(0.6, random.pick(SORTED_BY)),
        ...filters,
        ...shape,
      };
    }
    const value = random.chance(0.05) ? { keepValue: true } : { value: this.value() };
    const lease = random.chance(0.05) ? { keepLease: true } : { lease: maybe(0.25, random.pick(LEASES)) };
    return { put: this.key(), ...value, ...lease, previous };
  }
}

describe("a database's engine", () => {
  it("does as a plain model of etcd's data does", () => {
    const reached = new Set<string>();
    for (let seed = 1; seed <= SEEDS; seed++) {
      const trial = new Trial(seed, reached);
      try {
        for (let slot = 0; slot < SLOTS; slot++) trial.slot();
        trial.end();
      } catch (error: any) {
        error.message += `\nwith seed ${seed}`;
        throw error;
      }
    }
    const failures = [
      'duplicate-key',
      'missing-key',
      'future-revision',
      'lease-exists',
      'LEASE_EXPIRED',
      'COMPACTED',
      'NO_SPACE',
    ];
    expect([...reached]).to.have.members([
      'success',
      ...failures,
      'compacted by age',
      'compacted by count',
      'compacted for space',
    ]);
  });

  it("finds each revision in a busy key's long past, before and after a part of it is compacted", () => {
    const [rig, model, key] = [new Rig(256), new Model(), Buffer.from('k')];
    for (let round = 0; round < 400; round++) {
      const step = round % 43 === 42 ? { delete: key } : { put: key, value: Buffer.from(String(round)) };
      const transaction = { compare: [], success: [step], failure: [] };
      deepStrictEqual(rig.txn(transaction), model.txn(transaction));
    }
    for (const oldest of [1, 130, 259]) {
      rig.update(UPDATES.compact, oldest);
      rig.idle();
      const past = model.states.slice(oldest);
      const { results } = rig.txn({ success: past.map((_, at) => ({ get: key, revision: oldest + at })) });
      deepStrictEqual(
        results,
        past.map((state) => state.get('6b')),
      );
    }
  });
});
