import { expect } from 'chai';
import { MAX_OVERRUNS_PER_CREDENTIAL } from '../../lib/base/limits.ts';
import { isWithheld } from '../../lib/crypto/merkle.ts';
import { replyNotice, requestBody, requestsNotice } from '../../lib/protocol/request.ts';
import { naturalKey } from '../../lib/ring/keys.ts';
import { defineService } from '../../lib/services/define.ts';
import { decode } from '../../lib/wire/codec.ts';
import { pack } from '../../lib/wire/msgpack.ts';
import type { SimNode } from './node.ts';
import { Rogue } from './rogue.ts';
import { bare, heal, next, proposeInstead, scene, type Stage } from './stage.ts';
import type { Envelope } from './wire.ts';

const PATIENT = { timeout: 60_000 };

/** No real time passes in a scene, so code only says that it is slow, and a node's watchdog takes its word. */
const pace = { isSlow: true, slowMs: 3000, hasDawdled: false };
const dawdle = () => void (pace.hasDawdled ||= pace.isSlow);

const ofValue = defineService({
  name: 'value',
  initial: () => 0,
  updates: {
    add: (count) => ({ state: count + 1, result: count + 1 }),
    slowly: (count) => (dawdle(), { state: count + 100, result: count + 100 }),
  },
  queries: { count: (count) => count, ponder: () => dawdle() },
});

const add = (rows, by: number) => (rows.put('n', (rows.get('n') ?? 0) + by), rows.get('n'));
const ofRows = defineService({
  name: 'rows',
  storage: 'rows',
  updates: {
    add: ({ rows }) => add(rows, 1),
    slowly: ({ rows }) => (dawdle(), add(rows, 100)),
    remind: ({ setAlarm }, name: string) => setAlarm(name, 100),
  },
  queries: { count: ({ rows }) => rows.get('n') ?? 0, ponder: () => dawdle() },
  alarm: ({ rows }, name) => (name === 'slow' ? (dawdle(), add(rows, 100)) : add(rows, 1)),
});

interface Timed extends Stage {
  main: any;
  uid: { service: string; name: string };
  /** By node. */
  spent: Map<SimNode, { watchdogs: number; wastedMs: number }>;
}

function timed(service: any, script: (stage: Timed) => Promise<void>): Promise<void> {
  Object.assign(pace, { isSlow: true, slowMs: 3000 });
  return scene(
    async (stage) => {
      const spent: Timed['spent'] = new Map();
      for (const node of stage.world.nodes) {
        const own = { watchdogs: 0, wastedMs: 0 };
        spent.set(node, own);
        node.watchdog = (ms, work) => {
          own.watchdogs++;
          pace.hasDawdled = false;
          const result = work();
          if (!pace.hasDawdled || ms >= pace.slowMs) return { result };
          own.wastedMs += ms;
          return undefined;
        };
      }
      const main = (await stage.client.connected).service(service, 'main', PATIENT);
      await script({ ...stage, main, spent, uid: { service: service === ofRows ? '$:rows' : 'value', name: 'main' } });
    },
    { services: [ofValue, ofRows] },
  );
}

const endOf = (call: Promise<unknown>) => call.catch((error) => error.code ?? error);
const isVote = ({ statements }: Envelope) => statements.some(({ kind }) => kind === 'vote');
const isNever = ({ name, message }: Envelope) =>
  name === 'reply' && replyNotice.body.read(message['body']).code === 'SERVICE_ERROR';
const SLOWLY = [{ method: 'slowly', args: Buffer.from(pack([])) }];

