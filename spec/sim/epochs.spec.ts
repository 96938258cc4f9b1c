import { expect } from 'chai';
import { sha256 } from '../../lib/crypto/hash.ts';
import { blobKey } from '../../lib/protocol/blob.ts';
import { Liar } from './liar.ts';
import type { SimNode } from './node.ts';
import { KEY, MANY_KEYS, heal, informs, join, keysAt, next, putAll, scene, slowDown } from './stage.ts';
import { carries, type Envelope } from './wire.ts';
import type { World } from './world.ts';

const epochOf = ({ context }: SimNode) => context.chain.current.epoch;
const commits = ({ statements }: Envelope, key: string) =>
  statements.some((each) => each.kind === 'commit' && each.key === key);
const revokeSomeone = (world: World) => world.change('revoke', world.credential('client').credential.id);

function serves(world: World, node: SimNode, name: string): boolean {
  return node.isUp && node.context.holdings.isServing(world.keyOf(name));
}

describe('across a change of epoch', () => {
  it('a newcomer takes over the lock of an update that only a silent seat has applied', () =>
    scene(async ({ world, client, a }) => {
      const newcomer = world.invite();
      const joined = world.roster.after({ type: 'join', subject: newcomer.id, store: newcomer.id });
      const name = MANY_KEYS.find((each) => world.seatsOf(each, joined).includes(newcomer))!;
      const key = world.keyOf(name);
      world.wire.drops = (sent) =>
        (sent.to !== a.name && commits(sent, key)) ||
        (sent.from === a.name && ['decided', 'listing', 'fetch'].includes(sent.name));
      const put = client.put(name, 'green');
      await next(world, (sent) => carries(sent, 'reply'));
      await join(world, newcomer);
      await world.until(() => (serves(world, newcomer, name) ? undefined : 'the newcomer does not serve'));
      expect(newcomer.context.store.slotOf(key)).to.equal(0);
      expect(newcomer.context.store.openSlot(key)?.lock).to.be.an('object');
      heal(world);
      expect(await put).to.deep.equal({ type: 'stored', version: 1 });
    }));

  it('a node with a new store takes nothing over from seats that still decide in the old epoch', () =>
    scene(
      async ({ world, client }) => {
        const { rosterKey } = world.checks.chain;
        // It has had its seats all along, so they would let it read.
        const wiped = world.nodes.find(({ id }) => world.roster.seatOf(rosterKey, id) < 0)!;
        const name = MANY_KEYS.find((each) => world.seatsOf(each).includes(wiped))!;
        const behind = world.seatsOf(name).filter((node) => node !== wiped);
        world.wire.drops = (sent) =>
          behind.some((node) => node.name === sent.to) &&
          (commits(sent, rosterKey) || ['chain', 'decided'].includes(sent.name));
        wiped.wipe().start();
        await world.until(() => (wiped.isUp && epochOf(wiped) === 1 ? undefined : 'the store is not renewed'));
        await world.scope.sleep(1000);

        expect(await client.put(name, 'green')).to.deep.equal({ type: 'stored', version: 1 });
        expect(behind.map(epochOf)).to.deep.equal([0, 0, 0]);
        expect(serves(world, wiped, name), 'serving while the old epoch decides').to.equal(false);
      },
      { nodes: 5 },
    ));

  it('a newcomer reads what an unready seat would have read, when one source lags and another hides keys', () =>
    scene(async ({ world, client, a, b, c: laggard, d: liar }) => {
      await putAll(client, 'first');
      await world.settled();
      const [unready, newcomer] = [world.invite(), world.invite()];
      world.wire.drops = (sent) =>
        informs(laggard, sent) || (sent.name === 'listing' && sent.from === unready.name && !sent.args);
      await putAll(client, 'second');
      new Liar(world, liar, [], 'hides keys');
      slowDown(world, [a, b], newcomer);
      await join(world, unready);
      await join(world, newcomer);
      const taken = MANY_KEYS.filter((name) => world.seatsOf(name).includes(newcomer));
      const lacking = () => taken.find((name) => !serves(world, newcomer, name));
      await world.until(() => lacking() && `the newcomer does not serve ${lacking()}`);
      expect(MANY_KEYS.filter((name) => serves(world, unready, name))).to.be.empty;
      for (const name of taken) expect(newcomer.context.store.head(world.keyOf(name))).to.include({ version: 2 });
    }));

  it('a read does not add up answers from two epochs', () =>
    scene(
      async ({ world, client: reader }) => {
        const [removed, laggard, , liar] = world.seatsOf(KEY) as [SimNode, SimNode, SimNode, SimNode];
        new Liar(world, liar, ['reads stale']);
        await reader.put(KEY, 'green');
        await world.settled();
        await reader.get(KEY);
        // Neither the reader nor the removed seat hears of the new epoch.
        const hidesEpoch = ({ from, to, name }: Envelope) =>
          to === reader.name ? name === 'chain' : to === removed.name && from !== reader.name;
        world.wire.drops = hidesEpoch;
        expect(await world.change('remove', removed.id)).to.equal(true);
        await world.ready();
        world.wire.drops = (sent) => hidesEpoch(sent) || informs(laggard, sent);
        expect(await world.connect().put(KEY, 'red')).to.deep.equal({ type: 'stored', version: 2 });

        const read = reader.get(KEY);
        await world.scope.sleep(1000);
        heal(world);
        expect(await read).to.deep.equal({ type: 'found', value: 'red', version: 2 });
      },
      { nodes: 5 },
    ));

  it('a seat acknowledges no blob in an epoch that it left while the copy was being synced', () =>
    scene(async ({ world, client, a, b, c, d }) => {
      const ring = await client.connected;
      const founders = [a, b, c, d];
      const content = Buffer.from('in the nick of time');
      const answers: unknown[] = [];
      for (const node of founders) node.syncMs = () => 40;
      world.wire.watchers.add(({ from, name, message }) => {
        if (name !== 'putBlob' || from !== a.name) return;
        answers.push(message.kind === 'result' ? `acknowledged in epoch ${Number(message.body)}` : message.kind);
      });
      world.invite().start();
      await next(world, (sent) => commits(sent, world.checks.chain.rosterKey));
      await world.scope.sleep(20);
      expect(founders.map(epochOf)).to.deep.equal([0, 0, 0, 0]);
      const hash = await ring.putBlob(content);
      world.checks.blobs.add(blobKey(world.checks.chain.notary, sha256(content)));
      await world.settled();
      expect(content.equals((await ring.getBlob(hash))!)).to.equal(true);
      expect(answers[0], "the seat's first answer").to.equal('refusal');
    }));

  it('a power cut takes no seat back to an epoch that it has left', () =>
    scene(async ({ world, a }) => {
      const { syncMs } = a;
      a.syncMs = () => 1000;
      expect(await revokeSomeone(world)).to.equal(true);
      await world.until(() => (epochOf(a) === 1 ? undefined : `${a.name} is in the old epoch`));
      world.network.partition([a.name]);
      a.crash().syncMs = syncMs;
      a.start();
      await world.until(() => (a.isUp ? undefined : `${a.name} is down`));
      expect(epochOf(a), 'the epoch after the power cut').to.equal(1);
    }));

  it("a seat drops its pledge for the roster's slot although its ring actor was down when the epoch came", () =>
    scene(async ({ world, a }) => {
      const { store, chain } = a.context;
      const append = chain.append.bind(chain);
      chain.append = (entry) => {
        expect(store.openSlot(chain.rosterKey), 'the pledge, until the epoch is acted on').to.not.equal(undefined);
        a.process!.crash('ring');
        append(entry);
      };
      expect(await revokeSomeone(world)).to.equal(true);
      await world.until(() => (epochOf(a) === 1 ? undefined : `${a.name} is in the old epoch`));
      await world.scope.sleep(1000);
      expect([...store.openSlots().keys()], 'open slots').to.deep.equal([]);
    }));

  it('an erasure that has waited for the disk spares a range whose seat has come back', () =>
    scene(async ({ world, client, a }) => {
      const { store } = a.context;
      const erase = store.erase.bind(store);
      const waiting: (() => void)[] = [];
      store.erase = (...args) => new Promise((resolve) => waiting.push(() => resolve(erase(...args))));
      await putAll(client, 'first');
      const guest = await join(world);
      await world.ready();
      await world.scope.sleep(2000);
      expect(waiting).not.to.be.empty;
      expect(await world.change('leave', guest.id)).to.equal(true);
      await world.ready();

      store.erase = erase;
      for (const goOn of waiting) goOn();
      await world.scope.sleep(1);
      expect(keysAt(world, a).length, 'keys at the seat').to.equal(MANY_KEYS.length);
    }));
});
