import { expect } from 'chai';
import { Malformed, RingfortError } from '../../../lib/base/errors.ts';
import { MAX_CALLS_PER_LINK, MAX_DIAL_QUEUE_BYTES } from '../../../lib/base/limits.ts';
import { bytes, text, uint32 } from '../../../lib/wire/codec.ts';
import { defineCall, defineNotice, encodeMessage } from '../../../lib/wire/message.ts';
import { VirtualRing, type Party } from '../../support/virtual-ring.ts';

const DOUBLE = defineCall('test.double', 'anyone', uint32, uint32);
const SECRET = defineCall('test.secret', 'nodes', uint32, uint32);
const NEWS = defineNotice('test.news', 'anyone', uint32);
const GOSSIP = defineNotice('test.gossip', 'nodes', uint32);
const never = () => new Promise<number>(() => {});

describe('calls and notices', () => {
  let ring: VirtualRing;
  let a: Party;
  let b: Party;
  let c: Party;
  let client: Party;

  beforeEach(async () => {
    ring = await new VirtualRing().start(100);
    [a, b, c] = ring.nodes;
    client = ring.client().start();
    await ring.time.settle(client.overlay.contact(1000));
    await ring.time.run(50);
  });

  it('answers a client, a node and the node itself', async () => {
    a.overlay.serve(a.scope, DOUBLE, (n) => 2 * n);
    const calls = [client, b, a].map(({ overlay }, n) => overlay.call(a.id, DOUBLE, n));
    expect(await ring.time.settle(Promise.all(calls))).to.deep.equal([0, 2, 4]);
  });

  it('lets a node call back on the link that a client came by', async () => {
    client.overlay.serve(client.scope, DOUBLE, (n) => 2 * n);
    a.overlay.serve(a.scope, DOUBLE, (n, link) => a.overlay.call(link, DOUBLE, n + 1));
    expect(await ring.time.settle(client.overlay.call(a.id, DOUBLE, 1))).to.equal(4);
  });

  it("delivers notices in order, and to the sender's own id only after its turn", async () => {
    const heard = [a, b].map((node) => {
      const numbers: number[] = [];
      node.overlay.listen(node.scope, NEWS, (n) => numbers.push(n));
      return numbers;
    });
    const numbers = [...Array(50).keys()];
    ring.network.delay = () => 1 + ring.time.random.below(40);
    for (const n of numbers) {
      a.overlay.send([a.id, b.id], NEWS, n);
      expect(heard[0]).to.have.length(n);
      await ring.time.run(1);
    }
    await ring.time.run(500);
    expect(heard).to.deep.equal([numbers, numbers]);
  });

  it("passes on a handler's refusal", async () => {
    a.overlay.serve(a.scope, DOUBLE, () => Promise.reject(new RingfortError('TOO_LARGE', 'far too large')));
    expect(await ring.failure(b.overlay.call(a.id, DOUBLE, 1))).to.include({
      code: 'TOO_LARGE',
      message: 'far too large',
    });
  });

  it('logs a bug in a handler, refuses the call and goes on', async () => {
    const bug = () => {
      throw new TypeError('a bug');
    };
    a.overlay.serve(a.scope, DOUBLE, (n) => (n === 0 ? bug() : 2 * n));
    a.overlay.listen(a.scope, NEWS, bug);
    b.overlay.send([a.id], NEWS, 0);
    expect(await ring.failure(b.overlay.call(a.id, DOUBLE, 0))).to.include({ code: 'UNAVAILABLE' });
    expect(a.events('net.handler_failed').map(({ name }) => name)).to.deep.equal(['test.news', 'test.double']);
    expect(await ring.time.settle(b.overlay.call(a.id, DOUBLE, 1))).to.equal(2);
  });

  it('refuses what nobody serves, and what a crashed actor had begun, and serves again after the restart', async () => {
    expect((await ring.failure(b.overlay.call(a.id, DOUBLE, 1))).message).to.contain('not served');
    a.scope.spawn('server', (scope) => a.overlay.serve(scope, DOUBLE, (n) => (n === 0 ? never() : 2 * n)));
    const begun = b.overlay.call(a.id, DOUBLE, 0);
    await ring.time.run(20);
    a.process.crash('server');
    expect((await ring.failure(begun)).message).to.contain('interrupted');
    await ring.time.run(100);
    expect(await ring.time.settle(b.overlay.call(a.id, DOUBLE, 1))).to.equal(2);
  });

  it("keeps what is for nodes from a client, and from a command that uses a node's key", async () => {
    const command = ring.client(b.identity).start();
    const heard: number[] = [];
    a.overlay.serve(a.scope, SECRET, (n) => n);
    a.overlay.listen(a.scope, GOSSIP, (n) => heard.push(n));
    for (const { overlay } of [client, command]) {
      overlay.send([a.id], GOSSIP, 1);
      expect(await ring.failure(overlay.call(a.id, SECRET, 1))).to.include({ code: 'DENIED' });
    }
    b.overlay.send([a.id], GOSSIP, 2);
    expect(await ring.time.settle(b.overlay.call(a.id, SECRET, 2))).to.equal(2);
    expect(heard).to.deep.equal([2]);
  });

  it("never takes a command with a node's key for that node", async () => {
    const command = ring.client(b.identity).start();
    command.overlay.serve(command.scope, DOUBLE, () => 666);
    b.overlay.serve(b.scope, DOUBLE, (n) => 2 * n);
    expect(await ring.time.settle(command.overlay.call(b.id, DOUBLE, 1))).to.equal(2);
    b.stop();
    await ring.time.run(100);
    expect(await ring.failure(a.overlay.call(b.id, DOUBLE, 1))).to.include({ code: 'UNAVAILABLE' });
  });

  it('takes an answer only from the link that was asked', async () => {
    a.overlay.serve(a.scope, DOUBLE, (n) => a.scope.sleep(100).then(() => 2 * n));
    const answer = client.overlay.call(a.id, DOUBLE, 1);
    const link = [...c.overlay.links()].find(({ peer }) => peer.id === client.id)!;
    for (let id = 0; id < 100; id++) link.send(encodeMessage({ kind: 'result', id, body: 666 }));
    expect(await ring.time.settle(answer)).to.equal(2);
  });

  it('takes a malformed answer for none', async () => {
    a.overlay.serve(a.scope, { ...DOUBLE, result: text(8) }, () => 'two');
    const error = await ring.failure(client.overlay.call(a.id, DOUBLE, 1));
    expect(error).to.include({ code: 'UNAVAILABLE' });
    expect(error.message).to.contain('malformed');
  });

  it('hangs up on a malformed call or notice', async () => {
    const closed: string[] = [];
    a.overlay.closed.on(a.scope, ({ peer }) => closed.push(peer.id));
    a.overlay.serve(a.scope, DOUBLE, (n) => 2 * n);
    a.overlay.listen(a.scope, NEWS, () => {
      throw new Malformed('nonsense');
    });
    await ring.failure(client.overlay.call(a.id, { ...DOUBLE, args: text(8) }, 'one'));
    b.overlay.send([a.id], NEWS, 1);
    await ring.time.run(10);
    expect(closed).to.deep.equal([client.id, b.id]);
  });

  it('keeps each timeout to within a tenth of a second, and waits 5 s by default', async () => {
    a.overlay.serve(a.scope, DOUBLE, never);
    const start = ring.time.now;
    const waits = [undefined, 300, 310, 20].map((ms) =>
      client.overlay.call(a.id, DOUBLE, 1, ms).catch(() => ring.time.now - start - (ms ?? 5000)),
    );
    for (const late of await ring.time.settle(Promise.all(waits))) expect(late).to.be.within(0, 100);
  });

  it('fails a call as soon as its link closes', async () => {
    a.overlay.serve(a.scope, DOUBLE, never);
    const call = client.overlay.call(a.id, DOUBLE, 1);
    await ring.time.run(20);
    a.stop();
    expect((await ring.failure(call, 20)).message).to.contain('closed');
  });

  it('holds only so many calls of one link', async () => {
    let begun = 0;
    a.overlay.serve(a.scope, DOUBLE, () => (begun++, never()));
    // A caller that gives up frees its own count, and not the server's.
    const flood = Array.from({ length: MAX_CALLS_PER_LINK }, () => client.overlay.call(a.id, DOUBLE, 1, 50));
    const timedOut = Promise.allSettled(flood);
    expect((await ring.failure(client.overlay.call(a.id, DOUBLE, 1))).message).to.contain('not keeping up');
    await ring.time.settle(timedOut);
    expect((await ring.failure(client.overlay.call(a.id, DOUBLE, 1))).message).to.contain('too many calls');
    expect(begun).to.equal(MAX_CALLS_PER_LINK);
  });

  it('adds neither calls nor large notices to a congested link', async () => {
    const BULK = defineNotice('test.bulk', 'anyone', bytes(10_000));
    let handled = 0;
    for (const node of [a, b]) {
      node.overlay.serve(node.scope, DOUBLE, () => ++handled);
      node.overlay.listen(node.scope, BULK, () => ++handled);
    }
    ring.network.congested = (from, to) => from === a.url && to === b.url;
    a.overlay.send([b.id], BULK, Buffer.alloc(10_000));
    expect(await ring.failure(a.overlay.call(b.id, DOUBLE, 1), 0)).to.include({ code: 'UNAVAILABLE' });
    expect(await ring.failure(b.overlay.call(a.id, DOUBLE, 1), 20)).to.include({ code: 'UNAVAILABLE' });
    expect(handled).to.equal(0);
  });

  it('queues only so much for a dial', async () => {
    const size = MAX_DIAL_QUEUE_BYTES / 4 - 100;
    const BULK = defineNotice('test.bulk', 'anyone', bytes(size));
    let arrived = 0;
    a.overlay.listen(a.scope, BULK, () => arrived++);
    const { overlay } = ring.client().start();
    for (let sent = 0; sent < 10; sent++) overlay.send([a.id], BULK, Buffer.alloc(size));
    await ring.time.run(100);
    expect(arrived).to.equal(4);
  });
});
