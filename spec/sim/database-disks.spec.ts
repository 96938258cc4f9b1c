import { expect } from 'chai';
import { messageOf } from '../../lib/base/errors.ts';
import { INDEX } from '../../lib/database/records.ts';
import { Table } from '../../storage/store/layout.ts';
import { checkPages, databaseScene, fill, flipped, restartAll, valueIn, type DatabaseStage } from './database-stage.ts';
import type { SimNode } from './node.ts';
import { KEY } from './stage.ts';
import { TINY } from './world.ts';

/**
 * Changes the one page of a node's index, in a way that the disk's checksum does not show. Returns the faults that the
 * node reports from then on.
 */
async function damage({ world, db, key }: DatabaseStage, node: SimNode): Promise<string[]> {
  const { checks } = world;
  const { store } = node.context;
  for (let slot = 1; slot <= TINY.checkpointSlots; slot++) await db.put('colour', 'green');
  await world.settled();
  const { id } = node.entities.get(key).now.crown.roots[INDEX]!;
  store.putPage(key, id, flipped(store.page(key, id)!));
  await store.synced();
  const faults: string[] = [];
  const crashed = checks.crashed.bind(checks);
  checks.crashed = (who, part, error) =>
    who === node.name ? void faults.push(messageOf(error)) : crashed(who, part, error);
  return faults;
}

/** The node gets an empty disk, and then has to stand in for another. */
async function replaceDisk({ world, db, key }: DatabaseStage, node: SimNode, other: SimNode): Promise<void> {
  await world.ready([node.wipe().start()]);
  expect(node.context.store.slotOf(key), 'the slot on the new disk').to.equal(other.context.store.slotOf(key));
  checkPages(node, key);
  other.crash();
  const { previous } = await db.put('colour', 'red', { previous: true });
  expect(previous?.value.toString()).to.equal('green');
  other.start();
}

describe("a database's seat", () => {
  it('has either the lock or the changes of a slot, whenever all power is cut', () =>
    databaseScene(async ({ world, db, key }) => {
      for (const node of world.nodes) node.syncMs = () => 10;
      const slots = new Set<string>();
      for (const [before, ms] of [0, 25, 50].entries()) {
        await db.put('colour', `${ms} ms`);
        await world.scope.sleep(ms);
        const restarted = restartAll(world);
        await world.scope.sleep(1);
        for (const { context } of world.nodes) slots.add(context.store.slotOf(key) > before ? 'applied' : 'locked');
        await restarted;
        expect(await valueIn(db, 'colour')).to.equal(`${ms} ms`);
      }
      expect([...slots]).to.have.members(['locked', 'applied']);
    }));

  it('checks the root when it restarts, and comes back on a new disk', () =>
    databaseScene(async (stage) => {
      const { world, db, key, a, b } = stage;
      const faults = await damage(stage, a);
      await db.put('shape', 'round');
      await world.scope.sleep(100);
      a.crash().start();
      await world.scope.sleep(1);
      expect(() => a.entities.get(key), 'loading the trees').to.throw(/damaged/);
      await world.scope.sleep(1);
      expect(faults.join()).to.match(/the changes of slot 5 .* do not lead to its head/);
      await replaceDisk(stage, a, b);
    }));

  it('finds a damaged page that nobody reads', () =>
    databaseScene(async (stage) => {
      const { world, a, b } = stage;
      const faults = await damage(stage, a);
      while (faults.length === 0 && world.time.now < 95_000) await world.scope.sleep(50);
      expect(faults.join(), 'faults found').to.match(/page \d+ does not match its hash/);
      await replaceDisk(stage, a, b);
    }));

  it('copies the trees again when its disk is lost', () =>
    databaseScene(async (stage) => {
      const { world, db, a, b } = stage;
      for (let part = 0; part < 4; part++) await fill(db, 10, 'green', 10 * part);
      await db.put('colour', 'green');
      await world.scope.sleep(1000);
      await replaceDisk(stage, a, b);
    }));

  it('keeps a store that release 1 can open until its first tree, and no longer', () =>
    databaseScene(async ({ world, client, db, a }) => {
      async function formatAfter(write: Promise<unknown>): Promise<number> {
        await write;
        await world.scope.sleep(100);
        a.crash().start();
        await world.scope.sleep(100);
        return a.context.store['owner'].format;
      }
      expect(await formatAfter(Promise.all([client.put(KEY, 'green'), db.get('colour')]))).to.equal(1);
      expect(await formatAfter(db.put('colour', 'green')), 'the format with a tree').to.equal(2);
    }));

  it('frees the pages that were replaced, also after a power cut', () =>
    databaseScene(async ({ world, db, key, a }) => {
      const surplus = (node: SimNode) => node.keysUnder(Table.pages + key).length - checkPages(node, key);
      for (let round = 0; round < 6; round++) await fill(db, 12, `round ${round}`);
      await world.scope.sleep(40);
      expect(surplus(a)).to.be.above(0);
      a.crash().start();
      await world.scope.sleep(32_000);
      expect(
        world.nodes
          .filter((node) => node !== a)
          .map(surplus)
          .join(),
        'pages left over',
      ).to.equal('0,0,0');
      expect(surplus(a), 'pages left over after the power cut').to.equal(0);
    }));
});
