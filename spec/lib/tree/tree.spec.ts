import { expect } from 'chai';
import { Hasher } from '../../../lib/crypto/hash.ts';
import { Draft } from '../../../lib/tree/draft.ts';
import { heightOf, rowsIn } from '../../../lib/tree/page.ts';
import { EVERY_KEY, Tree, provenValue, spanOfPrefix } from '../../../lib/tree/tree.ts';
import { checksOf, pagesLeftBehind, pagesSince } from '../../../lib/tree/versions.ts';
import { SeededRandom } from '../../support/virtual-time.ts';

const hasher = new Hasher('ab'.repeat(32));
const bytes = (text: string) => Buffer.from(text, 'latin1');
const texts = (rows: Iterable<Buffer[]>) => Array.from(rows, (row) => row.map((part) => part.toString('latin1')));

/** A tree with every page that it has ever had, beside a map that says what it should hold. */
class Garden {
  readonly all = new Map<number, Buffer>();
  readonly pages = (id: number) => this.all.get(id)!;
  version = { roots: [null as any], nextId: 0 };
  model = new Map<string, string>();
  readonly pageBytes: number;

  constructor(pageBytes: number) {
    this.pageBytes = pageBytes;
  }

  get tree() {
    return new Tree(this.pages, this.version.roots[0]);
  }

  get sorted() {
    return [...this.model].sort(([a], [b]) => (a < b ? -1 : 1));
  }

  batch(
    work: (set: (keys: string | string[], value: string | null) => void, abandon: (work: () => void) => void) => void,
  ) {
    const draft = new Draft(this.pages, this.version.nextId, this.pageBytes);
    let [root] = this.version.roots;
    /** Several keys make one run. */
    const set = (keys: string | string[], value: string | null) => {
      const changed = [...new Set([keys].flat())]
        .sort()
        .filter((key) => (value === null ? this.model.delete(key) : this.model.set(key, value)));
      root = draft.set(
        root,
        changed.map((key) => ({ key: bytes(key), value: value === null ? null : bytes(value) })),
      );
    };
    work(set, (changes) => {
      const before = [root, new Map(this.model)];
      const attempt = () => {
        changes();
        throw new Error('abandoned');
      };
      expect(() => draft.attempt(attempt)).to.throw('abandoned');
      [root, this.model] = before;
    });
    this.version = { roots: [draft.seal(hasher, root)], nextId: draft.nextId };
    for (const [id, page] of draft.made) this.all.set(id, page);
    return draft;
  }

  ids(version = this.version) {
    return [...pagesSince(this.pages, version, 0)];
  }
}

function anyKey(random: SeededRandom) {
  const letters = Array.from({ length: random.below(5) }, () => random.pick(['\0', 'a', 'b', 'c', '\xff']));
  return (random.chance(0.05) ? 'long'.repeat(60) : '') + letters.join('');
}

function anyChanges(random: SeededRandom, garden: Garden, set, deleting: number) {
  for (let left = random.below(30); left > 0; left--) {
    const count = random.chance(0.1) ? random.below(40) : 1;
    const from = random.below(garden.model.size);
    if (random.chance(deleting))
      set(
        garden.sorted.slice(from, from + count).flatMap(([key]) => (random.chance(0.9) ? key : 'none')),
        null,
      );
    else
      set(
        Array.from({ length: count }, () => anyKey(random)),
        String(left).repeat(random.pick([0, 1, 1, 3, 10, 200])),
      );
  }
}

