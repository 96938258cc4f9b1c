import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect } from 'chai';
import { Malformed } from '../../../lib/base/errors.ts';
import type { Link } from '../../../lib/net/link.ts';
import { MAX_MESSAGE_BYTES } from '../../../lib/wire/frame.ts';
import { pack } from '../../../lib/wire/msgpack.ts';
import { newRing } from '../../support/endpoints.ts';
import { until } from '../../support/until.ts';
import { retime } from '../../support/watched-host.ts';
import { bareLink, startEnd, undoAll, undoLater } from './ends.ts';
import * as limits from '../../../lib/base/limits.ts';

const MiB = 2 ** 20;
const ring = newRing();
const quickBeats = () => undoLater(retime((ms) => (ms === 1000 ? 15 : ms)));

describe('a link', () => {
  afterEach(undoAll);

  async function linked(options?: Parameters<typeof startEnd>[1]) {
    const [node, client] = [await startEnd(ring.nodes[0], options), await startEnd(ring.client)];
    return { node, client, link: await client.dial(node.url) };
  }

  it('carries the messages of one tick as one frame with the epoch, both ways', async () => {
    const { node, client, link } = await linked({ endpoint: { epoch: () => 5 } });
    for (const message of ['a', 'b', 'c']) link.send(pack(message));
    await until('they arrive', () => node.frames.length > 0);
    expect(node.frames.map(({ messages }) => messages)).to.deep.equal([['a', 'b', 'c']]);
    expect(node.frames[0].link.peer.id).to.equal(ring.client.credential.id);
    expect(client.counts).to.include({ messages_sent: 3 });
    node.frames[0].link.send(pack('back'));
    await until('the reply arrives', () => client.frames.length > 0);
    expect(client.frames).to.deep.equal([{ link, epoch: 5, messages: ['back'] }]);
  });

  it('is announced before its first frame, even one that comes with the handshake', async () => {
    const node = await startEnd(ring.nodes[0], {
      endpoint: { opened: (link) => link.send(pack(Buffer.alloc(50_000))) },
    });
    const events: string[] = [];
    const endpoint = { opened: () => events.push('opened'), received: () => events.push('received') };
    await (await startEnd(ring.client, { endpoint })).dial(node.url);
    await until('the frame arrives', () => events.length === 2);
    expect(events).to.deep.equal(['opened', 'received']);
  });

  it('keeps the order of many messages, up to the longest', async () => {
    const { node, link } = await linked();
    const sizes = Array.from({ length: 5000 }, (_, at) => (at % 2000 === 7 ? MAX_MESSAGE_BYTES - 5 : at % 200));
    for (const size of sizes) link.send(pack(Buffer.alloc(size)));
    await until('all arrive', () => node.messages().length === sizes.length);
    expect(node.messages().map((message: any) => message.length)).to.deep.equal(sizes);
  });

  it('closes rather than skip a message that no frame holds', async () => {
    const { client, link } = await linked();
    link.send(Buffer.alloc(MAX_MESSAGE_BYTES + 1));
    await until('it closes', () => !link.open);
    expect(client.counts).to.include({ 'rejected_frames.too_large': 1 });
  });

  it('delivers what was sent before it closed, and then the reason', async () => {
    const { node, client, link } = await linked();
    link.send(pack('last'));
    link.close('é'.repeat(100));
    link.send(pack('too late'));
    expect([link.open, client.links.size]).to.deep.equal([false, 0]);
    await until('the node notices', () => node.links.size === 0);
    expect(node.messages()).to.deep.equal(['last']);
    expect(node.logged('link.closed')[0].reason).to.equal(`the peer said: ${'é'.repeat(61)}`);
  });

  type Bare = Awaited<ReturnType<typeof bareLink>>;
  const twice = (frame: Buffer) => [frame, frame];
  const broken: Record<string, [(bare: Bare) => Buffer[], string]> = {
    'an altered frame': [({ outbound }) => [outbound.seal(0, [pack(1)]).fill(0, 3, 9)], 'altered'],
    'a replayed frame': [({ outbound }) => twice(outbound.seal(0, [])), 'replayed'],
    'an empty frame': [() => [Buffer.alloc(0)], 'too short'],
    'an extension type': [({ outbound }) => [outbound.seal(0, [Buffer.from([0xd4, 0, 0])])], 'extension'],
    'deep nesting': [({ outbound }) => [outbound.seal(0, [Buffer.alloc(99, 0x91)])], 'nested'],
    'a message that the endpoint finds malformed': [({ outbound }) => [outbound.seal(0, [pack('bad')])], 'no good'],
  };
  for (const [what, [frames, cause]] of Object.entries(broken)) {
    it(`closes on ${what}, says why, and harms no other`, async () => {
      const got: unknown[] = [];
      const received = (_link: Link, _epoch: number, [message]: unknown[]) => {
        if (message === 'bad') throw new Malformed('no good');
        got.push(message);
      };
      const { node, link } = await linked({ endpoint: { received } });
      const bare = await bareLink(node.url, ring.client);
      for (const frame of [...frames(bare), bare.outbound.seal(0, [pack('after')])]) bare.ws.send(frame);
      expect(await bare.closed).to.include(cause);
      link.send(pack('fine'));
      await until('the other link delivers', () => got.length > 0);
      expect(got).to.deep.equal(['fine']);
      expect(node.counts).to.include({ 'rejected_frames.malformed': 1 });
      expect(node.logged('actor.crashed')).to.deep.equal([]);
    });
  }

  it('closes on a frame that is one byte too long', async () => {
    const node = await startEnd(ring.nodes[0]);
    const bare = await bareLink(node.url, ring.client);
    bare.ws.send(Buffer.alloc(limits.MAX_FRAME_BYTES + 1));
    await bare.closed;
    expect(node.counts).to.include({ 'rejected_frames.too_large': 1 });
  });

  it('is congested when its peer stops reading, and is closed when the queue is full', async () => {
    const node = await startEnd(ring.nodes[0]);
    (await bareLink(node.url, ring.client)).ws.pause();
    const [link] = node.links;
    const message = pack(Buffer.alloc(MiB));
    let [congestedAt, most] = [0, 0];
    for (let sent = 0; link.open && sent < 100; sent++) {
      if (link.congested) congestedAt ||= node.gauge('link_queue_bytes');
      most = Math.max(most, node.gauge('link_queue_bytes'));
      link.send(message);
      await nextTurn();
    }
    expect(congestedAt).to.be.within(limits.LINK_CONGESTED_BYTES, limits.LINK_CONGESTED_BYTES + 3 * MiB);
    expect(most).to.be.at.most(limits.MAX_LINK_QUEUE_BYTES + 2 * MiB);
    expect(node.counts).to.include({ 'rejected_frames.slow_reader': 1 });
  });

  it('is closed first if it has the longest queue when all the queues together are full', async () => {
    const node = await startEnd(ring.nodes[0]);
    for (let count = 0; count < 6; count++) (await bareLink(node.url, ring.client)).ws.pause();
    const [worst, ...others] = node.links;
    const message = pack(Buffer.alloc(MiB));
    for (let sent = 0; sent < 30; sent++) worst.send(message);
    for (let sent = 0; worst.open && sent < 30; sent++) {
      for (const link of others) link.send(message);
      await nextTurn();
    }
    expect([...node.links]).to.have.members(others);
    expect(node.gauge('link_queue_bytes')).to.be.at.most(limits.MAX_QUEUED_BYTES);
  });

  it('keeps to that total within a single tick', async () => {
    const node = await startEnd(ring.nodes[0]);
    for (let count = 0; count < 20; count++) (await bareLink(node.url, ring.client)).ws.pause();
    const message = pack(Buffer.alloc(MiB));
    for (const link of node.links) while (!link.congested) link.send(message);
    expect(node.gauge('link_queue_bytes')).to.be.at.most(limits.MAX_QUEUED_BYTES);
    expect(node.links.size, 'no sender is called back').to.equal(20);
    await until('some are closed', () => node.counts['rejected_frames.slow_reader']);
  });

  it('counts frames that never arrive whole towards that total', async () => {
    const node = await startEnd(ring.nodes[0]);
    const unfinished = Buffer.alloc(limits.MAX_FRAME_BYTES - 1);
    const fit = limits.MAX_QUEUED_BYTES / limits.MAX_FRAME_BYTES;
    for (let count = 0; count <= fit; count++)
      (await bareLink(node.url, ring.client)).ws.send(unfinished, { fin: false });
    await until('one is closed', () => node.counts['rejected_frames.slow_writer']);
    expect(node.links.size).to.be.within(1, fit);
  });

  it('gives other links their turn during a flood, and loses none of it', async () => {
    const { node, link } = await linked();
    const flooder = await bareLink(node.url, ring.client);
    const burst = Array(limits.MAX_FRAME_MESSAGES).fill(pack(0));
    for (let count = 0; count < 300; count++) flooder.ws.send(flooder.outbound.seal(0, burst));
    link.send(pack('me too'));
    await until('all arrive', () => node.frames.length === 301);
    expect(node.frames.findIndex(({ messages }) => messages[0] === 'me too')).to.be.below(150);
  });

  it('stays open while it is quiet, even across a pause of our own, and closes when its peer falls silent', async () => {
    quickBeats();
    const { node, link } = await linked();
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 300);
    for (let twice = 0; twice < 2; twice++) {
      const silent = await bareLink(node.url, ring.client);
      await silent.closed;
    }
    expect(node.logged('link.closed').map(({ reason }) => reason)).to.deep.equal(Array(2).fill('no sign of life'));
    expect([link.open, node.links.size, node.frames]).to.deep.equal([true, 1, []]);
  });

  for (const kind of ['link', 'transport']) {
    it(`is closed when the ${kind} actor crashes at either end, and can be dialled again`, async () => {
      const { node, client, link } = await linked();
      expect(node.system.crash(kind)).to.equal(1);
      await until('both ends notice', () => !link.open && node.links.size === 0);
      const second = await until('it can be dialled', () => client.dial(node.url));
      expect(client.system.crash(kind)).to.equal(1);
      expect(second.open).to.equal(false);
      (await until('it can be dialled', () => client.dial(node.url))).send(pack('again'));
      await until('the message arrives', () => node.messages().includes('again'));
    });
  }
});
