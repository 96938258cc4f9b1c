import { expect } from 'chai';
import fc from 'fast-check';
import { Malformed, RingfortError } from '../../../lib/base/errors.ts';
import { MAX_HANDSHAKE_FRAME_BYTES, MAX_KEY_BYTES, MAX_URL_BYTES } from '../../../lib/base/limits.ts';
import { Domain } from '../../../lib/crypto/hash.ts';
import { asAcceptor, asDialer, refusalFor, type Handshaken } from '../../../lib/net/handshake.ts';
import type { Endpoint } from '../../../lib/net/link.ts';
import { admit } from '../../../lib/ring/founding.ts';
import { pack, unpack } from '../../../lib/wire/msgpack.ts';
import { endpointOf, host, newRing } from '../../support/endpoints.ts';

const URL = 'ws://127.0.0.1:1';
const ring = newRing();
const node = endpointOf(ring.nodes[0], URL);
const otherNode = endpointOf(ring.nodes[1], URL);
const client = endpointOf(ring.client);

/** Runs both ends. `relay` may alter each of the four steps. */
function shake(from: Endpoint, to: Endpoint, relay = (message: Buffer, _step: number) => message, dialerHost = host) {
  const [dialer, acceptor] = [asDialer(dialerHost, from), asAcceptor(host, to, () => undefined)];
  const steps: Buffer[] = [];
  const pass = (message: unknown) => relay(Buffer.from(message as Buffer), steps.push(message as Buffer));
  acceptor.next();
  const welcome = acceptor.next(pass(dialer.next().value)).value;
  const accepted = acceptor.next(pass(dialer.next(pass(welcome)).value)).value as Handshaken;
  return { accepted, dialed: dialer.next(pass(accepted.lastWord)).value as Handshaken, steps };
}

function refusal(attempt: () => unknown): string {
  try {
    attempt();
  } catch (error) {
    if (error instanceof RingfortError) return `${error.code}: ${error.message}`;
    if (error instanceof Malformed) return `malformed: ${error.message}`;
    throw error;
  }
  return 'accepted';
}

