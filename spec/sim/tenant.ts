/** Uses a database during a run, and holds every result, event and lease against its chronicle. */
import { isDeepStrictEqual } from 'node:util';
import { RingfortError, type ErrorCode } from '../../lib/base/errors.ts';
import type { Database, Lease } from '../../lib/client/database/api.ts';
import { checkpointsOf, headOfCheckpoint } from '../../lib/large/stock.ts';
import { crownOf, oldMember } from '../../lib/protocol/large.ts';
import { naturalKey } from '../../lib/ring/keys.ts';
import { DATABASES } from '../../lib/services/table.ts';
import { pagesSince } from '../../lib/tree/versions.ts';
import { Table } from '../../storage/store/layout.ts';
import { Chronicle, cellOf } from './chronicle.ts';
import { SimClient } from './client.ts';
import { Violation, must } from './violation.ts';
import { HEALED } from './workload.ts';
import type { World } from './world.ts';

const NAME = 'tenant';
const KEYS = ['a/1', 'a/2', 'a/3', 'b/1', 'b/2'];
const TTL_MS = 1000;
/** After these, an update has changed nothing. */
const REFUSALS: ErrorCode[] = ['UNAVAILABLE', 'NO_SPACE', 'LEASE_EXPIRED', 'COMPACTED'];

export class Tenant {
  private readonly world: World;
  private readonly key: string;
  private readonly chronicle = new Chronicle();
  /** The latest revision that a finished call has named, and those that finished calls have made. */
  private told = 1;
  private readonly claimed = new Set<number>();
  /** The transactions of unknown outcome, and the drops that were asked for. */
  private readonly unknown: object[] = [];
  private drops = 0;
  private values = 0;
  /** Each lease, and until when its holder may count on it. */
  private readonly leases: { lease: Lease; safeUntil: number }[] = [];
  private readonly watch = { prefix: '', reached: 1 };

  constructor(world: World) {
    const { random, scope, time, reached, checks } = world;
    this.world = world;
    this.key = naturalKey(checks.chain.notary, { service: DATABASES, name: NAME });
    this.watch.prefix = random.pick(['', '', 'a/']);
    checks.onEntity = (entity, changes, isFetched) => {
      if (isFetched) reached.add(changes ? 'database steps fetched' : 'database copied');
      this.chronicle.follow(entity, changes, time.now);
      if (this.chronicle.compacted > 0) reached.add('database compacted');
      this.checkLeases();
    };
    scope.run(() => this.follow(world.clients[0]!));
  }

  /** Each client makes one call after another for a while. They may end in any way. */
  async load(untilMs: number): Promise<void> {
    const { world } = this;
    const { random, scope, time } = world;
    const work = async (client: SimClient, at: number) => {
      const db = await this.open(client);
      const timeout = () => ({ timeout: random.pick([300, 1000, 3000]) });
      const settings = {
        keep: random.pick([0, 2, 6]),
        keepFor: random.pick([0, 0, 200]),
        quota: random.pick([1500, 1e6, 1e6]),
      };
      if (at === 0 && random.chance(0.7)) await db.configure(settings, timeout()).catch(this.codeOf);
      for (let left = 4; left > 0 && time.now < untilMs; left--) {
        await scope.sleep(random.pick([0, 0, random.below(untilMs / 2)]));
        await this.anyCall(db, timeout());
      }
    };
    await Promise.all(world.clients.slice(0, 2).map(work));
  }

  /** For a ring that has healed, though its faulty nodes are still at work. */
  async finish(): Promise<void> {
    const { world, chronicle, watch } = this;
    const db = await this.open(world.random.pick(world.clients.slice(0, 2)));
    const widen = (by: Database) => by.configure({ quota: 1e6 }, HEALED);
    // A client learns of a floor that lies ahead by being refused, and the admin overrules a liar's claim to be old.
    await widen(db).catch(async (error) => {
      const by = this.blamesLiar(error) ? await this.open(new SimClient(world, 'admin', world.admin)) : db;
      await widen(by).catch(() => must('after healing', widen(by)));
    });
    await must('after healing', this.run(db, { success: [this.put('a/1')] }, HEALED));
    await must('after healing', this.run(db, { success: [{ range: { prefix: '' } }] }, HEALED));
    await world.until(() =>
      chronicle.leases.size > 0 ? `lease ${[...chronicle.leases][0]} has not ended` : undefined,
    );
    await world.until(() =>
      this.nextEventAfter(watch.reached) ? `the watch is at ${watch.reached} of ${chronicle.revision}` : undefined,
    );
  }

