/** The production client, with its calls on record. */
import { openClient } from '../../actors/client/client.ts';
import { noAnswer } from '../../lib/base/errors.ts';
import type { Host, Scope } from '../../lib/base/ports.ts';
import type { Client } from '../../lib/client/api.ts';
import type { Identity } from '../../lib/ring/genesis.ts';
import type { Call, Outcome } from '../support/linearizability.ts';
import type { Recorder } from '../support/recorder.ts';
import type { VirtualProcess } from '../support/virtual-time.ts';
import { abridged } from './checks.ts';
import { COUNTER, counterAsTable } from './counter.ts';
import type { Surroundings } from './surroundings.ts';

const CONNECT_TIMEOUT_MS = 2000;
const RECONNECT_MS = 200;
const TIMEOUT_MS = 60_000;

interface Site extends Surroundings {
  readonly scope: Scope;
  readonly recorder: Recorder;
}

export class SimClient {
  readonly name: string;
  readonly identity: Identity;
  readonly host: Host & { skewMs: number };
  process!: VirtualProcess;
  /** It tries until some node lets it in. */
  readonly connected: Promise<Client>;
  private readonly world: Site;

  constructor(world: Site, name: string, identity: Identity) {
    this.world = world;
    this.name = name;
    this.identity = identity;
    this.host = world.hostOf(name);
    this.connected = this.connect(identity);
  }

  put(key: string, value: string, timeout?: number): Promise<Outcome> {
    return this.perform(key, { type: 'put', value }, timeout);
  }

  get(key: string, timeout?: number): Promise<Outcome> {
    return this.perform(key, { type: 'get' }, timeout);
  }

  async perform(key: string, call: Call, timeout = TIMEOUT_MS): Promise<Outcome> {
    const { world, name } = this;
    const client = await this.connected;
    const what = `${Object.values(call).map(abridged).join(' ')} on ${key}`;
    world.note(name, `calls ${what}`);
    if (call.type === 'put') world.checks.offered.add(call.value);
    const table = key === COUNTER ? counterAsTable(client, world.checks.offered) : client;
    const outcome = await world.recorder.perform(name, table, key, call, { timeout });
    world.note(name, `ends ${what}: ${Object.values(outcome).map(abridged).join(' ')}`);
    world.checks.checkHistory(key);
    return outcome;
  }

  private async connect(identity: Identity): Promise<Client> {
    const { world, host, name } = this;
    for (;;) {
      const process = (this.process = world.startProcess(name));
      const client = await openClient(process.root, {
        host,
        identity,
        transport: world.network.transport(name, host),
        seeds: world.seeds(),
        timeoutMs: CONNECT_TIMEOUT_MS,
        shutDown: async () => process.stop(),
      }).catch(noAnswer);
      if (client) return client;
      process.stop();
      await world.scope.sleep(RECONNECT_MS);
    }
  }
}
