/** Puts a ring's data together from the stores that are left. Only what a certificate or a lock proves is believed. */
import { realpath } from 'node:fs/promises';
import { short, type Hex } from '../../lib/base/bytes.ts';
import { RingfortError } from '../../lib/base/errors.ts';
import type { Host } from '../../lib/base/ports.ts';
import { entryOf, gapFor } from '../../lib/client/backup/entry.ts';
import { describeUid, type Entry, type Gap } from '../../lib/client/backup/lines.ts';
import { sha256 } from '../../lib/crypto/hash.ts';
import { engineOf } from '../../lib/large/engine.ts';
import type { Entity } from '../../lib/large/entity.ts';
import { executeSlot } from '../../lib/large/execute.ts';
import { SCALE, type Scale } from '../../lib/large/scale.ts';
import { blobKey } from '../../lib/protocol/blob.ts';
import { isProven, type Head } from '../../lib/protocol/head.ts';
import { parseRequest, type Request } from '../../lib/protocol/request.ts';
import type { Services } from '../../lib/replica/hosted.ts';
import { Replica } from '../../lib/replica/replica.ts';
import { Chain } from '../../lib/ring/chain.ts';
import { ringIdOf } from '../../lib/ring/genesis.ts';
import { EVERYTHING, type Range } from '../../lib/ring/keys.ts';
import { checkLock, type Lock } from '../../lib/ring/proofs.ts';
import { compareRanks } from '../../lib/ring/statement.ts';
import { isLargeService, hasRows } from '../../lib/services/table.ts';
import { Remains, unlessLost } from './remains.ts';
import { DATABASE_CONTENTS, salvagedDatabase } from './salvaged-database.ts';
import { ROW_CONTENTS, salvagedRows } from './salvaged-rows.ts';
import { StoppedStore } from './stopped-store.ts';
import { Survivor, type Find } from './survivor.ts';

/** An acknowledged update is at 2f+1 of 3f+1 seats: so at one of any f+1, and at a correct one of any 2f+1. */
export type Risk = 'missing' | 'stale' | 'trusted';

export interface RangeAtRisk extends Range {
  /** The ready seats of the latest epoch whose undamaged stores were given. */
  seats: number;
  risk: Risk;
}

interface SalvageOptions {
  services: Services;
  expansion: number;
  scale?: Scale;
  /** A later state than the one that is saved may have been acknowledged. */
  doubt: (what: string, why: string) => void;
}

interface ProvenLock {
  slot: number;
  lock: Lock;
  requests: Request[];
}

/** The head that a lock leads to from `head`, or why there is none. */
type Run = (head: Head | undefined, locked: ProvenLock) => Head | string;

const LOST_BEFORE = 'the state before it is lost';
const NEEDS_CODE = 'its code is needed to run it: pass --service FILE';
const OTHER_CODE = 'this code gives another result: pass the --service FILE that the nodes ran';

/** The finds of each key together. It holds one find for each stream. */
async function* byKey(streams: ReturnType<Survivor['streams']>): AsyncGenerator<[Hex, Find[]]> {
  const fronts = await Promise.all(streams.map(async (stream) => ({ stream, find: (await stream.next()).value })));
  for (;;) {
    const [key] = fronts.flatMap(({ find }) => find?.key ?? []).sort();
    if (key === undefined) return;
    const finds: Find[] = [];
    for (const front of fronts) {
      if (front.find?.key !== key) continue;
      finds.push(front.find);
      front.find = (await front.stream.next()).value;
    }
    yield [key, finds];
  }
}

export class Salvage {
  readonly survivors: Survivor[];
  readonly chain: Chain;
  /** Updates that were locked and not yet applied, and are in the backup. */
  locksRun = 0;

  private constructor(survivors: Survivor[], chain: Chain) {
    this.survivors = survivors;
    this.chain = chain;
  }

  /** Throws for a folder that is in use, is no node's, or is of another ring than the first. */
  static async open(folders: string[], host: Host, signal?: AbortSignal): Promise<Salvage> {
    const byPath = new Map<string, Survivor>();
    try {
      for (const folder of folders) {
        const path = await realpath(folder).catch(() => folder);
        if (!byPath.has(path)) byPath.set(path, new Survivor(folder, await StoppedStore.open(folder, signal)));
      }
      const survivors = [...byPath.values()];
      const chain = chainOf(survivors, host);
      for (const survivor of survivors) await survivor.load(host, chain);
      return new Salvage(survivors, chain);
    } catch (error) {
      for (const { stopped } of byPath.values()) await stopped.close();
      throw error;
    }
  }

