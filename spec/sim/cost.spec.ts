import { expect } from 'chai';
import { MANY_KEYS, putAll, scene } from './stage.ts';
import { UPKEEP } from './trace.ts';

describe('the cost of a put that nobody contends', () => {
  for (const [nodes, faults] of [
    [4, 1],
    [8, 1],
    [16, 1],
    [8, 2],
  ] as const) {
    const r = 3 * faults + 1;
    // A request and a reply for each seat, and a vote and a commit from each seat to each other one.
    const mostMessages = 2 * r + 2 * r * (r - 1);
    const mostChecks = r + 2 * r * (r - 1);

    it(`is at most ${mostMessages} messages and ${mostChecks} signature checks on ${nodes} nodes with r = ${r}`, () =>
      scene(
        async ({ world, client }) => {
          // This opens the links.
          await putAll(client, 'first');
          await world.scope.sleep(10_000);
          let messages = 0;
          world.wire.watchers.add(({ name }) => (messages += UPKEEP.has(name) ? 0 : 1));
          Object.assign(world.counts, { signatures_checked: 0, signatures_made: 0 });
          for (const key of MANY_KEYS) await client.put(key, `second ${key}`);
          await world.scope.sleep(100);

          const puts = MANY_KEYS.length;
          expect(messages / puts).to.be.within(mostMessages / 2, mostMessages);
          expect(world.counts.signatures_checked! / puts).to.be.within(r, mostChecks);
          expect(world.counts.signatures_made! / puts).to.be.at.most(1 + 2 * r);
        },
        { nodes, faults },
      ));
  }
});
