/** LevelDB, as we tune it, and what its errors mean. */
import { setTimeout as sleep } from 'node:timers/promises';
import { Level } from 'level';
import { messageOf } from '../lib/errors.ts';
import { StoreDamaged, type Change, type Page, type Snapshot } from './disk.ts';
import { codeOf } from './files.ts';

const MiB = 1024 * 1024;

export const LEVEL_OPTIONS = {
  keyEncoding: 'buffer',
  valueEncoding: 'buffer',
  // Hashes and signatures do not compress.
  compression: false,
  writeBufferSize: 8 * MiB,
  // Open tables are mapped into memory, so these two bound what is resident. Both are the least that LevelDB takes.
  maxOpenFiles: 74,
  maxFileSize: MiB,
  // Blocks of mapped tables bypass this cache.
  cacheSize: MiB,
} as const;

const PAGE_BYTES = MiB;
const LOCK_TRIES = 100;
const LOCK_PAUSE_MS = 50;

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
  const isDamage =
    codeOf(root) === 'LEVEL_CORRUPTION' ||
    /^Invalid argument|\.(ldb|sst): (No such file|Invalid argument)|MANIFEST.*: No such file/.test(message);
  return isDamage ? new StoreDamaged(`LevelDB reports "${message}"`, { cause: root }) : root;
}

export class LevelDatabase {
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
    try {
      return this.db.getSync(key);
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
    const operations = changes.map(([key, value]) =>
      value ? { type: 'put' as const, key, value } : { type: 'del' as const, key },
    );
    try {
      await this.db.batch(operations, { sync: true });
    } catch (error) {
      throw explain(error);
    }
  }

  close(): Promise<void> {
    return this.db.close();
  }
}
