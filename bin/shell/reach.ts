/** From the shared flags to a connected client. The network's modules load only once a command needs them. */
import { existsSync } from 'node:fs';
import type { Client } from '../../lib/client/api.ts';
import type { ClientFile } from '../../storage/identity/identity-files.ts';
import { readTextFile } from '../../storage/text/text-file.ts';
import { Exit, Failure } from './failure.ts';
import { DEV_CLIENT_FILE, type AdminOptions, type ReachOptions, type RingOptions } from './options.ts';

/** Reads the PEM file that `flag` names. */
export async function readPem(path: string, flag: string): Promise<string> {
  const pem = await readTextFile(path);
  if (pem.includes('-----BEGIN ')) return pem;
  throw new Failure(Exit.usage, `${path} is not a PEM file`, `Give ${flag} a file with a "-----BEGIN" line.`);
}

export async function readCa({ tlsCa }: { tlsCa?: string }): Promise<string | undefined> {
  return tlsCa ? readPem(tlsCa, '--tls-ca') : undefined;
}

export async function readTls({
  tlsCert,
  tlsKey,
}: {
  tlsCert?: string;
  tlsKey?: string;
}): Promise<{ cert: string; key: string } | undefined> {
  if (tlsCert === undefined && tlsKey === undefined) return undefined;
  if (tlsCert === undefined || tlsKey === undefined) {
    throw new Failure(Exit.usage, '--tls-cert and --tls-key go together', 'Pass both, or neither.');
  }
  return { cert: await readPem(tlsCert, '--tls-cert'), key: await readPem(tlsKey, '--tls-key') };
}

export async function clientAccess({ ring }: { ring: string }): Promise<ClientFile> {
  if (!existsSync(ring)) {
    const nextStep = 'Pass --ring FILE or set RINGFORT_RING; "ringfort dev" starts a ring to try.';
    throw new Failure(Exit.usage, `there is no client file at ${ring}`, nextStep);
  }
  const { readClientFile } = await import('../../storage/identity/identity-files.ts');
  return readClientFile(ring);
}

export async function adminAccess({ admin }: Pick<AdminOptions, 'admin'>): Promise<ClientFile> {
  const { readClientFile } = await import('../../storage/identity/identity-files.ts');
  const access = await readClientFile(admin);
  if (access.identity.credential.role === 'admin') return access;
  throw new Failure(Exit.denied, `${admin} is not an admin file`, 'Pass the admin.json that "ringfort init" wrote.');
}

/** The admin's if it is given. A client file that is named as well adds its seeds, and must be of the same ring. */
export async function backupAccess({ ring, admin }: { ring: string; admin?: string }): Promise<ClientFile> {
  if (admin === undefined) return clientAccess({ ring });
  const access = await adminAccess({ admin });
  if (ring === DEV_CLIENT_FILE) return access;
  const { identity, seeds } = await clientAccess({ ring });
  if (identity.genesis.authority === access.identity.genesis.authority) {
    return { ...access, seeds: [...seeds, ...access.seeds] };
  }
  throw new Failure(Exit.denied, `${admin} and ${ring} are of different rings`, 'Pass --ring and --admin of one ring.');
}

/** Connects, runs `use`, and closes the client however that ends. */
export async function withAccess<T>(
  { identity, seeds }: ClientFile,
  options: ReachOptions,
  use: (client: Client) => Promise<T>,
): Promise<T> {
  const ca = await readCa(options);
  const { connectAs } = await import('../../actors/client/connect.ts');
  const client = await connectAs(identity, [...new Set([...(options.seed ?? []), ...seeds])], {
    timeout: options.timeout,
    ca,
  });
  try {
    return await use(client);
  } finally {
    await client.close();
  }
}

/** `withAccess` for the client file of a `ringCommand`. */
export async function withClient<T>(options: RingOptions, use: (client: Client) => Promise<T>): Promise<T> {
  return withAccess(await clientAccess(options), options, use);
}
