/** The folder of a loopback ring: founding it, finding its nodes again, and adding one. */
import { existsSync } from 'node:fs';
import { readdir } from 'node:fs/promises';
import { createServer } from 'node:net';
import { join } from 'node:path';
import type { Hex } from '../../lib/base/bytes.ts';
import { DEFAULT_HISTORY_VERSIONS } from '../../lib/base/limits.ts';
import { NODE_RIGHTS } from '../../lib/crypto/credential.ts';
import { admit } from '../../lib/ring/founding.ts';
import { readClientFile, readNodeFile } from '../../storage/identity/identity-files.ts';
import { offlineHost } from '../../storage/identity/offline-host.ts';
import { isInUse } from '../../storage/level/folder-lock.ts';
import { dataPathsOf } from '../../storage/level/marker.ts';
import { createNodeFolder } from '../../storage/papers/node-folder.ts';
import { createRingFolder } from '../../storage/papers/ring-folder.ts';
import { Exit, Failure } from '../shell/failure.ts';

const HOST = '127.0.0.1';
const LAST_PORT = 65_535;

export interface NodeFolder {
  /** The N of `node-N`. */
  number: number;
  folder: string;
  id: Hex;
  url: string;
}

export function portOf({ url }: NodeFolder): number {
  return Number(new URL(url).port);
}

function isFree(port: number): Promise<boolean> {
  return new Promise((resolve) => {
    const probe = createServer().once('error', () => resolve(false));
    probe.listen(port, HOST, () => probe.close(() => resolve(true)));
  });
}

/** Returns false, and changes nothing, if `dir` already holds a ring. */
export async function foundUnlessThere(
  dir: string,
  shape: { nodes: number; faults: number; port: number },
): Promise<boolean> {
  if (existsSync(join(dir, 'client.json'))) return false;
  const ports = Array.from({ length: shape.nodes }, (_, at) => shape.port + at);
  // The ports go into the ring's files, so a taken one is better found before they are written.
  for (const port of ports) {
    if (port > LAST_PORT || !(await isFree(port))) {
      throw new Failure(
        Exit.usage,
        `port ${port} is not free`,
        `Pass --port with the first of ${shape.nodes} free ports.`,
      );
    }
  }
  const urls = ports.map((port) => `ws://${HOST}:${port}`);
  await createRingFolder(dir, { urls, faults: shape.faults, history: DEFAULT_HISTORY_VERSIONS });
  return true;
}

/** In the order of their numbers. */
export async function nodeFoldersIn(dir: string): Promise<NodeFolder[]> {
  const found: NodeFolder[] = [];
  for (const name of await readdir(dir)) {
    const folder = join(dir, name);
    if (!/^node-[1-9]\d*$/.test(name) || !existsSync(join(folder, 'node.json'))) continue;
    const { identity, url } = await readNodeFile(folder);
    found.push({ number: Number(name.slice('node-'.length)), folder, id: identity.credential.id, url });
  }
  if (found.length === 0) throw new Failure(Exit.usage, `${dir} holds no node's folder`, 'Pass another --dir.');
  return found.sort((a, b) => a.number - b.number);
}

export async function refuseIfRunning(dir: string, places: NodeFolder[]): Promise<void> {
  for (const { folder, url } of places) {
    if (!(await isInUse(dataPathsOf(folder).data))) continue;
    const nextStep = 'Use it as it is, or stop it first. For a second ring, pass another --dir and --port.';
    throw new Failure(Exit.usage, `the ring in ${dir} is already running: a node at ${url} uses ${folder}`, nextStep);
  }
}

/** Invites a node with the next number, on the next free port. */
export async function inviteInto(dir: string): Promise<NodeFolder> {
  const others = await nodeFoldersIn(dir);
  const number = Math.max(...others.map((other) => other.number)) + 1;
  let port = Math.max(...others.map(portOf)) + 1;
  while (port < LAST_PORT && !(await isFree(port))) port++;
  const admin = await readClientFile(join(dir, 'admin.json'));
  const identity = admit(offlineHost, admin.identity, NODE_RIGHTS);
  const invited = {
    number,
    folder: join(dir, `node-${number}`),
    id: identity.credential.id,
    url: `ws://${HOST}:${port}`,
  };
  await createNodeFolder(invited.folder, { identity, url: invited.url, seeds: others.map(({ url }) => url) });
  return invited;
}
