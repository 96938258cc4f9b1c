/** LevelDB, as we tune it, and what its errors mean. */
import { accessSync, constants, existsSync, readdirSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Level } from 'level';
import { messageOf } from '../../lib/base/errors.ts';
import { HEAD_CACHE_BYTES, MAX_OPEN_TABLES } from '../../lib/base/limits.ts';
import { StoreDamaged, StoreHalted, type Change, type Page, type Snapshot } from '../store/disk.ts';
import { DECODED_CACHE_BYTES } from '../store/items.ts';
import { Table } from '../store/layout.ts';
import { codeOf } from '../text/files.ts';
import { RecordCache } from './record-cache.ts';

const MiB = 1024 * 1024;

export const LEVEL_OPTIONS = {
  keyEncoding: 'buffer',
  valueEncoding: 'buffer',
  // Hashes and signatures do not compress.
  compression: false,
  writeBufferSize: 8 * MiB,
  // Open tables are mapped into memory, so these two bound what is resident. Both are the least that LevelDB takes.
  maxOpenFiles: MAX_OPEN_TABLES,
  maxFileSize: MiB,
  // Blocks of mapped tables bypass this cache.
  cacheSize: MiB,
} as const;

const ITEMS_TABLE = parseInt(Table.items, 16);
const PAGE_BYTES = MiB;
const SYNC = { sync: true } as const;
const LOCK_TRIES = 100;
const LOCK_PAUSE_MS = 50;

/**
 * The method that abstract-level prescribes for its implementations. The public `batch` copies each operation first,
 * which nearly triples the CPU time of a write, and a chained batch holds its native memory until a full garbage collection.
 */
interface Implementation {
  _batch(operations: object[], options: { sync: true }): Promise<void>;
}

/** package.json pins this version. Should another be installed all the same, the public `batch` is used. */
const KNOWN_IMPLEMENTATION = '3.0.0';
const requireAsLevel = createRequire(createRequire(import.meta.url).resolve('level'));
export const IS_KNOWN_IMPLEMENTATION =
  (requireAsLevel('classic-level/package.json') as { version: string }).version === KNOWN_IMPLEMENTATION;

/** LevelDB passes over a log that it may not read, and then deletes it. */
export function checkReadable(path: string): void {
  for (const name of existsSync(path) ? readdirSync(path) : []) {
    if (/^\d+\.(log|ldb)$/.test(name)) accessSync(join(path, name), constants.R_OK);
  }
}

function rootOf(error: unknown): unknown {
  return error instanceof Error && error.cause ? error.cause : error;
}

export function isLocked(error: unknown): boolean {
  return codeOf(rootOf(error)) === 'LEVEL_LOCKED';
}

/** Only what shows that the files are wrong counts as damage. A lack of space, descriptors or rights never does. */
export function explain(error: unknown): unknown {
  const root = rootOf(error);
  const message = messageOf(root);
  if (/too many open files/i.test(message)) {
    const advice = 'the store is unharmed; raise the limit on open files (ulimit -n, or LimitNOFILE under systemd)';
    return new StoreHalted(`no file descriptor is left (${message}): ${advice}`, { cause: root });
  }
  const isDamage =
    codeOf(root) === 'LEVEL_CORRUPTION' ||
    /^Invalid argument|\.(ldb|sst): (No such file|Invalid argument)|MANIFEST.*: No such file/.test(message);
  return isDamage ? new StoreDamaged(`LevelDB reports "${message}"`, { cause: root }) : root;
}

/** Only items are read often enough to be worth keeping. */
function cacheKeyOf(key: Buffer): string | undefined {
  return key[0] === ITEMS_TABLE ? key.toString('latin1') : undefined;
}

export class LevelDatabase {
  private readonly cache = new RecordCache(HEAD_CACHE_BYTES - DECODED_CACHE_BYTES);
  private readonly db: Level<Buffer, Buffer>;

  private constructor(db: Level<Buffer, Buffer>) {
    this.db = db;
  }

  /** The caller holds the folder's lock, so only the probe of a node that was just killed can still hold LevelDB's. */
  static async open(path: string, createIfMissing: boolean): Promise<LevelDatabase> {
    for (let tries = 1; ; tries++) {
      const db = new Level<Buffer, Buffer>(path, { ...LEVEL_OPTIONS, createIfMissing });
      try {
        await db.open();
        return new LevelDatabase(db);
      } catch (error) {
        if (!isLocked(error) || tries === LOCK_TRIES) throw explain(error);
      }
      await sleep(LOCK_PAUSE_MS);
    }
  }

  get(key: Buffer): Buffer | undefined {
    const cacheKey = cacheKeyOf(key);
    const cached = cacheKey && this.cache.get(cacheKey);
    if (cached) return cached;
    try {
      const value = this.db.getSync(key);
      if (cacheKey && value) this.cache.set(cacheKey, value);
      return value;
    } catch (error) {
      throw explain(error);
    }
  }

  snapshot(): Snapshot {
    const { db } = this;
    const snapshot = db.snapshot();
    return {
      get(key) {
        try {
          return db.getSync(key, { snapshot });
        } catch (error) {
          throw explain(error);
        }
      },
      async scan(gte, lt, limit): Promise<Page> {
        const options = { gte, lt, limit, snapshot, highWaterMarkBytes: PAGE_BYTES };
        const iterator = db.iterator(options);
        try {
          const records = await iterator.nextv(limit);
          // A short page may have been cut by its bytes. If it is the last, asking again costs no trip to LevelDB.
          return { records, more: records.length === limit || (await iterator.nextv(1)).length > 0 };
        } catch (error) {
          throw explain(error);
        } finally {
          await iterator.close();
        }
      },
      close: () => snapshot.close(),
    };
  }

  async write(changes: Change[]): Promise<void> {
    try {
      const { db } = this;
      const operations = changes.map(([key, value]) =>
        value ? { type: 'put' as const, key, value } : { type: 'del' as const, key },
      );
      // On a database that is not open, `_batch` crashes the process, and `batch` rejects.
      const isDirect = IS_KNOWN_IMPLEMENTATION && db.status === 'open';
      await (isDirect ? (db as unknown as Implementation)._batch(operations, SYNC) : db.batch(operations, SYNC));
      for (const [key, value] of changes) {
        const cacheKey = cacheKeyOf(key);
        if (cacheKey) this.cache.set(cacheKey, value);
      }
    } catch (error) {
      throw explain(error);
    }
  }

  /** The numbers of the tables that hold its records now. */
  liveTables(): number[] {
    const listing = (this.db as unknown as { getProperty(name: string): string }).getProperty('leveldb.sstables');
    return Array.from(listing.matchAll(/^ (\d+):/gm), ([, number]) => Number(number));
  }

  close(): Promise<void> {
    return this.db.close();
  }
}