  /** For a ring that has settled. */
  async checkEnd(): Promise<void> {
    const { chronicle, unknown } = this;
    for (let revision = 2; revision <= chronicle.revision; revision++) {
      if (this.claimed.has(revision) || chronicle.isEndOfLease(revision)) continue;
      const at = unknown.findIndex((txn) => chronicle.explains(txn, revision));
      if (at >= 0) unknown.splice(at, 1);
      else if (chronicle.events[revision]!.length > 0 || this.drops-- === 0) {
        throw new Violation(
          'at most once',
          `no call accounts for revision ${revision}: ${JSON.stringify(chronicle.events[revision])}`,
        );
      }
    }
    await this.world.until(() => this.whyUntidy(), 'copies');
  }

  /** A faulty node that keeps its level to itself passes for one of release 1. */
  private blamesLiar({ message }: Error): boolean {
    return this.world.nodes.some(({ id, isLiar }) => isLiar && message.includes(oldMember(id)));
  }

  private readonly codeOf = (error: unknown): ErrorCode => {
    if (!(error instanceof RingfortError)) throw error;
    if ([...REFUSALS, 'OUTCOME_UNKNOWN'].includes(error.code) || this.blamesLiar(error)) return error.code;
    throw error;
  };

  private async open(client: SimClient): Promise<Database> {
    return (await client.connected).database(NAME);
  }

  private put(key: string, lease?: string) {
    return { put: key, value: `d${++this.values}`.padEnd(this.world.random.pick([0, 0, 0, 400]), '.'), lease };
  }

  private async anyCall(db: Database, options: { timeout: number }): Promise<void> {
    const { chronicle, told } = this;
    const { random } = this.world;
    const key = random.pick(KEYS);
    const everything = { range: { prefix: '' } };
    const kind = random.below(40);
    if (kind < 4) return this.holdLease(db, key, options);
    if (kind === 4) {
      this.drops++;
      await db.drop(options).catch(this.codeOf);
      return;
    }
    const compare = [{ key, modRevision: chronicle.states[told]!.get(key)?.modRevision ?? 0 }];
    const txn = random.pick<() => object>([
      () => ({ success: [this.put(key)] }),
      () => ({ success: KEYS.map((each) => this.put(each)) }),
      () => ({ success: [{ delete: random.pick([key, { prefix: key.slice(0, 2) }]) }] }),
      () => ({ compare, success: [this.put(key), everything], failure: [{ range: key }] }),
      () => ({ success: [everything] }),
      () => ({ success: [{ ...everything, revision: Math.max(1, told - random.below(3)) }] }),
    ])();
    await this.run(db, txn, options).catch(this.codeOf);
    // A read that follows at once is the one most likely to meet a seat that lags.
    if (random.chance(0.4)) await this.run(db, { success: [everything] }, options).catch(this.codeOf);
  }

  private async run(db: Database, txn: any, options: { timeout: number }): Promise<void> {
    const { world, chronicle, told } = this;
    const shown = JSON.stringify(txn).replaceAll(/\.{9,}/g, '…');
    world.note('tenant', `calls ${shown}`);
    const result = await db.txn(txn, options).catch((error) => {
      const past = txn.success[0].revision;
      if (this.codeOf(error) === 'OUTCOME_UNKNOWN') this.unknown.push(txn);
      if (this.codeOf(error) === 'NO_SPACE') world.reached.add('database full');
      if (this.codeOf(error) !== 'COMPACTED' || past < chronicle.compacted) throw error;
      throw new Violation(
        'serial history',
        `${shown} was told COMPACTED, which has reached only ${chronicle.compacted}`,
      );
    });
    const { revision, succeeded } = result;
    const results = result.results.map((each: any) => each.rows?.map(cellOf) ?? each.deleted ?? null);
    const hasWritten = results.some((each) => each === null || each > 0);
    const after = revision - Number(hasWritten);
    world.note('tenant', `ends ${shown} at revision ${revision}`);
    const expected = after >= told && revision <= chronicle.revision ? chronicle.evaluate(txn, after) : undefined;
    const isRight =
      isDeepStrictEqual([succeeded, results], [expected?.succeeded, expected?.results]) &&
      (!hasWritten || (!this.claimed.has(revision) && chronicle.explains(txn, revision)));
    if (!isRight) {
      throw new Violation(
        'serial history',
        `${shown}, called after revision ${told}, gave ${JSON.stringify(results)} at ${revision}`,
      );
    }
    if (hasWritten) this.claimed.add(revision);
    this.told = Math.max(this.told, revision);
  }