for (const service of [ofValue, ofRows]) {
  describe(`the time limit, for a service of ${service.name}`, () => {
    it('fails the one call that is too slow, and none that travelled with it', () =>
      timed(service, async ({ world, main }) => {
        const other = (await world.connect().connected).service(service, 'main', PATIENT);
        const calls = [main.add(), main.add(), main.slowly(), main.add(), other.add()];
        const ends = await Promise.all(calls.map(endOf));
        expect(ends).to.have.members([1, 2, 3, 4, 'SERVICE_ERROR']).and.have.property('2', 'SERVICE_ERROR');
        expect((await main.ponder().catch((error) => error)).message).to.include(`${service.name}.ponder was stopped`);
        expect(await main.count()).to.equal(4);
      }));

    it('lets a caller who keeps at it waste only a small share of the time, and forgives', () =>
      timed(service, async ({ world, main, spent, a }) => {
        const until = world.time.now + 5000;
        const repeat = async (method: string, at: number) => {
          const entity: any = (await world.clients[0]!.connected).service(service, `e${at}`, { timeout: 1000 });
          for (; world.time.now < until; await world.scope.sleep(50)) await endOf(entity[method]());
        };
        const repeating = Promise.all([repeat('ponder', 0), ...[0, 1, 2].map((at) => repeat('slowly', at))]);
        await world.scope.sleep(2500);
        expect(await main.add()).to.equal(1);
        await repeating;
        expect(spent.get(a)!.wastedMs, 'the time wasted').to.be.below(2 * (1200 + 6000 / 20));
        await world.scope.sleep(31_000);
        pace.isSlow = false;
        expect(await main.slowly()).to.equal(101);
      }));

    it('takes a caller off the leash, though its sound calls keep running into that', () =>
      timed(service, async ({ world, main }) => {
        expect(await endOf(main.ponder())).to.equal('SERVICE_ERROR');
        pace.slowMs = 30;
        const until = world.time.now + 21_000;
        for (; world.time.now < until; await world.scope.sleep(200)) await endOf(main.ponder());
        expect(await endOf(main.ponder())).to.equal(null);
      }));

    it('keeps a seat going whose own code never ends', () =>
      timed(service, async ({ world, main, a }) => {
        let [isWatched, hasLooped, unwatched, wastedMs] = [false, false, 0, 0];
        const slowly = (...args: unknown[]) => {
          hasLooped = true;
          if (!isWatched) unwatched++;
          return (service.updates.slowly as any)(...args);
        };
        pace.isSlow = false;
        a.services = [{ ...service, updates: { ...service.updates, slowly } }];
        a.watchdog = (ms, work) => {
          [isWatched, hasLooped] = [true, false];
          const result = work();
          isWatched = false;
          return hasLooped ? void (wastedMs += ms) : { result };
        };
        a.crash().start();
        await world.ready();
        for (let count = 1; count <= 20; count++) expect(await main.slowly()).to.equal(100 * count);
        await world.settled();
        expect(unwatched, 'the runs with no watchdog').to.equal(0);
        expect(wastedMs, 'the time wasted').to.be.within(1000, 1500);
      }));

    it('never runs a call that has failed, even on seats that know of no refusal', () =>
      timed(service, async ({ world, main, client }) => {
        const sending = next(world, ({ name, from }) => name === 'requests' && from === client.name);
        const slowly = endOf(main.slowly());
        const copy = requestsNotice.body.read((await sending).message['body']);
        expect(await slowly).to.equal('SERVICE_ERROR');
        pace.isSlow = false;
        for (const { context } of world.nodes) context.store.shelve('overruns', client.identity.credential.id, null);
        const replayer = bare(world, 'replayer', client.identity);
        replayer.send(
          world.nodes.map(({ id }) => id),
          requestsNotice,
          copy,
        );
        await world.scope.sleep(2000);
        expect(await main.count(), 'the count').to.equal(0);
      }));

    it('times many calls with one watchdog', () =>
      timed(service, async ({ main, spent, a }) => {
        await Promise.all(Array.from({ length: 64 }, () => main.add()));
        await Promise.all(Array.from({ length: 64 }, () => main.count()));
        expect(spent.get(a)!.watchdogs).to.be.within(2, 16);
      }));
  });
}

