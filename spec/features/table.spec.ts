import { randomBytes } from 'node:crypto';
import { expect } from 'chai';
import { MAX_KEY_BYTES, MAX_PAGE_ENTRIES, MAX_VALUE_BYTES } from '../../lib/base/limits.ts';
import type { Client } from '../../lib/client/api.ts';
import { startRing, type TestRing } from '../cluster/harness.ts';
import { BRIEFLY, codeOf, inParallel, keysOf } from '../cluster/load.ts';
import { until } from '../support/until.ts';
import { all, hashOf, openClientFile, servicesIn, take, told, untilEverySeatHas, write, written } from './support.ts';

const HISTORY = 12;

describe('the table, on five nodes', () => {
  let ring: TestRing;
  let client: Client;

  before(async () => {
    ring = await startRing({ nodes: 5, history: HISTORY });
    client = await openClientFile(ring.clientFile);
  });

  after(() => Promise.all([client?.close(), ring?.stop()]));

  describe('limits', () => {
    it('stores a value at the limit, refuses one byte more, and still works', async () => {
      const value = randomBytes(MAX_VALUE_BYTES);
      const key = 'k'.repeat(MAX_KEY_BYTES);
      await client.put(key, value);
      expect(await codeOf(client.put(key, Buffer.alloc(MAX_VALUE_BYTES + 1)))).to.equal('TOO_LARGE');
      expect(await codeOf(client.put(`${key}k`, ''))).to.equal('TOO_LARGE');
      expect(value.equals((await client.get(key))!.value)).to.equal(true);
      expect(await client.put(key, '')).to.deep.equal({ version: 2 });
    });

    it('refuses bad arguments before it asks the ring', async () => {
      const calls = [
        all(client.history('')),
        all(client.watch('k', { afterVersion: -1 })),
        all(client.watch('k', { afterVersion: 0, timeout: 0 })),
        all(client.list('\ud800')),
        client.getBlob('abc'),
        client.putBlob(7 as any),
        client.receipt(''),
        client.locate(''),
      ];
      expect(await Promise.all(calls.map(codeOf))).to.deep.equal(calls.map(() => 'INVALID_ARGUMENT'));
    });
  });

  describe('history', () => {
    it('gives puts and deletes, newest first, and nothing for a key never written', async () => {
      await client.put('colour', 'green');
      await client.delete('colour');
      await client.put('colour', '');
      expect(told(await all(client.history('colour')))).to.deep.equal(['3:', '2:-', '1:green']);
      expect(await all(client.history('never'))).to.deep.equal([]);
    });

    it('gives the versions that are kept, over several pages', async () => {
      await write(client, 'long', 1, HISTORY + 2, 300_000);
      expect(told(await all(client.history('long')))).to.deep.equal(written(3, HISTORY + 2).reverse());
    });

    it('ends where the key has moved on meanwhile', async () => {
      await write(client, 'moving', 1, 3);
      const history = client.history('moving');
      await history.next();
      await write(client, 'moving', 4, HISTORY + 5);
      await untilEverySeatHas(client, 'moving', HISTORY + 5);
      expect(await all(history)).to.deep.equal([]);
    });

    it('keeps the files table apart', async () => {
      await write(client.files, 'apart', 1, 2);
      expect(told(await all(client.files.history('apart')))).to.deep.equal(['2:v2', '1:v1']);
      expect(told(await take(client.files.watch('apart', { afterVersion: 1 }), 1))).to.deep.equal(['2:v2']);
      expect(await all(client.files.list())).to.deep.equal(['apart']);
      expect(await all(client.list('apart'))).to.deep.equal([]);
    });
  });

  describe('watch', () => {
    it('resumes after a version, and goes on with new ones, also those of one batch', async () => {
      await write(client, 'resumed', 1, 4);
      const watch = client.watch('resumed', { afterVersion: 2 });
      expect(told(await take(watch, 2))).to.deep.equal(written(3, 4));
      await Promise.all([client.put('resumed', 'a'), client.put('resumed', 'b'), client.delete('resumed')]);
      expect(told(await take(watch, 3))).to.deep.equal(['5:a', '6:b', '7:-']);
    });

    it('starts with the next change by default', async () => {
      await write(client, 'fresh', 1, 1);
      let first: string | undefined;
      void take(client.watch('fresh'), 1).then((versions) => ([first] = told(versions)));
      await until('a change is seen', async () => (await client.put('fresh', 'later')) && first);
      expect(first).to.match(/:later$/);
    });

    it('says when the versions that it is asked for are gone', async () => {
      await write(client, 'gone', 1, HISTORY + 1);
      await untilEverySeatHas(client, 'gone', HISTORY + 1);
      expect(await codeOf(client.watch('gone', { afterVersion: 0 }).next())).to.equal('COMPACTED');
      expect(told(await take(client.watch('gone', { afterVersion: 1 }), 1))).to.deep.equal(['2:v2']);
    });

    it('ends quietly on an abort, and with CLOSED when the client closes', async () => {
      const own = await ring.connect();
      const abort = new AbortController();
      const aborted = all(own.watch('quiet', { afterVersion: 0, signal: abort.signal }));
      const closed = codeOf(all(own.watch('quiet', { afterVersion: 0 })));
      await own.get('quiet');
      abort.abort();
      expect(await aborted).to.deep.equal([]);
      expect(await all(own.watch('quiet', { signal: abort.signal }))).to.deep.equal([]);
      await own.close();
      expect(await closed).to.equal('CLOSED');
      expect(await codeOf(own.watch('quiet', { afterVersion: 0 }).next())).to.equal('CLOSED');
    });

    it('has no gap when a seat restarts, and a watcher that stops reading harms no other', async () => {
      const bytes = 600_000;
      const own = await ring.connect();
      const [steady, slow, stopped] = [0, 1, 2].map(() => own.watch('stream', { afterVersion: 0 }));
      await write(client, 'stream', 1, 1);
      await Promise.all([steady, slow, stopped].map((watch) => watch.next()));
      const seen = take(steady, 2 * HISTORY);
      const seat = ring.nodes.byId((await client.locate('stream')).seats[0].node);

      await write(client, 'stream', 2, 4, bytes);
      await seat.kill();
      await write(client, 'stream', 5, HISTORY, bytes);
      await seat.start();
      expect(told(await take(slow, HISTORY - 1))).to.deep.equal(written(2, HISTORY));
      await write(client, 'stream', HISTORY + 1, 2 * HISTORY + 1);
      expect(told(await seen)).to.deep.equal(written(2, 2 * HISTORY + 1));

      // Six such values fit its buffer, and the seventh has left the history.
      expect(told(await take(stopped, 6))).to.deep.equal(written(2, 7));
      expect(await codeOf(stopped.next())).to.equal('COMPACTED');
    });
  });

  describe('list', () => {
    it('gives the keys with a prefix in the order of their bytes, without the deleted', async () => {
      const keys = ['o/', 'o/\0', 'o/A', 'o/a', 'o/é', 'o/\uffff', 'o/😀'];
      await inParallel([...keys, 'o', 'o0', 'o/deleted'], (key) => client.put(key, ''));
      await client.delete('o/deleted');
      expect(await all(client.list('o/'))).to.deep.equal(keys);
      expect(await all(client.list('nothing'))).to.deep.equal([]);
    });

    it('goes through more keys than fit a page', async () => {
      const keys = keysOf('paged', 1.5 * MAX_PAGE_ENTRIES).sort();
      await inParallel(keys, (key) => client.put(key, ''));
      expect(await all(client.list('paged'))).to.deep.equal(keys);
    });
  });

  describe('blobs', () => {
    it('come back by their SHA-256, from empty to the limit', async () => {
      for (const content of [Buffer.alloc(0), randomBytes(100), randomBytes(MAX_VALUE_BYTES)]) {
        const hash = await client.putBlob(content);
        expect([hash, await client.putBlob(content)]).to.deep.equal([hashOf(content), hashOf(content)]);
        expect(content.equals((await client.getBlob(hash))!)).to.equal(true);
      }
      expect(await codeOf(client.putBlob(Buffer.alloc(MAX_VALUE_BYTES + 1)))).to.equal('TOO_LARGE');
      expect(await client.getBlob(hashOf('never stored'))).to.equal(undefined);
    });

    it('can be put and fetched many at once', async () => {
      const contents = Array.from({ length: 24 }, () => randomBytes(MAX_VALUE_BYTES));
      const hashes = await Promise.all(contents.map((content) => client.putBlob(content)));
      const fetched = await Promise.all(hashes.map((hash) => client.getBlob(hash)));
      expect(fetched.map((content) => hashOf(Buffer.from(content!)))).to.deep.equal(contents.map(hashOf));
    });
  });

  describe('with nodes down', () => {
    it('shows a settled ring, and where a key is', async () => {
      const status = await ring.settled();
      expect(status).to.include({ epoch: 0, faults: 1, margin: 1 });
      expect(status.nodes.map(({ address }) => address)).to.deep.equal(ring.nodes.map(({ url }) => url));
      await write(client, 'located', 1, 2);
      await untilEverySeatHas(client, 'located', 2);
      await untilEverySeatHas(client, 'unwritten', 0);
      const { naturalKey, seats } = await client.locate('unwritten');
      expect(seats[0]).to.include({ seat: 0, replicaKey: naturalKey });
    });

    it('shows a frozen node as down', async () => {
      const frozen = ring.nodes.byId((await client.locate('located')).seats[1].node);
      frozen.pause();
      const status = await until('the others answer', async () => {
        const each = await client.status();
        return each.margin === 0 && each;
      });
      const { seats } = await client.locate('located');
      frozen.resume();
      expect(status.settled).to.equal(false);
      expect(status.nodes.find(({ id }) => id === frozen.id)).to.include({ up: false, state: 'down', replicas: 0 });
      expect(seats[1].version).to.equal(null);
    });

    it('is unavailable without a quorum, never empty; and a watch outlasts that', async () => {
      await write(client, 'outlasting', 1, 1);
      const watch = client.watch('outlasting', { afterVersion: 0 });
      await watch.next();
      const next = take(watch, 1);

      await ring.nodes.slice(2).killAll();
      const calls = [
        all(client.list('nothing', BRIEFLY)),
        all(client.history('never', BRIEFLY)),
        client.getBlob(hashOf('never stored'), BRIEFLY),
        client.receipt('never', BRIEFLY),
        servicesIn(client, BRIEFLY),
      ];
      expect(await Promise.all(calls.map(codeOf))).to.deep.equal(calls.map(() => 'UNAVAILABLE'));
      expect((await client.status()).margin).to.be.below(0);
      await ring.nodes.killAll();
      expect(await codeOf(client.status())).to.equal('UNAVAILABLE');

      await ring.nodes.startAll();
      await write(client, 'outlasting', 2, 2);
      expect(told(await next)).to.deep.equal(['2:v2']);
    });
  });
});
