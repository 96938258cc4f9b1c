import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { startSystem } from '../../actors/runtime/supervision.ts';
import { foundRing } from '../../lib/ring/founding.ts';
import { openNodeStore } from '../../storage/level/open.ts';
import { createNodeFolder } from '../../storage/papers/node-folder.ts';
import { recordingHost } from './samples.ts';

/** Call it in a `describe`: what each test makes is closed and removed after it. */
export function useScratch() {
  const cleanUps: (() => unknown)[] = [];
  afterEach(async () => {
    for (const cleanUp of cleanUps.splice(0).reverse()) await cleanUp();
  });

  function dir() {
    const made = mkdtempSync(join(tmpdir(), 'ringfort-storage-'));
    cleanUps.push(() => rmSync(made, { recursive: true, force: true }));
    return made;
  }

  /** A founder's folder, and the way to open its store with a running writer. */
  async function node({ faults = 1, history = 3 } = {}) {
    const host = recordingHost();
    const ring = foundRing(host, { nodes: 3 * faults + 1, faults, history });
    const identity = ring.nodes[0]!;
    const folder = dir();
    const failures: Error[] = [];
    const options = {
      genesis: identity.genesis,
      id: identity.credential.id,
      onFailure: (error: Error) => void failures.push(error),
    };
    await createNodeFolder(folder, { identity, url: 'ws://127.0.0.1:7400', seeds: [] });

    async function open() {
      const store = await openNodeStore(folder, host, options);
      const system = startSystem(host, options.onFailure);
      store.startWriter(system.root);
      cleanUps.push(() => store.close().finally(() => system.stop()));
      return store;
    }
    const data = join(folder, 'data');
    return { ring, folder, data, level: join(data, 'level'), host, options, failures, open };
  }

  return { dir, node, afterwards: (cleanUp: () => unknown) => cleanUps.push(cleanUp) };
}

export function failureOf(attempt: Promise<unknown>): Promise<any> {
  return attempt.then(
    () => Promise.reject(new Error('expected a failure')),
    (error) => error,
  );
}