describe('a tree', () => {
  it('holds what a sorted array does, and knows which pages each batch makes and leaves behind', () => {
    for (let seed = 1; seed <= 8; seed++) {
      const random = new SeededRandom(seed);
      const garden = new Garden(random.pick([64, 256, 600]));
      let checkpoint = garden.version;
      for (let batch = 0; batch < 30; batch++) {
        const before = garden.ids();
        const draft = garden.batch((set) => anyChanges(random, garden, set, batch < 15 ? 0.2 : 0.8));
        const { tree, sorted, version } = garden;
        const after = new Set(garden.ids());
        expect(texts(tree.rows(EVERY_KEY))).to.deep.equal(sorted);
        expect([...after].filter((id) => !before.includes(id))).to.have.members([...draft.made.keys()]);
        expect(before.filter((id) => !after.has(id))).to.have.members([...draft.replaced.keys()]);
        expect(Array.from(checksOf(hasher, garden.pages, version), ({ fault }) => fault)).to.deep.equal(
          [...after].map(() => undefined),
        );

        const [start, end] = [anyKey(random), random.chance(0.2) ? null : anyKey(random)];
        const span = { start: bytes(start), end: end === null ? null : bytes(end) };
        const within = sorted.filter(([key]) => key >= start && (end === null || key < end));
        expect(texts(tree.rows(span))).to.deep.equal(within);
        expect(texts(tree.rows(span, true))).to.deep.equal(within.toReversed());
        expect(tree.count(span)).to.equal(within.length);
        expect(tree.count(spanOfPrefix(span.start))).to.equal(sorted.filter(([key]) => key.startsWith(start)).length);
        const proven = provenValue(hasher, version.roots[0], tree.pathTo(span.start), span.start);
        expect([tree.get(span.start), proven].map((value) => value?.toString())).to.deep.equal(
          [start, start].map((key) => garden.model.get(key)),
        );

        if (random.chance(0.7)) continue;
        const freed = [...pagesLeftBehind(garden.pages, checkpoint, version, garden.pages)].filter(
          (id) => id !== undefined,
        );
        expect(freed).to.have.members(garden.ids(checkpoint).filter((id) => !after.has(id)));
        checkpoint = version;
      }
    }
  });

  it('is the same after an attempt that failed as if there had been none', () => {
    const [plain, troubled] = [new Garden(128), new Garden(128)];
    const [first, second, noise] = [1, 1, 2].map((seed) => new SeededRandom(seed));
    for (let batch = 0; batch < 40; batch++) {
      plain.batch((set) => [1, 2].forEach(() => anyChanges(first!, plain, set, 0.3)));
      troubled.batch((set, abandon) => {
        anyChanges(second!, troubled, set, 0.3);
        abandon(() => anyChanges(noise!, troubled, set, 0.5));
        anyChanges(second!, troubled, set, 0.3);
      });
      expect(troubled.version).to.deep.equal(plain.version);
    }
  });

  it('fills its pages with rows that come in order, and gives the room back when they go', () => {
    const garden = new Garden(2048);
    const keys = Array.from({ length: 5000 }, (_, at) => String(at).padStart(8, '0'));
    const size = () => garden.ids().reduce((sum, id) => sum + garden.pages(id).length, 0);
    garden.batch((set) => keys.forEach((key) => set(key, 'v'.repeat(50))));
    expect(size() / garden.ids().length).to.be.above(1900);
    garden.batch((set) => keys.forEach((key, at) => at % 50 > 0 && set(key, null)));
    expect(garden.ids()).to.have.length.below(20);
    garden.batch((set) => keys.forEach((key) => set(key, null)));
    expect(garden.version.roots).to.deep.equal([null]);
  });

  it('leaves a large value where it is while its neighbours change', () => {
    const garden = new Garden(2048);
    garden.batch((set) => ['a', 'm', 'z'].forEach((key) => set(key, key.repeat(key === 'm' ? 100_000 : 1))));
    const { made } = garden.batch((set) => ['l', 'ma', 'n'].forEach((key) => set(key, 'small')));
    expect([...made.values()].map(({ length }) => length).sort((a, b) => b - a)[0]).to.be.below(2048);
    const large = garden.tree.pathTo(bytes('m')).at(-1)!;
    expect([heightOf(large), rowsIn(large)]).to.deep.equal([0, 1]);
  });

  it('takes no altered, shortened or misplaced path for a proof', () => {
    const garden = new Garden(128);
    garden.batch((set) => Array.from({ length: 200 }, (_, at) => set(`key ${at}`, 'value')));
    const [key, root] = [bytes('key 100'), garden.version.roots[0]];
    const path = garden.tree.pathTo(key);
    const altered = path.map((page, at) =>
      path.with(at, Buffer.concat([page.subarray(0, -1), Buffer.of(~page.at(-1)!)])),
    );
    for (const wrong of [...altered, path.slice(0, -1), [], garden.tree.pathTo(bytes('key 99'))]) {
      expect(() => provenValue(hasher, root, wrong, key)).to.throw('do not lead');
    }
  });

  it('reaches the root that this format has always reached', () => {
    const random = new SeededRandom(7);
    const garden = new Garden(256);
    for (let batch = 0; batch < 60; batch++)
      garden.batch((set) => anyChanges(random, garden, set, batch < 50 ? 0.2 : 0.6));
    expect(garden.version.roots[0]).to.deep.equal({
      id: 1838,
      rows: 75,
      hash: '584147643eb6970a8e5a05ced310565c1365638798f19137acc8be6819d6f3ec',
    });
  });
});
