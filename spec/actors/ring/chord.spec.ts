import { expect } from 'chai';
import { STEP, type Step } from '../../../lib/net/chord/messages.ts';
import { Table } from '../../../lib/net/chord/table.ts';
import { ADDRESS, CLOCK } from '../../../lib/net/messages.ts';
import { REPAIR_MS, VirtualRing, type Party } from '../../support/virtual-ring.ts';

async function expectRightLookups(ring: VirtualRing, alive = ring.members()): Promise<void> {
  expect((await ring.sampleLookups(200, alive)).wrong).to.equal(0);
}

describe("Chord's rules", () => {
  const roster = new VirtualRing({ nodes: 32 }).chain.current;
  const { members } = roster;
  const at = (...places: number[]) => places.map((place) => members[place]);

  it("copies the successor's list, leaving out whatever is out of order or goes past itself", () => {
    const table = new Table(roster, members[28]);
    table.stabilize(members[30], undefined, at(31, 29, 2, 2, 1, 5, 28, 30));
    expect(table.successors).to.deep.equal(at(30, 31, 2, 5));
  });

  it("adopts the successor's predecessor only once that one has answered", () => {
    const table = new Table(roster, members[0]);
    expect(table.stabilize(members[4], members[2], at(5))).to.equal(members[2]);
    expect(table.successors).to.deep.equal(at(4, 5));
    expect(table.stabilize(members[2], members[31], at(4, 5))).to.equal(undefined);
    table.stabilize(members[4], undefined, at(5));
    expect(table.successors).to.deep.equal(at(2, 4, 5));
  });

  it('replaces a predecessor by a closer one, or when it is dead', () => {
    const table = new Table(roster, members[1]);
    table.rectify(members[30], 0);
    table.rectify(members[0], 0);
    table.rectify(members[31], 1000);
    expect(table.predecessor(1000)).to.equal(members[0]);
    table.rectify(members[31], 5000);
    expect(table.predecessor(5000)).to.equal(members[31]);
  });
});

