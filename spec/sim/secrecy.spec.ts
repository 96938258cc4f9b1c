import { expect } from 'chai';
import { Domain } from '../../lib/crypto/hash.ts';
import { Sheet } from '../../lib/crypto/sheet.ts';
import { startOverlay } from '../../lib/net/overlay.ts';
import { floorCall } from '../../lib/protocol/floors.ts';
import { fetchCall, listingCall, pastCall } from '../../lib/protocol/recovery.ts';
import { NUDGE, replyNotice, requestBody, requestsNotice, type Reply } from '../../lib/protocol/request.ts';
import { Chain } from '../../lib/ring/chain.ts';
import type { Identity } from '../../lib/ring/genesis.ts';
import { encode } from '../../lib/wire/codec.ts';
import { KEY, MANY_KEYS, heal, join, next, putAll, scene } from './stage.ts';
import { carries } from './wire.ts';
import type { World } from './world.ts';

const codeOf = (call: Promise<unknown>) => call.then(() => 'answered').catch(({ code }) => code);

/** Links with a credential, and none of a client's manners. */
async function snoop(world: World, { genesis, seed, credential }: Identity) {
  const host = world.hostOf('snoop');
  const { root } = world.startProcess('snoop');
  const chain = new Chain(genesis, host);
  const keys = host.signatures.keyPair(seed);
  const node =
    credential.role === 'node' ? { url: 'ws://snoop', store: { shelf: () => new Map(), shelve() {} } } : undefined;
  const transport = world.network.transport('snoop', host);
  const peers = startOverlay(root, { host, chain, keys, credential, transport, seeds: world.seeds(), node });
  await peers.contact(3000);
  const ask = (seat: string, name: string, issuedAt: number) =>
    new Promise<Omit<Reply, 'request'>>((resolve) => {
      const body = { signer: keys.id, session: 1, sequence: 1, issuedAt, service: 'kv', name, operations: [NUDGE] };
      const leaves = [encode(requestBody, { ...body, kind: 'read' })];
      const { signature } = Sheet.sign(chain.notary, Domain.request, keys, leaves).proofAt(0);
      peers.listen(root, replyNotice, ({ code, content }) => resolve({ code, content }));
      peers.send([seat], requestsNotice, { leaves, signature });
    });
  return { peers, ask };
}

describe('a removed node', () => {
  it('is given nothing, during its own handover or a later one', () =>
    scene(
      async ({ world, client, a: removed }) => {
        world.wire.drops = ({ name, from }) => name === 'fetch' && from !== 'snoop' && from.startsWith('n');
        await putAll(client, 'before');
        expect(await world.change('remove', removed.id)).to.equal(true);
        await putAll(client, 'after');
        heal(world);
        const { peers } = await snoop(world, removed.crash().identity);
        const expectNothing = async () => {
          for (const { id } of world.roster.members) {
            for (const key of MANY_KEYS.map((name) => world.keyOf(name))) {
              const codes = await Promise.all([
                codeOf(peers.call(id, fetchCall, [{ key, slot: 0, version: 0 }])),
                codeOf(peers.call(id, pastCall, { key, newest: 1, oldest: 1 })),
                codeOf(peers.call(id, listingCall, { range: { first: key, last: key }, epoch: 0, sealedBy: 0 })),
              ]);
              expect(codes).to.not.include('answered');
            }
          }
        };
        await expectNothing();
        await world.ready([await join(world)]);
        await expectNothing();
        removed.start();
      },
      { nodes: 5 },
    ));
});

describe('a credential', () => {
  for (const role of ['client', 'node'] as const) {
    it(`of a ${role} gets one refusal for a name that it does not cover, whatever is stored`, () =>
      scene(async ({ world, client, a }) => {
        await client.put('hr/alice', 'green');
        world.wire.drops = (sent) => carries(sent, 'commit');
        void client.put('hr/carol', 'blue');
        await next(world, (sent) => sent.from === a.name && carries(sent, 'commit'));
        const { peers, ask } = await snoop(world, world.credential(role, role === 'client' ? { prefix: 'pub/' } : {}));
        const refusal = await ask(a.id, 'hr/bob', 0);
        expect(refusal.code).to.equal('DENIED');
        for (const name of ['hr/alice', 'hr/bob', 'hr/carol']) {
          for (const issuedAt of [0, peers.ringTime(), 2 ** 47])
            expect(await ask(a.id, name, issuedAt)).to.eql(refusal);
          expect(await codeOf(peers.call(a.id, floorCall, { service: 'kv', name }))).to.equal('DENIED');
        }
        heal(world);
        await client.get('hr/carol');
      }));
  }

  it('loses its links when it is revoked, and an update in flight is of unknown outcome', () =>
    scene(
      async ({ world, client }) => {
        const ring = await client.connected;
        const { id } = client.identity.credential;
        world.wire.drops = ({ name, to }) => name === 'reply' && to === client.name;
        const inFlight = codeOf(ring.put(KEY, 'green', { timeout: 60_000 }));
        await next(world, ({ name }) => name === 'reply');
        const began = world.time.now;
        expect(await world.change('revoke', id)).to.equal(true);
        heal(world);
        expect(await inFlight).to.equal('OUTCOME_UNKNOWN');
        expect(world.time.now - began, 'virtual milliseconds').to.be.below(10_000);
        for (const { context } of world.nodes) {
          expect([...context.peers.links()].map(({ peer }) => peer.id)).to.not.include(id);
        }
        expect(await codeOf(ring.put(KEY, 'blue'))).to.equal('DENIED');
        expect(await codeOf(ring.get(KEY))).to.equal('DENIED');
      },
      { anyValues: true },
    ));
});
