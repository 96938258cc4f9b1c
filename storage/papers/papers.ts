/**
 * Admission without sharing a secret. A party keeps secret.json and sends request.json; the authority answers with a
 * paper; the secret and the paper together make node.json or client.json. Requests and papers are public.
 */
import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import * as z from 'zod';
import { fromHex, short, type Hex } from '../../lib/base/bytes.ts';
import { RingfortError } from '../../lib/base/errors.ts';
import { MAX_MEMBERS } from '../../lib/base/limits.ts';
import type { Credential } from '../../lib/crypto/credential.ts';
import { foundRingOf, makeKey } from '../../lib/ring/founding.ts';
import { ringIdOf, type Genesis } from '../../lib/ring/genesis.ts';
import { checkUrls } from '../../lib/ring/url.ts';
import { createClientFile, objectionToStated } from '../identity/identity-files.ts';
import { offlineHost } from '../identity/offline-host.ts';
import { badFile, createFile, refuseExisting } from '../text/files.ts';
import {
  checkJson,
  credentialSchema,
  credentialToJson,
  formatJson,
  genesisSchema,
  hexSchema,
  urlSchema,
} from '../text/json-forms.ts';
import { handToOwnerOf } from '../text/ownership.ts';
import { readJsonFile } from '../text/text-file.ts';
import { createNodeFolder } from './node-folder.ts';

const PUBLIC_MODE = 0o644;

interface Paper {
  genesis: Genesis;
  credential: Credential;
  seeds: string[];
}

interface FoundedOnPapers {
  ring: Hex;
  nodes: { id: Hex; paper: string; url: string }[];
  clientFile: string;
  adminFile: string;
}

// Only a node has an address.
const secretSchema = z.object({ secretKey: hexSchema, url: urlSchema.optional() });
const requestSchema = z.object({ id: hexSchema, url: urlSchema.optional() });
const paperSchema = z.object({
  ring: hexSchema,
  seeds: z.array(urlSchema).max(MAX_MEMBERS),
  credential: credentialSchema,
  genesis: genesisSchema,
});

/** Makes a key: a node's if there is a `url`, else a client's. */
export async function createRequest(folder: string, url: string | undefined): Promise<{ id: Hex; request: string }> {
  const secret = join(folder, 'secret.json');
  const request = join(folder, 'request.json');
  refuseExisting([secret, request, join(folder, url ? 'node.json' : 'client.json')]);
  const { seed, id } = makeKey(offlineHost);
  await createFile(secret, formatJson('secret', { secretKey: seed.toString('hex'), url }));
  await createFile(request, formatJson('request', { id, url }), PUBLIC_MODE);
  if (url) await handToOwnerOf(folder, secret, request);
  return { id, request };
}

async function readRequest(path: string): Promise<z.output<typeof requestSchema>> {
  return checkJson(path, await readJsonFile(path), ['request'], requestSchema);
}

export async function readNodeRequest(path: string): Promise<{ id: Hex; url: string }> {
  const { id, url } = await readRequest(path);
  if (url === undefined) throw badFile(path, "this is a client's request; a node's is made with keygen --node URL");
  return { id, url };
}

export async function readClientRequest(path: string): Promise<{ id: Hex }> {
  const { id, url } = await readRequest(path);
  if (url !== undefined) throw badFile(path, "this is a node's request; answer it with invite --request");
  return { id };
}

export function createPaper(path: string, { genesis, credential, seeds }: Paper): Promise<void> {
  const fields = { ring: ringIdOf(genesis), seeds, credential: credentialToJson(credential), genesis };
  return createFile(path, formatJson('paper', fields), PUBLIC_MODE);
}

/** Founds a ring from its founders' requests: writes `node-1.paper.json`… in their order, client.json and admin.json. */
export async function createRingPapers(
  dir: string,
  { requests, faults, history }: { requests: string[]; faults: number; history: number },
): Promise<FoundedOnPapers> {
  const nodes = [];
  for (const request of requests) {
    nodes.push({ ...(await readNodeRequest(request)), paper: join(dir, `node-${nodes.length + 1}.paper.json`) });
  }
  const seeds = nodes.map(({ url }) => url);
  const founders = nodes.map(({ id }) => id);
  const { admin, client, credentials } = foundRingOf(offlineHost, { founders, faults, history });
  checkUrls(seeds);
  const clientFile = join(dir, 'client.json');
  const adminFile = join(dir, 'admin.json');
  refuseExisting([adminFile, clientFile, ...nodes.map(({ paper }) => paper)]);

  await createClientFile(adminFile, { identity: admin, seeds });
  for (const [at, { paper }] of nodes.entries()) {
    await createPaper(paper, { genesis: admin.genesis, credential: credentials[at] as Credential, seeds });
  }
  await createClientFile(clientFile, { identity: client, seeds });
  return { ring: ringIdOf(admin.genesis), nodes, clientFile, adminFile };
}

/** Checks a paper against the secret in `folder`, and puts node.json or client.json, which is `file`, in its place. */
export async function acceptPaper(folder: string, path: string, expectedRing?: Hex): Promise<Paper & { file: string }> {
  const secret = join(folder, 'secret.json');
  const { secretKey, url } = checkJson(secret, await readJsonFile(secret), ['secret'], secretSchema);
  const { ring, genesis, credential, seeds } = checkJson(path, await readJsonFile(path), ['paper'], paperSchema);
  const identity = { genesis, seed: fromHex(secretKey), credential };
  const role = url === undefined ? 'client' : 'node';

  let objection = objectionToStated(ring, identity);
  if (credential.role !== role) objection ??= `it is for a ${credential.role}, and the request was for a ${role}`;
  if (objection) throw badFile(path, `${objection}; ask for the paper that answers ${join(folder, 'request.json')}`);
  if (expectedRing !== undefined && ring !== expectedRing) {
    throw new RingfortError('WRONG_RING', `${path} is for ring ${ring}, not ${short(expectedRing)}…; do not use it`);
  }

  const file = join(folder, `${role}.json`);
  if (url === undefined) await createClientFile(file, { identity, seeds });
  else await createNodeFolder(folder, { identity, url, seeds: seeds.filter((seed) => seed !== url) });
  // A second acceptance could give one key two empty stores, and with them two votes.
  await rm(secret);
  return { genesis, credential, seeds, file };
}
