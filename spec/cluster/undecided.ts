/** Ways to leave slots undecided, on a ring of four that has `proxies` and `metrics`. The test heals it. */
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'chai';
import { until } from '../support/until.ts';
import type { NodeProcess, TestRing } from './harness.ts';
import { codeOf } from './load.ts';

export const openSlotsOf = (node: NodeProcess) => node.metric('ringfort_open_slots');

/** No node hears another, and clients reach them all: so each seat votes, and no more. */
export function splitNodes({ partition, nodes }: TestRing): void {
  partition(...nodes.map((node) => [node]));
}

/** The first two nodes lock `update`, but are too few to decide it: the others hear no node. It must time out. */
export async function leaveLocked({ nodes }: TestRing, update: () => Promise<unknown>): Promise<void> {
  const deaf = nodes.slice(2).map(({ id }) => id);
  const isNode = (party: string | undefined) => nodes.some(({ id }) => id === party);
  for (const { id, proxy } of nodes) {
    proxy.lose(({ caller, reply }) => isNode(caller) && deaf.includes(reply ? caller! : id));
  }
  const signed = () => Promise.all(nodes.slice(0, 2).map((node) => node.metric('ringfort_signatures_made_total')));
  const before = await signed();
  expect(await codeOf(update())).to.equal('OUTCOME_UNKNOWN');
  await until('both have signed a vote and a commit', async () =>
    (await signed()).every((count, at) => count >= before[at] + 2),
  );
}

/** It waits for as long as they get fewer. */
export async function noOpenSlots(nodes: readonly NodeProcess[]): Promise<void> {
  const count = async () => (await Promise.all(nodes.map(openSlotsOf))).reduce((sum, slots) => sum + slots);
  for (let open = await count(); open > 0; open = await count()) {
    await until(`fewer than ${open} slots are open`, async () => (await count()) < open, { every: 500 });
    await sleep(500);
  }
}
