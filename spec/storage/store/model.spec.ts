import { expect } from 'chai';
import fc from 'fast-check';
import { ZERO } from '../../../lib/base/bytes.ts';
import { foundRing } from '../../../lib/ring/founding.ts';
import { EVERYTHING, LAST_KEY, contains, seatOffset, shift, type Range } from '../../../lib/ring/keys.ts';
import { Tally } from '../../../storage/store/buckets.ts';
import { DiskStore } from '../../../storage/store/disk-store.ts';
import { MemoryDisk } from '../../support/memory-disk.ts';
import { useScratch } from '../on-disk.ts';
import { headOf, keyOf, openSlotOf, recordingHost } from '../samples.ts';

const HISTORY = 3;
const SERVICES = ['kv', 'k', 'counter'];
const NAMES = ['a', 'ab', 'b', 'é', '\u{1F600}', '\uFFFD', 'a\0', 'va'];
const byBytes = (a: string, b: string) => Buffer.compare(Buffer.from(a), Buffer.from(b));

/** The ends of the key space, both sides of a wrap, neighbours in one bucket, and some anywhere. */
function keysFor(seats: number) {
  const wrap = shift(ZERO, -seatOffset(1, seats));
  const near = [0n, 1n, 1n << 200n].map((by) => shift(keyOf('near'), by));
  return [ZERO, LAST_KEY, wrap, shift(wrap, -1n), ...near, ...[1, 2, 3, 4, 5].map(keyOf)];
}

const at = fc.nat(11);
const size = fc.constantFrom(0, 1, 300, 9000);
const step = fc.record({
  type: fc.constantFrom(
    ...(['put', 'put', 'put', 'put', 'delete', 'past', 'open', 'open', 'drop', 'shelve'] as const),
    ...(['erase', 'rekey', 'flush', 'flush', 'beginFlush', 'reopen'] as const),
  ),
  at,
  other: at,
  seat: fc.nat(6),
  number: fc.integer({ min: 1, max: 8 }),
  size,
});
const steps = fc.array(step, { minLength: 20, maxLength: 60 });
type Step = typeof step extends fc.Arbitrary<infer T> ? T : never;