  async close(): Promise<void> {
    for (const { stopped } of this.survivors) await stopped.close();
  }

  /** The large entities, and then the rest, each in the order of the natural keys. */
  async *entries(options: SalvageOptions): AsyncGenerator<Entry | Gap> {
    const blobs = { getBlob: (hash: Hex) => Promise.resolve(this.blob(hash)) };
    const large = new Set<Hex>();
    yield* this.largeEntries(large, options);
    for await (const [key, finds] of this.finds()) {
      if (large.has(key)) continue;
      const newest = this.newestHead(key, finds);
      const run: Run = (head, locked) => this.run(key, head, locked, options.services);
      const head = this.afterLocks(newest, this.locksAfter(key, newest, finds), run, options);
      if (!head?.value) continue;
      let entry: Entry | Gap;
      try {
        entry = entryOf(head, head.value, blobs, options.expansion);
      } catch (error) {
        entry = gapFor(describeUid(head), error);
      }
      yield entry;
    }
  }

  /** Ask after `entries`, which may find damage. Neighbours with as many seats are one range. */
  rangesAtRisk(): RangeAtRisk[] {
    const { current } = this.chain;
    const ranges: RangeAtRisk[] = [];
    for (const segment of current.segments(EVERYTHING)) {
      const given = this.survivors.filter((survivor) => survivor.speaksFor(segment, current.epoch));
      const seats = new Set(given.map(({ stopped }) => stopped.node)).size;
      const risk = seats === 0 ? 'missing' : seats <= current.faults ? 'stale' : 'trusted';
      const before = ranges.at(-1);
      if (before?.seats === seats) before.last = segment.range.last;
      else ranges.push({ ...segment.range, seats, risk });
    }
    return ranges.filter(({ seats }) => seats < current.quorum);
  }

  private async *finds(): AsyncGenerator<[Hex, Find[]]> {
    for await (const found of byKey(this.survivors.flatMap((survivor) => survivor.streams()))) {
      if (found[0] !== this.chain.rosterKey) yield found;
    }
  }

  /** Adds to `large` the keys that it has dealt with. Only a proof makes a key one of those. */
  private async *largeEntries(large: Set<Hex>, options: SalvageOptions): AsyncGenerator<Entry | Gap> {
    const { scale = SCALE } = options;
    for await (const [key, finds] of this.finds()) {
      if (
        !finds.some(({ head, open, checkpoints }) => checkpoints ?? open?.lock ?? isLargeService(head?.service ?? ''))
      )
        continue;
      const remains = await Remains.of(key, this.survivors, finds, this.chain, scale);
      const newest = remains.newest();
      const locks = this.locksAfter(key, newest, finds);
      const uid = newest ?? locks[0]?.requests[0];
      if (!uid || !isLargeService(uid.service)) continue;
      large.add(key);
      const [contents, salvaged] = hasRows(uid.service)
        ? [ROW_CONTENTS, salvagedRows]
        : [DATABASE_CONTENTS, salvagedDatabase];
      const state = await remains.best(contents, newest);
      const run: Run = (_, locked) =>
        (state && this.runLarge(state.entity, locked, scale, options.services)) ?? LOST_BEFORE;
      const entry = salvaged(uid, this.afterLocks(newest, locks, run, options), state, options.doubt);
      if (entry) yield entry;
    }
  }

  private blob(hash: Hex): Buffer | undefined {
    const key = blobKey(this.chain.notary, hash);
    for (const survivor of this.survivors) {
      const content = survivor.blob(key);
      if (content && sha256(content) === hash) return content;
      if (content) survivor.fault(`blob ${key} does not match its hash`);
    }
    return undefined;
  }

  private newestHead(key: Hex, finds: Find[]): Head | undefined {
    const held = finds.flatMap(({ head, from }) => (head ? { head, from } : []));
    for (const { head, from } of held.sort((a, b) => b.head.slot - a.head.slot)) {
      if (isProven(this.chain, key, head)) return head;
      from.fault(`the certificate of ${describeUid(head)} does not prove its state`);
    }
    return undefined;
  }

