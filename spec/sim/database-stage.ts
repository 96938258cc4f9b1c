/** What the scenes of a database have in common. */
import { expect } from 'chai';
import { ZERO } from '../../lib/base/bytes.ts';
import type { Database } from '../../lib/client/database/api.ts';
import { SCALE } from '../../lib/large/scale.ts';
import { naturalKey, type Uid } from '../../lib/ring/keys.ts';
import { DATABASES } from '../../lib/services/table.ts';
import { checksOf } from '../../lib/tree/versions.ts';
import type { Call } from '../../lib/wire/message.ts';
import type { SimNode } from './node.ts';
import { MANY_KEYS, scene, type Stage } from './stage.ts';
import type { World, WorldOptions } from './world.ts';

/** The scenes' database has a name of which the first newcomer gets a seat. */
export function uidIn({ checks: { chain } }: World): Uid {
  const joined = chain.at(0)!.after({ type: 'join', subject: ZERO, store: ZERO });
  const uids = MANY_KEYS.map((name) => ({ service: DATABASES, name }));
  return uids.find((uid) => joined.seatOf(naturalKey(chain.notary, uid), ZERO) >= 0)!;
}

/** For a scene about what a slot does, at full size. More seats would only do the same work again. */
export const ONE_SEAT: WorldOptions = { faults: 0, scale: SCALE };

/** Here `a` to `d` are the database's seats, in order. */
export interface DatabaseStage extends Stage {
  db: Database;
  /** Its natural key. */
  key: string;
}

export function databaseScene(script: (stage: DatabaseStage) => Promise<void>, options?: WorldOptions): Promise<void> {
  return scene(async ({ world, client }) => {
    const key = naturalKey(world.checks.chain.notary, uidIn(world));
    const [a, b, c, d] = seatsOf(world, key) as [SimNode, SimNode, SimNode, SimNode];
    await script({ world, client, a, b, c, d, key, db: await databaseOf(world, client) });
  }, options);
}

export async function databaseOf(world: World, client = world.connect()): Promise<Database> {
  return (await client.connected).database(uidIn(world).name);
}

export function seatsOf(world: World, key: string, roster = world.roster): SimNode[] {
  return roster.seatsOf(key).map(({ id }) => world.nodes.find((node) => node.id === id)!);
}

export async function valueIn(db: Database, key: string): Promise<string | undefined> {
  return (await db.get(key))?.value.toString();
}

export const codeOf = (call: Promise<unknown>): Promise<string> => call.then(() => 'done').catch(({ code }) => code);

/** Puts so many rows under `row/`, in one transaction. */
export function fill(db: Database, rows: number, value = 'green', first = 0) {
  return db.txn({ success: Array.from({ length: rows }, (_, at) => ({ put: `row/${first + at}`, value })) });
}

/** Runs `write` again and again. The function that it returns ends that. */
export function keepWriting({ scope }: World, pauseMs: number, write: (count: number) => Promise<unknown>) {
  let isOver = false;
  const writing = (async () => {
    for (let count = 1; !isOver; count++) await Promise.all([write(count), scope.sleep(pauseMs)]);
  })();
  writing.catch((error) => scope.run(() => Promise.reject(error)));
  return () => ((isOver = true), writing);
}

/** Makes `liar` change its answers to one call. The result counts the lies. */
export function lieIn<R>(world: World, liar: SimNode, call: Call<any, R>, change: (honest: R) => R) {
  const told = { lies: 0 };
  liar.isLiar = true;
  world.wire.forgers.set(liar.name, ({ name, message }) => {
    if (name !== call.name || message.kind !== 'result') return [message];
    told.lies++;
    return [{ ...message, body: call.result.write(change(call.result.read(message.body))) }];
  });
  return told;
}

/** From now on the node names no level on its links, as release 1 does not. */
export function passForRelease1({ wire, network }: World, node: SimNode): void {
  wire.forgers.set(node.name, ({ name, message }) => (name === 'net.level' ? [] : [message]));
  network.cut((from) => from === node.name);
}

/** The first newcomer, and the seat of `key` that it will push out. */
export function inviteSeat(world: World, key: string): { newcomer: SimNode; former: SimNode } {
  const newcomer = world.invite();
  const seats = seatsOf(world, key, world.roster.after({ type: 'join', subject: newcomer.id, store: newcomer.id }));
  return { newcomer, former: seatsOf(world, key).find((node) => !seats.includes(node))! };
}

/** Removes a seat of `key` from a ring of five, and returns the node that has taken over from it. */
export async function replaceSeat(world: World, key: string, seat: SimNode): Promise<SimNode> {
  const successor = world.nodes.find(({ id }) => world.roster.seatOf(key, id) < 0)!;
  expect(await world.change('remove', seat.id)).to.equal(true);
  await world.ready();
  return successor;
}

export async function restartAll(world: World): Promise<void> {
  for (const node of world.nodes) node.crash();
  for (const node of world.nodes) node.start();
  await world.ready();
}

/** Checks each page of a node's present trees against the certified roots, and returns how many there are. */
export function checkPages({ name, entities, context }: SimNode, key: string): number {
  const { pages, now } = entities.get(key);
  const checks = [...checksOf(context.chain.notary, pages, now.crown)];
  expect(checks.find(({ fault }) => fault)?.fault, `the trees of ${name}`).to.equal(undefined);
  return checks.length;
}

export function flipped(bytes: Buffer): Buffer {
  return Buffer.concat([bytes.subarray(0, -1), Buffer.of(~bytes.at(-1)!)]);
}
