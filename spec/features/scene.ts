import type { Client } from '../../lib/client/api.ts';
import { startOverlay } from '../../lib/net/overlay.ts';
import type { Peers } from '../../lib/net/peers.ts';
import { Chain } from '../../lib/ring/chain.ts';
import { admit } from '../../lib/ring/founding.ts';
import type { Call } from '../../lib/wire/message.ts';
import type { SimNode } from '../sim/node.ts';
import { World, type WorldOptions } from '../sim/world.ts';

export const PATIENT = { timeout: 60_000 };

/** A ready ring on virtual time, where a test chooses what each seat says and when, and one client, `c0`. */
export function scene(options: WorldOptions, script: (world: World, client: Client) => Promise<void>): Promise<void> {
  return new World(options).play(async (world) => {
    await world.ready();
    await script(world, await world.connect().connected);
  });
}

/** Each value names its key and version, as the simulator's checks require. */
export async function fill(world: World, key: string, first: number, last: number): Promise<void> {
  for (let version = first; version <= last; version++) await world.clients[0].put(key, `${key}${version}`);
}

/** From now on, a node gives clients these answers to one call. */
export function forge<A, R>(world: World, liar: SimNode, call: Call<A, R>, change: (honest: R, asked: A) => R): void {
  world.wire.forgers.set(liar.name, ({ name, message, args }) => {
    if (name !== call.name || message.kind !== 'result') return [message];
    return [{ ...message, body: call.result.write(change(call.result.read(message.body), call.args.read(args))) }];
  });
}

/** Counts the calls or notices of one name from now on. */
export function tally(world: World, { name }: { name: string }): { count: number } {
  const seen = { count: 0 };
  world.wire.watchers.add(({ message }) => {
    if ('name' in message && message.name === name) seen.count++;
  });
  return seen;
}

/** In virtual milliseconds. */
export async function durationOf(world: World, work: () => Promise<unknown>): Promise<number> {
  const began = world.time.now;
  await work();
  return world.time.now - began;
}

/** Links with a credential for one prefix, and none of the client's own checks. */
export function bareClient(world: World, prefix: string): Peers {
  const host = world.hostOf('bare');
  const { genesis, seed, credential } = admit(host, world['admin'], { role: 'client', prefix, readOnly: false });
  const [chain, keys] = [new Chain(genesis, host), host.signatures.keyPair(seed)];
  const transport = world.network.transport('bare', host);
  return startOverlay(world.startProcess('bare').root, {
    host,
    chain,
    keys,
    credential,
    transport,
    seeds: world.seeds(),
  });
}
