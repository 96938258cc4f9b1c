import { expect } from 'chai';
import { EMPTY } from '../../lib/base/bytes.ts';
import { noAnswer } from '../../lib/base/errors.ts';
import { MAX_BATCH_REQUESTS, MAX_ROW_KEY_BYTES, READING_TURN_MS } from '../../lib/base/limits.ts';
import { transactionOf } from '../../lib/client/database/forms.ts';
import { SCALE } from '../../lib/large/scale.ts';
import { UPDATES } from '../../lib/protocol/database.ts';
import { readAtCall } from '../../lib/protocol/large.ts';
import { readCall } from '../../lib/protocol/reads.ts';
import { KEYS } from '../../lib/services/table.ts';
import { encode } from '../../lib/wire/codec.ts';
import { pack } from '../../lib/wire/msgpack.ts';
import { codeOf, databaseOf, databaseScene, fill, uidIn } from './database-stage.ts';
import { Rogue } from './rogue.ts';
import { KEY, heal, next } from './stage.ts';
import { carries } from './wire.ts';
import type { World } from './world.ts';

const REAL = { scale: SCALE };
const times = <T>(count: number, make: () => T): T[] => Array.from({ length: count }, make);

/** Each request that this sends fills a slot, given 1,000 rows. */
function flooder(world: World, ageMs: number): (count: number) => void {
  const rogue = new Rogue(world);
  const { action } = transactionOf({ compare: times(9, () => ({ key: { prefix: 'row/' }, version: 1 })) });
  const operations = [{ method: UPDATES.write.name, args: encode(UPDATES.write.args, action) }];
  return (count) => {
    const changes = { ...uidIn(world), operations, issuedAt: world.nodes[0]!.host.clock.now() - ageMs };
    rogue.send(world.nodes, rogue.sign(times(count, () => rogue.request('unused', changes))));
  };
}

describe('a database under heavy calls', () => {
  it('counts the keys at which ranges resume against the size of a result', () =>
    databaseScene(async ({ db }) => {
      await Promise.all([db.put('a', ''), db.put('b'.repeat(MAX_ROW_KEY_BYTES), '')]);
      const success = [{ put: 'c', value: '' }, ...times(1000, () => ({ range: { prefix: '' }, limit: 1 }))];
      expect(await codeOf(db.txn({ success }))).to.equal('TOO_LARGE');
      expect(await db.get('c')).to.equal(undefined);
    }, REAL));

  it('gives others their turn while a client fills each slot with requests that it dates back', () =>
    databaseScene(async ({ world, db, a }) => {
      await fill(db, 1000);
      const send = flooder(world, 60_000);
      let left = 12;
      a.entities.moved.on(world.scope, () => left-- > 0 && send(1));
      send(3);
      await next(world, (sent) => carries(sent, 'vote'));
      await db.drop();
      expect(left, 'slots that the flood has to go').to.be.above(0);
      left = 0;
    }, REAL));

  it('gives others their turn when a client has queued more heavy requests than fit a batch', () =>
    databaseScene(async ({ world, db, key, a }) => {
      await fill(db, 1000);
      const send = flooder(world, 0);
      times(5, () => send(MAX_BATCH_REQUESTS / 4));
      await next(world, (sent) => carries(sent, 'vote'));
      await db.drop();
      expect(a.context.store.slotOf(key)).to.be.below(8);
    }, REAL));

  it("does not keep a seat's other readers waiting behind one client's many reads", () =>
    databaseScene(async ({ world, db, a }) => {
      await fill(db, 1);
      const other = await databaseOf(world);
      await other.get('row/0');
      // Each look at the database takes this seat a whole turn.
      const { entities, host } = a;
      const [elapsed, get] = [host.clock.elapsed.bind(host.clock), entities.get.bind(entities)];
      let busyMs = 0;
      host.clock.elapsed = () => elapsed() + busyMs;
      entities.get = (key) => ((busyMs += READING_TURN_MS), get(key));
      world.network.delay = () => 1;
      const answered: string[] = [];
      world.wire.watchers.add(({ name, from, to }) => name === readAtCall.name && from === a.name && answered.push(to));
      await Promise.all([db, other].flatMap((each) => times(10, () => each.info())));
      await world.until(() => (answered.length < 20 ? 'some reads have no answer' : undefined));
      expect(new Set(answered.slice(0, 4))).to.have.lengthOf(2);
    }));

  it('keeps room for the reads that wait for a lock, however many wait for a slot that never comes', () =>
    databaseScene(async ({ world, client, a }) => {
      const { peers } = new Rogue(world) as any;
      world.wire.drops = (sent) => carries(sent, 'commit');
      const putting = client.put(KEY, 'green');
      await next(world, (sent) => sent.from === a.name && carries(sent, 'commit'));
      const ask = (args: Buffer) =>
        peers.call(a.id, readAtCall, { ...uidIn(world), method: 'info', args, slot: 9 }).catch(noAnswer);
      for (let bytes = 2 ** 20; bytes >= 256; bytes /= 16) {
        for (let left = 16; left > 0; left--, await world.scope.sleep(3))
          void ask(bytes > 256 ? Buffer.alloc(bytes) : EMPTY);
      }
      const reading = codeOf(peers.call(a.id, readCall, { service: KEYS, name: KEY, method: 'get', args: pack([]) }));
      await world.scope.sleep(10);
      heal(world);
      expect(await reading).to.equal('done');
      await putting;
    }));
});
