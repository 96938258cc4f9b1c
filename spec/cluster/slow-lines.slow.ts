import { expect } from 'chai';
import { createHost } from '../../actors/runtime/host.ts';
import { sha256 } from '../../lib/crypto/hash.ts';
import { Chain } from '../../lib/ring/chain.ts';
import { naturalKey } from '../../lib/ring/keys.ts';
import { KEYS } from '../../lib/services/table.ts';
import { readNodeFile } from '../../storage/identity/identity-files.ts';
import { noise } from '../support/noise.ts';
import { until } from '../support/until.ts';
import { Running, jsonLines } from './commands.ts';
import { startRing, succeeded, type NodeProcess, type TestRing } from './harness.ts';
import type { Line } from './line.ts';
import { Ledger, keysOf, keysWith, locateAll } from './load.ts';
import { canTrace } from './processes.ts';

const KiB = 1024;
const MiB = 1024 * KiB;

/** At least `least` MiB pass, which shows that they took this line, and fewer than `most`. */
async function expectCost(line: Line, [least, most]: [number, number], work: () => Promise<unknown>): Promise<void> {
  const cost = (await line.costOf(work)) / MiB;
  expect(cost, 'MiB on the line').to.be.within(least, most);
}

/** One of `names` for which a node will have a seat, if it is the first to join. */
async function keyGainedBy({ id, folder }: NodeProcess, names: string[]): Promise<string> {
  const { current, notary } = new Chain((await readNodeFile(folder)).identity.genesis, createHost());
  const next = current.after({ type: 'join', subject: id, store: id });
  return names.find((name) => next.seatOf(naturalKey(notary, { service: KEYS, name }), id) >= 0)!;
}

/** Repeats `write` for as long as `work` takes. */
async function under(write: () => Promise<unknown>, work: () => Promise<unknown>): Promise<void> {
  let isOver = false;
  const writing = async () => {
    while (!isOver) await write();
  };
  await Promise.all([writing(), work().finally(() => (isOver = true))]);
}

// The commands have their default timeouts.
describe("a client's line", () => {
  const value = noise(MiB, 1);
  let ring: TestRing;
  let line: Line;
  let far: string[];

  const run = async (args: string[], input?: Uint8Array) => succeeded(await ring.cli([...args, ...far], { input }));
  const expectValue = (bytes: Uint8Array) => expect(sha256(bytes)).to.equal(sha256(value));

  async function moveBehind(bytesPerSecond: number): Promise<void> {
    const credential = await ring.grant(`far-${bytesPerSecond}`);
    line = ring.throttle(credential, bytesPerSecond);
    far = ['--ring', credential.file];
  }

  before(async () => {
    ring = await startRing({ proxies: true });
    await ring.client.put('large', value);
  });
  after(() => ring.stop());

  describe('of 1 MiB a second', () => {
    before(() => moveBehind(MiB));

    it('carries a value of 1 MiB once for a get', () =>
      expectCost(line, [1, 2.2], async () => expectValue((await run(['get', 'large'])).bytes)));

    it('carries it once for each seat for a put', async () => {
      await expectCost(line, [3, 4.5], () => run(['put', 'sent'], value));
      expectValue((await ring.client.get('sent'))!.value);
    });

    it('carries it once for a watch', async () => {
      await ring.client.put('watched', 'small');
      const watch = new Running(['watch', 'watched', '--after-version', '0', '--json', ...far]);
      await watch.prints(/small.*\n/);
      await expectCost(line, [1, 2.2], async () => {
        await ring.client.put('watched', value);
        await watch.prints(/\n.+\n/);
      });
      await watch.stop();
      expectValue(Buffer.from(jsonLines(watch)[1].valueBase64, 'base64'));
    });

    it('carries a file once for each seat, and back once', async () => {
      await expectCost(line, [3, 4.5], () => run(['file', 'put', 'report', '-'], value));
      await expectCost(line, [1, 2.2], async () => expectValue((await run(['file', 'get', 'report', '-'])).bytes));
    });
  });

  describe('of 128 KiB a second', () => {
    before(() => moveBehind(128 * KiB));

    it('carries a value of 1 MiB once for a get', () =>
      expectCost(line, [1, 2.2], async () => expectValue((await run(['get', 'large'])).bytes)));
  });
});

describe('a node that recovers', () => {
  const LARGE_KEYS = keysOf('large', 6);
  let ledger: Ledger;
  let ring: TestRing;

  /** The keys for which a node has a seat. */
  const keysOn = async (node: NodeProcess, keys: string[]) =>
    keysWith(await locateAll(ring.client, keys), [node], (seats) => seats === 1);

  beforeEach(async () => {
    ledger = new Ledger();
    ring = await startRing({ proxies: true, history: 8 });
  });

  it('catches up over a line of 1 MiB a second, which carries each value once', async () => {
    const [node] = ring.nodes;
    await node.stop();
    await ledger.put(ring.client, LARGE_KEYS, MiB);

    await expectCost(ring.throttle(node, MiB), [6, 10], () => node.start());

    await ledger.expectHeldBy(node, ring.client);
  });

  it('takes over, from 120 ms away, keys whose history is overwritten all the while', async () => {
    const { client } = ring;
    const newcomer = await ring.invite();
    await ledger.put(client, keysOf('key', 100));
    const hot = await keyGainedBy(newcomer, ledger.keys);
    const burst = async () => {
      await ledger.put(client, Array(127).fill(hot));
      await ledger.put(client, [hot], MiB);
    };
    await burst();
    ring.throttle(newcomer, 16 * MiB, 60);

    await under(burst, () => newcomer.start());

    expect(await keysOn(newcomer, [hot])).to.deep.equal([hot]);
    await until('it has every write', () => ledger.expectHeldBy(newcomer, client).then(() => true));
  });

  it('takes over at the pace of the others when one source has a line of 16 KiB a second', async () => {
    await ledger.put(ring.client, keysOf('key', 200), 40_000);
    const newcomer = await ring.invite();
    const line = ring.throttle(ring.nodes[0], 16 * KiB);

    await newcomer.start();

    const held = await keysOn(newcomer, ledger.keys);
    expect(line.up.carried, 'bytes from the slow source').to.be.below(0.1 * held.length * 40_000);
    await ledger.expectHeldBy(newcomer, ring.client);
  });

  it('catches up while writes go on and every sync takes 800 ms', async function () {
    if (!(await canTrace())) this.skip();
    const { client, nodes } = ring;
    const slowSyncs = ['-e', 'trace=fdatasync', '-e', 'inject=fdatasync:delay_exit=800000', '-o', '/dev/null'];
    const wrapper = ['strace', '-D', '-f', '--seccomp-bpf', ...slowSyncs];
    const keys = keysOf('key', 1000);
    await ledger.put(client, keys);
    await nodes.killAll();
    await nodes.slice(1).startAll({ wrapper });
    const missed = keys.slice(0, 200);
    await ledger.put(client, missed);
    let turn = 0;
    const write = () => ledger.put(client, keys.slice(200 + 64 * (turn++ % 12)).slice(0, 64));

    await under(write, () => nodes[0].start({ wrapper }));

    await ledger.expectHeldBy(nodes[0], client, missed);
  });
});
