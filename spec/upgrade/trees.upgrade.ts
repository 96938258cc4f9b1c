import { expect } from 'chai';
import { short } from '../../lib/base/bytes.ts';
import type { Database } from '../../lib/client/database/api.ts';
import { DATABASES } from '../../lib/services/table.ts';
import { jsonLines } from '../cluster/commands.ts';
import { TestRing, type NodeProcess } from '../cluster/harness.ts';
import { BRIEFLY, keysOf, textOf } from '../cluster/load.ts';
import { THIS_BUILD as NEW } from '../cluster/processes.ts';
import { until } from '../support/until.ts';
import { take } from './data.ts';
import { expectNoTrouble, inspect, startOn, stop } from './operator.ts';
import { RELEASE_1 as OLD } from './releases.ts';
import { User } from './user.ts';

describe('databases beside release 1', () => {
  const keys = keysOf('key', 100).sort();
  let ring: TestRing;
  let first: NodeProcess;
  /** The one that is upgraded last. */
  let last: NodeProcess;
  let oldUser: User;
  let newUser: User;
  let db: Database;

  async function expectRefusalNaming(old: NodeProcess[]): Promise<void> {
    const error = await db.put('early', '').catch((error) => error);
    expect(error.message).to.match(new RegExp(`node (${old.map(({ id }) => short(id)).join('|')}) runs release 1`));
    expect(error.code).to.equal('SERVICE_ERROR');
  }

  async function expectRefusedByOld(node: NodeProcess): Promise<void> {
    await stop(node);
    const { code, stderr } = await ring.cli(['node', node.folder], { build: OLD });
    expect(stderr).to.include('the store has format version 2, and this release reads up to 1; upgrade Ringfort');
    expect(code).to.equal(2);
  }

  before(async () => {
    ring = await TestRing.create({ build: OLD });
    [first, , , last] = ring.nodes;
    for (const node of ring.nodes.slice(0, 3)) node.build = NEW;
    await ring.start();
    [oldUser, newUser] = [await User.of(ring, OLD), await User.of(ring, NEW)];
    db = newUser.client.database('config');
    await oldUser.client.put('colour', 'green');
    await ring.settled();
  });
  after(() => ring?.stop());

  it('refuse a first write with the name of the old member, and read as empty', async () => {
    await expectRefusalNaming([last]);
    expect(await db.range({ prefix: '' })).to.deep.include({ revision: 1, rows: [] });
  });

  it('leave a store that release 1 opens, for as long as none is written', async () => {
    await stop(first);
    await startOn(OLD, first, ring);
    await expectRefusalNaming([first, last]);
    const whyNotRead = () => db.get('early', BRIEFLY).catch((error) => error.message);
    await until('a read says why it fails', async () => /runs release 1/.test(await whyNotRead()));
    await first.stop();
    await startOn(NEW, first, ring);
  });

  it("take the admin's first write, and anyone's after that", async () => {
    const admin = await ring.connect({ build: NEW, file: ring.adminFile });
    expect(await admin.database(db.name).put(keys[0], keys[0])).to.deep.equal({ revision: 2 });
    const success = keys.slice(1).map((key) => ({ put: key, value: key }));
    expect(await db.txn({ success })).to.include({ revision: 3 });
    expect(await take(newUser.client.databases())).to.deep.equal([db.name]);
  });

  /** Its `export` and `status` decode closed lists, and know nothing of databases. */
  async function expectOldUserToWork(): Promise<void> {
    const value = `green at ${(await db.info()).revision}`;
    await oldUser.client.put('colour', value);
    expect(await textOf(oldUser.client, 'colour')).to.equal(value);
    const [backup, listed, status] = await Promise.all(
      [['export', '-'], ['list'], ['status', '--json']].map((args) => oldUser.run(args)),
    );
    const [, entry, ...rest] = jsonLines(backup);
    expect(entry).to.include({ key: 'colour', value });
    expect(rest).to.deep.equal([{ end: 'ringfort-export' }]);
    expect(listed.stdout).to.equal('colour\n');
    expect(jsonLines(status)[0].nodes.map(({ up }) => up)).to.deep.equal([true, true, true, true]);
  }

  it("leave release 1's clients and commands working", expectOldUserToWork);

  it('make release 1 refuse a store that holds a tree, and leave it unharmed', async () => {
    await expectRefusedByOld(first);
    await startOn(NEW, first, ring);
    expect(first.logged('store.damaged')).to.be.empty;
  });

  it('reach an old seat as a head, which gets its trees after the upgrade', async () => {
    // It is ready only when it has compared its copy with two others.
    await last.stop();
    await last.start();
    await last.stop();
    expect((await inspect(OLD, last, ring)).services.map(({ name }) => name)).to.include(DATABASES);
    await db.put(keys[0], keys[0]);
    await startOn(NEW, last, ring);

    first.pause();
    const { results } = await db
      .txn({ success: [{ range: { prefix: 'key' } }, { put: 'late', value: '' }] })
      .finally(() => first.resume());
    expect(results[0]!['rows'].map(({ value }) => String(value))).to.deep.equal(keys);
  });

  it('take any first write once every member is new, and still suit old clients', async () => {
    expect(await newUser.client.database('another').put('key', '')).to.deep.equal({ revision: 2 });
    await expectOldUserToWork();
    await expectRefusedByOld(last);
    ring.nodes.forEach(expectNoTrouble);
  });
});
