import { expect } from 'chai';
import { asTheSeats, toSigned } from '../../lib/agreement/admission.ts';
import { queuedNotice } from '../../lib/protocol/agreement.ts';
import { timerOfLease } from '../../lib/protocol/database.ts';
import { TIMERS } from '../../lib/protocol/large.ts';
import { agesCall, decodeTimer, dueNotice, expiryOf, timeLeftCall } from '../../lib/protocol/timers.ts';
import {
  uidIn,
  codeOf,
  databaseScene,
  inviteSeat,
  lieIn,
  replaceSeat,
  restartAll,
  seatsOf,
  type DatabaseStage,
} from './database-stage.ts';
import type { SimNode } from './node.ts';
import { heal, join, next, slowDown } from './stage.ts';

/** A lease that nobody renews, with a key. Its times count from when it was asked for. */
async function grant({ world, db, key, a }: DatabaseStage, ttl: number) {
  const askedAt = world.time.now;
  const age = () => world.time.now - askedAt;
  const lease = await db.lease({ ttl, renew: false });
  await db.put(`held by ${lease.id}`, 'green', { lease: lease.id });
  const id = timerOfLease(lease.id);
  const due = { id, slot: decodeTimer(a.entities.get(key).now.trees.tree(TIMERS).get(id)!).slot };
  /** When the first node applied its end, and whether its holder knew by then. */
  let end: { ms: number; wasKnown: boolean } | undefined;
  world.checks.onEntity = (_, changes = []) => {
    const isEnd = changes.some(
      (each) => each.type === 'set' && each.tree === TIMERS && !each.value && each.key.equals(id),
    );
    if (isEnd) end ??= { ms: age(), wasKnown: lease.signal.aborted };
  };
  const othersOf = (node: SimNode) => seatsOf(world, key).flatMap((seat) => (seat === node ? [] : seat.id));
  const sayDue = (node: SimNode) =>
    node.context.peers.send(othersOf(node), dueNotice, { key, epoch: world.roster.epoch, timers: [due] });
  return {
    lease,
    age,
    sayDue,
    hasEnded: () => end !== undefined,
    /** The liar calls the lease due, and passes its expiry on to the other seats. */
    urgeEnd: async (liar: SimNode) => {
      liar.isLiar = true;
      sayDue(liar);
      const expiry = asTheSeats(expiryOf(world.checks.chain.notary, uidIn(world), due));
      liar.context.peers.send(othersOf(liar), queuedNotice, [toSigned(expiry)]);
      await world.scope.sleep(50);
    },
    expectEnd: async (least: number, most = least + 1000) => {
      while (!end && age() <= most) await world.scope.sleep(50);
      expect(end?.ms ?? Infinity, 'the lease ends late').to.be.at.most(most);
      expect(end!.ms, 'the lease ends early').to.be.at.least(least);
      expect(end!.wasKnown, 'its holder knows first').to.equal(true);
      expect(await db.get(`held by ${lease.id}`)).to.equal(undefined);
    },
  };
}

