/** From a simulated node's disk to a real folder. */
import { join } from 'node:path';
import { fromHex } from '../../../lib/base/bytes.ts';
import { ringIdOf } from '../../../lib/ring/genesis.ts';
import { LevelDatabase } from '../../../storage/level/level.ts';
import { dataPathsOf, writeMarker } from '../../../storage/level/marker.ts';
import { createProgress } from '../../../storage/level/progress.ts';
import { createNodeFolder } from '../../../storage/papers/node-folder.ts';
import type { SimNode } from '../../sim/node.ts';

/** What a node has synced. */
export function imageOf(node: SimNode) {
  return { identity: node.identity, store: node.context.store.id, records: new Map(node['disk'].records) };
}
export type Image = ReturnType<typeof imageOf>;

export async function folderOf(within: string, { identity, store, records }: Image): Promise<string> {
  const folder = join(within, 'node');
  const paths = dataPathsOf(folder);
  await createNodeFolder(folder, { identity, url: 'ws://127.0.0.1:7400', seeds: [] });
  await writeMarker(paths.marker, {
    ring: ringIdOf(identity.genesis),
    node: identity.credential.id,
    store,
    opened: true,
  });
  await createProgress(paths.progress);
  const level = await LevelDatabase.open(paths.level, true);
  await level.write([...records].map(([key, value]) => [fromHex(key), value]));
  await level.close();
  return folder;
}
