/** A ring that says whatever a test sets. */
import { createHash } from 'node:crypto';
import type { DatabaseStatus, KeyLocation, NodeStatus, Status } from '../../../lib/client/api.ts';
import { KEY_SPACE, replicaKey, toKey } from '../../../lib/ring/keys.ts';
import { assignSeats } from '../../../lib/ring/seats.ts';

function hash(text: string) {
  return createHash('sha256').update(text).digest('hex');
}

export function idOf(index: number) {
  return hash(`node ${index}`);
}

/** A settled ring, but for the nodes that `changed` names by index. */
export function statusOf(
  count = 5,
  changed: Record<number, Partial<NodeStatus>> = {},
  rest: Partial<Status> = {},
): Status {
  const nodes = Array.from({ length: count }, (_, index): NodeStatus => ({
    id: idOf(index),
    address: `ws://127.0.0.1:${7400 + index}`,
    position: toKey((BigInt(index) * KEY_SPACE) / BigInt(count)),
    up: true,
    replicas: 1200 + index,
    state: 'ready',
    progress: null,
    caughtLying: false,
    ...changed[index],
  }));
  return {
    epoch: 0,
    faults: 1,
    settled: nodes.every(({ state }) => state === 'ready'),
    margin: 1,
    nodes,
    databases: [],
    ...rest,
  };
}

export function databaseOf(name: string): DatabaseStatus {
  return { name, revision: 12_345, keys: 1000, bytes: 3 * 2 ** 20, liveBytes: 2 * 2 ** 20, quota: 4 * 2 ** 20 };
}

export const DOWN: Partial<NodeStatus> = { up: false, state: 'down', replicas: 0 };

export class ScriptedClient {
  readonly id = hash('ring');
  /** What `status` returns, or throws. */
  now: Status | Error = statusOf();
  versions: (number | null)[] = [3, 3, 3, 3];
  readonly located: string[] = [];

  async status(): Promise<Status> {
    if (this.now instanceof Error) throw this.now;
    return this.now;
  }

  async locate(key: string): Promise<KeyLocation> {
    this.located.push(key);
    const { nodes, faults } = await this.status();
    const naturalKey = hash(key);
    const members = nodes.map((node) => ({ ...node, store: node.id }));
    const seats = assignSeats(members, naturalKey, 3 * faults + 1).map(({ id }, seat, all) => ({
      seat,
      replicaKey: replicaKey(naturalKey, seat, all.length),
      node: id,
      address: nodes.find((node) => node.id === id)!.address,
      version: this.versions[seat] ?? null,
    }));
    return { naturalKey, seats };
  }
}
