import { expect } from 'chai';
import { MAX_DATABASE_OPERATIONS, MAX_REQUEST_OPERATIONS } from '../../lib/base/limits.ts';
import type { Database } from '../../lib/client/database/api.ts';
import { requestBody, requestsNotice } from '../../lib/protocol/request.ts';
import { decode } from '../../lib/wire/codec.ts';
import { encodeMessage } from '../../lib/wire/message.ts';
import { databaseOf, databaseScene, passForRelease1 } from './database-stage.ts';
import type { SimNode } from './node.ts';
import { heal, next } from './stage.ts';
import { carries } from './wire.ts';
import type { World } from './world.ts';

const MARK = 'one of many';

/** How many operations each request has that reaches a node from now on. */
function sizesAt({ wire }: World, node: SimNode): number[] {
  const sizes: number[] = [];
  wire.watchers.add(({ name, to, message }) => {
    if (name !== requestsNotice.name || to !== node.name) return;
    const { leaves } = requestsNotice.body.read(message['body']);
    sizes.push(...leaves.map((leaf) => decode(requestBody, leaf).operations.length));
  });
  return sizes;
}

const atOnce = (count: number, call: (at: number) => Promise<unknown>) =>
  Promise.all(Array.from({ length: count }, (_, at) => call(at)));
const putMany = (db: Database, count: number) => atOnce(count, (at) => db.put(`k${at}`, MARK, { timeout: 60_000 }));

describe("a database's calls", () => {
  it('leave together when they are made together, and when they come back together', () =>
    databaseScene(async ({ world, db, a }) => {
      await db.put('k', 'first');
      const sizes = sizesAt(world, a);
      await atOnce(10, (at) => db.put(`k${at}`, 'once').then(() => db.put(`k${at}`, 'twice')));
      await world.settled();
      expect(sizes).to.deep.equal([10, 10]);
    }));

  it('fill a request to its limit, and run in order', () =>
    databaseScene(async ({ world, db, a }) => {
      await db.put('k', 'first');
      const sizes = sizesAt(world, a);
      await atOnce(MAX_DATABASE_OPERATIONS + 1, (at) => db.put('k', String(at)));
      await world.settled();
      expect(sizes).to.deep.equal([MAX_DATABASE_OPERATIONS, 1]);
      expect(String((await db.get('k'))!.value)).to.equal(String(MAX_DATABASE_OPERATIONS));
    }));
});

describe('a seat of release 1', () => {
  it('gets requests of no more operations than its own', () =>
    databaseScene(async ({ world, d: old }) => {
      passForRelease1(world, old);
      const db = await databaseOf(world, world.connect(world.admin));
      await db.put('k', 'first');
      const sizes = sizesAt(world, old);
      await putMany(db, MAX_REQUEST_OPERATIONS + 1);
      await world.settled();
      expect(sizes).to.deep.equal([MAX_REQUEST_OPERATIONS, 1]);
    }));

  it('is not sent a longer one that was made while its client could not see it', () =>
    databaseScene(async ({ world, a, d: old }) => {
      passForRelease1(world, old);
      const client = world.connect(world.admin);
      const db = await databaseOf(world, client);
      await db.put('k', 'first');
      world.network.blocked = (...ends) => ends.includes(client.name) && ends.includes(old.name);
      await world.scope.sleep(15_000);
      const sizes = sizesAt(world, a);
      const leaks = new Set<string>();
      world.wire.watchers.add(({ name, to, message }) => {
        if (to === old.name && name !== 'steps' && encodeMessage(message).includes(MARK)) leaks.add(name);
      });
      world.wire.drops = (sent) => carries(sent, 'commit');
      const putting = putMany(db, MAX_REQUEST_OPERATIONS + 1);
      await next(world, ({ name }) => name === 'proposal');
      world.network.heal();
      await world.scope.sleep(5000);
      heal(world);
      await putting;
      expect(sizes).to.include(MAX_REQUEST_OPERATIONS + 1);
      expect([...leaks]).to.deep.equal([]);
    }));
});
