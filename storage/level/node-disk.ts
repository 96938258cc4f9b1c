/** The `Disk` of a running node: LevelDB and data/progress, for as long as their files are its own. */
import { dirname, join } from 'node:path';
import type { Log } from '../../lib/base/ports.ts';
import { StoreHalted, type Change, type Disk, type Snapshot } from '../store/disk.ts';
import { handToOwnerOf } from '../text/ownership.ts';
import { Custody } from './custody.ts';
import { explain, type LevelDatabase } from './level.ts';
import type { DataPaths } from './marker.ts';
import { Progress } from './progress.ts';

const WATCH_EVERY_MS = 1000;

interface Parts {
  paths: DataPaths;
  level: LevelDatabase;
  progress: Progress;
  log: Log;
  unlock: () => Promise<void>;
}

/** For a node that root runs in another account's folder. */
export function handBack({ data }: DataPaths): Promise<void> {
  return handToOwnerOf(join(dirname(data), 'node.json'), data);
}

export class NodeDisk implements Disk {
  readonly highWater: number;
  private readonly parts: Parts;
  private custody: Custody | undefined;
  private timer: NodeJS.Timeout | undefined;
  private isClosed = false;

  constructor(parts: Parts) {
    this.highWater = parts.progress.standing.highWater;
    this.parts = parts;
  }

  /** From now on, `onLoss` is told if the files stop being the store's own. No write may be under way. */
  async keepWatch(onLoss: (loss: StoreHalted) => void): Promise<void> {
    const { paths, level } = this.parts;
    const custody = (this.custody = new Custody(paths, () => level.liveTables()));
    const look = async (): Promise<void> => {
      try {
        custody.check();
        await custody.checkTables();
      } catch (error) {
        // Any other error, such as a lack of descriptors, only spoils this look.
        if (error instanceof StoreHalted) return onLoss(error);
      }
      await handBack(paths);
      if (!this.isClosed) this.timer = setTimeout(() => void look(), WATCH_EVERY_MS).unref();
    };
    await look();
  }

  get(key: Buffer): Buffer | undefined {
    return this.parts.level.get(key);
  }

  snapshot(): Snapshot {
    return this.parts.level.snapshot();
  }

  async write(changes: Change[], batch: number): Promise<void> {
    const { level, progress } = this.parts;
    const write = (): Promise<void> => level.write(changes);
    try {
      await (this.custody?.witness(write) ?? write());
    } catch (error) {
      throw this.loss() ?? (error instanceof Error && 'errno' in error ? explain(error) : error);
    }
    progress.note({ highWater: batch });
  }

  condemn(): void {
    // A store that was moved only seems to lack files, and is sound once it is put back.
    if (this.loss()) return;
    try {
      this.parts.progress.record({ condemned: true });
    } catch (err) {
      const text = 'Could not mark the store as damaged: remove data/ before a restart';
      this.parts.log.error('store.unmarked', { err }, text);
    }
  }

  async close(): Promise<void> {
    const { paths, level, progress, unlock } = this.parts;
    this.isClosed = true;
    clearTimeout(this.timer);
    try {
      await level.close();
      progress.record({ uncleanStarts: 0 });
      this.outdateCopy();
    } finally {
      progress.close();
      await unlock();
      await handBack(paths);
    }
  }

  private loss(): StoreHalted | undefined {
    try {
      this.custody?.check();
    } catch (error) {
      if (error instanceof StoreHalted) return error;
    }
    return undefined;
  }

  /** A copy in the store's place may lack votes that were sent. Told how far the store got, the next start sees that. */
  private outdateCopy(): void {
    const { paths, progress } = this.parts;
    try {
      if (!this.custody?.isReplacedByCopy()) return;
      const copy = new Progress(paths.progress);
      copy.record({ highWater: Math.max(copy.standing.highWater, progress.standing.highWater) });
      copy.close();
    } catch (err) {
      this.parts.log.warn('store.unmarked', { err }, 'Could not tell whether data/ is an older copy of the store');
    }
  }
}
