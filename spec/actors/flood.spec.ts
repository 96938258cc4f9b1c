import { randomBytes } from 'node:crypto';
import { expect } from 'chai';
import { Domain } from '../../lib/crypto/hash.ts';
import { Sheet } from '../../lib/crypto/sheet.ts';
import { statementsNotice } from '../../lib/protocol/agreement.ts';
import { readCall } from '../../lib/protocol/reads.ts';
import { requestBody, requestsNotice } from '../../lib/protocol/request.ts';
import { admit } from '../../lib/ring/founding.ts';
import { naturalKey } from '../../lib/ring/keys.ts';
import { encodeStatement, type Statement } from '../../lib/ring/statement.ts';
import { KEYS } from '../../lib/services/table.ts';
import { encodeValue } from '../../lib/services/values.ts';
import { encode } from '../../lib/wire/codec.ts';
import { encodeMessage, encodeNotice } from '../../lib/wire/message.ts';
import { readClientFile, readNodeFile } from '../../storage/identity/identity-files.ts';
import { TestRing, type NodeProcess } from '../cluster/harness.ts';
import { endpointOf, host } from '../support/endpoints.ts';
import { until } from '../support/until.ts';
import { bareLink, bareSocket, undoAll } from './transport/ends.ts';
import * as limits from '../../lib/base/limits.ts';

type Bare = Awaited<ReturnType<typeof bareLink>>;

const times = <T>(length: number, make: (at: number) => T) => Array.from({ length }, (_, at) => make(at));

function signed(...[notary, domain, keys, leaves]: Parameters<typeof Sheet.sign>) {
  return { leaves, signature: Sheet.sign(notary, domain, keys, leaves).proofAt(0).signature };
}

/** Sends the same frames on each link, as fast as they are taken. */
async function pour(links: Bare[], frames: number, messagesOf: (frame: number) => Buffer[]) {
  for (let frame = 0; frame < frames; frame++) {
    const messages = messagesOf(frame);
    for (const { ws, outbound } of links) {
      await new Promise((resolve) => ws.send(outbound.seal(0, messages), () => setImmediate(resolve)));
    }
  }
}

/** Settles once the node has handled all that came before, since a link keeps its order. */
async function drained({ ws, outbound, closed }: Bare) {
  ws.send(outbound.seal(0, [Buffer.from([0xc0])]));
  expect(await closed).to.include('expected a notice');
}

