/** Starts and stops HTTP servers: a node's port, the metrics and the dashboard. */
import { once } from 'node:events';
import type { Server } from 'node:http';
import type { AddressInfo, Server as NetServer } from 'node:net';
import { RingfortError, messageOf } from '../../lib/base/errors.ts';

const CAUSES: Record<string, string> = {
  EADDRINUSE: 'the port is in use',
  EACCES: 'this user may not open that port',
  EADDRNOTAVAIL: 'this machine does not have that address',
  ENOTFOUND: 'that host name is unknown',
};

/** Returns the port, which the system chooses if `port` is 0. `what` and `flag` are for the error. */
export async function listenOn(
  server: NetServer,
  { host, port }: { host: string; port: number },
  what: string,
  flag: string,
): Promise<number> {
  try {
    await once(server.listen(port, host), 'listening');
  } catch (cause) {
    const why = CAUSES[(cause as NodeJS.ErrnoException).code ?? ''] ?? messageOf(cause);
    const where = `${host.includes(':') ? `[${host}]` : host}:${port}`;
    throw new RingfortError(
      'INVALID_ARGUMENT',
      `Cannot serve ${what} on ${where}: ${why}. Choose another with ${flag}.`,
      {
        cause,
      },
    );
  }
  // A failed accept (no file descriptor left) costs that one connection, and must not end the process.
  server.on('error', () => {});
  return (server.address() as AddressInfo).port;
}

/** Does not wait for those who are still connected. */
export function closeServer(server: Server): Promise<void> {
  return new Promise((resolve) => {
    server.close(() => resolve());
    server.closeAllConnections();
  });
}
