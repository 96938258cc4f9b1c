import { expect } from 'chai';
import { EMPTY, ZERO } from '../../lib/base/bytes.ts';
import type { Client } from '../../lib/client/api.ts';
import { headCall, historyCall } from '../../lib/protocol/history.ts';
import { pagesCall, readAtCall, stepsCall } from '../../lib/protocol/large.ts';
import { hashInBrief, outcomeCall } from '../../lib/protocol/reads.ts';
import { ADMIN_UPDATES, SNAPSHOT_MS } from '../../lib/protocol/rows.ts';
import { timeLeftCall } from '../../lib/protocol/timers.ts';
import { watchCall } from '../../lib/protocol/watches.ts';
import { naturalKey } from '../../lib/ring/keys.ts';
import { FORMER, ALARM, keyOf } from '../../lib/rows/records.ts';
import { defineService } from '../../lib/services/define.ts';
import { encode } from '../../lib/wire/codec.ts';
import { pack } from '../../lib/wire/msgpack.ts';
import { Rogue } from './rogue.ts';
import { bare, heal, join, proposeInstead, scene, type Stage } from './stage.ts';

const PATIENT = { timeout: 60_000 };
const UID = { service: '$:notes', name: 'main' };

const parts = {
  name: 'notes',
  storage: 'rows',
  updates: {
    put: ({ rows }, key: string, value: unknown) => rows.put(key, value),
    sign: ({ rows, caller, isAdmin }, key: string) => rows.put(key, [caller, isAdmin]),
    time: ({ rows, now }, key: string) => (rows.put(key, now), now),
    fill({ rows }, count: number, value: unknown) {
      for (let at = 0; at < count; at++) rows.put(`row/${at}`, value);
    },
    remove: ({ rows }, key: string) => rows.delete(key),
    remind: ({ setAlarm }, name: string, ms: number) => setAlarm(name, ms),
    recurse() {
      const deeper = (): number => 1 + deeper();
      return deeper();
    },
    fail({ rows }) {
      rows.put('half', true);
      throw new Error('halfway');
    },
  },
  queries: {
    get: ({ rows }, key: string) => rows.get(key),
    who: ({ caller, isAdmin }, padding = 0) => [caller, isAdmin, ...(padding ? ['.'.repeat(padding)] : [])],
    all: ({ rows }) => Object.fromEntries(rows.range({ prefix: '' })),
  },
  alarm({ rows }, name: string) {
    rows.put(`rung/${name}`, (rows.get(`rung/${name}`) ?? 0) + 1);
    if (name === 'broken') throw new Error('it broke');
  },
} as const;
const notes = defineService(parts);

interface WithRows extends Stage {
  ring: Client;
  main: any;
  key: string;
  admin: () => Promise<Client>;
}

function withRows(script: (stage: WithRows) => Promise<void>): Promise<void> {
  return scene(
    async (stage) => {
      const { world, client } = stage;
      const ring = await client.connected;
      const key = naturalKey(world.checks.chain.notary, UID);
      const admin = () => world.connect(world.admin).connected;
      await script({ ...stage, ring, main: ring.service(notes, 'main', PATIENT), key, admin });
    },
    { services: [notes] },
  );
}

const codeOf = (call: Promise<unknown>) =>
  call.then(
    () => 'answered',
    (error) => error.code ?? error,
  );
const operation = (method: string, ...args: unknown[]) => ({ method, args: Buffer.from(pack(args)) });

async function itemsOf(content: any, onEach?: (count: number) => Promise<void>) {
  const items: any[] = [];
  for await (const item of content.items) {
    items.push(item);
    await onEach?.(items.length);
  }
  return items;
}

