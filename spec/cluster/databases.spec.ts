import { fileURLToPath } from 'node:url';
import { expect } from 'chai';
import { Bank } from './bank.ts';
import { Running } from './commands.ts';
import { startRing, type TestRing } from './harness.ts';

const HOLDER = fileURLToPath(new URL('inside/lock-holder.mjs', import.meta.url));

describe('a database on real processes', () => {
  let ring: TestRing;

  before(async () => {
    ring = await startRing();
  });
  after(() => ring?.stop());

  it('loses nothing when every node is killed under writes, and its watch and its lock go on', async () => {
    const bank = await Bank.open(ring.connect);
    await bank.progress();
    const hurrying = bank.progress(3);
    await ring.nodes.killAll();
    await Promise.all([ring.nodes.startAll(), hurrying]);
    await bank.close();
  });

  it('ends the lease and passes on the lock of a holder that was killed', async () => {
    const db = ring.client.database('election');
    const holder = new Running([ring.clientFile, db.name], {}, [process.execPath, HOLDER]);
    const [, token] = await holder.prints(/holds (\d+)/);
    await holder.stop('SIGKILL');

    const lock = await db.lock('leader');
    expect(lock.token).to.be.above(Number(token));
    const seen: string[] = [];
    for await (const { events } of db.watch({ prefix: 'members/' }, { afterRevision: 1 })) {
      if (seen.push(...events.map(({ type, key }) => `${type} ${key}`)) === 2) break;
    }
    expect(seen).to.deep.equal(['put members/holder', 'delete members/holder']);
    await lock.release();
    expect(await db.info()).to.include({ keys: 0, leases: 0 });
  });
});
