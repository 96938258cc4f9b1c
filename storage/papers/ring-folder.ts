import { join } from 'node:path';
import type { Hex } from '../../lib/base/bytes.ts';
import { foundRing } from '../../lib/ring/founding.ts';
import { ringIdOf } from '../../lib/ring/genesis.ts';
import { checkUrls } from '../../lib/ring/url.ts';
import { createClientFile } from '../identity/identity-files.ts';
import { offlineHost } from '../identity/offline-host.ts';
import { refuseExisting } from '../text/files.ts';
import { createNodeFolder } from './node-folder.ts';

interface RingFolder {
  ring: Hex;
  nodes: { id: Hex; folder: string; url: string }[];
  clientFile: string;
  adminFile: string;
}

/** Founds a ring: writes `node-1`… in the order of `urls`, client.json and admin.json. Never overwrites. */
export async function createRingFolder(
  dir: string,
  { urls, faults, history }: { urls: string[]; faults: number; history: number },
): Promise<RingFolder> {
  checkUrls(urls);
  const { admin, client, nodes } = foundRing(offlineHost, { nodes: urls.length, faults, history });
  const founders = nodes.map((identity, at) => ({
    identity,
    folder: join(dir, `node-${at + 1}`),
    url: urls[at] as string,
  }));
  const clientFile = join(dir, 'client.json');
  const adminFile = join(dir, 'admin.json');
  refuseExisting([adminFile, clientFile, ...founders.map(({ folder }) => folder)]);

  await createClientFile(adminFile, { identity: admin, seeds: urls });
  for (const { identity, folder, url } of founders) {
    await createNodeFolder(folder, { identity, url, seeds: urls.filter((other) => other !== url) });
  }
  // Last, so that a folder with a client file is a whole one.
  await createClientFile(clientFile, { identity: client, seeds: urls });
  return {
    ring: ringIdOf(admin.genesis),
    nodes: founders.map(({ identity, folder, url }) => ({ id: identity.credential.id, folder, url })),
    clientFile,
    adminFile,
  };
}