describe('a node with a heap of 256 MB, under a flood', () => {
  let ring: TestRing;
  let target: NodeProcess;
  let metrics: string;
  let probes = 0;

  // The fourth node never runs, so no operation finishes without the target.
  before(async () => {
    ring = await TestRing.create();
    [target] = ring.nodes;
    metrics = `127.0.0.1:${await ring.freePort()}`;
    target.spawn({ flags: ['--max-old-space-size=256'], args: ['--metrics', metrics] });
    await ring.nodes.slice(0, 3).startAll();
    ring.client = await ring.connect();
  });
  afterEach(undoAll);
  after(() => ring.stop());

  async function measured(name: string): Promise<number> {
    const lines = (await (await fetch(`http://${metrics}/metrics`)).text()).split('\n');
    return Number(lines.find((line) => line.startsWith(`ringfort_${name} `))?.split(' ')[1] ?? 0);
  }

  async function expectServed() {
    const key = `probe-${probes++}`;
    await ring.client.put(key, key);
    expect(String(Buffer.from((await ring.client.get(key))!.value))).to.equal(key);
  }

  async function expectServedThrough(flood: Promise<unknown>) {
    let flooding = true;
    const probe = async () => {
      do await expectServed();
      while (flooding);
    };
    await Promise.all([flood.finally(() => (flooding = false)), probe()]);
    await expectServed();
    expect(target.running).to.equal(true);
    expect([...target.logged('actor.crashed'), ...target.logged('net.handler_failed')]).to.deep.equal([]);
  }

  const newClient = async () =>
    admit(host, (await readClientFile(ring.adminFile)).identity, { role: 'client', prefix: '', readOnly: false });

  it('serves others, and lets a new client in, while strangers hold connections and send large frames', async () => {
    const junk = Buffer.alloc(limits.MAX_FRAME_BYTES);
    const stranger = async () => {
      for (let round = 0; round < 20; round++) {
        const [, loud] = await Promise.allSettled([bareSocket(target.url), bareSocket(target.url)]);
        if (loud.status === 'fulfilled') loud.value.ws.send(junk, { fin: false });
      }
    };
    await expectServedThrough(Promise.all(times(15, stranger)));
    expect(await measured('rejected_frames_total{reason="handshake"}')).to.be.above(0);
    expect(await (await ring.connect()).put('newcomer', 'in')).to.deep.equal({ version: 1 });
  });

  it('serves others while a client asks for a large value on many links and never reads', async () => {
    await ring.client.put('large', Buffer.alloc(limits.MAX_VALUE_BYTES));
    const identity = await newClient();
    const body = readCall.args.write({ service: KEYS, name: 'large', method: 'get', args: encodeValue([]) });
    const calls = times(limits.MAX_FRAME_MESSAGES, (id) =>
      encodeMessage({ kind: 'call', id, name: readCall.name, body }),
    );
    const deaf = async () => {
      const link = await bareLink(target.url, identity);
      link.ws.pause();
      await pour([link], 2, () => calls);
    };
    const shed = until('a link is shed', () => measured('rejected_frames_total{reason="slow_reader"}'), { every: 200 });
    await expectServedThrough(Promise.all([shed, ...times(32, deaf)]));
    expect(await measured('link_queue_bytes')).to.be.at.most(limits.MAX_QUEUED_BYTES);
  });

  it('serves others while a member signs statements for future slots and rounds, and for random keys', async () => {
    const { identity, url } = await readNodeFile(ring.nodes[3].folder);
    const { notary, keys } = endpointOf(identity);
    const link = await bareLink(target.url, identity, url);
    const random = () => randomBytes(32).toString('hex');
    const statement = (at: number): Statement => {
      const upcoming = naturalKey(notary, { service: KEYS, name: `probe-${probes}` });
      const vote = { kind: at % 2 ? 'vote' : 'commit', epoch: 0, digest: random(), lockedAt: null } as const;
      if (at % 3 === 0) return { ...vote, key: upcoming, slot: 2 + at, round: 0 };
      return at % 3 === 1
        ? { ...vote, key: upcoming, slot: 1, round: at }
        : { ...vote, key: random(), slot: 1, round: 0 };
    };
    const sheetOf = (sheet: number) => {
      const { MAX_SHEET_LEAVES: most } = limits;
      const leaves = times(most, (at) => encodeStatement(statement(sheet * most + at)));
      return [encodeNotice(statementsNotice, signed(notary, Domain.statement, keys, leaves))];
    };
    await expectServedThrough(pour([link], 500, sheetOf).then(() => drained(link)));
    const bound = limits.MAX_UIDS_OPENED_PER_PEER + limits.MAX_WAITING_REQUESTS;
    expect(await measured('open_uids')).to.be.at.most(bound);
  });

  for (const [which, names] of Object.entries({ 'a few keys': 8, 'ever new keys': Infinity })) {
    it(`serves others while a client sends it valid requests for ${which}, faster than they can be decided`, async () => {
      const identity = await newClient();
      const { notary, keys } = endpointOf(identity);
      const links = await Promise.all(ring.nodes.slice(0, 3).map(({ url }) => bareLink(url, identity)));
      const issuedAt = Date.now();
      const sheetOf = (sheet: number, count: number, bytes: number) => {
        const operations = [{ method: 'put', args: encodeValue([Buffer.alloc(bytes), null]) }];
        const common = { signer: keys.id, issuedAt, service: KEYS, kind: 'update' as const };
        const leaves = times(count, (at) =>
          encode(requestBody, {
            ...common,
            session: sheet * count + at,
            sequence: 1,
            name: `${names}/${bytes}/${(sheet * count + at) % names}`,
            operations,
          }),
        );
        return [encodeNotice(requestsNotice, signed(notary, Domain.request, keys, leaves))];
      };
      const flood = async () => {
        await pour(links, 100, (sheet) => sheetOf(sheet, limits.MAX_SHEET_LEAVES, 100));
        await pour(links, 30, (sheet) => sheetOf(sheet, 1, 1_000_000));
        await Promise.all(links.map(drained));
      };
      await expectServedThrough(flood());
      expect(await measured('waiting_requests')).to.be.at.most(limits.MAX_WAITING_REQUESTS_PER_CREDENTIAL + 2);
    });
  }
});
