import { spawnSync } from 'node:child_process';
import { expect } from 'chai';
import fc from 'fast-check';
import { Unpackr, isNativeAccelerationEnabled } from 'msgpackr';
import { fromHex } from '../../../lib/base/bytes.ts';
import { Malformed } from '../../../lib/base/errors.ts';
import { Domain } from '../../../lib/crypto/hash.ts';
import { Sheet } from '../../../lib/crypto/sheet.ts';
import { startOverlay } from '../../../lib/net/overlay.ts';
import { readCall } from '../../../lib/protocol/reads.ts';
import { replyNotice, requestsNotice, type Reply } from '../../../lib/protocol/request.ts';
import { Chain } from '../../../lib/ring/chain.ts';
import { pack, unpack, unpackExactly } from '../../../lib/wire/msgpack.ts';
import { scene } from '../../features/scene.ts';
import type { World } from '../../sim/world.ts';

const MARKED = `\ufeff${'k'.repeat(70)}`;
const PROTO = Buffer.concat([Buffer.of(0x91, 0x81), pack('__proto__'), pack(1)]);

/** The msgpack of `value`, with each `~~~~` in its text turned into bytes that are not UTF-8. */
function spoilt(value: unknown, bytes = '\xe9\xed\xa0\x80'): Buffer {
  return Buffer.from(pack(value).toString('latin1').replaceAll('~~~~', bytes), 'latin1');
}

/** Sends a request that no check of a client has seen, and returns what the four seats reply. */
async function repliesTo(world: World, service: string, name: string, method: string, args: Buffer): Promise<Reply[]> {
  const label = `raw${world.time.now}`;
  const host = world.hostOf(label);
  const { genesis, seed, credential } = world.credential('client');
  const [chain, keys, { root }] = [new Chain(genesis, host), host.signatures.keyPair(seed), world.startProcess(label)];
  const transport = world.network.transport(label, host);
  const peers = startOverlay(root, { host, chain, keys, credential, transport, seeds: world.seeds() });
  const replies: Reply[] = [];
  peers.listen(root, replyNotice, (reply) => void replies.push(reply));
  await peers.contact(10_000);
  await world.until(() => (world.nodes.every(({ id }) => peers.reach(id)) ? undefined : 'it has no links'));
  const request = spoilt([fromHex(keys.id), 1, 1, peers.ringTime(), service, name, 0, [[method, args]]]);
  const sheet = Sheet.sign(chain.notary, Domain.request, keys, [request]);
  for (const { to, copy } of sheet.copiesFor([chain.current.members])) peers.send(to, requestsNotice, copy);
  await world.until(() => (replies.length === 4 ? undefined : 'replies are missing'));
  return replies;
}

describe('text in msgpack', () => {
  it("keeps a leading U+FEFF without msgpackr's addon", () => {
    const script = `import { pack, unpack } from '${new URL('../../../lib/wire/msgpack.ts', import.meta.url).href}';
      console.log(JSON.stringify(unpack(pack(${JSON.stringify([MARKED, { [MARKED]: 1 }])}))));`;
    const env = { ...process.env, MSGPACKR_NATIVE_ACCELERATION_DISABLED: 'true' };
    const { stdout } = spawnSync(process.execPath, ['--import', 'tsx', '--input-type=module', '-e', script], { env });
    expect(JSON.parse(stdout.toString())).to.deep.equal([MARKED, { [MARKED]: 1 }]);
  });

  if (isNativeAccelerationEnabled) {
    it('is read as release 1 read it with the addon, and so is every number', () => {
      const before = new Unpackr({ useRecords: false, mapsAsObjects: true, int64AsType: 'auto' as 'number' });
      const piece = fc.oneof(
        fc.constantFrom('\ufeff', 'é', '😀', 'k'.repeat(70), '__proto__').map((text) => [...Buffer.from(text)]),
        fc.array(fc.constantFrom(0, 0x80, 0xa0, 0xc0, 0xc3, 0xe0, 0xed, 0xf0, 0xf4, 0xff), { maxLength: 4 }),
      );
      const text = fc.array(piece, { maxLength: 3 }).map((pieces) => [0xd9, pieces.flat().length, ...pieces.flat()]);
      const number = fc
        .tuple(fc.nat(9), fc.array(fc.constantFrom(0, 1, 0x20, 0x80, 0xe0, 0xff), { minLength: 8, maxLength: 8 }))
        .map(([type, bytes]) => [0xca + type, ...bytes.slice(0, [4, 8, 1, 2, 4, 8, 1, 2, 4, 8][type])]);
      const alike = fc.property(text, text, number, (key, value, amount) => {
        const bytes = Buffer.from([0x92, 0x81, ...key, ...value, ...amount]);
        expect(unpack(bytes)).to.deep.equal(before.unpack(bytes));
      });
      fc.assert(alike, { seed: 1, numRuns: 2000 });
    });
  }

  it('is refused in a frame if it would be read as something else', () => {
    for (const bytes of [spoilt([[1, 1, readCall.name, ['kv', '~~~~']]]), PROTO]) {
      expect(() => unpackExactly(bytes)).to.throw(Malformed);
    }
    expect(unpackExactly(pack(['\ufffd', MARKED]))).to.deep.equal(['\ufffd', MARKED]);
  });

  it('gets no vote in a request if it would be read as something else', () =>
    scene({}, async (world) => {
      const codes = async (service: string, name: string, method: string, args: Buffer) => [
        ...new Set((await repliesTo(world, service, name, method, args)).map(({ code }) => code)),
      ];
      const none = Buffer.from(pack([null]));
      expect(await codes('kv', 'caf~~~~', 'delete', none)).to.deep.equal(['INVALID_ARGUMENT']);
      expect(await codes('notes', 'a', 'add', PROTO)).to.deep.equal(['INVALID_ARGUMENT']);
      const latin1 = spoilt([{ text: '~~~~' }]);
      expect(await codes('notes', 'a', 'add', latin1)).to.deep.equal(['INVALID_ARGUMENT']);
      for (const name of ['caf\ufffd', MARKED]) {
        world.keyOf(name);
        expect(await codes('kv', name, 'delete', none)).to.deep.equal([null]);
      }
    }));
});
