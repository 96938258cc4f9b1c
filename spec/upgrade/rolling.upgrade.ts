import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import { expect } from 'chai';
import { LARGE_CONTENT_BYTES } from '../../lib/base/limits.ts';
import { sha256 } from '../../lib/crypto/hash.ts';
import { COUNTER, jsonLines } from '../cluster/commands.ts';
import { startRing, type NodeProcess, type TestRing } from '../cluster/harness.ts';
import { THIS_BUILD as NEW, type Build } from '../cluster/processes.ts';
import { until } from '../support/until.ts';
import { Blobs, Credentials, Entities, Files, HISTORY, Keys, MiB, Versions, type Kind } from './data.ts';
import { expectFetched, expectNoTrouble, inspect, startOn, stop } from './operator.ts';
import { RELEASE_1 as OLD } from './releases.ts';
import { Traffic } from './traffic.ts';
import { User } from './user.ts';

// Between steps the ring has four members. So each holds a seat of every key, and with one stopped, every quorum is
// exactly the other three. The first two founders stay throughout, so that every client file has a live address.
describe('a ring of release 1, upgraded under load and taken back', () => {
  const keys = new Keys();
  const large = new Versions('large', MiB);
  const versions = [new Versions('small', 100), new Versions('medium', LARGE_CONTENT_BYTES + 1), large];
  const files = new Files();
  const credentials = new Credentials();
  /** Written and read at every step. The others take several commands each. */
  const quick: Kind[] = [keys, ...versions, new Blobs(), new Entities()];
  const all: Kind[] = [...quick, files, credentials];
  let ring: TestRing;
  let members: NodeProcess[];
  let oldUser: User;
  let newUser: User;
  let traffic: Traffic;

  const write = (user: User, kinds = quick) => Promise.all(kinds.map((kind) => kind.write(user)));
  const check = (user: User, kinds: Kind[]) => Promise.all(kinds.map((kind) => kind.check(user)));
  /** A seat of release 1 sends its own copy of each version, so the large key's past waits for `checkEverything`. */
  const checkQuickly = (user: User) =>
    Promise.all([
      check(
        user,
        quick.filter((kind) => kind !== large),
      ),
      large.check(user, 1),
    ]);

  /** With exactly that many nodes of each build running, each user reads what the other has just written. */
  async function work(running: { old: number; new: number }): Promise<void> {
    const count = (build: Build) => ring.nodes.filter((node) => node.running && node.build === build).length;
    expect({ old: count(OLD), new: count(NEW) }).to.deep.equal(running);
    await traffic.alongside(async () => {
      await write(oldUser);
      await checkQuickly(newUser);
      await write(newUser);
      await checkQuickly(oldUser);
    });
  }

  async function checkEverything(users = [oldUser, newUser]): Promise<void> {
    for (const user of users) {
      await Promise.all([check(user, all), large.checkByCommand(user)]);
      await until(`${user.build.name} sees a settled ring`, async () => (await user.client.status()).settled);
    }
  }

  /** By its own word: a read would be answered by the others. */
  async function expectHeldBy(node: NodeProcess): Promise<void> {
    await keys.ledger.expectHeldBy(node, newUser?.client ?? oldUser.client);
    await large.expectHeldBy(node, oldUser);
  }

  /** The node misses some work, and has it by the time it is ready. */
  async function move(node: NodeProcess, build: Build, meanwhile: { old: number; new: number }): Promise<void> {
    await stop(node);
    await work(meanwhile);
    await startOn(build, node, ring);
    await expectHeldBy(node);
  }

  async function rebuild(node: NodeProcess, source: Build): Promise<void> {
    await stop(node);
    const { blobs } = await inspect(node.build, node, ring);
    await rm(join(node.folder, 'data'), { recursive: true });
    await node.start();
    await expectFetched(node, 'take_over', source, ring);
    await ring.settled(members);
    await expectHeldBy(node);
    await stop(node);
    expect((await inspect(source, node, ring)).blobs, 'the blobs that it holds').to.be.at.least(blobs);
    await node.start();
  }

  async function admit(build: Build, admin: User): Promise<void> {
    const node = await ring.invite({ build: admin.build });
    node.build = build;
    await node.start();
    members.push(node);
    await ring.settled(members);
    await expectHeldBy(node);
  }

  async function dismiss(node: NodeProcess, how: 'leave' | 'remove', user: User): Promise<void> {
    if (how === 'remove') await user.admin(['remove', node.id]);
    else await user.run(['leave', node.folder]);
    expect(await node.exited).to.equal(0);
    expectNoTrouble(node);
    members = members.filter((member) => member !== node);
    await ring.settled(members);
  }

  before(async () => {
    ring = await startRing({ build: OLD, history: HISTORY, nodeArgs: ['--service', COUNTER] });
    members = [...ring.nodes];
    oldUser = await User.of(ring, OLD);
  });
  after(() => ring?.stop());

  it('stores every kind of data over several epochs, with release 1 alone', async () => {
    await write(oldUser, all);
    await admit(OLD, oldUser);
    await write(oldUser);
    await dismiss(members[2], 'leave', oldUser);
    await write(oldUser);
    await admit(OLD, oldUser);
    await write(oldUser, [...quick, files]);
    await dismiss(members[2], 'remove', oldUser);
    await write(oldUser);
    expect(await ring.client.status()).to.include({ epoch: 5 });
  });

  it('serves new clients and commands before any node is upgraded', async () => {
    newUser = await User.of(ring, NEW);
    traffic = new Traffic([oldUser, newUser], versions);
    await checkEverything([newUser]);
  });

  it('lets the first new node catch up from old ones', async () => {
    await move(members[0], NEW, { old: 3, new: 0 });
    await expectFetched(members[0], 'catch_up', OLD, ring);
  });

  it('lets a new node take everything over from old ones', () => rebuild(members[0], OLD));

  it('needs the one new seat in every quorum while the second node is upgraded', () =>
    move(members[2], NEW, { old: 2, new: 1 }));

  it('works with two old and two new seats', async () => {
    await work({ old: 2, new: 2 });
    await write(newUser, [files, credentials]);
    await checkEverything();
  });

  it('gives both builds the same backup', async () => {
    const backupBy = async (user: User) => {
      const lines = jsonLines(await user.run(['export', '-']));
      const steady = lines.filter(({ key = '', entity }) => !/^(hot|trail)-/.test(key) && entity !== 'traffic');
      expect(steady.map(({ key, file, entity }) => key ?? file ?? entity)).to.include.members([
        'large',
        'report',
        'shared',
      ]);
      return steady.map((line) => sha256(Buffer.from(JSON.stringify(line))));
    };
    expect(await backupBy(newUser)).to.deep.equal(await backupBy(oldUser));
  });

  it("changes its members with two of each, and each build takes the other's invitation", async () => {
    const [, , leavingNew, leavingOld] = members;
    await admit(NEW, oldUser);
    await dismiss(leavingNew, 'leave', oldUser);
    await admit(OLD, newUser);
    await work({ old: 3, new: 2 });
    await dismiss(leavingOld, 'leave', newUser);
  });

  it('needs the one old seat in every quorum while the third node is upgraded', () =>
    move(members[1], NEW, { old: 1, new: 2 }));

  it('upgrades the last node after it was killed', async () => {
    expectNoTrouble(members[3]);
    await members[3].kill();
    await work({ old: 0, new: 3 });
    await startOn(NEW, members[3], ring);
    await expectHeldBy(members[3]);
  });

  it('has everything once every node is new, and makes epochs of its own', async () => {
    await admit(NEW, newUser);
    await dismiss(members[2], 'remove', newUser);
    await write(newUser, [files, credentials]);
    await checkEverything();
  });

  it('lets the first node that goes back catch up from new ones', async () => {
    await move(members[0], OLD, { old: 0, new: 3 });
    await expectFetched(members[0], 'catch_up', NEW, ring);
  });

  it('lets an old node take everything over from new ones', () => rebuild(members[0], NEW));

  it('takes the others back, one of them with a store that only the new code has written', async () => {
    await move(members[3], OLD, { old: 1, new: 2 });
    await move(members[2], OLD, { old: 2, new: 1 });
    await move(members[1], OLD, { old: 3, new: 0 });
  });

  it('has lost nothing, has failed no operation, and has a linearizable history', async () => {
    await traffic.finish();
    await checkEverything([oldUser]);
    members.forEach(expectNoTrouble);
  });
});