describe('the handshake', () => {
  it("tells each end the other's credential, address, epoch and clock, and gives each direction a key", () => {
    const hourAhead = { ...host, clock: { ...host.clock, now: () => Date.now() + 3_600_000 } };
    const { accepted, dialed } = shake(
      { ...client, epoch: () => 3 },
      { ...node, epoch: () => 7 },
      undefined,
      hourAhead,
    );
    expect(accepted.peer).to.deep.include({ credential: client.credential, address: null, epoch: 3 });
    expect(dialed.peer).to.deep.include({ id: node.keys.id, address: node.address(), epoch: 7 });
    expect(accepted.peer.clockOffsetMs).to.be.closeTo(3_600_000, 60_000);
    expect(dialed.peer.clockOffsetMs).to.be.closeTo(-3_600_000, 60_000);

    const sealed = dialed.outbound.seal(3, [pack('hello')]);
    expect(() => dialed.inbound.open(Buffer.from(sealed))).to.throw(Malformed);
    expect(accepted.inbound.open(sealed)).to.deep.equal({ epoch: 3, messages: ['hello'] });
  });

  it('fits its limit with the longest prefix and address', () => {
    const identity = admit(host, ring.admin, { role: 'node', prefix: 'p'.repeat(MAX_KEY_BYTES), readOnly: false });
    const longest = endpointOf(identity, 'u'.repeat(MAX_URL_BYTES));
    expect(Buffer.concat(shake(longest, longest).steps).length).to.be.below(MAX_HANDSHAKE_FRAME_BYTES);
  });

  const refused: [string, Endpoint, Endpoint, RegExp][] = [
    ['another ring', endpointOf(newRing().client), node, /^WRONG_RING: the node is in ring \w{8}, not in \w{8}/],
    [
      'an altered credential',
      { ...client, credential: { ...client.credential, role: 'admin' } },
      node,
      /^DENIED.*auth/,
    ],
    ['a credential without its key', { ...client, keys: otherNode.keys }, node, /^DENIED.*credential's key/],
    ['one that the node objects to', client, { ...node, objectionTo: () => 'revoked' }, /^DENIED: revoked$/],
    ['a client with an address', endpointOf(ring.client, URL), node, /^DENIED: only a node may announce/],
    ["another node's address", { ...otherNode, address: () => node.address() }, node, /^DENIED.*not the node's own/],
    [
      'an altered address',
      { ...otherNode, address: () => ({ ...otherNode.address()!, counter: 9 }) },
      node,
      /^DENIED.*not the node's own/,
    ],
    ['a client that accepts links', client, client, /^UNAVAILABLE.*only a node with an address/],
    ['a node that accepts links with no address', client, endpointOf(ring.nodes[0]), /^UNAVAILABLE.*with an address/],
    ['an acceptor without its key', client, { ...node, keys: otherNode.keys }, /^UNAVAILABLE.*credential's key/],
    ['an acceptor that was removed', { ...client, objectionTo: () => 'removed' }, node, /^UNAVAILABLE.*removed$/],
  ];
  for (const [what, from, to, outcome] of refused) {
    it(`refuses ${what}`, () => void expect(refusal(() => shake(from, to))).to.match(outcome));
  }

  it('refuses another wire version, and names both', () => {
    expect(refusal(() => shake(client, node, () => pack([2, 'anything'])))).to.match(/version 2 and the other 1/);
  });

  it('refuses a fresh key that gives no secret', () => {
    const dialer = asDialer(host, client);
    const hello = dialer.next().value as Buffer;
    const key = Buffer.alloc(32);
    const introduction = (unpack(shake(client, node).steps[1]) as any[])[2][1];
    const digest = node.notary.hash(Domain.handshake, 0, hello.subarray(-32), key, introduction);
    const welcome = pack([1, 2, [key, introduction, node.notary.sign(node.keys, digest)]]);
    expect(refusal(() => dialer.next(welcome))).to.match(/not a usable X25519 key/);
  });

  it('refuses a welcome or an answer that is replayed from another handshake', () => {
    const { steps } = shake(client, node);
    const replaying = (...which: number[]) =>
      refusal(() => shake(client, node, (message, step) => (which.includes(step) ? steps[step - 1] : message)));
    expect(replaying(2)).to.match(/^UNAVAILABLE.*credential's key/);
    expect(replaying(3)).to.match(/^DENIED.*credential's key/);
  });

  it("refuses a node's own welcome, reflected as an answer", () => {
    let welcome: any[] = [];
    const reflect = (message: Buffer, step: number) => {
      if (step === 2) welcome = (unpack(message) as any[])[2];
      return step === 3 ? pack([1, 3, welcome.slice(1)]) : message;
    };
    expect(refusal(() => shake(client, node, reflect))).to.match(/^DENIED.*credential's key/);
  });

  it('fails cleanly when any bit of any step is flipped', () => {
    const flipped = fc.property(fc.integer({ min: 1, max: 4 }), fc.nat(), (where, bit) => {
      const flip = (message: Buffer, step: number) => {
        if (step === where) message[(bit >> 3) % message.length] ^= 1 << (bit & 7);
        return message;
      };
      return refusal(() => shake(client, node, flip)) !== 'accepted';
    });
    fc.assert(flipped, { seed: 1, numRuns: 300 });
  });

  it("passes on a refusal's reason with its control characters escaped, and no code but its own three", () => {
    const refusing = (error: RingfortError) =>
      refusal(() => shake(client, node, (message, step) => (step === 2 ? refusalFor(error) : message)));
    expect(refusing(new RingfortError('DENIED', 'no\n\x1b[2J'))).to.equal('DENIED: no\\n\\u001b[2J');
    expect(refusing(new RingfortError('VERSION_MISMATCH', 'no'))).to.equal('UNAVAILABLE: no');
  });
});
