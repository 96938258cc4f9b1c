import { fileURLToPath } from 'node:url';
import { expect } from 'chai';
import { createHost } from '../../actors/runtime/host.ts';
import { startSystem } from '../../actors/runtime/supervision.ts';
import { Trust } from '../../actors/transport/dial.ts';
import { socketTransport } from '../../actors/transport/transport.ts';
import { Domain } from '../../lib/crypto/hash.ts';
import { Sheet } from '../../lib/crypto/sheet.ts';
import { startOverlay } from '../../lib/net/overlay.ts';
import { floorCall } from '../../lib/protocol/floors.ts';
import { fetchCall, listingCall, pastCall } from '../../lib/protocol/recovery.ts';
import { NUDGE, replyNotice, requestBody, requestsNotice } from '../../lib/protocol/request.ts';
import { Chain } from '../../lib/ring/chain.ts';
import type { Identity } from '../../lib/ring/genesis.ts';
import { naturalKey } from '../../lib/ring/keys.ts';
import { KEYS } from '../../lib/services/table.ts';
import { encodeValue } from '../../lib/services/values.ts';
import { encode } from '../../lib/wire/codec.ts';
import { readClientFile, readNodeFile } from '../../storage/identity/identity-files.ts';
import { undoAll, undoLater } from '../actors/transport/ends.ts';
import { openClientFile } from './support.ts';
import { until } from '../support/until.ts';
import { jsonLines } from '../cluster/commands.ts';
import { startRing, succeeded, type TestRing } from '../cluster/harness.ts';
import { Ledger, codeOf, inParallel, keysOf } from '../cluster/load.ts';

const LOCK = new URL('../../docs/examples/lock.js', import.meta.url);