describe('Chord', () => {
  it('costs an idle node one call a second', async () => {
    const ring = await new VirtualRing().start();
    const before = { ...ring.network.sent };
    await ring.time.run(100_000);
    expect((ring.network.sent.messages - before.messages) / 400).to.be.within(1.8, 2.2);
    expect((ring.network.sent.bytes - before.bytes) / 400).to.be.below(50);
  });

  for (const [how, fail, recover] of [
    ['die', (node: Party) => node.stop(), (node: Party) => node.start()],
    ['freeze', (node: Party) => node.process.freeze(), (node: Party) => node.process.thaw()],
  ] as const) {
    it(`heals when two neighbours ${how} together, and tells for how long they have been silent`, async () => {
      const ring = await new VirtualRing({ nodes: 20 }).start();
      const watcher = ring.nodes[6];
      const pair = ring.nodes.slice(7, 9);
      const ids = pair.map(({ id }) => id);
      const failedAt = ring.time.now;
      pair.forEach(fail);
      await ring.time.run(2 * REPAIR_MS);
      const alive = ring.nodes.filter((node) => !pair.includes(node));
      await expectRightLookups(ring, alive);
      expect([...watcher.chord.silentSince().keys()]).to.deep.equal(ids);
      for (const since of watcher.chord.silentSince().values()) expect(since - failedAt).to.be.within(0, 7000);
      expect(alive.filter(({ chord }) => chord.silentSince().size > 0)).to.deep.equal([watcher]);
      expect(watcher.events('ring.neighbour_down').map(({ neighbour }) => neighbour)).to.deep.equal(ids);

      for (const node of pair.toReversed()) {
        recover(node);
        await ring.time.run(REPAIR_MS);
      }
      await expectRightLookups(ring);
      expect(watcher.chord.silentSince().size).to.equal(0);
      expect(watcher.events('ring.neighbour_up')).to.have.length(2);
    });
  }

  it('heals a gap that is longer than a successor list, and than what a node probes', async () => {
    const ring = await new VirtualRing({ nodes: 50 }).start();
    for (const node of ring.nodes.slice(10, 30)) node.stop();
    await ring.time.run(2 * REPAIR_MS);
    await expectRightLookups(ring, ring.nodes.toSpliced(10, 20));
  });

  it('becomes two rings in a partition, and one again after it', async () => {
    const ring = await new VirtualRing({ nodes: 24 }).start();
    const sides = [0, 1].map((side) => ring.nodes.filter((_, at) => at % 2 === side));
    ring.network.partition(sides[0].map(({ place }) => place));
    await ring.time.run(120_000);
    for (const side of sides) await expectRightLookups(ring, side);
    ring.network.heal();
    await ring.time.run(2 * REPAIR_MS);
    await expectRightLookups(ring);
  });

  it('restarts in any order from remembered addresses, with every seed gone', async () => {
    const ring = await new VirtualRing({ nodes: 24 }).start(REPAIR_MS);
    for (const node of ring.nodes) node.stop();
    const rest = ring.nodes.slice(4);
    for (const node of ring.time.random.shuffled(rest)) {
      node.start();
      await ring.time.run(1500);
    }
    await ring.time.run(REPAIR_MS);
    await expectRightLookups(ring, rest);
  });

  it('routes again after its actor has crashed on every node', async () => {
    const ring = await new VirtualRing({ nodes: 20 }).start();
    for (const node of ring.nodes) expect(node.process.crash('ring')).to.equal(1);
    await ring.time.run(REPAIR_MS);
    await expectRightLookups(ring);
  });

  it('follows the roster: joiners route, and a former member that still runs does not', async () => {
    const ring = await new VirtualRing().start();
    for (let count = 0; count < 20; count++) {
      ring.change('join', ring.invite().start().id);
      await ring.time.run(300);
    }
    const former = ring.members()[5];
    ring.change('evict', former.id);
    await ring.time.run(REPAIR_MS);
    await expectRightLookups(ring);
    expect(ring.nodes.filter(({ chord }) => chord.silentSince().size > 0)).to.have.length(0);
    ring.change('join', former.id);
    await ring.time.run(REPAIR_MS);
    await expectRightLookups(ring);
  });

  describe('with a misrouting member', () => {
    const lies: Record<string, (liar: Party, ring: VirtualRing) => Step | Promise<Step>> = {
      'claims every key': (liar) => ({ owner: liar.overlay.addressOf(liar.id)!, closer: [] }),
      'points at itself': (liar) => ({ owner: null, closer: [liar.overlay.addressOf(liar.id)!] }),
      'forges addresses': (liar, ring) => {
        const forged = { ...liar.overlay.addressOf(liar.id)!, id: ring.nodes[20].id, counter: 2 ** 47 };
        return { owner: forged, closer: [forged] };
      },
      'never answers': () => new Promise(() => {}),
    };

    for (const [lie, answer] of Object.entries(lies)) {
      it(`finds a node in little more time when the member before it ${lie}`, async () => {
        const ring = await new VirtualRing({ nodes: 40 }).start(REPAIR_MS);
        const [liar, wanted] = ring.nodes.slice(19);
        let asked = 0;
        liar.overlay.serve(liar.scope, STEP, () => (asked++, answer(liar, ring)));
        // Only a lookup can find it.
        for (const node of ring.nodes) node.overlay.serve(node.scope, ADDRESS, () => null);
        const client = ring.client();
        client.seeds = [liar.place, ring.nodes[0].place];
        client.start();
        await ring.time.run(20);
        await ring.time.settle(client.overlay.call(wanted.id, CLOCK, null), 400);
        expect(asked).to.be.at.least(1);
        expect(client.overlay.addressOf(wanted.id)?.url).to.equal(wanted.url);
      });
    }
  });
});