describe('a service with rows, on a ring', () => {
  it('knows its caller in updates and queries, and through agreement', () =>
    withRows(async ({ world, ring, main, admin }) => {
      const root = await admin();
      await main.sign('client');
      await root.service(notes, 'main').sign('admin');
      expect(await main.all()).to.deep.equal({ client: [ring.caller, false], admin: [root.caller, true] });
      expect([await main.who(), await root.service(notes, 'main').who()]).to.deep.equal([
        [ring.caller, false],
        [root.caller, true],
      ]);
      // Answers that never agree leave a read only the way through agreement.
      for (const [at, { name }] of world.nodes.entries()) {
        world.wire.forgers.set(name, ({ name: call, message }) =>
          call === readAtCall.name && message.kind === 'result'
            ? [{ ...message, body: readAtCall.result.write({ epoch: 0, slot: 0, outcome: Buffer.of(at) }) }]
            : [message],
        );
      }
      expect(await main.who()).to.deep.equal([ring.caller, false]);
    }));

  for (const forged of ["another's", 'no']) {
    it(`runs no call that a faulty seat makes in ${forged} name`, () =>
      withRows(async ({ world, ring, main, d }) => {
        await main.put('first', 1);
        const rogue = new Rogue(world);
        const signer = forged === 'no' ? ZERO : ring.caller;
        const signed = rogue.signed(rogue.request('k', { ...UID, signer, operations: [operation('sign', 'forged')] }));
        const credential = forged === 'no' ? signed.credential : world.clients[0]!.identity.credential;
        // Rounds go on until the liar has led one.
        world.wire.drops = ({ statements }) => statements.some(({ kind }) => kind === 'vote');
        const putting = main.put('second', 2);
        await proposeInstead(world, d, [{ ...signed, credential }]);
        heal(world);
        await putting;
        expect(await main.all()).to.deep.equal({ first: 1, second: 2 });
      }));
  }

  it('changes no row in an update that throws, and all those of its neighbours in the slot', () =>
    withRows(async ({ main }) => {
      const ends = await Promise.all([main.put('a', 1), main.put('b', 2), main.fail(), main.put('c', 3)].map(codeOf));
      expect(ends).to.deep.equal(['answered', 'answered', 'SERVICE_ERROR', 'answered']);
      expect(await main.all()).to.deep.equal({ a: 1, b: 2, c: 3 });
    }));

  it('ends its slot at a call that fills the stack, which each seat does at another depth', () =>
    withRows(async ({ world, main, key }) => {
      const ends = await Promise.all([main.put('a', 1), main.recurse(), main.put('b', 2)].map(codeOf));
      expect(ends).to.deep.equal(['answered', 'SERVICE_ERROR', 'answered']);
      expect(world.checks.latest.get(key)!.slot).to.equal(2);
    }));

  it('has a time that never goes back, and that a client can put ahead by only half a minute', () =>
    withRows(async ({ world, main }) => {
      const rogue = new Rogue(world);
      const before = await main.time('before');
      for (const [key, skewMs] of Object.entries({ behind: -60_000, far: 60_000, ahead: 20_000 })) {
        const changes = { ...UID, issuedAt: before + skewMs, operations: [operation('time', key)] };
        rogue.send(world.nodes, rogue.sign([rogue.request('k', changes)]));
        await world.scope.sleep(500);
      }
      await main.time('after');
      expect(await main.all(), 'the times').to.deep.equal({
        before,
        behind: before,
        ahead: before + 20_000,
        after: before + 20_000,
      });
    }));

  it('has a time that a client and a faulty seat together cannot put far behind', () =>
    withRows(async ({ world, main, d }) => {
      const rogue = new Rogue(world);
      const old = rogue.request('k', { ...UID, issuedAt: 1, operations: [operation('time', 'backdated')] });
      world.wire.drops = ({ statements }) => statements.some(({ kind }) => kind === 'vote');
      const putting = main.put('sound', 1);
      await proposeInstead(world, d, [rogue.signed(old)]);
      heal(world);
      await putting;
      expect(await main.all()).to.deep.equal({ sound: 1 });
    }));

  it('lets only the admin read it out or restore it', () =>
    withRows(async ({ world, ring, main, admin }) => {
      await main.put('secret', 1);
      expect(await codeOf(ring.readRows('notes', 'main'))).to.equal('DENIED');
      expect(await codeOf(ring.restoreRows('notes', 'main', { now: 0, items: [] }))).to.equal('DENIED');
      await ring.restore('notes', 'main', Buffer.from(pack({ secret: 2 })));
      expect(await codeOf(ring.restore(UID.service, 'main', Buffer.from(pack({ secret: 2 }))))).to.equal('DENIED');
      expect(await ring.stateOf(UID.service, 'main')).to.deep.equal(EMPTY);
      const rogue = new Rogue(world);
      const { $beginRestore: begin, $endRestore: end } = ADMIN_UPDATES;
      for (const operations of [
        [{ method: begin.name, args: encode(begin.args, 1) }],
        [{ method: end.name, args: encode(end.args, { token: 1, now: 0 }) }],
      ]) {
        rogue.send(world.nodes, rogue.sign([rogue.request('k', { ...UID, operations })]));
        await world.scope.sleep(500);
      }
      expect(await main.all()).to.deep.equal({ secret: 1 });
      expect(await itemsOf(await (await admin()).readRows('notes', 'main'))).to.deep.equal([
        { key: 'secret', value: pack(1) },
      ]);
    }));

  it('shows a client no head, history, watch, timer, step or page', () =>
    withRows(async ({ world, main, key, a }) => {
      await main.remind('secret', 60_000);
      const peers = bare(world, 'snoop');
      const codes = [
        await codeOf(peers.call(a.id, headCall, { ...UID, atLeast: 0 })),
        await codeOf(peers.call(a.id, historyCall, { ...UID, newest: 1, oldest: 1 })),
        await codeOf(peers.call(a.id, watchCall, [{ ...UID, known: 0 }])),
        await codeOf(peers.call(a.id, timeLeftCall, { ...UID, id: keyOf(ALARM, 'secret') })),
        await codeOf(peers.call(a.id, stepsCall, { key, after: 0, offset: 0, preferred: 0 })),
        await codeOf(peers.call(a.id, pagesCall, { key, checkpoint: 0, ids: [0] })),
      ];
      expect(codes).not.to.include('answered');
      expect(codes.slice(0, 4)).to.deep.equal(['DENIED', 'DENIED', 'DENIED', 'DENIED']);
    }));

  it("gives one caller's large answer to no other who has its hash", () =>
    withRows(async ({ world, a }) => {
      const [own, other] = [bare(world, 'own'), bare(world, 'other')];
      const query = { ...UID, ...operation('who', 20_000) };
      await own.call(a.id, readAtCall, { ...query, slot: null });
      const hash = hashInBrief((await own.call(a.id, readAtCall, { ...query, slot: null })).outcome)!;
      expect(await own.call(a.id, outcomeCall, { ...query, hash })).to.have.length.above(20_000);
      expect((await other.call(a.id, outcomeCall, { ...query, hash }))?.length, 'the answer').to.equal(undefined);
    }));

  it('runs an alarm once and never early, with no client, through restarts and a handover', () =>
    withRows(async ({ world, ring, main, key, a }) => {
      const setAt = world.time.now;
      await Promise.all([main.remind('once', 20_000), main.remind('broken', 20_000)]);
      await ring.close();
      const { slot } = world.checks.latest.get(key)!;
      await world.scope.sleep(6000);
      for (const node of world.nodes) node.crash().start();
      await world.ready();
      await join(world);
      await world.change('leave', a.id);
      for (const { host } of world.nodes) host.skewMs = 86_400_000;
      await world.until(() => (world.checks.latest.get(key)!.slot > slot ? undefined : 'no alarm has run'));
      expect(world.time.now - setAt).to.be.within(20_000, 26_000);
      await world.scope.sleep(30_000);
      const later = await world.connect().connected;
      expect(await later.service(notes, 'main', PATIENT).all()).to.deep.equal({ 'rung/once': 1 });
      expect(
        await itemsOf(await (await world.connect(world.admin).connected).readRows('notes', 'main')),
      ).to.have.length(1);
    }));

  it('recovers its rows on seats that have other code, or none', () =>
    withRows(async ({ world, main, admin }) => {
      await main.fill(40, 'old');
      await main.put('last', 1);
      await world.scope.sleep(100);
      const never = () => expect.fail('recovery ran the code');
      for (const [at, node] of world.nodes.entries()) {
        node.services = at < 2 ? [] : [defineService({ ...parts, updates: { fill: never, put: never } })];
        node.crash().start();
      }
      const newcomer = world.invite();
      newcomer.services = [];
      await join(world, newcomer);
      await world.settled();
      const rows = await itemsOf(await (await admin()).readRows('notes', 'main', PATIENT));
      expect(rows).to.have.length(41);
    }));

  it('has status name a node whose code gives other results, until it is given the right code', () =>
    withRows(async ({ world, ring, main, d }) => {
      const named = async () =>
        (await ring.status()).nodes.flatMap(({ id, differingServices }) =>
          differingServices ? [[id, differingServices]] : [],
        );
      const other = defineService({
        ...parts,
        updates: { ...parts.updates, put: ({ rows }, key) => rows.put(key, 'other') },
      });
      for (const service of [other, notes]) {
        d.services = [service];
        d.crash().start();
        await world.settled();
        await Promise.all([
          main.sign('same'),
          world.connect().connected.then((own) => own.service(notes, 'main').sign('too')),
        ]);
        await world.settled();
        expect(await named()).to.deep.equal([]);
        await main.put('key', service === other);
        await world.settled();
        expect(await named()).to.deep.equal(service === other ? [[d.id, ['notes']]] : []);
      }
    }));

  it('is read out as it was at one moment, while it is written to', () =>
    withRows(async ({ world, main, key, a, admin }) => {
      await main.fill(600, 'old');
      await Promise.all([main.remind('soon', 2000), main.remind('late', 3_600_000)]);
      const root = await admin();
      const content = (await root.readRows('notes', 'main', PATIENT))!;
      const items = await itemsOf(content, async (count) => {
        if (count !== 1) return;
        await main.fill(700, 'new');
        await Promise.all([main.remove('row/99'), main.put('z', 'new'), world.scope.sleep(3000)]);
      });
      const rows = items.filter((item) => 'key' in item);
      expect(rows.filter(({ value }) => value.equals(pack('old'))).length, 'old rows').to.equal(600);
      expect(rows.map((row) => row.key)).to.deep.equal(Array.from({ length: 600 }, (_, at) => `row/${at}`).sort());
      expect(items.flatMap(({ alarm, ms }) => (alarm ? [[alarm, ms]] : []))).to.deep.equal([
        ['late', 3_600_000],
        ['soon', 2000],
      ]);
      await world.settled();
      expect(a.entities.get(key).now.trees.tree(FORMER).size).to.equal(0);

      const restoredAt = world.time.now;
      await root.restoreRows('notes', 'main', { now: content.now, items }, PATIENT);
      expect([await main.get('row/99'), await main.get('z'), await main.get('rung/soon')]).to.deep.equal([
        'old',
        null,
        null,
      ]);
      while (!(await main.get('rung/soon'))) await world.scope.sleep(100);
      expect(world.time.now - restoredAt).to.be.at.least(2000);
    }));

  it('lets go of a snapshot that its admin has left, and keeps its rows through a restore that fails', () =>
    withRows(async ({ world, main, key, a, admin }) => {
      await main.fill(513, 'old');
      const root = await admin();
      const content = (await root.readRows('notes', 'main', PATIENT))!;
      await main.put('row/1', 'new');
      await world.scope.sleep(SNAPSHOT_MS + 1000);
      expect(a.entities.get(key).now.trees.tree(FORMER).size).to.equal(0);
      expect(await codeOf(itemsOf(content))).to.equal('VERSION_MISMATCH');
      const row = { key: 'a', value: Buffer.from(pack(1)) };
      for (const items of [[row, row], [{ key: 'a', value: Buffer.of(0xc1) }]]) {
        expect(await codeOf(root.restoreRows('notes', 'main', { now: 0, items }))).to.equal('INVALID_ARGUMENT');
      }
      expect(await main.get('row/1')).to.equal('new');
    }));
});
