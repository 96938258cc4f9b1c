import { expect } from 'chai';
import fc from 'fast-check';
import { ZERO } from '../../../lib/base/bytes.ts';
import { Malformed, RingfortError } from '../../../lib/base/errors.ts';
import { MAX_VALUE_BYTES } from '../../../lib/base/limits.ts';
import { chunksOf } from '../../../lib/client/files/chunks.ts';
import { fileLog, findFile, putFile, readFile, type FileStore } from '../../../lib/client/files/files.ts';
import { INDEX_PARTS, encodeIndex, encodeManifest, type Part } from '../../../lib/client/files/manifest.ts';
import { storeTree } from '../../../lib/client/files/tree.ts';
import { sha256 } from '../../../lib/crypto/hash.ts';
import { pack } from '../../../lib/wire/msgpack.ts';
import { all } from '../../features/support.ts';
import { noise } from '../../support/noise.ts';

const MiB = 1024 * 1024;

/** Blobs and one table in memory, which keeps the last three versions of a name. */
function memoryStore() {
  const blobs = new Map<string, Uint8Array>();
  const names = new Map<string, Uint8Array[]>();
  const store = {
    blobs,
    putBlob: async (bytes: Uint8Array) => (blobs.set(sha256(bytes), bytes), sha256(bytes)),
    getBlob: async (hash: string) => blobs.get(hash),
    files: {
      put: async (name: string, value: Uint8Array) => ({
        version: names.set(name, [...(names.get(name) ?? []), value]).get(name)!.length,
      }),
      get: async (name: string) =>
        names.get(name) && { value: names.get(name)!.at(-1), version: names.get(name)!.length },
      async *history(name: string) {
        yield* (names.get(name) ?? [])
          .map((value, at) => ({ version: at + 1, value }))
          .reverse()
          .slice(0, 3);
      },
    },
  };
  return store as typeof store & FileStore;
}

async function contentOf(store: FileStore, name: string, version?: number): Promise<Buffer> {
  return Buffer.concat(await all(readFile(store, (await findFile(store, name, version))!)));
}

const failureOf = (work: Promise<unknown>) =>
  work.then(
    () => expect.fail('it succeeded'),
    (error) => error,
  );

