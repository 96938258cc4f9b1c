/**
 * A ring across network namespaces, with real partitions and packet loss. It needs Linux, util-linux, iproute2 and
 * nftables. It runs itself again in a network and mount namespace of its own, which holds the bridge and the names of
 * the others, so it changes nothing on the machine, and they all vanish with it however it ends.
 */
import { once } from 'node:events';
import { expect } from 'chai';
import { startRing, succeeded, type TestRing } from './harness.ts';
import { Ledger, Race, expectExactCopies, halvesOf, keysOf, keysWith, locateAll } from './load.ts';
import { RINGFORT, launch, run } from './processes.ts';

const HOSTS = [0, 1, 2, 3, 4, 5];
const namespaceOf = (at: number) => `host-${at}`;
const addressOf = (at: number) => `192.0.2.${at + 10}`;
const inside = (at: number) => ['ip', 'netns', 'exec', namespaceOf(at)];

async function ip(...commands: string[]): Promise<void> {
  succeeded(await run(['ip', '-batch', '-'], { input: commands.join('\n') }));
}

async function buildNetwork(): Promise<void> {
  succeeded(await run(['mount', '-t', 'tmpfs', 'tmpfs', '/run']));
  await ip('link set lo up', 'link add hub type bridge', 'address add 192.0.2.1/24 dev hub', 'link set hub up');
  for (const at of HOSTS) {
    await ip(
      `netns add ${namespaceOf(at)}`,
      `link add port-${at} type veth peer name eth0 netns ${namespaceOf(at)}`,
      `link set port-${at} master hub up`,
    );
    const input = ['link set lo up', `address add ${addressOf(at)}/24 dev eth0`, 'link set eth0 up'].join('\n');
    succeeded(await run([...inside(at), 'ip', '-batch', '-'], { input }));
  }
}

/** Replaces a host's rules: it drops the arriving packets that `match`, or none. */
async function drop(at: number, match?: string): Promise<void> {
  const rule = match ? `${match} counter drop` : '';
  const input = `flush ruleset\ntable ip faults { chain arriving { type filter hook input priority 0; ${rule}\n}\n}\n`;
  succeeded(await run([...inside(at), 'nft', '-f', '-'], { input }));
}

async function droppedAt(at: number): Promise<number> {
  const { stdout } = succeeded(await run([...inside(at), 'nft', 'list', 'ruleset']));
  return Number(/packets (\d+)/.exec(stdout)?.[1]);
}

const dropFrom = (at: number, others: number[]) => drop(at, `ip saddr { ${others.map(addressOf).join(', ')} }`);
const heal = () => Promise.all(HOSTS.map((at) => drop(at)));

function startAcrossHosts(nodes: number, nodeArgs?: string[]): Promise<TestRing> {
  return startRing({ nodes, nodeArgs, host: addressOf, launch: (at) => ({ wrapper: inside(at) }) });
}

function describeScenarios(): void {
  before(buildNetwork);
  afterEach(heal);

  it('lets no key be written on both sides of a partition, and is one ring again on healing', async () => {
    const ring = await startAcrossHosts(6, ['--evict-after', '3s']);
    const { client, clientFile, nodes } = ring;
    const ledger = new Ledger();
    await ledger.put(client, keysOf('key', 60));
    await ring.settled(nodes);
    const locations = await locateAll(client, ledger.keys);
    const [left, right] = halvesOf(locations, ring);
    const sides = [left, right].map((side) => side.map((node) => nodes.indexOf(node)));
    const samples = [3, 2, 1].map((count) => keysWith(locations, left, (seats) => seats === count)[0]);
    const putFrom = async (at: number, key: string, timeout: string) => {
      const command = [process.execPath, RINGFORT, 'put', key, `from ${at}`, '--ring', clientFile];
      return (await run([...inside(at), ...command, '--timeout', timeout])).code;
    };
    // These clients sit on the bridge, and hear both sides.
    const race = await Race.start(ring);
    await race.progress();

    await Promise.all(sides.flatMap((side, at) => side.map((host) => dropFrom(host, sides[1 - at]))));
    const codes = await Promise.all(
      sides.map(([host], at) =>
        Promise.all(samples.map((key, of) => putFrom(host, key, of === 2 * at ? '45s' : '8s'))),
      ),
    );
    expect(codes).to.deep.equal([
      [0, 4, 4],
      [4, 4, 0],
    ]);
    await heal();

    await ring.settled(nodes);
    await race.progress();
    await race.finish({ mayFail: true });
    await ledger.expectReadable(
      client,
      ledger.keys.filter((key) => !samples.includes(key)),
    );
    await expectExactCopies(ring, [...ledger.keys, ...race.keys]);
  });

  it('finishes every operation, and admits a node, while each host loses a tenth of its packets', async () => {
    const ring = await startAcrossHosts(4);
    const ledger = new Ledger();
    await ledger.put(ring.client, keysOf('key', 300), 1000);
    const newcomer = await ring.invite();
    const race = await Race.start(ring);

    await Promise.all(HOSTS.map((at) => drop(at, 'numgen random mod 10 0')));
    await race.progress(20);
    await newcomer.start();
    await race.progress(20);
    await race.finish();

    for (const at of ring.nodes.keys()) expect(await droppedAt(at), 'packets lost').to.be.above(0);
    await ledger.expectReadable(ring.client);
    await heal();
    await expectExactCopies(ring, [...ledger.keys, ...race.keys]);
  });

  it('finishes every operation while one node can send but hears nothing, and catches it up after', async () => {
    const ring = await startAcrossHosts(4);
    const race = await Race.start(ring);
    await race.progress();

    await drop(0, 'iifname "eth0"');
    await race.progress(200);
    expect(await droppedAt(0), 'packets lost').to.be.above(0);
    await heal();

    await race.finish();
    await expectExactCopies(ring, race.keys);
  });
}

describe('a ring across network namespaces', function () {
  this.timeout(600_000);
  if (process.env.IN_OWN_NAMESPACES) return describeScenarios();

  it('passes every scenario, in namespaces of its own', async () => {
    const asRoot = process.getuid?.() === 0 ? [] : ['--user', '--map-root-user'];
    const mocha = [process.execPath, ...process.execArgv, ...process.argv.slice(1)];
    const env = { IN_OWN_NAMESPACES: '1', PATH: `${process.env.PATH}:/usr/sbin:/sbin` };
    const child = launch(['unshare', ...asRoot, '--net', '--mount', ...mocha], { env });
    child.stdout.pipe(process.stdout);
    child.stderr.pipe(process.stderr);
    expect((await once(child, 'close'))[0], 'the exit code of the scenarios').to.equal(0);
  });
});