describe('the time limit', () => {
  it('does not apply to a batch that is locked', () =>
    timed(ofRows, async ({ world, main }) => {
      pace.isSlow = false;
      world.wire.drops = ({ statements }) => statements.some(({ kind }) => kind === 'commit');
      const slowly = endOf(main.slowly());
      await world.scope.sleep(100);
      pace.isSlow = true;
      for (const node of world.nodes) node.crash().start();
      heal(world);
      expect(await slowly).to.equal(100);
    }));

  it('is no outcome: one seat that is too slow takes what the others decide', () =>
    timed(ofRows, async ({ world, main, a }) => {
      pace.isSlow = false;
      a.watchdog = () => undefined;
      expect([await main.slowly(), await main.add()]).to.deep.equal([100, 101]);
      await world.settled();
    }));

  it('never lets a request run that was refused, though it has become quick and the power was cut', () =>
    timed(ofRows, async ({ world, main, uid, d }) => {
      await main.add();
      const rogue = new Rogue(world);
      const request = rogue.request('k', { ...uid, operations: SLOWLY });
      const refusers = new Set<string>();
      world.wire.watchers.add((envelope) => isNever(envelope) && refusers.add(envelope.from));
      for (const node of world.nodes) node.syncMs = () => 400;
      while (refusers.size < 4) {
        rogue.send(world.nodes, rogue.sign([request]));
        await world.scope.sleep(50);
      }
      pace.isSlow = false;
      for (const node of world.nodes) node.crash().start().syncMs = () => 1;
      await world.ready();
      world.wire.drops = (envelope) => isVote(envelope) && envelope.from !== d.name;
      const adding = main.add();
      await proposeInstead(world, d, [rogue.signed(request)]);
      heal(world);
      await adding;
      expect(await main.count(), 'the count').to.equal(2);
    }));

  it('is not called final by a seat whose vote for that request could still count', () =>
    timed(ofRows, async ({ world, main, uid }) => {
      const key = naturalKey(world.checks.chain.notary, uid);
      const rash: string[] = [];
      world.wire.watchers.add((envelope) => {
        const store = world.nodes.find(({ name }) => name === envelope.from)?.context.store;
        if (isNever(envelope) && store!.slotOf(key) === 0) rash.push(envelope.from);
      });
      pace.isSlow = false;
      world.wire.drops = isVote;
      const slowly = endOf(main.slowly());
      await world.scope.sleep(20);
      pace.isSlow = true;
      await world.scope.sleep(8000);
      heal(world);
      expect(await slowly).to.equal('SERVICE_ERROR');
      expect(rash, 'the seats that refused too soon').to.deep.equal([]);
    }));

  it('has the calls of a refused request sent again under its own number, until one has run', () =>
    timed(ofRows, async ({ world, main }) => {
      const sent = new Set<string>();
      world.wire.watchers.add(({ name, message }) => {
        for (const leaf of name === 'requests' ? requestsNotice.body.read(message['body']).leaves : []) {
          const { sequence, operations } = isWithheld(leaf) ? expect.fail() : decode(requestBody, leaf);
          sent.add(`${sequence} ${operations.map(({ method }) => method).join(' ')}`);
        }
      });
      await Promise.all([main.add(), main.slowly(), main.add(), main.add()].map(endOf));
      expect([...sent], 'the requests').to.deep.equal([
        '1 add slowly add add',
        '1 add',
        '2 slowly',
        '2 $version',
        '3 add',
        '4 add',
      ]);
    }));

  it('keeps a bounded record of what it refused, and votes for nothing that it has forgotten', () =>
    timed(ofValue, async ({ world, main, uid, a }) => {
      const rogue = new Rogue(world);
      const first = rogue.request('k', { ...uid, operations: SLOWLY });
      for (let count = 0; count <= MAX_OVERRUNS_PER_CREDENTIAL; count++) {
        rogue.send(world.nodes, rogue.sign([count ? rogue.request('k', { ...uid, operations: SLOWLY }) : first]));
        await world.scope.sleep(500);
      }
      pace.isSlow = false;
      rogue.send(world.nodes, rogue.sign([first]));
      await world.scope.sleep(500);
      expect(await main.count(), 'the count').to.equal(0);
      expect([...a.context.store.shelf('overruns').values()][0]).to.have.length.below(
        200 * MAX_OVERRUNS_PER_CREDENTIAL,
      );
    }));

  it('keeps to its floor when a request that it has forgotten was dated a little ahead', () =>
    timed(ofValue, async ({ world, main, uid, a }) => {
      const rogue = new Rogue(world);
      const slow = (aheadMs: number) =>
        rogue.sign([rogue.request('k', { ...uid, issuedAt: a.host.clock.now() + aheadMs, operations: SLOWLY })]);
      await world.scope.sleep(500);
      const first = slow(0);
      for (let count = 0; count <= MAX_OVERRUNS_PER_CREDENTIAL + 1; count++) {
        rogue.send(world.nodes, count === 0 ? first : slow(count === 1 ? 29_000 : 0));
        await world.scope.sleep(420);
      }
      pace.isSlow = false;
      rogue.send(world.nodes, first);
      await world.scope.sleep(500);
      expect(await main.count(), 'the count').to.equal(0);
    }));

  it('shuts no credential out by what it refused under fast clocks', () =>
    timed(ofValue, async ({ world, client }) => {
      const setClocks = async (skewMs: number) => {
        for (const { host } of world.nodes) host.skewMs = skewMs;
        await world.scope.sleep(12_000);
      };
      const ring = await client.connected;
      const [early, late] = ['early', 'late'].map((name) => ring.service(ofValue, name, PATIENT));
      await setClocks(86_400_000);
      for (let count = 0; count <= MAX_OVERRUNS_PER_CREDENTIAL; count++) await endOf(early.slowly());
      await setClocks(0);
      expect(await endOf(late.add()), 'the call under right clocks').to.equal(1);
      expect(await endOf(late.slowly()), 'the next slow one').to.equal('SERVICE_ERROR');
    }));

  it('tries a slow alarm again ever more seldom, and runs the others meanwhile', () =>
    timed(ofRows, async ({ world, main, spent, a }) => {
      await Promise.all([main.remind('slow'), main.remind('quick')]);
      await world.scope.sleep(60_000);
      expect([await main.count(), spent.get(a)!.wastedMs <= 3000]).to.deep.equal([1, true]);
      pace.isSlow = false;
      await world.scope.sleep(60_000);
      expect(await main.count()).to.equal(101);
    }));
});
