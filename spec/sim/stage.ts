/** What scripted scenes have in common. TRACE=1 prints what happens in them. */
import { startOverlay } from '../../lib/net/overlay.ts';
import { Chain } from '../../lib/ring/chain.ts';
import { proposalNotice } from '../../lib/protocol/agreement.ts';
import type { SignedRequest } from '../../lib/protocol/request.ts';
import type { SimClient } from './client.ts';
import { whySlotIsOpen } from './end-state.ts';
import { noticeOf } from './liar.ts';
import type { SimNode } from './node.ts';
import { carries, type Envelope } from './wire.ts';
import { World, type WorldOptions } from './world.ts';

export const KEY = 'colour';
export const MANY_KEYS = Array.from({ length: 24 }, (_, at) => `key-${at}`);
const SLOW_MS = 150;

export interface Stage {
  world: World;
  client: SimClient;
  /** The founders. */
  a: SimNode;
  b: SimNode;
  c: SimNode;
  d: SimNode;
}

/** Plays a script on a ring that is ready, under all the checks of a seeded run, and ends on a settled ring. */
export function scene(script: (stage: Stage) => Promise<void>, options: WorldOptions = {}): Promise<void> {
  const world = new World({ ...options, trace: process.env.TRACE ? console.log : undefined });
  return world.play(async () => {
    const [a, b, c, d] = world.nodes as [SimNode, SimNode, SimNode, SimNode];
    const client = world.connect();
    world.keyOf(KEY);
    await Promise.all([world.ready(), client.connected]);
    await script({ world, client, a, b, c, d });
    heal(world);
    world.wire.forgers.clear();
    await world.settled();
  });
}

export function heal({ wire, network }: World): void {
  wire.drops = () => false;
  network.heal();
}

/** No node reaches another, and clients reach them all. */
export function splitNodes({ network, nodes }: World): void {
  const isNode = (place: string) => nodes.some(({ name }) => name === place);
  network.blocked = (from, to) => isNode(from) && isNode(to);
}

export function noOpenSlots(world: World): Promise<void> {
  return world.until(() => whySlotIsOpen(world), 'open slot');
}

/** Whatever would tell a seat of a decision, other than commits. */
export function bringsUpToDate(envelope: Envelope): boolean {
  return ['decided', 'summaries', 'fetch', 'steps'].includes(envelope.name);
}

/** Whether a message would let `node` take part in updates, or catch up. */
export function informs(node: SimNode, envelope: Envelope): boolean {
  const isNews = ['requests', 'queued', 'lock', 'proposal'].includes(envelope.name) || bringsUpToDate(envelope);
  const isOfUsers = envelope.statements.some(({ key }) => key !== node.context.chain.rosterKey);
  return envelope.to === node.name && envelope.message.kind !== 'call' && (isNews || isOfUsers);
}

export function slowDown({ network }: World, senders: SimNode[], receiver: { name: string }): void {
  network.delay = (from, to) => (to === receiver.name && senders.some(({ name }) => name === from) ? SLOW_MS : 1);
}

/** Resolves with the next such message, dropped or not. */
export function next({ wire }: World, matches: (envelope: Envelope) => boolean): Promise<Envelope> {
  return new Promise((resolve) => {
    const watch = (envelope: Envelope) => {
      if (!matches(envelope)) return;
      wire.watchers.delete(watch);
      resolve(envelope);
    };
    wire.watchers.add(watch);
  });
}

/** A put runs, and its client hears nothing until `heal`. Meanwhile all clocks jump a day, so the seats will forget it. */
export async function putUnheard(world: World, client: SimClient) {
  world.wire.drops = ({ name, to }) => name === 'reply' && to === client.name;
  const putting = client.put(KEY, 'green');
  await next(world, ({ name }) => name === 'reply');
  world.wire.drops = ({ from, to, name }) => [from, to].includes(client.name) && /^re(ply|quests)$/.test(name);
  for (const { host } of world.nodes) host.skewMs = 86_400_000;
  // The client has time to follow them.
  await world.scope.sleep(12_000);
  return { putting };
}

/** Makes `liar` propose these requests, and no lock, when it leads. Resolves once it has. */
export async function proposeInstead(world: World, liar: SimNode, requests: SignedRequest[]): Promise<void> {
  liar.isLiar = true;
  world.wire.forgers.set(liar.name, ({ message }) =>
    message.kind === 'notice' && message.name === proposalNotice.name
      ? [noticeOf(proposalNotice, { ...proposalNotice.body.read(message.body), lock: null, requests })]
      : [message],
  );
  await next(world, (envelope) => envelope.from === liar.name && carries(envelope, 'proposal'));
}

export async function putAll(client: SimClient, tag: string): Promise<void> {
  await Promise.all(MANY_KEYS.map((key) => client.put(key, `${tag} ${key}`)));
}

export function keysAt(world: World, node: SimNode): string[] {
  return MANY_KEYS.filter((name) => node.context.store.head(world.keyOf(name)));
}

/** Starts a newcomer, and waits until the roster has it. */
export async function join(world: World, newcomer = world.invite()): Promise<SimNode> {
  newcomer.start();
  await world.until(() => (world.roster.member(newcomer.id) ? undefined : `${newcomer.name} has not joined`));
  return newcomer;
}

/** Links with a client's credential, and none of the client's own checks. */
export function bare(world: World, name: string, identity = world.credential('client')) {
  const { genesis, seed, credential } = identity;
  const host = world.hostOf(name);
  const parts = { host, chain: new Chain(genesis, host), keys: host.signatures.keyPair(seed), credential };
  const transport = world.network.transport(name, host);
  return startOverlay(world.startProcess(name).root, { ...parts, transport, seeds: world.seeds() });
}
