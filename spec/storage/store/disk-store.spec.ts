import { expect } from 'chai';
import { ZERO } from '../../../lib/base/bytes.ts';
import { foundRing } from '../../../lib/ring/founding.ts';
import { EVERYTHING, replicaKey } from '../../../lib/ring/keys.ts';
import { DiskStore } from '../../../storage/store/disk-store.ts';
import { StoreDamaged } from '../../../storage/store/disk.ts';
import { Table } from '../../../storage/store/layout.ts';
import { MemoryDisk } from '../../support/memory-disk.ts';
import { VirtualTime } from '../../support/virtual-time.ts';
import { failureOf } from '../on-disk.ts';
import { headOf, keyOf, openSlotOf } from '../samples.ts';

const SYNC_MS = 5;
const [a, b] = [keyOf('a'), keyOf('b')];

/** A store in virtual time, on a disk that takes `SYNC_MS` over each write. */
async function simulate({ scrub = false } = {}) {
  const time = new VirtualTime(1);
  const host = time.host();
  const { genesis } = foundRing(host, { nodes: 4, faults: 1, history: 3 }).admin;
  const failures: Error[] = [];
  const drive = { writes: 0, error: undefined as Error | undefined };
  const disk = new MemoryDisk((complete) => {
    drive.writes++;
    time.after(SYNC_MS, () => complete(drive.error));
  });
  let process = time.start();

  async function restart() {
    process.stop();
    disk.powerCut();
    process = time.start();
    const onFailure = (error: Error) => void failures.push(error);
    const opened = await DiskStore.open(disk, host, { genesis, node: ZERO, store: ZERO, onFailure, scrub });
    opened.startWriter(process.root);
    return opened;
  }
  const store = await restart();
  await time.settle(store.synced());
  drive.writes = 0;
  const keysIn = (table: string) => [...disk.records.keys()].filter((key) => key.startsWith(table));
  return { time, disk, drive, store, failures, restart, keysIn, crash: () => process.crash('store') };
}

