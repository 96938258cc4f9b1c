import { expect } from 'chai';
import { MAX_SMALL_REQUEST_BYTES } from '../../lib/base/limits.ts';
import { Domain } from '../../lib/crypto/hash.ts';
import { SCALE } from '../../lib/large/scale.ts';
import { LEVEL } from '../../lib/net/messages.ts';
import { hintNotice } from '../../lib/protocol/agreement.ts';
import { requestsNotice } from '../../lib/protocol/request.ts';
import { encodeMessage } from '../../lib/wire/message.ts';
import { Crowd, median, spreadOut, type Put } from './crowd.ts';
import { HINT_LIES, HintLies, withRequests } from './hint-lies.ts';
import { noticeOf } from './liar.ts';
import type { SimNode } from './node.ts';
import { Rogue } from './rogue.ts';
import { KEY, next, scene, type Stage } from './stage.ts';
import type { Envelope } from './wire.ts';
import { World } from './world.ts';

const toKey: Put = (client) => client.put(KEY, 'green');
const toDatabase: Put = (client) => client.database('db').put(KEY, 'green');
const isHint = ({ name }: Envelope) => name === hintNotice.name;
const play = (script: (stage: Stage) => Promise<void>) => () => scene(script, { anyValues: true, scale: SCALE });

/** The share of slots that needed a round change while `work` ran. */
async function splitsDuring<T>({ counts }: World, work: () => Promise<T>): Promise<[number, T]> {
  Object.assign(counts, { round_changes: 0, decisions: 0 });
  const result = await work();
  return [counts.round_changes! / counts.decisions!, result];
}

function hintsOn({ wire }: World): Envelope[] {
  const seen: Envelope[] = [];
  wire.watchers.add((envelope) => isHint(envelope) && seen.push(envelope));
  return seen;
}

/** A ring on long links, in which `old` says that it is of release 1. */
function besideOld(old: string[], script: (world: World) => Promise<void>): Promise<void> {
  const world = new World({ anyValues: true, scale: SCALE });
  for (const name of old)
    world.wire.forgers.set(name, (sent) => [sent.name === LEVEL.name ? noticeOf(LEVEL, 1) : sent.message]);
  spreadOut(world, 1);
  return world.play(() => world.ready().then(() => script(world)));
}

describe('a busy uid', () => {
  for (const [kind, put] of [
    ['key', toKey],
    ['database', toDatabase],
  ] as const) {
    it(
      `seldom splits its vote on links of 5 to 45 ms, as a ${kind}`,
      play(async ({ world }) => {
        spreadOut(world, 2);
        const crowd = await Crowd.gather(world, 16, put);
        const lone = median(await crowd.oneAtATime());
        const [splits, times] = await splitsDuring(world, () => crowd.atRandom(200, 100));
        expect(splits, 'slots that split').to.be.below(0.1);
        expect(median(times) / lone, "times a lone put's median").to.be.below(2);
      }),
    );
  }

  it(
    'seldom splits its vote when 64 clients nearby each have one put in flight',
    play(async ({ world }) => {
      const crowd = await Crowd.gather(world, 64, toKey);
      const [splits] = await splitsDuring(world, () => crowd.flatOut(6));
      expect(splits, 'slots that split').to.be.below(0.2);
    }),
  );

  it(
    'costs one client nothing, also after a crowd has gone and whatever a liar hints',
    play(async ({ world, client, a, b, c, d }) => {
      for (const node of world.nodes) node.syncMs = () => 1;
      world.network.delay = () => 10;
      const crowd = await Crowd.gather(world, 4, toKey);
      const before = await crowd.oneAtATime();
      await crowd.flatOut(3);
      expect(world.counts.hints_followed).to.be.above(0);
      await world.scope.sleep(500);
      const hints = hintsOn(world);
      const key = world.keyOf(KEY);
      const lie = { key, slot: a.context.store.slotOf(key) + 1, requests: [key] };
      for (const liar of [a, b, c, d])
        liar.context.peers.send(
          [a.id, b.id, c.id, d.id].filter((id) => id !== liar.id),
          hintNotice,
          lie,
        );
      await world.scope.sleep(20);
      hints.length = 0;
      expect(Math.max(...(await crowd.oneAtATime())), 'lone puts').to.equal(Math.max(...before));
      const own = await client.connected;
      await Promise.all(Array.from({ length: 300 }, () => toKey(own)));
      expect(hints).to.deep.equal([]);
    }),
  );
});

