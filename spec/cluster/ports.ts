/**
 * Loopback ports that stay ours while a node is down. They lie below every system's ephemeral range, so no outgoing
 * connection takes one, and come in blocks whose first port we listen on, so no other test run takes one.
 */
import { randomInt } from 'node:crypto';
import { createServer, type Server } from 'node:net';

const FIRST_PORT = 20_000;
const BLOCK_PORTS = 32;
const BLOCKS = 384;

function listenOn(port: number): Promise<Server | undefined> {
  return new Promise((resolve) => {
    const server = createServer((socket) => socket.destroy()).unref();
    server.once('error', () => resolve(undefined));
    server.listen(port, '127.0.0.1', () => resolve(server));
  });
}

export class Ports {
  private readonly locks: Server[] = [];
  private readonly spare: number[] = [];

  async take(): Promise<number> {
    for (let tries = 0; tries < BLOCKS; tries++) {
      const port = this.spare.shift();
      if (port === undefined) {
        await this.reserveBlock();
        continue;
      }
      const probe = await listenOn(port);
      if (probe) return new Promise((resolve) => probe.close(() => resolve(port)));
    }
    throw new Error(`found no free port from ${FIRST_PORT} up`);
  }

  release(): void {
    this.spare.length = 0;
    for (const lock of this.locks.splice(0)) lock.close();
  }

  private async reserveBlock(): Promise<void> {
    const first = FIRST_PORT + randomInt(BLOCKS) * BLOCK_PORTS;
    const lock = await listenOn(first);
    if (!lock) return;
    this.locks.push(lock);
    for (let port = first + 1; port < first + BLOCK_PORTS; port++) this.spare.push(port);
  }
}
