import * as z from 'zod';
import { RingfortError } from '../../lib/base/errors.ts';
import type { Client, Ring } from '../../lib/client/api.ts';
import { withCheckedOptions } from '../../lib/client/options.ts';
import type { Identity } from '../../lib/ring/genesis.ts';
import { readClientFile } from '../../storage/identity/identity-files.ts';
import { createHost } from '../runtime/host.ts';
import { checkOptions, milliseconds, nodeUrl, pem } from '../runtime/options.ts';
import { startSystem } from '../runtime/supervision.ts';
import { Trust } from '../transport/dial.ts';
import { socketTransport } from '../transport/transport.ts';
import { openClient } from './client.ts';

export interface ConnectOptions {
  /** Milliseconds for connecting, and for each operation. By default 10,000, and longer while bytes are on a slow line. */
  timeout?: number;
  /** Addresses of members to try before those in the client file. */
  seeds?: string[];
  /** Also trust this certificate authority, as PEM text, when dialling wss://. */
  ca?: string;
}

const SHAPE = {
  timeout: milliseconds.optional(),
  seeds: z.array(nodeUrl).default([]),
  ca: pem.optional(),
};

/** Connects to a ring. `file` is the path of a client file, or its parsed content. */
export async function connect(file: string | object, options: ConnectOptions = {}): Promise<Ring> {
  const { seeds: first, ...rest } = checkOptions(SHAPE, options);
  const { identity, seeds } = await readClientFile(file);
  return connectAs(identity, [...new Set([...first, ...seeds])], rest);
}

/** @internal */
export async function connectAs(
  identity: Identity,
  seeds: string[],
  { timeout, ca }: Omit<ConnectOptions, 'seeds'> = {},
): Promise<Client> {
  const host = createHost();
  const transport = socketTransport(host, new Trust(ca));
  return new Promise((resolve, reject) => {
    let client: Client | undefined;
    const system = startSystem(host, (cause) => {
      reject(new RingfortError('CLOSED', `the client failed: ${cause.message}`, { cause }));
      // Its actors are gone, so closing is what ends the calls that still wait.
      client?.close().catch(() => {});
    });
    const shutDown = async (): Promise<void> => system.stop();
    const open = async (): Promise<void> => {
      client = await openClient(system.root, { host, identity, transport, seeds, timeoutMs: timeout, shutDown });
      resolve(withCheckedOptions(client));
    };
    open().catch((error: unknown) => {
      system.stop();
      reject(error);
    });
  });
}
