import { expect } from 'chai';
import { ZERO } from '../../lib/base/bytes.ts';
import { MAX_PAGE_ENTRIES, MAX_WATCHES_PER_LINK } from '../../lib/base/limits.ts';
import { getBlobCall, putBlobCall } from '../../lib/protocol/blob.ts';
import { headCall, historyCall } from '../../lib/protocol/history.ts';
import { namesCall, servicesCall } from '../../lib/protocol/names.ts';
import { readCall } from '../../lib/protocol/reads.ts';
import { reportCall } from '../../lib/protocol/reports.ts';
import { pushNotice, watchCall } from '../../lib/protocol/watches.ts';
import { codeOf, keysOf } from '../cluster/load.ts';
import { PATIENT, bareClient, durationOf, fill, forge, scene, tally } from './scene.ts';
import { all, hashOf, servicesIn, take, told } from './support.ts';

describe('features, in scenes on virtual time', () => {
  describe('list', () => {
    it('is not stalled by a quick liar that invents endless names', () =>
      scene({}, async (world, client) => {
        for (const key of ['m', 'z']) await fill(world, key, 1, 1);
        world.network.delay = (from) => (from === 'n3' ? 200 : 1);
        forge(world, world.nodes[0], namesCall, (page, { after }) => {
          const invented = keysOf(`${after ?? 'a'}`, MAX_PAGE_ENTRIES).sort();
          return { ...page, names: invented.map((name) => ({ name, isOpen: false })), reach: invented.at(-1)! };
        });
        const [pages, reads] = [tally(world, namesCall), tally(world, readCall)];
        expect(await all(client.list())).to.deep.equal(['m', 'z']);
        expect([pages.count, reads.count]).to.deep.equal([4, 0]);
      }));

    it('lets a read decide where a liar and a seat that lags both hide a put and a delete', () =>
      scene({}, async (world, client) => {
        await fill(world, 'deleted', 1, 1);
        world.wire.drops = ({ from, to, name }) => (to === 'n1' || from === 'n1') && name !== namesCall.name;
        await fill(world, 'put', 1, 1);
        await world.clients[0].perform('deleted', { type: 'delete' });
        forge(world, world.nodes[0], namesCall, (page) => ({ ...page, names: [{ name: 'deleted', isOpen: false }] }));
        world.network.delay = (from) => (from === 'n3' ? 200 : 1);
        expect(await all(client.list())).to.deep.equal(['put']);
      }));

    it('finds an acknowledged put of which the only correct seat that is asked has just the lock', () =>
      scene({}, async (world, client) => {
        const { store } = world.nodes[2].context;
        const key = world.keyOf('locked');
        world.wire.drops = ({ to, statements }) =>
          to === 'n3' || (to === 'n2' && statements.some(({ kind }) => kind === 'commit'));
        await fill(world, 'locked', 1, 1);
        expect(store.head(key)).to.equal(undefined);
        world.wire.drops = ({ from, to, name }) => (name === namesCall.name ? to === 'n1' : from !== 'c0' && to > 'n1');
        forge(world, world.nodes[0], namesCall, (page) => ({ ...page, names: [] }));
        world.scope.after(100, () => (world.wire.drops = () => false));
        expect(await all(client.list('', PATIENT))).to.deep.equal(['locked']);
      }));

    it('is not denied by liars that share no peer set', () =>
      scene({ nodes: 12 }, async (world, client) => {
        await fill(world, 'k', 1, 1);
        world.network.delay = (from) => (from === 'n0' || from === 'n1' ? 1 : 5);
        for (const liar of ['n0', 'n1']) {
          world.wire.forgers.set(liar, ({ name, message }) =>
            message.kind === 'result' && (name === namesCall.name || name === reportCall.name)
              ? [{ kind: 'refusal', id: message.id, code: 'DENIED', reason: 'no' }]
              : [message],
          );
        }
        expect(await all(client.list())).to.deep.equal(['k']);
        expect(await client.status()).to.include({ margin: 0 });
      }));

    it('moves only the names that match', () =>
      scene({}, async (world, client) => {
        await Promise.all([...keysOf('other', 100), 'wanted'].map((key) => fill(world, key, 1, 1)));
        const moved = new Set<string>();
        world.wire.watchers.add(({ name, message }) => {
          if (name !== namesCall.name || message.kind !== 'result') return;
          for (const each of namesCall.result.read(message.body).names) moved.add(each.name);
        });
        expect(await all(client.list('w'))).to.deep.equal(['wanted']);
        expect([...moved]).to.deep.equal(['wanted']);
      }));

    it('leaves out services that a liar invents', () =>
      scene({}, async (world, client) => {
        forge(world, world.nodes[0], servicesCall, (told) => ({ ...told, services: ['made-up', '$roster', ''] }));
        world.network.delay = (from) => (from === 'n3' ? 200 : 1);
        expect(await servicesIn(client)).to.deep.equal([]);
      }));
  });

  describe('history', () => {
    it('is neither cut short by a seat that hides the tail, nor old by one that keeps an old head', () =>
      scene({ history: 5 }, async (world, client) => {
        await fill(world, 'k', 1, 1);
        let old: ReturnType<typeof headCall.result.read> = null;
        forge(world, world.nodes[0], headCall, (head) => (old ??= head));
        for (let tries = 0; tries < 12; tries++) await all(client.history('k'));
        expect(old).to.include({ version: 1 });
        await fill(world, 'k', 2, 3);
        const whole = ['3:k3', '2:k2', '1:k1'];
        for (let tries = 0; tries < 12; tries++) expect(told(await all(client.history('k')))).to.deep.equal(whole);
        forge(world, world.nodes[1], historyCall, () => []);
        world.wire.forgers.delete('n0');
        for (let tries = 0; tries < 12; tries++) expect(told(await all(client.history('k')))).to.deep.equal(whole);
      }));

    it('waits for a silent seat once, and not on every call', () =>
      scene({}, async (world, client) => {
        await fill(world, 'k', 1, 2);
        const hash = await client.putBlob(Buffer.from('blob'));
        world.wire.drops = ({ from, to }) => from === 'n0' && to === 'c0';
        const round = async () => {
          await Promise.all([all(client.history('k')), all(client.list()), client.putBlob(Buffer.from('blob'))]);
          await Promise.all([client.getBlob(hash), client.getBlob(hashOf('none')), client.receipt('k')]);
        };
        const durations = [];
        while (durations.length < 20) durations.push(await durationOf(world, round));
        expect(Math.max(...durations.slice(1))).to.be.below(100);
      }));
  });

  describe('watch', () => {
    it('is pushed, with no fetch', () =>
      scene({}, async (world, client) => {
        const seen = take(client.watch('k', { afterVersion: 0 }), 5);
        const fetches = [tally(world, headCall), tally(world, historyCall)];
        expect(await durationOf(world, () => Promise.all([fill(world, 'k', 1, 5), seen]))).to.be.below(500);
        expect(told(await seen)).to.deep.equal(['1:k1', '2:k2', '3:k3', '4:k4', '5:k5']);
        expect(fetches).to.deep.equal([{ count: 0 }, { count: 0 }]);
      }));

    it('makes up for pushes that are lost, also the last', () =>
      scene({}, async (world, client) => {
        const seen = take(client.watch('k', { afterVersion: 0 }), 3);
        for (const version of [1, 2, 3]) {
          world.wire.drops = ({ name }) => name === pushNotice.name && version !== 2;
          await fill(world, 'k', version, version);
          await world.scope.sleep(50);
        }
        world.wire.drops = () => false;
        expect(told(await seen)).to.deep.equal(['1:k1', '2:k2', '3:k3']);
      }));

    it('believes no push that is not certified', () =>
      scene({}, async (world, client) => {
        world.network.delay = (from, to) => (from !== 'n0' && to === 'c0' ? 100 : 1);
        const value = Buffer.from('made up');
        world.wire.forgers.set('n0', ({ name, message }) => {
          if (name !== pushNotice.name || message.kind !== 'notice') return [message];
          const { head } = pushNotice.body.read(message.body);
          const lies = [
            { head: { ...head, version: 1000 }, past: [] },
            { head: { ...head, value }, past: [] },
            { head, past: [{ version: 1, parent: ZERO, value }] },
          ];
          return head.version === 1 ? [] : lies.map((lie) => ({ ...message, body: pushNotice.body.write(lie) }));
        });
        await fill(world, 'k', 1, 2);
        expect(told(await take(client.watch('k', { afterVersion: 0 }), 2))).to.deep.equal(['1:k1', '2:k2']);
      }));

    it('renews many watches with a call a page, and serves those that a seat has no room for', () =>
      scene({}, async (world, client) => {
        const keys = keysOf('k', MAX_WATCHES_PER_LINK + 1);
        await client.status();
        const renewals = tally(world, watchCall);
        const last = keys.map((key) => take(client.watch(key, { afterVersion: 0 }), 1)).at(-1)!;
        await world.scope.sleep(1000);
        expect(renewals.count).to.equal(2 * 4);
        await fill(world, keys.at(-1)!, 1, 1);
        expect(await last).to.have.length(1);
      }));

    it('gets no pushes once it has ended, or has stopped renewing', () =>
      scene({}, async (world, client) => {
        const watches = ['left', 'lapsed'].map((key) => client.watch(key, { afterVersion: 0 }));
        await Promise.all([
          ...watches.map((each) => each.next()),
          fill(world, 'left', 1, 1),
          fill(world, 'lapsed', 1, 1),
        ]);
        await watches[0].return!();
        await world.scope.sleep(100);
        const pushes = tally(world, pushNotice);
        await fill(world, 'left', 2, 2);
        world.wire.drops = ({ name }) => name === watchCall.name;
        await world.scope.sleep(20_000);
        await fill(world, 'lapsed', 2, 2);
        expect(pushes.count).to.equal(0);
      }));
  });

  describe('a client that does not check its own credential', () => {
    it('is refused names, heads, versions and pushes outside its prefix by each seat', () =>
      scene({}, async (world) => {
        await fill(world, 'secret', 1, 2);
        const uid = { service: 'kv', name: 'secret' };
        const peers = bareClient(world, 'app/');
        for (const { id } of world.nodes) {
          const calls = [
            peers.call(id, watchCall, [{ ...uid, known: 0 }]),
            peers.call(id, headCall, { ...uid, atLeast: 0 }),
            peers.call(id, historyCall, { ...uid, newest: 2, oldest: 1 }),
            peers.call(id, namesCall, { service: 'kv', prefix: 's', after: null }),
          ];
          expect(await Promise.all(calls.map(codeOf))).to.deep.equal(calls.map(() => 'DENIED'));
          const page = await peers.call(id, namesCall, { service: 'kv', prefix: '', after: 'b' });
          expect(page).to.deep.include({ names: [], reach: null });
          const forged = { key: ZERO, content: Buffer.from('x'), signature: Buffer.alloc(64) };
          expect(await codeOf(peers.call(id, putBlobCall, forged))).to.equal('INVALID_ARGUMENT');
        }
      }));
  });

  describe('blobs', () => {
    it('are fetched from one seat, and stored once', () =>
      scene({}, async (world, client) => {
        const hash = await client.putBlob(Buffer.from('once'));
        await world.scope.sleep(100);
        for (const { context } of world.nodes) context.store.putBlob = () => expect.fail('it was written again');
        await client.putBlob(Buffer.from('once'));
        const fetches = tally(world, getBlobCall);
        expect(String(await client.getBlob(hash))).to.equal('once');
        expect(fetches.count).to.equal(1);
      }));

    it('survive a power cut on every node right after the put', () =>
      scene({}, async (world, client) => {
        for (const node of world.nodes) node.syncMs = () => 50;
        const hash = await client.putBlob(Buffer.from('durable'));
        for (const node of world.nodes) node.crash().start();
        expect(String(await client.getBlob(hash, PATIENT))).to.equal('durable');
      }));

    it('are all kept when the seats change under a stream of puts', () =>
      scene({}, async (world, client) => {
        const hashes: string[] = [];
        let isChanging = true;
        const putting = (async () => {
          while (isChanging) hashes.push(await client.putBlob(Buffer.from(`blob ${hashes.length}`), PATIENT));
        })();
        for (const leaver of world.nodes.slice(0, 3)) {
          world.invite().start();
          await world.ready();
          await world.change('leave', leaver.id);
          await client.handedOver(leaver.id, PATIENT);
          leaver.stop();
        }
        isChanging = false;
        await putting;
        for (const [at, hash] of hashes.entries()) expect(String(await client.getBlob(hash))).to.equal(`blob ${at}`);
      }));
  });

  describe('status', () => {
    it('is neither misled nor held up by a made-up epoch and made-up evidence', () =>
      scene({}, async (world, client) => {
        const vote = (digest: string) => ({
          statement: { kind: 'vote' as const, key: ZERO, slot: 1, epoch: 0, round: 0, digest, lockedAt: null },
          proof: { index: 0, path: Buffer.alloc(0), signature: Buffer.alloc(64) },
        });
        const evidence = [{ signer: world.nodes[1].id, first: vote(hashOf('a')), second: vote(hashOf('b')) }];
        forge(world, world.nodes[0], reportCall, (report) => ({ ...report, epoch: 1000, evidence }));
        world.wire.drops = ({ from, name }) => from === 'n0' && name === 'chain';
        expect(await durationOf(world, () => client.status())).to.be.below(1000);
        const status = await client.status();
        expect(status).to.include({ epoch: 0, settled: false, margin: 0 });
        expect(status.nodes.filter(({ caughtLying }) => caughtLying)).to.deep.equal([]);
      }));

    it('returns at once when a node is down, and after a second when one is frozen', () =>
      scene({}, async (world, client) => {
        world.nodes[0].crash();
        await client.status(PATIENT);
        expect(await durationOf(world, () => client.status())).to.be.below(50);
        world.nodes[1].process!.freeze();
        expect(await durationOf(world, () => client.status(PATIENT))).to.be.within(1000, 1100);
        expect(await client.status({ timeout: 400 })).to.include({ margin: -1 });
      }));

    it('does not take the slowest of busy nodes for down', () =>
      scene({}, async (world, client) => {
        await client.status();
        world.network.delay = (from, to) => (to !== 'c0' ? 1 : from === 'n0' ? 2000 : 200);
        expect(await client.status(PATIENT)).to.include({ settled: true });
      }));

    it('is unsettled while a former member waits to release, and handedOver waits with it', () =>
      scene({ nodes: 5 }, async (world, client) => {
        const [leaver] = world.nodes;
        world.wire.drops = ({ name }) => name === 'listing';
        await world.change('leave', leaver.id);
        expect(await codeOf(client.handedOver(leaver.id))).to.equal('UNAVAILABLE');
        world.wire.drops = ({ name }) => name === 'isReady';
        await client.handedOver(leaver.id, PATIENT);
        await world.ready();
        expect(await client.status()).to.include({ epoch: 1, settled: false, margin: 1 });
        world.wire.drops = () => false;
        await world.until(() => (leaver.hasLeft ? undefined : 'it has not left'));
        expect(await client.status(PATIENT)).to.include({ settled: true });
      }));
  });
});
