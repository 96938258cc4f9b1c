import { expect } from 'chai';
import { noAnswer } from '../../lib/base/errors.ts';
import { MAX_ABANDONED_VOTES_PER_CREDENTIAL, REQUEST_LIFE_MS } from '../../lib/base/limits.ts';
import { runSeed } from './run.ts';
import { KEY, heal, noOpenSlots, scene, splitNodes } from './stage.ts';

const FLOOD_SEED = 150;

describe('after an outage under a flood of puts', () => {
  it('a credential that has left all the votes that it may can write again', () =>
    scene(
      async ({ world, client, a }) => {
        const ring = await client.connected;
        splitNodes(world);
        for (let sent = 0; a.context.store.openSlots().size < MAX_ABANDONED_VOTES_PER_CREDENTIAL;) {
          const put = () => ring.put(`k${sent++}`, 'v', { timeout: 100 }).catch(noAnswer);
          await Promise.all(Array.from({ length: 512 }, put));
        }
        await world.scope.sleep(REQUEST_LIFE_MS + 10_000);
        expect(await ring.put(KEY, 'v').catch(({ message }) => message)).to.match(/left too many updates undecided/);
        heal(world);
        await ring.put(KEY, 'green', { timeout: 15_000 });
        await noOpenSlots(world);
        expect(await ring.get('k0')).to.equal(undefined);
      },
      { anyValues: true },
    ));

  it('a seeded run keeps every promise', async () => {
    const { world, failure } = await runSeed(FLOOD_SEED);
    if (failure) throw failure;
    expect([...world.reached]).to.include('outage under a flood');
  });
});