describe('files', () => {
  it('gives back the same bytes, at any size', async () => {
    const store = memoryStore();
    for (const size of [0, 1, 65_536, MiB, MiB + 1, 2 * MiB, 5 * MiB + 3]) {
      for (const content of [noise(size), Buffer.alloc(size)]) {
        const file = await putFile(store, 'a', [content], 7);
        expect(file).to.include({ sha256: sha256(content), time: 7 });
        expect(file.root.size).to.equal(size);
        expect((await contentOf(store, 'a')).equals(content), `${size} bytes`).to.equal(true);
      }
    }
    expect(Math.max(...[...store.blobs.values()].map(({ length }) => length))).to.equal(MAX_VALUE_BYTES);
  });

  it('cuts in the same places however the content arrives', async () => {
    const content = noise(4 * MiB);
    const expected = (await all(chunksOf([content]))).map(sha256);
    const splits = fc.array(fc.nat(content.length), { maxLength: 20 });
    const property = fc.asyncProperty(splits, async (points) => {
      const ends = [0, ...points.sort((a, b) => a - b), content.length];
      const pieces = ends.slice(1).map((end, at) => content.subarray(ends[at], end));
      expect((await all(chunksOf(pieces))).map(sha256)).to.deep.equal(expected);
    });
    await fc.assert(property, { seed: 1, numRuns: 10 });
  });

  it('stores one new chunk and one new index after an insertion', async () => {
    const store = memoryStore();
    const content = noise(8 * MiB);
    await putFile(store, 'a', [content], 0);
    const before = store.blobs.size;
    await putFile(store, 'a', [content.subarray(0, MiB), Buffer.from('inserted'), content.subarray(MiB)], 0);
    expect(before).to.be.greaterThan(20);
    expect(store.blobs.size - before).to.equal(2);
  });

  it('adds a level to the tree whenever an index is full', async () => {
    for (const [chunks, depth] of [
      [1, 0],
      [2, 1],
      [INDEX_PARTS, 1],
      [INDEX_PARTS + 1, 2],
      [2 * INDEX_PARTS + 5, 2],
    ]) {
      const store = memoryStore();
      const content = noise(chunks);
      const parts: Part[] = [];
      for (const byte of content) parts.push({ hash: await store.putBlob(Buffer.of(byte)), size: 1 });
      const tree = await storeTree(store, parts);
      await store.files.put('a', encodeManifest({ ...tree, sha256: sha256(content), time: 0 }));
      expect(tree.depth).to.equal(depth);
      expect(await contentOf(store, 'a')).to.deep.equal(content);
    }
  });

  it('reads only a little ahead of a ring that takes nothing', async () => {
    const store = memoryStore();
    const piece = noise(MiB);
    let offered = 0;
    store.putBlob = () => new Promise(() => {});
    function* endless() {
      for (; offered < 100; offered++) yield piece;
    }
    void putFile(store, 'a', endless(), 0);
    await new Promise(setImmediate);
    expect(offered).to.be.within(1, 4);
  });

  it('leaves the previous version whole when a put is interrupted', async () => {
    const store = memoryStore();
    await putFile(store, 'a', [Buffer.from('first')], 0);
    const { putBlob } = store;
    store.putBlob = (bytes) =>
      store.blobs.size < 5 ? putBlob(bytes) : Promise.reject(new RingfortError('OUTCOME_UNKNOWN', 'late'));
    const error = await failureOf(putFile(store, 'a', [noise(4 * MiB)], 0));
    expect(error).to.include({ code: 'UNAVAILABLE' });
    expect(error.message).to.include('unchanged');
    expect(String(await contentOf(store, 'a'))).to.equal('first');
  });

  it('tells a version that is gone from one that never was', async () => {
    const store = memoryStore();
    for (let version = 1; version <= 5; version++) await putFile(store, 'a', [Buffer.from(`v${version}`)], 0);
    expect((await all(fileLog(store, 'a'))).map(({ version }: any) => version)).to.deep.equal([5, 4, 3]);
    expect(String(await contentOf(store, 'a', 3))).to.equal('v3');
    expect(await findFile(store, 'a', 6)).to.equal(undefined);
    expect(await findFile(store, 'b')).to.equal(undefined);
    expect(await failureOf(findFile(store, 'a', 2))).to.include({ code: 'COMPACTED' });
  });

  it("refuses another writer's bad manifest, and says what is wrong", async () => {
    const store = memoryStore();
    const chunk = { hash: await store.putBlob(Buffer.from('abc')), size: 3 };
    const indexOf = (parts: Part[]) => store.putBlob(encodeIndex(parts));
    const manifest = (root: Part, depth: number) => encodeManifest({ root, depth, sha256: ZERO, time: 0 });
    const cases: [Buffer, string][] = [
      [Buffer.from('plain text'), 'cannot read version'],
      [Buffer.from(pack([2, 'a later shape'])), 'upgrade Ringfort'],
      [manifest(chunk, 5), 'up to 4'],
      [manifest({ hash: ZERO, size: 3 }, 0), 'never stored'],
      [manifest({ ...chunk, size: 2 }, 0), 'size'],
      [manifest({ hash: await indexOf([chunk, chunk]), size: 3 }, 1), 'do not add up'],
      [manifest({ hash: await indexOf([{ ...chunk, size: 0 }]), size: 0 }, 1), 'do not add up'],
      [manifest(chunk, 0), 'SHA-256'],
    ];
    for (const [value, words] of cases) {
      await store.files.put('a', value);
      const error = await failureOf(contentOf(store, 'a'));
      expect(error).to.be.instanceOf(Malformed);
      expect(error.message).to.include(words);
    }
  });
});