describe('what a credential gets', () => {
  let ring: TestRing;

  /** Links to every running node, with none of a client's manners. `url` is what it claims as a node. */
  async function snoop({ genesis, seed, credential }: Identity, url?: string) {
    const host = createHost();
    const system = startSystem(host, (error) => {
      throw error;
    });
    undoLater(() => system.stop());
    const { root } = system;
    const chain = new Chain(genesis, host);
    const keys = host.signatures.keyPair(seed);
    const node = url === undefined ? undefined : { url, store: { shelf: () => new Map(), shelve() {} } };
    const running = ring.nodes.filter((each) => each.running);
    const seeds = running.map((each) => each.url);
    const peers = startOverlay(root, {
      host,
      chain,
      keys,
      credential,
      transport: socketTransport(host, new Trust(undefined)),
      seeds,
      node,
    });
    await until('it has its links', () => running.map(({ id }) => peers.reach(id)).every(Boolean));
    const ask = (seat: string, name: string, issuedAt: number) =>
      new Promise<{ code: string | null; reason: string }>((resolve) => {
        const body = { signer: keys.id, session: 1, sequence: 1, issuedAt, service: KEYS, name, operations: [NUDGE] };
        const leaves = [encode(requestBody, { ...body, kind: 'read' })];
        const { signature } = Sheet.sign(chain.notary, Domain.request, keys, leaves).proofAt(0);
        peers.listen(root, replyNotice, ({ code, content }) => resolve({ code, reason: String(content) }));
        peers.send([seat], requestsNotice, { leaves, signature });
      });
    return { peers, ask, keyOf: (name: string) => naturalKey(chain.notary, { service: KEYS, name }) };
  }

  before(async () => {
    ring = await startRing({ nodes: 5, proxies: true, nodeArgs: ['--service', fileURLToPath(LOCK)] });
  });
  afterEach(undoAll);
  after(() => ring.stop());

  it('is one refusal for a name that it does not cover, whatever is stored', async () => {
    await ring.client.put('hr/alice', 'green');
    const { file } = await ring.grant('public', ['--prefix', 'pub/']);
    const { peers, ask } = await snoop((await readClientFile(file)).identity);
    const seat = (await ring.client.locate('hr/alice')).seats[0].node;

    const refusal = await ask(seat, 'hr/bob', 0);

    expect(refusal.code).to.equal('DENIED');
    for (const name of ['hr/alice', 'hr/bob']) {
      for (const issuedAt of [0, Date.now(), 2 ** 47]) expect(await ask(seat, name, issuedAt)).to.deep.equal(refusal);
      expect(await codeOf(peers.call(seat, floorCall, { service: KEYS, name }))).to.equal('DENIED');
    }
  });

  it('is no link once it is revoked', async () => {
    const { file } = await ring.grant('idle');
    const { peers } = await snoop((await readClientFile(file)).identity);

    succeeded(await ring.admin(['revoke', file]));

    const isRefusedBy = ({ id }: { id: string }) => !peers.reach(id) && peers.whyDown(id)?.code === 'DENIED';
    await until('every node has closed its link and refuses another', () => ring.nodes.map(isRefusedBy).every(Boolean));
  });

  it('is an unknown outcome for an update that is in flight when it is revoked', async () => {
    const { id, file } = await ring.grant('revoked');
    const client = await ring.connect({ file });
    await client.put('last-words', 'none yet');
    for (const { proxy } of ring.nodes) proxy.lose(({ caller, reply }) => reply && caller === id);
    const inFlight = codeOf(client.put('last-words', 'farewell'));
    await until('it is applied', async () => (await ring.client.get('last-words'))?.version === 2);

    succeeded(await ring.admin(['revoke', file]));

    ring.heal();
    expect(await inFlight).to.equal('OUTCOME_UNKNOWN');
    expect(await codeOf(client.put('last-words', 'more'))).to.equal('DENIED');
    expect(await codeOf(client.get('last-words'))).to.equal('DENIED');
  });

  it("is no way to spoil a backup, nor to set back a service that is the admin's to restore", async () => {
    const writer = await openClientFile(ring.clientFile);
    undoLater(() => writer.close());
    const lock: any = writer.service((await import(LOCK.href)).default, 'door');
    expect(await lock.acquire('alice')).to.equal(1);
    const invented = keysOf('invented', 257);

    await inParallel(invented, (service) => writer.restore(service, 'entity', encodeValue(1)));
    expect(await codeOf(writer.restore('lock', 'door', encodeValue({ owner: null, token: 0 })))).to.equal('DENIED');

    expect(await lock.holder()).to.deep.equal({ owner: 'alice', token: 1 });
    const lines = jsonLines(succeeded(await ring.cli(['export', '-', '--timeout', '45s'])));
    expect(lines.flatMap(({ service }) => service ?? [])).to.have.members([...invented, 'lock']);
  });

  it("is nothing for a removed node's key, also after another node has joined", async () => {
    const removed = ring.nodes[4];
    const { identity } = await readNodeFile(removed.folder);
    const ledger = new Ledger();
    await ledger.put(ring.client, keysOf('secret', 20));
    succeeded(await ring.admin(['remove', removed.id]));
    expect(await removed.exited).to.equal(0);
    await ledger.put(ring.client, ledger.keys);
    const expectNothing = async () => {
      const { peers, keyOf } = await snoop(identity, removed.url);
      const { epoch, nodes } = await ring.client.status();
      for (const { id } of nodes) {
        for (const key of ledger.keys.map(keyOf)) {
          const [fetched, past, listed] = await Promise.all([
            codeOf(peers.call(id, fetchCall, [{ key, slot: 0, version: 0 }])),
            codeOf(peers.call(id, pastCall, { key, newest: 2, oldest: 1 })),
            codeOf(peers.call(id, listingCall, { range: { first: key, last: key }, epoch, sealedBy: 0 })),
          ]);
          expect([fetched, past]).to.deep.equal(['DENIED', 'DENIED']);
          expect(listed).to.be.oneOf(['DENIED', 'UNAVAILABLE']);
        }
      }
      await undoAll();
    };

    await expectNothing();
    await (await ring.invite()).start();
    await expectNothing();
  });
});
