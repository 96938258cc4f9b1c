import { expect } from 'chai';
import type { Span } from '../../lib/client/database/api.ts';
import { NO_LEASE } from '../../lib/protocol/database.ts';
import { askNotice, encodeEvent, positionOf, revisionAt, tellNotice, type Telling } from '../../lib/protocol/events.ts';
import { encodeMessage } from '../../lib/wire/message.ts';
import { ONE_SEAT, databaseScene, fill, replaceSeat, restartAll, type DatabaseStage } from './database-stage.ts';
import { noticeOf } from './liar.ts';
import type { SimNode } from './node.ts';
import { next } from './stage.ts';

/** Starts a watch from the present, and waits until the seats have it. */
async function watch({ world, client, db }: DatabaseStage, span: Span = { prefix: '' }) {
  const revisions = db.watch(span);
  const first = revisions.next().then(
    ({ value }) => value.events.map(({ key, row }) => `${key} ${row?.value.toString() ?? 'deleted'}`),
    ({ code }) => [code],
  );
  const asked = await next(world, ({ name }) => name === askNotice.name);
  const { id, after } = askNotice.body.read(asked.message['body']).asks[0]!;
  await world.scope.sleep(20);

  /** The liar tells this at once, and in place of all that it would tell later. */
  async function lie(liar: SimNode, told: Partial<Telling>): Promise<void> {
    const through = positionOf(revisionAt(after) + 1);
    const tellings = [{ id, after, through, events: [], compacted: null, ...told }];
    const forged = noticeOf(tellNotice, { epoch: liar.context.chain.current.epoch, tellings });
    const link = () => [...liar.context.peers.links()].find(({ peer }) => peer.id === client.identity.credential.id);
    world.wire.forgers.set(liar.name, ({ name, message }) => [name === tellNotice.name ? forged : message]);
    await world.until(() => (link() ? undefined : `the client has no link to ${liar.name}`));
    link()!.send(encodeMessage(forged));
    await world.scope.sleep(50);
  }

  const revision = revisionAt(after) + 1;
  const [key, value] = [Buffer.from('colour'), Buffer.from('made up')];
  const pair = { key, value, createRevision: revision, modRevision: revision, version: 1, lease: NO_LEASE };
  return { first, lie, madeUp: encodeEvent(positionOf(revision, 0), { pair, previous: undefined }) };
}

async function expectGreenFirst({ db }: DatabaseStage, first: Promise<string[]>): Promise<void> {
  await db.put('colour', 'green');
  await db.put('colour', 'red');
  expect((await first).join(), 'the first that the watch gives').to.equal('colour green');
}

describe('a watch of a database', () => {
  it('gives no event that one seat has made up', () =>
    databaseScene(async (stage) => {
      const { first, lie, madeUp } = await watch(stage);
      await lie(stage.a, { events: [madeUp] });
      await expectGreenFirst(stage, first);
    }));

  it('misses no event that one seat hides', () =>
    databaseScene(async (stage) => {
      const { first, lie } = await watch(stage);
      await lie(stage.a, { events: [] });
      await expectGreenFirst(stage, first);
    }));

  it("does not end on one seat's word that its events are compacted", () =>
    databaseScene(async (stage) => {
      const { first, lie } = await watch(stage);
      await lie(stage.a, { compacted: 9 });
      await expectGreenFirst(stage, first);
    }));

  it('does not add up the word of a former seat and of its successor', () =>
    databaseScene(
      async (stage) => {
        const { world, db, key, a: former } = stage;
        await db.put('shape', 'round');
        const { first, lie, madeUp } = await watch(stage);
        await lie(former, { events: [madeUp] });
        await lie(await replaceSeat(world, key, former), { events: [madeUp] });
        await expectGreenFirst(stage, first);
      },
      { nodes: 5 },
    ));

  it('keeps ahead of compaction while its range is quiet', () =>
    databaseScene(async (stage) => {
      const { world, db } = stage;
      await db.configure({ keep: 2, keepFor: 0 });
      const { first } = await watch(stage, 'colour');
      for (let count = 0; count < 8; count++) await db.put('count', `${count}`);
      await world.scope.sleep(5000);
      // The seats forget their cursors, so the watch goes on from what the client has been told.
      await restartAll(world);
      expect((await db.info()).compacted).to.be.above(1);
      await expectGreenFirst(stage, first);
    }));

  it('ends with COMPACTED when the database is dropped', () =>
    databaseScene(async (stage) => {
      const { db } = stage;
      await db.put('colour', 'green');
      const { first } = await watch(stage);
      await db.drop();
      await db.put('colour', 'red');
      expect((await first).join(), 'the first that the watch gives').to.equal('COMPACTED');
    }));

  it('gives a revision whole that travels in parts', () =>
    databaseScene(async (stage) => {
      const { db } = stage;
      await Promise.all([fill(db, 600), fill(db, 500, 'green', 600)]);
      const { first } = await watch(stage);
      await db.delete({ prefix: 'row/' });
      expect((await first).length, 'events').to.equal(1100);
    }, ONE_SEAT));
});