  /** In order. Within a slot, only the lock of the highest round can have been decided. */
  private locksAfter(key: Hex, head: Head | undefined, finds: Find[]): ProvenLock[] {
    const locks = finds.flatMap(({ open, from }) => {
      if (!open?.lock || open.slot <= (head?.slot ?? 0)) return [];
      if (checkLock(this.chain, { key, slot: open.slot }, open.lock)) return { slot: open.slot, lock: open.lock };
      from.fault(`the lock on item ${key} is not proven`);
      return [];
    });
    return locks
      .sort((a, b) => a.slot - b.slot || compareRanks(b.lock.quorum, a.lock.quorum))
      .filter(({ slot }, at) => slot !== locks[at - 1]?.slot)
      .map((each) => ({
        ...each,
        requests: each.lock.batch.requests.map((bytes) => parseRequest(this.chain.notary, bytes)),
      }));
  }

  /** A reply does not wait for its head to be synced, so a lock may be all that is left of an acknowledged update. */
  private afterLocks(head: Head | undefined, locks: ProvenLock[], run: Run, options: SalvageOptions): Head | undefined {
    let latest = head;
    for (const locked of locks) {
      const [request] = locked.requests;
      const outcome = locked.slot === (latest?.slot ?? 0) + 1 ? run(latest, locked) : LOST_BEFORE;
      if (typeof outcome !== 'string') {
        this.locksRun += Number(isLargeService(outcome.service) || outcome.version !== (latest?.version ?? 0));
        latest = outcome;
      } else if (request) options.doubt(describeUid(request), `an update was under way, and ${outcome}`);
    }
    return latest;
  }

  /** Moves the entity on. Undefined if it is not at the slot before, or lacks a page that this needs. */
  private runLarge(
    entity: Entity,
    { slot, lock, requests }: ProvenLock,
    scale: Scale,
    services: Services,
  ): Head | string | undefined {
    const { key, head: before, pages } = entity;
    if (entity.now.slot !== slot - 1) return undefined;
    const { service } = requests[0] as Request;
    if (
      hasRows(service) &&
      !requests.every(({ operations }) => operations.every((each) => services.canRun(service, each)))
    ) {
      return NEEDS_CODE;
    }
    const engine = engineOf(service, services, this.chain.current.genesis.authority);
    const made = unlessLost(() => executeSlot(this.chain.notary, scale, key, before, pages, requests, engine));
    if (!made) return undefined;
    if (made.head.previous !== lock.batch.previous || made.stateHash !== lock.batch.stateHash) {
      return hasRows(service) ? OTHER_CODE : 'this release gives another result';
    }
    const head = { ...made.head, certificate: lock.quorum };
    entity.advance(head, made.forest, made.changes.length);
    return head;
  }

  private run(key: Hex, head: Head | undefined, { lock, requests }: ProvenLock, services: Services): Head | string {
    let next: Head | undefined;
    const store = { head: () => head, putPast() {}, putHead: (_: Hex, __: number, made: Head) => (next = made) };
    const replica = new Replica({ chain: this.chain, store, holdings: { placeOf: () => 0 } }, services);
    const execution = replica.execute(key, requests);
    if (!execution) return NEEDS_CODE;
    const { previous, stateHash } = execution.batch;
    if (previous === lock.batch.previous && stateHash === lock.batch.stateHash) execution.apply(lock.quorum);
    return next ?? OTHER_CODE;
  }
}

/** As far as all the stores together prove it. */
function chainOf(survivors: Survivor[], host: Host): Chain {
  const [first] = survivors;
  if (!first) throw new RingfortError('INVALID_ARGUMENT', "a salvage needs a node's folder");
  const chain = new Chain(first.stopped.genesis, host);
  const stranger = survivors.find(({ stopped }) => ringIdOf(stopped.genesis) !== chain.notary.ring);
  if (stranger) {
    const rings = [first, stranger].map(
      ({ folder, stopped }) => `${folder} is of ring ${short(ringIdOf(stopped.genesis))}`,
    );
    throw new RingfortError('WRONG_RING', `${rings.join(', and ')}; give the folders of one ring`);
  }
  for (;;) {
    const offered = survivors.map((survivor) => survivor.epoch(chain.current.epoch + 1));
    const next = offered.find((entry) => entry && chain.isNext(entry));
    if (!next) return chain;
    chain.append(next);
  }
}