  private async holdLease(db: Database, key: string, options: { timeout: number }): Promise<void> {
    const { random, scope, time, reached } = this.world;
    let askedAt = time.now;
    const lease = await db.lease({ ttl: TTL_MS, renew: false, ...options }).catch((error) => void this.codeOf(error));
    if (!lease) return;
    const held = { lease, safeUntil: askedAt + TTL_MS };
    reached.add('lease');
    this.leases.push(held);
    await this.run(db, { success: [this.put(key, lease.id)] }, options).catch(this.codeOf);
    if (random.chance(0.5)) {
      await scope.sleep(random.below(1.2 * TTL_MS));
      askedAt = time.now;
      await lease.renew(options).then(() => (held.safeUntil = askedAt + TTL_MS), this.codeOf);
    }
    this.checkLeases();
  }

  private checkLeases(): void {
    for (const { lease, safeUntil } of this.drops > 0 ? [] : this.leases) {
      const endedAt = this.chronicle.leaseEndedAt.get(lease.id);
      if (endedAt === undefined || (endedAt >= safeUntil && lease.signal.aborted)) continue;
      this.world.time.fail(
        new Violation('lease', `lease ${lease.id} ended at ${endedAt} ms, while its holder counted on it`),
      );
    }
  }

  private nextEventAfter(revision: number): number | undefined {
    const at = this.chronicle.events.findIndex(
      (events, each) => each > revision && events.some(({ key }) => key.startsWith(this.watch.prefix)),
    );
    return at < 0 ? undefined : at;
  }

  private async follow(client: SimClient): Promise<void> {
    const { chronicle, watch } = this;
    const db = await this.open(client);
    for (;;) {
      try {
        for await (const { revision, events } of db.watch({ prefix: watch.prefix }, { afterRevision: watch.reached })) {
          const expected = chronicle.events[revision]?.filter(({ key }) => key.startsWith(watch.prefix));
          const given = events.map(({ key, row, previous }) => [key, row && cellOf(row), previous && cellOf(previous)]);
          const due = expected?.map((cell) => [
            cell.key,
            cell.version > 0 ? cell : undefined,
            chronicle.states[revision - 1]!.get(cell.key),
          ]);
          const skipsADrop = chronicle.events.slice(watch.reached + 1, revision).some(({ length }) => length === 0);
          if (revision !== this.nextEventAfter(watch.reached) || skipsADrop || !isDeepStrictEqual(given, due)) {
            throw new Violation(
              'watch',
              `after revision ${watch.reached} came ${revision}, with ${JSON.stringify(given)}`,
            );
          }
          watch.reached = revision;
        }
      } catch (error) {
        if (this.codeOf(error) !== 'COMPACTED') throw error;
        const { compacted = 0 } = error as RingfortError;
        if (compacted <= watch.reached || compacted > chronicle.compacted) {
          throw new Violation(
            'watch',
            `at revision ${watch.reached} it was told COMPACTED at ${compacted}, and it is ${chronicle.compacted}`,
          );
        }
        watch.reached = compacted;
      }
    }
  }

  /** A seat has all the pages of its checkpoints and no others, and nobody else has any. */
  private whyUntidy(): string | undefined {
    const { key, world } = this;
    for (const node of world.nodes) {
      const { store } = node.context;
      const stored = node.keysUnder(Table.pages + key).map((diskKey) => parseInt(diskKey.slice(-12), 16));
      if (world.roster.seatOf(key, node.id) < 0) {
        const left = stored.length + node.keysUnder(Table.steps + key).length;
        if (left > 0) return `${node.name} keeps ${left} records of the database without a seat`;
        continue;
      }
      const checkpoints = checkpointsOf(store, key);
      const idsOf = (slot: number) => [
        ...pagesSince((id) => store.page(key, id) ?? Buffer.alloc(3), crownOf(headOfCheckpoint(store, key, slot)), 0),
      ];
      const listed = new Set(checkpoints.flatMap(({ slot }) => idsOf(slot)));
      const lost = checkpoints
        .flatMap(({ slot, isWhole }) => (isWhole ? idsOf(slot) : []))
        .find((id) => !store.page(key, id));
      const stray = stored.find((id) => !listed.has(id));
      const strayStep = node
        .keysUnder(Table.steps + key)
        .find((diskKey) => parseInt(diskKey.slice(-12), 16) < checkpoints[0]!.slot);
      if (lost !== undefined) return `${node.name} has lost page ${lost}`;
      if (stray !== undefined || strayStep)
        return `${node.name} keeps ${strayStep ? 'a step' : `page ${stray}`}, which nothing leads to`;
    }
    return undefined;
  }
}
