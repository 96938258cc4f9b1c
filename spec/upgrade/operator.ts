/** The steps of an upgrade, as docs/operating.md gives them, with what must hold at each. */
import { expect } from 'chai';
import type { StoreReport } from '../../storage/offline/inspect.ts';
import { jsonLines } from '../cluster/commands.ts';
import { succeeded, type NodeProcess, type TestRing } from '../cluster/harness.ts';
import type { Build } from '../cluster/processes.ts';

const PINO_ERROR = 50;
/** A quorum hides a seat that crashes or computes another state, so only its log tells. */
const TROUBLE = ['actor.restarted', 'service.differs', 'service.missing', 'evidence.kept'];

export function expectNoTrouble({ name, build, logs, stderr }: NodeProcess): void {
  const trouble = logs.filter(({ event = '', level }) => level >= PINO_ERROR || TROUBLE.includes(event));
  expect(trouble, `the log of ${name} on ${build.name}: ${JSON.stringify(trouble[0])}`).to.be.empty;
  expect(stderr, `stderr of ${name} on ${build.name}`).to.equal('');
}

export async function stop(node: NodeProcess): Promise<void> {
  expect(await node.stop(), `the exit code of ${node.name}`).to.equal(0);
  expectNoTrouble(node);
}

/** What that build finds in a stopped node's store. It must find no fault. */
export async function inspect(build: Build, node: NodeProcess, ring: TestRing): Promise<StoreReport> {
  return jsonLines(succeeded(await ring.cli(['inspect', node.folder, '--json'], { build })))[0];
}

/** Starts a stopped node on another build, which must take the store as it is and not rebuild it from peers. */
export async function startOn(build: Build, node: NodeProcess, ring: TestRing): Promise<void> {
  await inspect(build, node, ring);
  const { epoch } = await ring.client.status();
  node.build = build;
  await node.start();
  expect(await ring.settled(), 'a new store would have made an epoch').to.include({ epoch });
}

/** Its current process has fetched something in that way, and only from nodes of `source`. */
export async function expectFetched(node: NodeProcess, how: 'catch_up' | 'take_over', source: Build, ring: TestRing) {
  const { from } = await node.waitForLog(`recovery.${how}.done`, ({ fetched }) => fetched > 0);
  const builds = Object.keys(from).map((id) => ring.nodes.byId(id).build.name);
  expect([...new Set(builds)], `the sources of ${node.name}`).to.deep.equal([source.name]);
}
