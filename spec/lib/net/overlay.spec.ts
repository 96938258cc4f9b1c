import { expect } from 'chai';
import { CLOCK } from '../../../lib/net/messages.ts';
import { VirtualRing, type Party } from '../../support/virtual-ring.ts';

const HOUR_MS = 3_600_000;

const ping = (from: Party, to: Party) => from.overlay.call(to.id, CLOCK, null);
const linkedTo = ({ overlay }: Party) => new Set(Array.from(overlay.links(), ({ peer }) => peer.id));

async function connect(ring: VirtualRing, client = ring.client()): Promise<Party> {
  await ring.time.settle(client.start().overlay.contact(10_000));
  return client;
}

describe('the overlay', () => {
  describe('first contact', () => {
    it('needs one seed that answers, and does not wait for one that is frozen', async () => {
      const ring = await new VirtualRing().start();
      ring.nodes[0].stop();
      ring.nodes[1].process.freeze();
      await ring.time.settle(ring.client().start().overlay.contact(10_000), 300);
    });

    it('gets past many dead seeds, a few at a time', async () => {
      const ring = await new VirtualRing().start();
      const client = ring.client();
      client.seeds = [...Array.from({ length: 100 }, (_, at) => `ws://gone-${at}`), ring.nodes[3].place];
      const { dials } = ring.network.sent;
      client.start();
      expect(ring.network.sent.dials - dials).to.equal(8);
      await ring.time.settle(client.overlay.contact(10_000));
      expect(linkedTo(client)).to.include(ring.nodes[3].id);
    });

    it('says at once which addresses refused, and keeps trying them', async () => {
      const ring = new VirtualRing();
      const client = ring.client().start();
      const error = await ring.failure(client.overlay.contact(10_000), 50);
      expect(error.code).to.equal('UNAVAILABLE');
      expect(error.message).to.contain('ws://node-0, ws://node-1').and.contain('--seed');
      await ring.time.run(60_000);
      await ring.start(1100);
      expect(linkedTo(client)).to.have.length(4);
    });

    it('gives up on time when no seed answers at all', async () => {
      const ring = await new VirtualRing().start();
      for (const node of ring.nodes) node.process.freeze();
      expect(await ring.failure(ring.client().start().overlay.contact(700), 701)).to.include({ code: 'UNAVAILABLE' });
    });

    it('says that the ring is another', async () => {
      const ring = await new VirtualRing().start();
      ring.nodes[0].stop();
      const stranger = ring.client(new VirtualRing({ seed: 2 }).client().identity).withOwnChain();
      expect(await ring.failure(stranger.start().overlay.contact(10_000))).to.include({ code: 'WRONG_RING' });
    });

    it('closes the links of a revoked credential, and denies new ones', async () => {
      const ring = await new VirtualRing().start();
      const client = await connect(ring, ring.client().withOwnChain());
      ring.change('revoke', client.id);
      expect(await ring.failure(ping(client, ring.nodes[0])))
        .to.have.property('message')
        .that.matches(/link .* closed/);
      await ring.time.run(100);
      expect(await ring.failure(ping(client, ring.nodes[0]))).to.include({ code: 'DENIED' });
      expect(await ring.failure(client.stop().start().overlay.contact(10_000))).to.include({ code: 'DENIED' });
    });
  });

  describe('a node that is down', () => {
    it('fails calls at once, is redialled about once a second, and is reached soon after it is back', async () => {
      const ring = await new VirtualRing().start();
      const [node] = ring.nodes;
      const client = await connect(ring);
      await ring.time.settle(ping(client, node));
      let dials = 0;
      ring.network.resolve = (from, url) => ((dials += Number(from === client.place)), url);
      node.stop();
      await ring.time.run(10);
      for (let tenth = 0; tenth < 600; tenth++) {
        expect(await ring.failure(ping(client, node), 0)).to.include({ code: 'UNAVAILABLE' });
        await ring.time.run(100);
      }
      expect(client.overlay.isDown(node.id)).to.equal(true);
      expect(dials).to.be.within(60, 130);
      node.start();
      expect(await ring.time.runUntil(() => client.overlay.reach(node.id), 1100)).to.equal(true);
      expect(client.overlay.isDown(node.id)).to.equal(false);
    });

    it('is left alone once nobody wants it, and old news does not fail a new call', async () => {
      const ring = await new VirtualRing().start();
      const [node] = ring.nodes;
      const client = await connect(ring);
      await ring.time.settle(ping(client, node));
      node.stop();
      await ring.time.run(20_000);
      node.start();
      await ring.time.run(20_000);
      expect(linkedTo(client)).not.to.include(node.id);
      await ring.time.settle(ping(client, node));
    });

    it('is not mistaken for the node that took over its address', async () => {
      const ring = await new VirtualRing({ nodes: 5 }).start();
      const [gone, other] = ring.nodes;
      const client = await connect(ring);
      gone.stop();
      other.stop().url = gone.url;
      other.start();
      await ring.time.run(3000);
      expect(await ring.failure(ping(client, gone))).to.include({ code: 'UNAVAILABLE' });
      await ring.time.settle(ping(client, other));
    });

    it('is reached on its new link when a power cut left the old one open', async () => {
      const ring = await new VirtualRing().start();
      const [node, other] = ring.nodes;
      node.process.freeze();
      node.start();
      await ring.time.run(50);
      await ring.time.settle(ping(other, node), 20);
    });
  });

  describe('addresses', () => {
    it('finds every member through one seed', async () => {
      const ring = await new VirtualRing({ nodes: 40 }).start();
      const client = ring.client();
      client.seeds = [ring.nodes[17].place];
      await connect(ring, client);
      await ring.time.settle(Promise.all(ring.nodes.map((node) => ping(client, node))));
      expect(ring.nodes.map(({ id }) => client.overlay.addressOf(id)?.url)).to.deep.equal(
        ring.nodes.map(({ url }) => url),
      );
    });

    for (const [story, loseTrack] of [
      ['follows a node that moved', false],
      ['follows a node that moved with a new disk and a clock that went back', true],
    ] as const) {
      it(story, async () => {
        const ring = await new VirtualRing({ nodes: 20 }).start();
        const node = ring.nodes[11];
        const client = await connect(ring);
        await ring.time.settle(ping(client, node));
        const before = node.overlay.addressOf(node.id)!.counter;
        node.stop().url = 'ws://elsewhere';
        node.host.skewMs = -HOUR_MS;
        if (loseTrack) node.loseDisk();
        node.start();
        expect(node.overlay.addressOf(node.id)!.counter > before).to.equal(!loseTrack);
        expect(await ring.time.runUntil(() => client.overlay.addressOf(node.id)?.url === node.url, 10_000)).to.equal(
          true,
        );
        await ring.time.run(15_000);
        for (const other of [client, ...ring.nodes]) await ring.time.settle(ping(other, node));
        expect(ring.nodes.map(({ overlay }) => overlay.addressOf(node.id)?.url)).to.deep.equal(
          Array(20).fill(node.url),
        );
      });
    }

    it('takes no address that its node did not sign', async () => {
      const ring = await new VirtualRing().start();
      const [node, other] = ring.nodes;
      const genuine = node.overlay.addressOf(other.id)!;
      expect(node.overlay.finder.vet({ ...genuine, url: 'ws://forged', counter: genuine.counter + 1 })).to.equal(
        undefined,
      );
      expect(node.overlay.addressOf(other.id)?.url).to.equal(other.url);
    });

    it('finds a node that is not a member yet, and one that no longer is', async () => {
      const ring = await new VirtualRing({ nodes: 40 }).start();
      const former = ring.nodes[30];
      ring.change('leave', former.id);
      former.stop().url = 'ws://elsewhere';
      former.start();
      const invited = ring.invite().start();
      await ring.time.run(120_000);
      // Restarted without their shelves, the seeds know of neither.
      for (const seed of ring.nodes.slice(0, 4)) seed.stop().loseDisk().start();
      await ring.time.run(5000);
      const client = await connect(ring);
      await ring.time.settle(Promise.all([ping(client, former), ping(client, invited)]));
      expect(linkedTo(client)).to.include.all.keys(former.id, invited.id);
    });

    it('closes idle links down to the neighbours, and nobody takes that for a failure', async () => {
      const ring = await new VirtualRing({ nodes: 20 }).start();
      const client = await connect(ring);
      for (const party of [client, ring.nodes[0]]) {
        await ring.time.settle(Promise.all(ring.nodes.map((node) => ping(party, node))));
      }
      await ring.time.run(90_000);
      expect(linkedTo(client)).to.have.length(4);
      expect(linkedTo(ring.nodes[0]).size).to.be.at.most(10);
      for (const { overlay } of [client, ...ring.nodes]) {
        expect(ring.nodes.filter(({ id }) => overlay.isDown(id))).to.have.length(0);
      }
    });
  });

  describe('epochs', () => {
    it('tells an idle client of a new epoch, once for each link', async () => {
      const ring = await new VirtualRing().start();
      const client = await connect(ring, ring.client().withOwnChain());
      await ring.time.run(100);
      let told = 0;
      client.overlay.ahead.on(client.scope, () => told++);
      ring.change('revoke', ring.client().id);
      ring.change('revoke', ring.client().id);
      await ring.time.run(30_000);
      expect(told).to.equal(4);
    });

    it('keeps and reports the link to a node that it does not know, when every founder is gone', async () => {
      const ring = new VirtualRing();
      const founders = [...ring.nodes];
      for (const founder of founders) {
        ring.change('join', ring.invite().id);
        ring.change('leave', founder.id);
      }
      const [heir] = ring.members();
      heir.start();
      const client = ring.client().withOwnChain();
      client.seeds = [heir.place];
      const ahead: string[] = [];
      client.start().overlay.ahead.on(client.scope, ({ peer }) => ahead.push(peer.id));
      await ring.time.settle(client.overlay.contact(10_000));
      await ring.time.run(200_000);
      expect(ahead).to.include(heir.id);
      expect([...linkedTo(client)]).to.deep.equal([heir.id]);
    });
  });

  describe('ring time', () => {
    const errorOf = (ring: VirtualRing, party: Party) => party.overlay.ringTime() - ring.time.host().clock.now();

    it('is right for a client whose clock is an hour off, even through one slow seed', async () => {
      const ring = await new VirtualRing({ nodes: 10 }).start();
      ring.network.delay = () => 100;
      const client = ring.client();
      client.seeds = [ring.nodes[5].place];
      client.host.skewMs = HOUR_MS;
      expect(errorOf(ring, await connect(ring, client))).to.equal(0);
    });

    it('outvotes one wrong clock, and only that node warns', async () => {
      const ring = new VirtualRing();
      ring.nodes[2].host.skewMs = -HOUR_MS;
      await ring.start();
      const parties = [...ring.nodes, await connect(ring)];
      expect(parties.map((party) => errorOf(ring, party))).to.deep.equal([0, 0, 0, 0, 0]);
      expect(parties.map((party) => party.events('clock.skewed').length)).to.deep.equal([0, 0, 1, 0, 0]);
    });

    it('gives no say to nodes that are not members', async () => {
      const ring = await new VirtualRing().start();
      for (let count = 0; count < 9; count++) {
        const invited = ring.invite();
        invited.host.skewMs = HOUR_MS;
        invited.start();
      }
      await ring.time.run(1000);
      expect(errorOf(ring, ring.nodes[0])).to.equal(0);
    });

    it('measures again when its own clock is set', async () => {
      const ring = new VirtualRing();
      const [node] = ring.nodes;
      node.host.skewMs = HOUR_MS;
      await ring.start();
      node.host.skewMs = 0;
      await ring.time.run(6000);
      expect(errorOf(ring, node)).to.be.within(-5, 5);
      expect(node.events('clock.restored')).to.have.length(1);
    });
  });
});
