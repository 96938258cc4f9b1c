import { expect } from 'chai';
import { Quota } from '../../lib/agreement/admission.ts';
import { proposalNotice, queuedNotice } from '../../lib/protocol/agreement.ts';
import { replyNotice } from '../../lib/protocol/request.ts';
import type { SimNode } from './node.ts';
import { Rogue } from './rogue.ts';
import { KEY, heal, next, noOpenSlots, scene } from './stage.ts';
import { carries } from './wire.ts';
import type { World } from './world.ts';

const valueOf = (world: World) => world.checks.latest.get(world.keyOf(KEY))?.value?.toString();
const linksOf = (rogue: Rogue, { context }: SimNode) =>
  [...context.peers.links()].filter(({ peer }) => peer.id === rogue.identity.credential.id);

async function linkedRogue(world: World): Promise<Rogue> {
  const rogue = new Rogue(world);
  rogue.send(world.nodes, rogue.sign([rogue.request('greeting')]));
  await world.scope.sleep(200);
  return rogue;
}

/** The codes of the replies that the faulty client gets from now on. */
function repliesTo(world: World, rogue: Rogue): (string | null)[] {
  const codes: (string | null)[] = [];
  world.wire.watchers.add(({ to, name, message }) => {
    if (to === rogue.name && name === replyNotice.name) codes.push(replyNotice.body.read((message as any).body).code);
  });
  return codes;
}

// In every scene and seed, the checks fail a correct node that passes on a request with a bad signature.
describe("a request with a bad signature, over its signer's own link", () => {
  it('is applied if round 0 decides it, since the links show whose it is', () =>
    scene(async ({ world }) => {
      const rogue = await linkedRogue(world);
      rogue.send(world.nodes, rogue.missign([rogue.request(KEY)]));
      await world.until(() => (valueOf(world) ? undefined : 'it is not applied'));
      expect(world.counts.rejected_frames).to.equal(undefined);
    }));

  it('is not shared: its seat drops it, closes the link and refuses nothing', () =>
    scene(async ({ world, a }) => {
      const rogue = await linkedRogue(world);
      const [link] = linksOf(rogue, a);
      const replies = repliesTo(world, rogue);
      rogue.send([a], rogue.missign([rogue.request(KEY)]));
      await next(world, (sent) => carries(sent, 'vote'));
      await noOpenSlots(world);
      expect(link!.open, 'the link is open').to.equal(false);
      expect(replies, 'replies').to.deep.equal([]);
      expect(valueOf(world)).to.equal(undefined);
    }));

  it("is not proposed, and the leader goes on with other clients' requests", () =>
    scene(async ({ world, client }) => {
      const rogue = await linkedRogue(world);
      world.network.delay = () => 5;
      // Each seat votes for another, and so has no need to share it with a leader that it has heard.
      for (const node of world.nodes) rogue.send([node], rogue.missign([rogue.request(KEY)]));
      const proposed = next(world, ({ name }) => name === proposalNotice.name);
      const outcome = await client.put(KEY, 'green');
      const { round, requests } = proposalNotice.body.read(((await proposed).message as any).body);
      expect([round, requests.length]).to.deep.equal([1, 1]);
      expect(outcome).to.have.property('version', 1);
    }));

  it('gives way to a good copy from another seat, which is then passed on', () =>
    scene(async ({ world, a, b }) => {
      const rogue = await linkedRogue(world);
      const [link] = linksOf(rogue, a);
      const request = rogue.request(KEY);
      world.wire.drops = ({ name, from }) => name === 'statements' || (name === 'queued' && from === a.name);
      rogue.send([a], rogue.missign([request]));
      await next(world, (sent) => carries(sent, 'vote'));
      b.context.peers.send([a.id], queuedNotice, [rogue.signed(request)]);
      let shares = 0;
      world.wire.watchers.add(({ from, name }) => (shares += Number(from === a.name && name === 'queued')));
      await world.scope.sleep(1000);
      expect(shares, 'copies passed on').to.be.above(0);
      expect(link!.open).to.equal(true);
      heal(world);
      await world.until(() => (valueOf(world) ? undefined : 'it is not applied'));
    }));

  it('does not take the place of a good copy', () =>
    scene(async ({ world, a, b }) => {
      const rogue = await linkedRogue(world);
      const request = rogue.request(KEY);
      b.context.peers.send([a.id], queuedNotice, [rogue.signed(request)]);
      await next(world, (sent) => carries(sent, 'vote'));
      rogue.send([a], rogue.missign([request]));
      await world.until(() => (valueOf(world) ? undefined : 'it is not applied'));
      expect(world.counts.rejected_frames).to.equal(undefined);
    }));

  it('is not voted for in the name of another client', () =>
    scene(async ({ world, client, a }) => {
      const rogue = await linkedRogue(world);
      const [link] = linksOf(rogue, a);
      rogue.send(world.nodes, rogue.missign([rogue.request(KEY, { signer: client.identity.credential.id })]));
      await world.scope.sleep(500);
      expect(valueOf(world), 'the value').to.equal(undefined);
      expect(link!.open).to.equal(false);
    }));
});

describe('the vote for a request that is then dropped as forged', () => {
  it('is charged to its credential, like any other that is left undecided', () =>
    scene(async ({ world, a }) => {
      const rogue = await linkedRogue(world);
      const abandoned: string[] = [];
      const abandon = Reflect.get(Quota.prototype, 'abandon');
      Quota.prototype.abandon = function (signer, key) {
        abandoned.push(`${signer} ${key}`);
        abandon.call(this, signer, key);
      };
      try {
        rogue.send([a], rogue.missign([rogue.request(KEY)]));
        await world.scope.sleep(500);
      } finally {
        Quota.prototype.abandon = abandon;
      }
      expect(abandoned, 'votes charged').to.deep.equal([`${rogue.identity.credential.id} ${world.keyOf(KEY)}`]);
    }));
});
