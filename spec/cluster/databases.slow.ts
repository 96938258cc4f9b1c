import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import { expect } from 'chai';
import { Level } from 'level';
import { Table, under } from '../../storage/store/layout.ts';
import { until } from '../support/until.ts';
import { Bank } from './bank.ts';
import { startRing, succeeded, type NodeProcess, type TestRing } from './harness.ts';

/** Every record that is left has its checksum, so only a read of the tree finds this. */
async function losePages({ folder }: NodeProcess): Promise<void> {
  const level = new Level(join(folder, 'data', 'level'), { keyEncoding: 'hex' });
  const { from, to } = under(Table.pages);
  const pages = await level.keys({ gte: from, lt: to }).all();
  expect(pages, 'pages on disk').to.not.be.empty;
  await level.batch(pages.map((key) => ({ type: 'del', key })));
  await level.close();
}

// Between tests the ring has four members. So with one of them paused, every quorum is exactly the other three.
describe('a database whose users keep transferring, locking and watching', () => {
  let ring: TestRing;
  let bank: Bank;
  let members: NodeProcess[];

  before(async () => {
    ring = await startRing();
    members = [...ring.nodes];
    bank = await Bank.open(ring.connect, 5);
  });
  after(() => ring?.stop());

  /** It can vote only for the state that the others reach. */
  async function expectToVote(node: NodeProcess): Promise<void> {
    const other = members.find((member) => member !== node)!;
    other.pause();
    await bank.progress(1).finally(() => other.resume());
  }

  async function restart(node: NodeProcess, args: string[] = []): Promise<void> {
    await node.kill();
    await node.start({ args });
  }

  it('goes on without a killed seat, which catches up and is needed while another is paused', async () => {
    await Promise.all([bank.progress(), members[1].kill()]);
    await members[1].start();
    await expectToVote(members[1]);
  });

  for (const mode of ['stale', 'lie']) {
    it(`goes on beside a seat under --misbehave ${mode}`, async () => {
      await restart(members[3], ['--misbehave', mode]);
      await bank.progress(3);
    });
  }

  it('does not end a lease early for a liar that calls it due', async () => {
    const db = ring.client.database('leases');
    const asked = performance.now();
    const lease = await db.lease({ ttl: 1500, renew: false });
    await until('the lease has ended', async () => (await db.info()).leases === 0, { every: 100 });
    expect(performance.now() - asked).to.be.at.least(lease.ttl);
  });

  it('is taken over with the liar among its sources, and released', async () => {
    const [leaver, , , liar] = members;
    const newcomer = await ring.invite();
    await Promise.all([newcomer.start(), bank.progress()]);
    await ring.settled([...members, newcomer]);
    await Promise.all([ring.cli(['leave', leaver.folder]).then(succeeded), bank.progress()]);
    expect(await leaver.exited).to.equal(0);
    members = [...members.slice(1), newcomer];
    await ring.settled(members);
    await restart(liar);
    await expectToVote(newcomer);
  });

  it('is rebuilt on a node whose disk was wiped', async () => {
    const [node] = members;
    await node.kill();
    await rm(join(node.folder, 'data'), { recursive: true });
    await Promise.all([node.start(), bank.progress()]);
    expect(node.logged('store.lost')).to.have.length(1);
    await ring.settled(members);
    await expectToVote(node);
  });

  it('is rebuilt on a node whose tree is damaged', async () => {
    const [, node] = members;
    const { epoch } = await ring.settled();
    await node.stop();
    await losePages(node);
    const rebuilt = async () => {
      // Damage that is found while serving ends the process, and a service manager would start it again.
      if (!node.running) node.spawn();
      await bank.progress(1);
      return (await ring.client.status({ timeout: 2000 })).epoch > epoch;
    };
    await until(`${node.name} has a new store`, rebuilt, { every: 500 });
    expect(node.transcript.join()).to.match(/store\.damaged.*page/);
    await Promise.all([node.ready(), bank.progress()]);
    expect(await ring.settled(members)).to.include({ epoch: epoch + 1 });
    await expectToVote(node);
  });

  it('has every transfer once and every row, also after all its seats are killed', async () => {
    await Promise.all(members.map((node) => node.kill()));
    await Promise.all([...members.map((node) => node.start()), bank.progress()]);
    await bank.close();
    for (const { name, logs } of members)
      expect(
        logs.filter(({ level }) => level >= 50),
        name,
      ).to.deep.equal([]);
  });
});
