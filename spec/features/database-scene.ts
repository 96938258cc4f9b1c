/** What the scenes of a database share. */
import { expect } from 'chai';
import type { Client } from '../../lib/client/api.ts';
import type { Database, Revision, Row, Span } from '../../lib/client/database/api.ts';
import { SCALE } from '../../lib/large/scale.ts';
import { Liar } from '../sim/liar.ts';
import type { World, WorldOptions } from '../sim/world.ts';
import { scene } from './scene.ts';
import { all } from './support.ts';

export const DEFAULTS = { keep: 100_000, keepFor: 300_000, quota: 2 ** 31 };

export const EVERYTHING = { prefix: '' };
/** For scenes with much data, which tiny pages would only slow down. */
export const FULL_SIZE = { scale: SCALE };
/** The quickest seat forges answers and events, and calls every timer due. */
export const WITH_A_LIAR = { liar: true };

interface Cast {
  world: World;
  client: Client;
  db: Database;
  /** The same database through another client. */
  another: (rights?: { prefix?: string; readOnly?: boolean }) => Promise<Database>;
  sleep: (ms: number) => Promise<void>;
}

/** A test's body: a script on the database `app/db`. */
export function play(script: (cast: Cast) => Promise<void>, options: WorldOptions & { liar?: boolean } = {}) {
  return () =>
    scene(options, async (world, client) => {
      if (options.liar) {
        world.reached.add('database');
        new Liar(world, world.nodes[0], []);
        world.network.delay = (from) => (from === 'n0' ? 1 : 3);
      }
      await script({
        world,
        client,
        db: client.database('app/db'),
        another: async (rights) =>
          (await world.connect(world.credential('client', rights)).connected).database('app/db'),
        sleep: (ms) => world.scope.sleep(ms),
      });
      if (options.liar) expect(world.reached).to.include('database liar');
    });
}

export const textOf = (row: Row | undefined) => row && Buffer.from(row.value).toString();

/** As `a=1 b=2`. */
export const shown = (rows: Row[]) => rows.map((row) => `${row.key}=${textOf(row)}`).join(' ');

export const contentOf = async (db: Database, span: Span = EVERYTHING) => shown(await all(db.scan(span)));

/** As `3: a=1 -b`. */
export const toldOf = (revisions: Revision[]) =>
  revisions.map(({ revision, events }) =>
    [`${revision}:`, ...events.map(({ key, row }) => (row ? shown([row]) : `-${key}`))].join(' '),
  );

/** In order, also as text. */
export const numbered = (prefix: string, count: number) =>
  Array.from({ length: count }, (_, at) => prefix + String(at).padStart(5, '0'));

/** A thousand to a revision. */
export async function putAll(db: Database, keys: string[], value = 'x', lease?: string): Promise<void> {
  for (let at = 0; at < keys.length; at += 1000)
    await db.txn({ success: keys.slice(at, at + 1000).map((put) => ({ put, value, lease })) });
}

export function failureOf(call: Promise<unknown>): Promise<any> {
  return call.then(
    () => expect.fail('it succeeded'),
    (error) => error,
  );
}

/** Nobody hears a party, and it hears nobody, until the network is healed. */
export function cutOff({ network }: World, name: string): void {
  network.blocked = (from, to) => from === name || to === name;
}
