/** Shares out the file descriptors of the process, so that no number of connections leaves the store without. */
import { readFileSync, readdirSync } from 'node:fs';
import { RingfortError } from '../../lib/base/errors.ts';
import { MAX_CLIENT_LINKS, MAX_HANDSHAKES, MAX_METRICS_CONNECTIONS, MAX_OPEN_TABLES } from '../../lib/base/limits.ts';

/** The most that a store has open. A table needs none once it is mapped, which only a 64-bit LevelDB does. */
export const STORE_DESCRIPTORS = 18 + (/64|s390x/.test(process.arch) ? 0 : MAX_OPEN_TABLES);
/** Two ports, the resolver, a module that loads late, and TLS files being reloaded. */
const OTHER_DESCRIPTORS = 6;
const LEAST_SOCKETS = 12;
/** What Node.js holds by itself, where they cannot be counted. */
const USUALLY_OPEN = 32;

/** How many sockets of each kind a node may have. */
export interface Room {
  /** The process's limit on open files. */
  limit: number;
  metrics: number;
  /** Kept for connections that have not said who they are. These may also use what clients leave. */
  strangers: number;
  /** Links and dials together. Nodes may take the room of clients, and never the other way round. */
  links: number;
  clients: number;
}

export function roomWithin(limit: number, open: number): Room {
  const kept = open + STORE_DESCRIPTORS + OTHER_DESCRIPTORS;
  const sockets = limit - kept;
  const share = (part: number, least: number, most: number): number =>
    Math.min(most, Math.max(least, Math.floor(sockets / part)));
  const metrics = share(32, 1, MAX_METRICS_CONNECTIONS);
  const strangers = share(8, 2, MAX_HANDSHAKES);
  const links = sockets - metrics - strangers;
  const room = { limit, metrics, strangers, links, clients: Math.min(MAX_CLIENT_LINKS, links - share(4, 8, 1024)) };
  if (sockets >= LEAST_SOCKETS) return room;
  const needed = `a node needs at least ${kept + LEAST_SOCKETS}`;
  throw new RingfortError('INVALID_ARGUMENT', `${describeLimit(room)}, and ${needed}`);
}

export const AMPLE_ROOM = roomWithin(Infinity, 0);

export function describeLimit({ limit }: Room): string {
  return `the limit on open files is ${limit} (ulimit -n, or LimitNOFILE under systemd)`;
}

function limitOnOpenFiles(): number {
  try {
    return Number(/^Max open files +(\d+)/m.exec(readFileSync('/proc/self/limits', 'utf8'))?.[1] ?? Infinity);
  } catch {
    const report = process.report.getReport() as { userLimits?: { open_files?: { soft: number | 'unlimited' } } };
    return Number(report.userLimits?.open_files?.soft) || Infinity;
  }
}

function openFiles(): number {
  try {
    return readdirSync('/dev/fd').length;
  } catch {
    return USUALLY_OPEN;
  }
}

/** Call it before the store opens. Throws `INVALID_ARGUMENT` if there are too few for a node. */
export function measureRoom(): Room {
  return roomWithin(limitOnOpenFiles(), openFiles());
}
