/**
 * Whether the files under `data/` are still those that the running store has open. One that was deleted, moved or
 * replaced still takes writes and syncs without an error, and the next start would not find them.
 */
import { readFileSync, readdirSync, statSync, type Stats } from 'node:fs';
import { readdir } from 'node:fs/promises';
import { basename, join, relative } from 'node:path';
import { StoreHalted } from '../store/disk.ts';
import { codeOf } from '../text/files.ts';
import type { DataPaths } from './marker.ts';

/** Undefined if what `look` wants is not there. Any other error says nothing about the file. */
function ifThere<T>(look: () => T): T | undefined {
  try {
    return look();
  } catch (error) {
    if (codeOf(error) === 'ENOENT' || codeOf(error) === 'ENOTDIR') return undefined;
    throw error;
  }
}

const statOf = (path: string): Stats | undefined => ifThere(() => statSync(path));
const textOf = (path: string): string | undefined => ifThere(() => readFileSync(path, 'latin1'));

/** The number of a file that is held open cannot pass to another. */
function isSameFile(now: Stats | undefined, then: Stats | undefined): now is Stats {
  return now !== undefined && now.ino === then?.ino && now.dev === then.dev;
}

export class Custody {
  private readonly paths: DataPaths;
  private readonly liveTables: () => number[];
  private readonly held: Map<string, Stats | undefined>;
  /** Files that are not held open, and do not change while the node runs. */
  private readonly texts: Map<string, string | undefined>;
  /** LevelDB's log, as the latest write left it. */
  private log: { path: string; stats: Stats };
  private isWriting = false;
  private tablesSeenAt: number | undefined;

  /** The store must be open, with no write under way. */
  constructor(paths: DataPaths, liveTables: () => number[]) {
    const current = join(paths.level, 'CURRENT');
    const manifest = join(paths.level, textOf(current)?.trim() ?? '');
    const held = [paths.progress, join(paths.data, 'lock', 'LOCK'), join(paths.level, 'LOCK'), manifest];
    this.paths = paths;
    this.liveTables = liveTables;
    this.held = new Map(held.map((path) => [path, statOf(path)]));
    this.texts = new Map([paths.marker, current].map((path) => [path, textOf(path)]));
    this.log = this.logAfter(0, paths.level);
  }

  /** Settles only if what `write` wrote is in the file where the next start will look. It costs one `stat`. */
  async witness(write: () => Promise<void>): Promise<void> {
    this.isWriting = true;
    await write();
    const { path, stats } = this.log;
    const now = statOf(path);
    if (isSameFile(now, stats) && now.size > stats.size) this.log.stats = now;
    else this.log = this.logAfter(parseInt(basename(path)), path);
    this.isWriting = false;
  }

  /** Throws `StoreHalted` if a file other than a table is no longer the store's own. */
  check(): void {
    for (const [path, stats] of this.held) if (!isSameFile(statOf(path), stats)) throw this.loss(path);
    for (const [path, text] of this.texts) if (textOf(path) !== text) throw this.loss(path);
    if (this.isWriting) return;
    const { path, stats } = this.log;
    const now = statOf(path);
    if (!isSameFile(now, stats) || now.size < stats.size) throw this.loss(path);
  }

  /** Likewise for the tables. Compaction removes some at any time, so only one that stays live can be missed. */
  async checkTables(): Promise<void> {
    const changedAt = statOf(this.paths.level)?.mtimeMs;
    if (changedAt === this.tablesSeenAt) return;
    const live = this.liveTables();
    const present = new Set((await readdir(this.paths.level)).map((name) => parseInt(name)));
    const absent = live.filter((table) => !present.has(table));
    const lost = absent.length > 0 ? this.liveTables().find((table) => absent.includes(table)) : undefined;
    if (lost !== undefined) throw this.loss(join(this.paths.level, `${String(lost).padStart(6, '0')}.ldb`));
    this.tablesSeenAt = changedAt;
  }

  /** Whether a copy of this same store has taken its place. */
  isReplacedByCopy(): boolean {
    const { marker, progress } = this.paths;
    const now = statOf(progress);
    return now !== undefined && !isSameFile(now, this.held.get(progress)) && textOf(marker) === this.texts.get(marker);
  }

  /** LevelDB begins a log with a higher number whenever one is full. */
  private logAfter(number: number, missed: string): { path: string; stats: Stats } {
    const { level } = this.paths;
    const names = (ifThere(() => readdirSync(level)) ?? []).filter((name) => /^\d+\.log$/.test(name));
    const newest = names.sort((a, b) => parseInt(a) - parseInt(b)).at(-1) ?? '0';
    const stats = statOf(join(level, newest));
    const isOurs = isSameFile(statOf(join(level, 'LOCK')), this.held.get(join(level, 'LOCK')));
    if (!stats || !isOurs || parseInt(newest) <= number) throw this.loss(missed);
    return { path: join(level, newest), stats };
  }

  private loss(path: string): StoreHalted {
    const { data } = this.paths;
    const what = statOf(data) ? join('data', relative(data, path)) : data;
    return new StoreHalted(
      `${what} was deleted, moved or replaced while the node ran, so it acknowledges nothing more: ` +
        'put back what was moved, or start the node as it is, and it rebuilds from its peers',
    );
  }
}