describe('DiskStore', () => {
  describe('group commit', () => {
    it("syncs a turn's writes as one batch, and does not wait to fill it", async () => {
      const { time, drive, store } = await simulate();
      const began = time.now;
      store.putHead(a, 0, headOf('a', 1, 'one'));
      const synced = store.synced();
      store.putOpenSlot(b, openSlotOf(1));
      expect(store.backlogBytes).to.be.above(0);
      await time.settle(synced);
      expect({ writes: drive.writes, ms: time.now - began, backlog: store.backlogBytes }).to.deep.equal({
        writes: 1,
        ms: SYNC_MS,
        backlog: 0,
      });
    });

    it('writes what nobody waits for soon after', async () => {
      const { time, store, restart } = await simulate();
      store.putHead(a, 0, headOf('a', 1, 'one'));
      await time.run(20 + SYNC_MS);
      expect((await restart()).slotOf(a)).to.equal(1);
    });

    it('settles `synced` in the order of the calls, each only once its writes are on disk', async () => {
      const { time, disk, store } = await simulate();
      const seen: [number, number][] = [];
      for (let call = 0; call < 4; call++) {
        if (call % 2 === 0) store.putOpenSlot(a, openSlotOf(call + 1));
        void store.synced().then(() => seen.push([call, disk.highWater]));
        await time.run(1);
      }
      await time.run(100);
      expect(seen).to.deep.equal([
        [0, 2],
        [1, 2],
        [2, 3],
        [3, 3],
      ]);
    });

    it('keeps the lock when a power cut takes the head that would have replaced it', async () => {
      const { time, store, restart } = await simulate();
      const locked = openSlotOf(1, Buffer.from('request'));
      store.putOpenSlot(a, locked);
      await time.settle(store.synced());
      store.putHead(a, 0, headOf('a', 1, 'one'));
      void store.synced();
      await time.run(SYNC_MS - 1);
      const after = await restart();
      expect(after.openSlot(a)).to.deep.equal(locked);
      expect(after.head(a)).to.equal(undefined);
    });

    it('loses nothing, and has one batch in flight, whenever its actor crashes', async () => {
      const { time, store, restart, crash, failures } = await simulate();
      const waits = [];
      for (let n = 0; n < 40; n++) {
        store.putHead(keyOf(n), 0, headOf(`k${n}`, 1, 'v'));
        waits.push(store.synced());
        await time.run(n % 7);
        crash();
        await time.run(n % 3 ? 50 : 0);
      }
      await time.settle(Promise.all(waits));
      expect(failures).to.deep.equal([]);
      expect(await (await restart()).summary(EVERYTHING)).to.include({ items: 40 });
    });

    it('acknowledges nothing after a write error, though the disk seems well again', async () => {
      const { time, disk, drive, store, failures, restart } = await simulate();
      let acknowledged = 0;
      drive.error = new Error('No space left on device');
      for (const key of [a, b]) {
        store.putOpenSlot(key, openSlotOf(1));
        void store.synced().then(() => acknowledged++);
        await time.run(100);
        drive.error = undefined;
      }
      expect({ acknowledged, writes: drive.writes, condemned: disk.condemned }).to.deep.equal({
        acknowledged: 0,
        writes: 1,
        condemned: false,
      });
      expect(failures).to.have.length(1);
      expect(failures[0]!.message).to.match(/No space left on device.*free some space/);
      expect((await restart()).openSlots().size).to.equal(0);
    });
  });

  describe('layout', () => {
    it('keeps an item under the replica key of one seat only', async () => {
      const { time, store, keysIn } = await simulate();
      store.putHead(a, 1, headOf('a', 1, 'one'));
      await time.settle(store.synced());
      expect(keysIn(Table.items)).to.deep.equal([`${Table.items}01${replicaKey(a, 1, 4)}`]);
      await store.rekey(EVERYTHING, 3, 10);
      await time.settle(store.synced());
      expect(keysIn(Table.items)).to.deep.equal([`${Table.items}03${replicaKey(a, 3, 4)}`]);
    });

    it('lists an item that is re-keyed while the listing runs', async () => {
      const { time, store } = await simulate();
      store.putHead(a, 0, headOf('a', 1, 'one'));
      store.putHead(b, 3, headOf('b', 1, 'one'));
      await time.settle(store.synced());
      const listing = store.entries(EVERYTHING, 10);
      store.putHead(b, 0, headOf('b', 1, 'one'));
      expect(await listing).to.have.length(2);
    });

    it('leaves nothing of an erased range', async () => {
      const { time, store, keysIn } = await simulate();
      const large = Buffer.alloc(20_000);
      store.putHead(a, 2, headOf('a', 2, large));
      store.putOpenSlot(a, openSlotOf(3, large));
      for (const key of [a, b]) store.putPast(key, { version: 1, parent: ZERO, value: large });
      await time.settle(store.synced());
      expect(await store.erase(EVERYTHING, 10, () => true)).to.equal(1);
      await time.settle(store.synced());
      expect([Table.items, Table.bodies, Table.names, Table.history, Table.openSlots].flatMap(keysIn)).to.deep.equal(
        [],
      );
    });

    it('erases nothing more once the range is wanted back', async () => {
      const { store } = await simulate();
      store.putHead(a, 0, headOf('a', 1, 'one'));
      let isReleased = true;
      const erasure = store.erase(EVERYTHING, 10, () => isReleased);
      isReleased = false;
      expect(await erasure).to.equal(0);
      expect(store.slotOf(a)).to.equal(1);
    });

    it('keeps the journal short, and carries old open slots through its checkpoints', async () => {
      const { time, store, restart, keysIn } = await simulate();
      const old = new Map([a, b].map((key) => [key, openSlotOf(1, Buffer.alloc(key === a ? 10 : 20_000))]));
      for (const [key, open] of old) store.putOpenSlot(key, open);
      for (let slot = 1; slot <= 500; slot++) {
        store.putOpenSlot(keyOf('busy'), openSlotOf(slot, Buffer.alloc(6000)));
        await time.settle(store.synced());
        store.putHead(keyOf('busy'), 0, headOf('busy', slot, 'v'));
      }
      await time.settle(store.synced());
      expect(keysIn(Table.journal).length).to.be.below(200);
      const after = await restart();
      expect(Object.fromEntries(after.openSlots())).to.deep.equal(Object.fromEntries(old));
      await after.verify();
    });

    it('has a digest that tells which key is at which slot, and nothing else', async () => {
      const digestOf = async (slots: number[], seat: number, value: string) => {
        const { store } = await simulate();
        [a, b].forEach((key, at) => store.putHead(key, seat, headOf(key, slots[at]!, value)));
        return (await store.summary(EVERYTHING)).digest;
      };
      expect(await digestOf([1, 2], 0, 'x')).to.deep.equal(await digestOf([1, 2], 3, 'y'));
      expect(await digestOf([1, 2], 0, 'x')).not.to.deep.equal(await digestOf([2, 1], 0, 'x'));
    });
  });

  it('does not open when a shelved record has vanished, or given way to an older one', async () => {
    const { time, disk, store, restart, keysIn } = await simulate();
    store.shelve('holdings', 'ranges', Buffer.from('old'));
    await time.settle(store.synced());
    const key = keysIn(Table.shelves)[0]!;
    const old = disk.records.get(key)!;
    store.shelve('holdings', 'ranges', Buffer.from('new'));
    await time.settle(store.synced());
    disk.records.set(key, old);
    expect(await failureOf(restart())).to.be.instanceOf(StoreDamaged);
    disk.records.delete(key);
    expect(await failureOf(restart())).to.be.instanceOf(StoreDamaged);
  });

  describe('damage while running', () => {
    async function withOneHead(options = {}) {
      const run = await simulate(options);
      run.store.putHead(a, 0, headOf('a', 1, 'one'));
      await run.time.settle(run.store.synced());
      return { ...run, store: await run.restart() };
    }

    it('throws rather than return a wrong value, and then neither answers nor acknowledges', async () => {
      const { time, disk, store, failures, keysIn } = await withOneHead();
      disk.records.get(keysIn(Table.items)[0]!)![20]! ^= 1;
      let acknowledged = false;
      store.putOpenSlot(b, openSlotOf(1));
      void store.synced().then(() => (acknowledged = true));
      await time.run(1);
      expect(() => store.head(a)).to.throw(StoreDamaged, 'checksum');
      expect(() => store.head(b)).to.throw(StoreDamaged);
      expect(await failureOf(store.entries(EVERYTHING, 1))).to.be.instanceOf(StoreDamaged);
      await time.run(100);
      expect({ acknowledged, condemned: disk.condemned, told: failures.length }).to.deep.equal({
        acknowledged: false,
        condemned: true,
        told: 1,
      });
    });

    it("goes on when a service's recursion has filled the stack in the middle of a read", async () => {
      const { disk, store, failures } = await withOneHead();
      const recurse = (): number => recurse() + 1;
      const get = disk.get.bind(disk);
      disk.get = () => void recurse();
      expect(() => store.head(a)).to.throw(RangeError);
      disk.get = get;
      expect([store.head(a) !== undefined, failures]).to.deep.equal([true, []]);
    });

    it('finds by scrubbing that a record has vanished', async () => {
      const { time, disk, failures, keysIn } = await withOneHead({ scrub: true });
      await time.run(120_000);
      expect(failures).to.deep.equal([]);
      disk.records.delete(keysIn(Table.items)[0]!);
      await time.run(2 * 3_600_000);
      expect(failures.map(String).join()).to.contain('differ from their summaries');
      expect(disk.condemned).to.equal(true);
    });

    it('finds by scrubbing a flipped bit in a record that nobody reads', async () => {
      const { time, disk, failures, keysIn } = await withOneHead({ scrub: true });
      disk.records.get(keysIn(Table.names)[0]!)![0]! ^= 1;
      await time.run(120_000);
      expect(failures.map(String).join()).to.match(/names record .* fails its checksum/);
    });
  });
});