/** Plays the steps on a store and on some Maps, and compares every kind of read after each. */
async function play(open: () => Promise<DiskStore>, seats: number, script: Step[]) {
  const keys = keysFor(seats);
  const items = new Map<string, { seat: number; slot: number; head?: any; blob?: any }>();
  const pasts = new Map<string, any>();
  const opens = new Map<string, any>();
  const shelf = new Map<string, Buffer>();
  const within = (range: Range) => [...items.keys()].filter((key) => contains(range, key)).sort();
  const forgetPasts = (key: string) => [0, 1, 2].forEach((place) => pasts.delete(key + place));
  let store = await open();

  function putPast(key: string, past: any) {
    store.putPast(key, past);
    const place = key + (past.version % HISTORY);
    if ((pasts.get(place)?.version ?? 0) <= past.version) pasts.set(place, past);
  }

  for (const { type, at, other, number, size, ...rest } of script) {
    const key = keys[at]!;
    const seat = rest.seat % seats;
    const [first, last] = [key, keys[other]!].sort() as [string, string];
    const range = { first, last };
    const content = Buffer.alloc(size, number);
    const old = items.get(key);
    if ((type === 'put' || type === 'delete') && at === 11) {
      const writer = { role: 'client', id: ZERO, prefix: '', readOnly: false, signature: Buffer.alloc(64) } as const;
      const blob = { content, writer, signature: Buffer.alloc(64) };
      store.putBlob(key, seat, blob);
      items.set(key, { seat, slot: 1, blob });
    } else if (type === 'put' || type === 'delete') {
      const slot = (old?.slot ?? 0) + 1;
      const version = !old && type === 'delete' ? 0 : (old?.head.version ?? 0) + 1;
      const head = headOf(NAMES[at % 8]!, slot, type === 'put' ? content : null, {
        service: SERVICES[at % 3],
        version,
      });
      if (version > 1) putPast(key, { version: version - 1, parent: ZERO, value: old!.head.value });
      store.putHead(key, seat, head);
      items.set(key, { seat, slot, head });
      if (opens.get(key)?.slot <= slot) opens.delete(key);
    } else if (type === 'past' && old?.head?.version > number) {
      putPast(key, { version: number, parent: ZERO, value: content });
    } else if (type === 'open') {
      opens.set(key, openSlotOf((old?.slot ?? 0) + 1 + (number % 2), size ? content : undefined));
      store.putOpenSlot(key, opens.get(key));
    } else if (type === 'drop') {
      store.dropOpenSlot(key);
      opens.delete(key);
    } else if (type === 'shelve') {
      store.shelve('holdings', NAMES[at % 3]!, number > 2 ? content : null);
      if (number > 2) shelf.set(NAMES[at % 3]!, content);
      else shelf.delete(NAMES[at % 3]!);
    } else if (type === 'erase') {
      const erased = within(range).slice(0, number);
      expect(await store.erase(range, number, () => true)).to.equal(erased.length);
      for (const gone of erased) items.delete(gone);
      erased.forEach(forgetPasts);
      for (const held of opens.keys()) if (contains(range, held)) opens.delete(held);
    } else if (type === 'rekey') {
      const moved = within(range)
        .filter((each) => items.get(each)!.seat !== seat)
        .slice(0, number);
      expect(await store.rekey(range, seat, number)).to.equal(moved.length);
      for (const each of moved) items.get(each)!.seat = seat;
    } else if (type === 'flush') {
      await store.flush();
    } else if (type === 'beginFlush') {
      void store.flush();
    } else if (type === 'reopen') {
      await store.close();
      store = await open();
    }

    for (const each of [key, keys[other]!]) {
      expect(store.slotOf(each)).to.equal(items.get(each)?.slot ?? 0);
      expect(store.head(each)).to.deep.equal(items.get(each)?.head);
      expect(store.blob(each)).to.deep.equal(items.get(each)?.blob);
      for (let version = 1; version <= 6; version++) {
        const past = pasts.get(each + (version % HISTORY));
        expect(store.past(each, version)).to.deep.equal(past?.version === version ? past : undefined);
      }
    }
    expect(Object.fromEntries(store.openSlots())).to.deep.equal(Object.fromEntries(opens));
    expect(Object.fromEntries(store.shelf('holdings'))).to.deep.equal(Object.fromEntries(shelf));
    for (const asked of [range, EVERYTHING]) {
      const entries = within(asked).map((each) => ({ key: each, slot: items.get(each)!.slot }));
      expect(await store.entries(asked, number)).to.deep.equal(entries.slice(0, number));
      const tally = new Tally();
      for (const entry of entries) tally.count(entry.key, { flags: 0, slot: entry.slot }, 1);
      const uids = entries.filter((entry) => items.get(entry.key)!.head?.version > 0).length;
      expect(await store.summary(asked)).to.deep.equal({
        items: entries.length,
        uids,
        digest: tally.toSummary().digest,
      });
    }
    const valued = [...items].filter(([, { head }]) => head?.value);
    expect(await store.services(null, Infinity)).to.deep.equal(
      [...new Set(valued.map(([, { head }]) => head.service))].sort(byBytes),
    );
    const [service, prefix, after] = [SERVICES[at % 3]!, number % 2 ? '' : 'a', NAMES[other] ?? null];
    const names = valued
      .filter(([, { head }]) => head.service === service && head.name.startsWith(prefix))
      .map(([each, { head, slot }]) => ({ key: each, slot, name: head.name }))
      .filter(({ name }) => after === null || byBytes(name, after) > 0)
      .sort((a, b) => byBytes(a.name, b.name));
    expect(await store.names(service, prefix, after, number)).to.deep.equal(names.slice(0, number));
  }
  await store.verify();
  await store.close();
}

describe('the store, against a model', () => {
  const scratch = useScratch();

  it('agrees on LevelDB', async () => {
    const property = fc.asyncProperty(steps, async (script) => {
      const node = await scratch.node({ history: HISTORY });
      await play(node.open, 4, script);
      expect(node.failures).to.deep.equal([]);
      expect(node.host.events).to.deep.equal([]);
    });
    await fc.assert(property, { seed: 1, numRuns: 2, endOnFailure: true });
  });

  for (const faults of [1, 2]) {
    it(`agrees on a disk in memory, with ${3 * faults + 1} seats`, async () => {
      const host = recordingHost();
      const { genesis } = foundRing(host, { nodes: 3 * faults + 1, faults, history: HISTORY }).admin;
      const options = { genesis, node: ZERO, store: ZERO, onFailure: (error: Error) => expect.fail(error.message) };
      const property = fc.asyncProperty(steps, async (script) => {
        const disk = new MemoryDisk(setImmediate);
        await play(() => DiskStore.open(disk, host, options), 3 * faults + 1, script);
      });
      await fc.assert(property, { seed: faults, numRuns: 10 });
    });
  }
});
