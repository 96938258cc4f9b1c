import { cpSync, existsSync, readdirSync, renameSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { IS_KNOWN_IMPLEMENTATION, LevelDatabase, explain } from '../../../storage/level/level.ts';
import type { DiskStore } from '../../../storage/store/disk-store.ts';
import { StoreDamaged, StoreHalted } from '../../../storage/store/disk.ts';
import { until } from '../../support/until.ts';
import { failureOf, useScratch } from '../on-disk.ts';
import { headOf, keyOf } from '../samples.ts';

function put(store: DiskStore, n: number, value = 'value') {
  store.putHead(keyOf(n), 0, headOf(`k${n}`, 1, value));
  return store.flush();
}

const remove = (path: string) => rmSync(path, { recursive: true });

function replaceByCopy(path: string) {
  cpSync(path, `${path}-copy`, { recursive: true });
  remove(path);
  renameSync(`${path}-copy`, path);
}

describe("a running store's files", () => {
  const scratch = useScratch();

  /** With one table and one log. */
  async function running() {
    const node = await scratch.node();
    const first = await node.open();
    await put(first, 0);
    await first.close();
    const store = await node.open();
    await put(store, 1);
    const file = (part: string) =>
      join(
        node.level,
        readdirSync(node.level).find((name) => name.includes(part))!,
      );
    return { ...node, store, file };
  }
  type Running = Awaited<ReturnType<typeof running>>;

  const AT_ONCE: Record<string, (node: Running) => void> = {
    'data/ is deleted': ({ data }) => remove(data),
    'data/ is moved': ({ data }) => renameSync(data, `${data}-old`),
    'data/ is replaced by a copy': ({ data }) => replaceByCopy(data),
    'the whole folder is deleted': ({ folder }) => remove(folder),
    'the log is deleted': ({ file }) => remove(file('.log')),
    'the log is replaced by a copy': ({ file }) => replaceByCopy(file('.log')),
  };
  for (const [mishap, cause] of Object.entries(AT_ONCE)) {
    it(`acknowledge not one write after ${mishap}`, async () => {
      const node = await running();
      cause(node);
      expect(await failureOf(put(node.store, 2))).to.be.instanceOf(StoreHalted);
    });
  }

  it('are missed by an idle store too, each of them', async () => {
    const mishaps: [string, (node: Running) => void][] = [
      ['store.json', ({ data }) => remove(join(data, 'store.json'))],
      ['store.json', ({ data }) => writeFileSync(join(data, 'store.json'), '{}')],
      ['progress', ({ data }) => replaceByCopy(join(data, 'progress'))],
      ['lock', ({ data }) => remove(join(data, 'lock'))],
      ['.log', ({ file }) => truncateSync(file('.log'))],
      ...['CURRENT', 'MANIFEST', '.ldb'].map((part): [string, (node: Running) => void] => [
        part,
        ({ file }) => remove(file(part)),
      ]),
    ];
    const suffer = async ([name, cause]: (typeof mishaps)[number]) => {
      const node = await running();
      cause(node);
      const failure = await until(`${name} is missed`, () => node.failures[0]);
      expect(failure.message).to.include(name).and.include('deleted, moved or replaced');
    };
    await Promise.all(mishaps.map(suffer));
  });

  it('are not missed while LevelDB changes logs and compacts', async () => {
    const { store, failures, file } = await running();
    const firstLog = file('.log');
    for (let n = 2; n < 50; n++) await put(store, n, 'x'.repeat(1_000_000));
    expect(existsSync(firstLog)).to.equal(false);
    expect(failures).to.deep.equal([]);
  });

  it('are the same store again once they are moved back', async () => {
    const { store, data, open } = await running();
    renameSync(data, `${data}-old`);
    store.halt(new StoreDamaged('a table seems to be missing'));
    await store.close();
    renameSync(`${data}-old`, data);
    expect((await open()).id).to.equal(store.id);
  });

  it('are not taken from a copy that replaced them and lacks an acknowledged write', async () => {
    const { store, data, open } = await running();
    cpSync(data, `${data}-copy`, { recursive: true });
    await put(store, 2);
    remove(data);
    renameSync(`${data}-copy`, data);
    await store.close();
    expect((await open()).id).to.not.equal(store.id);
  });
});

describe('LevelDB', () => {
  const scratch = useScratch();

  it('is the version whose private batch we know', () => {
    expect(IS_KNOWN_IMPLEMENTATION).to.equal(true);
  });

  it('refuses a write once it is closing or closed', async () => {
    const level = await LevelDatabase.open(scratch.dir(), true);
    const write = () => failureOf(level.write([[Buffer.of(1), Buffer.of(2)]]));
    const [whileClosing] = await Promise.all([level.close(), write()].reverse());
    for (const failure of [whileClosing, await write()]) expect(failure.code).to.equal('LEVEL_DATABASE_NOT_OPEN');
  });

  it('is not called damaged for a lack of descriptors, whatever its own code says', () => {
    const error = Object.assign(new Error('Corruption: 000005.ldb: Too many open files'), { code: 'LEVEL_CORRUPTION' });
    expect(explain(error)).to.be.instanceOf(StoreHalted);
  });
});