describe('a lease', () => {
  it('ends within a second of its time, in the first round, though a longer one came first', () =>
    databaseScene(async (stage) => {
      await stage.db.lease({ ttl: 60_000, renew: false });
      const { expectEnd } = await grant(stage, 1000);
      await expectEnd(1000);
      expect([...stage.world.reached]).to.not.include('round change');
    }));

  it("does not end on one seat's word", () =>
    databaseScene(async (stage) => {
      const { urgeEnd, expectEnd } = await grant(stage, 2000);
      await urgeEnd(stage.d);
      await expectEnd(2000);
    }));

  it('does not end before some seat has heard 2f+1 call it due', () =>
    databaseScene(async (stage) => {
      const { world, a, b } = stage;
      const isFirstHalf = (name: string) => name === a.name || name === b.name;
      world.wire.drops = ({ name, from, to }) => name === dueNotice.name && isFirstHalf(from) !== isFirstHalf(to);
      const { expectEnd } = await grant(stage, 1000);
      await world.scope.sleep(2000);
      heal(world);
      await expectEnd(2000);
    }));

  it('does not end on what the seats said before its renewal', () =>
    databaseScene(async (stage) => {
      const { world, db } = stage;
      world.wire.drops = ({ name }) => name === dueNotice.name;
      const { lease, age, sayDue, expectEnd } = await grant(stage, 2000);
      await world.scope.sleep(2100);
      const renewedAt = age();
      await db.renewLease(lease.id);
      await world.scope.sleep(50);
      heal(world);
      world.nodes.forEach(sayDue);
      await expectEnd(renewedAt + 2000);
    }));

  it('does not end on the word of a former seat and of its successor', () =>
    databaseScene(
      async (stage) => {
        const { world, key, d: former } = stage;
        const { age, urgeEnd, expectEnd } = await grant(stage, 5000);
        await urgeEnd(former);
        await urgeEnd(await replaceSeat(world, key, former));
        expect(age()).to.be.below(4000);
        await expectEnd(5000);
      },
      { nodes: 5 },
    ));

  for (const [direction, skewMs] of [
    ['forward', 86_400_000],
    ['back', -86_400_000],
  ] as const) {
    it(`ends on time when every wall clock is set ${direction} by a day`, () =>
      databaseScene(async (stage) => {
        const { expectEnd } = await grant(stage, 2000);
        await stage.world.scope.sleep(50);
        for (const { host } of stage.world.nodes) host.skewMs = skewMs;
        await expectEnd(2000);
      }));
  }

  it('ends though all its seats restart again and again', () =>
    databaseScene(async (stage) => {
      const { age, hasEnded, expectEnd } = await grant(stage, 10_000);
      while (!hasEnded() && age() < 18_000) {
        await restartAll(stage.world);
        await stage.world.scope.sleep(4000);
      }
      await expectEnd(10_000, 18_000);
    }));

  it('can still be renewed after a restart that came just before its end', () =>
    databaseScene(async (stage) => {
      const { world, db } = stage;
      const { lease } = await grant(stage, 4000);
      await world.scope.sleep(3800);
      await restartAll(world);
      await world.scope.sleep(1500);
      expect(await codeOf(db.renewLease(lease.id)), 'the renewal').to.equal('done');
    }));

  it('is counted by a newcomer as by the correct seats, whatever a liar says of its age', () =>
    databaseScene(async (stage) => {
      const { world, key } = stage;
      const { age } = await grant(stage, 8000);
      const { newcomer, former } = inviteSeat(world, key);
      const liar = seatsOf(world, key).find((seat) => seat !== former)!;
      const told = lieIn(world, liar, agesCall, () => [{ slot: 2 ** 40, ms: 2 ** 40 }]);
      world.wire.drops = ({ name }) => name === dueNotice.name;
      await world.scope.sleep(2000);
      await join(world, newcomer);
      await next(world, ({ name, from }) => name === dueNotice.name && from === newcomer.name);
      expect(age(), 'the newcomer is early').to.be.at.least(8000);
      expect(age(), 'the newcomer is late').to.be.at.most(9000);
      expect(told.lies).to.be.above(0);
    }));

  it('has as much time left as correct seats say, whatever a liar says', () =>
    databaseScene(async (stage) => {
      const { world, client, db, a, d: liar } = stage;
      const { lease } = await grant(stage, 4000);
      await world.scope.sleep(2000);
      slowDown(world, [a], client);
      for (const ms of [0, 2 ** 40]) {
        const told = lieIn(world, liar, timeLeftCall, ({ epoch }) => ({ epoch, ms }));
        expect((await db.inspectLease(lease.id)).remaining, 'the time left').to.be.within(1500, 2000);
        expect(told.lies).to.be.above(0);
      }
    }));

  it('is counted by its holder from when it first sent the renewal', () =>
    databaseScene(async (stage) => {
      const { world, client } = stage;
      const { lease, age, expectEnd } = await grant(stage, 4000);
      const sentAt = age();
      world.wire.drops = ({ name, to }) => name === 'reply' && to === client.name;
      const renewing = lease.renew();
      await world.scope.sleep(1000);
      heal(world);
      await renewing;
      await expectEnd(sentAt + 4000);
    }));
});