describe('a seat whose hints are bad', () => {
  /** Six clients go on writing. Hints that fail cost a few round changes, and no put waits for long. */
  async function endure(world: World, liar: SimNode, forge: (hint: Envelope) => Envelope['message'][]) {
    spreadOut(world, 2);
    const crowd = await Crowd.gather(world, 6, toKey);
    const lone = median(await crowd.oneAtATime());
    let lies = 0;
    liar.isLiar = true;
    world.wire.forgers.set(liar.name, (sent) => (isHint(sent) && ++lies ? forge(sent) : [sent.message]));
    const [splits, times] = await splitsDuring(world, () => crowd.flatOut(20));
    expect(lies).to.be.above(0);
    expect(splits, 'slots that split').to.be.below(0.15);
    expect(median(times) / lone, "times a lone put's median").to.be.below(2);
    expect(Math.max(...times) / lone, 'the longest put, in lone ones').to.be.below(4.5);
  }

  for (const lie of HINT_LIES) {
    it(
      `costs little and holds up no client: ${lie}`,
      play(({ world, a }) => {
        const lies = new HintLies(world, a);
        return endure(world, a, (hint) => lies.forge(lie, hint));
      }),
    );
  }

  it(
    'gets no vote for a request that the others have refused',
    play(async ({ world, a }) => {
      const rogue = new Rogue(world);
      const ahead = rogue.request(KEY, { issuedAt: a.host.clock.now() + 3_600_000 });
      const hash = a.context.chain.notary.hash(Domain.request, ahead);
      await endure(world, a, (hint) => {
        rogue.send(world.nodes, rogue.sign([ahead]));
        return withRequests(hint, ({ requests }) => [...requests, hash]);
      });
      expect(world.checks.latest.get(world.keyOf(KEY))!.version, 'puts').to.equal(6 * 22);
    }),
  );

  it(
    'cannot leave a client out for long, even if every other seat does the same',
    play(async ({ world, client, a }) => {
      spreadOut(world, 2);
      const crowd = await Crowd.gather(world, 12, toKey);
      const busy = crowd.flatOut(10);
      await world.scope.sleep(600);
      const sent = next(world, ({ from, name }) => from === client.name && name === requestsNotice.name);
      const putting = client.connected.then(toKey);
      const [leaf] = requestsNotice.body.read(((await sent).message as any).body).leaves;
      const shunned = a.context.chain.notary.hash(Domain.request, leaf!);
      const without = (hint: Envelope) =>
        withRequests(hint, ({ requests }) => requests.filter((each) => each !== shunned));
      for (const { name } of world.nodes)
        world.wire.forgers.set(name, (each) => (isHint(each) ? without(each) : [each.message]));
      const slotNow = () => world.checks.latest.get(world.keyOf(KEY))!.slot;
      const first = slotNow();
      await putting;
      expect(slotNow() - first, 'slots that the put waited').to.be.within(3, 6);
      await busy;
    }),
  );
});

describe('a seat of release 1', () => {
  it('is sent no hint, and never has a turn', () =>
    besideOld(['n0'], async (world) => {
      const crowd = await Crowd.gather(world, 6, toKey);
      const hints = hintsOn(world);
      world.wire.drops = (sent) => isHint(sent) && sent.from === 'n0';
      await crowd.flatOut(10);
      const ofOthers = hints.filter(({ from }) => from !== 'n0');
      expect(new Set(ofOthers.map(({ to }) => to))).to.have.all.keys('n1', 'n2', 'n3');
      // The others hint at every slot of a stretch, so they have left none to it.
      const slots = new Set(ofOthers.map(({ message }) => hintNotice.body.read((message as any).body).slot % 4));
      expect(slots, 'turns').to.have.all.keys(0, 1, 2, 3);
    }));

  it('leaves the others without hints when too few could follow them', () =>
    besideOld(['n0', 'n1'], async (world) => {
      const crowd = await Crowd.gather(world, 4, toKey);
      const hints = hintsOn(world);
      await crowd.flatOut(4);
      expect(hints.filter(({ from }) => from === 'n2' || from === 'n3')).to.deep.equal([]);
    }));

  it('is sent no request that it cannot decode, in a lock, a proposal, a batch or by itself', () =>
    besideOld(['n0'], async (world) => {
      const db = (await world.connect(world.admin).connected).database('db');
      await db.put('first', 'small');
      const large = new Set<string>();
      world.wire.watchers.add(({ to, name, message }) => {
        const isOfAgreement = ['requests', 'queued', 'lock', 'proposal', 'batch'].includes(name);
        if (isOfAgreement && encodeMessage(message).length > MAX_SMALL_REQUEST_BYTES)
          large.add(to === 'n0' ? `${name} to n0` : name);
      });
      const value = Buffer.alloc(MAX_SMALL_REQUEST_BYTES + 1);
      await db.put('plain', value);
      for (const lost of ['vote', 'commit']) {
        world.wire.drops = ({ statements }) => statements.some(({ kind, round }) => kind === lost && round < 2);
        await db.put(lost, value, { timeout: 120_000 });
      }
      expect([...large]).to.include.members(['requests', 'proposal']);
      expect([...large].filter((each) => each.endsWith('n0'))).to.deep.equal([]);
    }));
});
