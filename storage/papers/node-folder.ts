import { join } from 'node:path';
import { HASH_BYTES } from '../../lib/base/bytes.ts';
import { ringIdOf } from '../../lib/ring/genesis.ts';
import { FOUNDING_STORE } from '../../lib/ring/roster.ts';
import { checkUrls } from '../../lib/ring/url.ts';
import { identityText, type NodeFile } from '../identity/identity-files.ts';
import { offlineHost } from '../identity/offline-host.ts';
import { dataPathsOf, writeMarker } from '../level/marker.ts';
import { createFile, refuseExisting } from '../text/files.ts';
import { handToOwnerOf } from '../text/ownership.ts';

/** Writes node.json and `data/`. The folder may exist, but neither of those. */
export async function createNodeFolder(folder: string, { identity, url, seeds }: NodeFile): Promise<void> {
  const { genesis, credential } = identity;
  const path = join(folder, 'node.json');
  const { data, marker } = dataPathsOf(folder);
  checkUrls([url]);
  refuseExisting([path, data]);
  await createFile(path, identityText(identity, { url, seeds }));
  const isFounder = genesis.founders.includes(credential.id);
  const store = isFounder ? FOUNDING_STORE : offlineHost.random.bytes(HASH_BYTES).toString('hex');
  await writeMarker(marker, { ring: ringIdOf(genesis), node: credential.id, store, opened: false });
  await handToOwnerOf(folder, path, data);
}
