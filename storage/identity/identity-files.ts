/** node.json, client.json and admin.json: who someone is, in which ring, and where to find it. */
import { existsSync, statSync } from 'node:fs';
import { join } from 'node:path';
import * as z from 'zod';
import { fromHex, type Hex } from '../../lib/base/bytes.ts';
import { MAX_MEMBERS } from '../../lib/base/limits.ts';
import { objectionToIdentity } from '../../lib/ring/founding.ts';
import { ringIdOf, type Identity } from '../../lib/ring/genesis.ts';
import { checkUrls } from '../../lib/ring/url.ts';
import { badFile, createFile } from '../text/files.ts';
import {
  checkJson,
  credentialSchema,
  credentialToJson,
  formatJson,
  genesisSchema,
  hexSchema,
  urlSchema,
} from '../text/json-forms.ts';
import { readJsonFile } from '../text/text-file.ts';
import { offlineHost } from './offline-host.ts';

export interface ClientFile {
  identity: Identity;
  /** Addresses of members to start from. */
  seeds: string[];
}

export interface NodeFile extends ClientFile {
  /** The node's own address. */
  url: string;
}

const clientSchema = z.object({
  format: z.string(),
  ring: hexSchema,
  seeds: z.array(urlSchema).max(MAX_MEMBERS),
  secretKey: hexSchema,
  credential: credentialSchema,
  genesis: genesisSchema,
});
const nodeSchema = clientSchema.extend({ url: urlSchema });

/** Why an identity is not a sound one of the ring that its file states, if it is not. */
export function objectionToStated(ring: Hex, identity: Identity): string | undefined {
  if (ring !== ringIdOf(identity.genesis)) return 'the ring id is not the hash of the genesis';
  return objectionToIdentity(offlineHost, identity);
}

function identityIn(name: string, fields: z.output<typeof clientSchema>): Identity {
  const { format, ring, genesis, secretKey, credential } = fields;
  const identity = { genesis, seed: fromHex(secretKey), credential };
  let objection = objectionToStated(ring, identity);
  if (format !== `ringfort-${credential.role}`) objection ??= `the credential is for the role ${credential.role}`;
  if (objection) throw badFile(name, `${objection}; restore the file from a copy, or have a new one issued`);
  return identity;
}

export function identityText(
  { genesis, seed, credential }: Identity,
  addresses: { url?: string; seeds: string[] },
): string {
  for (const url of addresses.seeds) checkUrls([url]);
  return formatJson(credential.role, {
    ring: ringIdOf(genesis),
    ...addresses,
    secretKey: seed.toString('hex'),
    credential: credentialToJson(credential),
    genesis,
  });
}

export async function readNodeFile(folder: string): Promise<NodeFile> {
  const path = join(folder, 'node.json');
  if (!existsSync(folder)) throw badFile(folder, 'there is no such folder; `ringfort init` or `invite` makes one');
  if (!statSync(folder).isDirectory()) throw badFile(folder, 'this is a file; give the folder that holds node.json');
  const fields = checkJson(path, await readJsonFile(path), ['node'], nodeSchema);
  return { identity: identityIn(path, fields), url: fields.url, seeds: fields.seeds };
}

/** Reads a client's or the admin's file, from its path or its parsed content. */
export async function readClientFile(file: string | object): Promise<ClientFile> {
  const isPath = typeof file === 'string';
  const name = isPath ? file : 'the client file';
  const fields = checkJson(name, isPath ? await readJsonFile(file) : file, ['client', 'admin'], clientSchema);
  return { identity: identityIn(name, fields), seeds: fields.seeds };
}

/** Writes a client's or the admin's file. */
export async function createClientFile(path: string, { identity, seeds }: ClientFile): Promise<void> {
  await createFile(path, identityText(identity, { seeds }));
}
