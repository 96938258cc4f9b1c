/**
 * One process to a data folder. Node has no file lock, and LevelDB has one that ends with its process: so the lock is
 * an empty database. That of the store itself would not do, since it is let go to probe it or to set it aside.
 */
import { constants } from 'node:fs';
import { access, lstat, mkdtemp, readdir, realpath, rm, symlink } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Level } from 'level';
import { RingfortError } from '../../lib/base/errors.ts';
import { StoreDamaged } from '../store/disk.ts';
import { badFile } from '../text/files.ts';
import { explain, isLocked } from './level.ts';

/** A failed second attempt from this process would drop the lock of the first, so it must not get that far. */
const heldHere = new Set<string>();

async function take(path: string): Promise<Level> {
  const lock = new Level(path);
  try {
    await lock.open();
  } catch (error) {
    if (!(explain(error) instanceof StoreDamaged)) throw error;
    for (const name of await readdir(path)) if (name !== 'LOCK') await rm(join(path, name), { force: true });
    await lock.open();
  }
  return lock;
}

/** Returns the way to let go. */
export async function lockFolder(data: string, standIn?: string): Promise<() => Promise<void>> {
  const inUse = 'a running node is using this folder; stop it first, or give each node its own';
  const path = join(await realpath(data), 'lock');
  if (heldHere.has(path)) throw badFile(data, inUse);
  heldHere.add(path);
  try {
    const lock = await take(standIn ?? path);
    return () => lock.close().finally(() => heldHere.delete(path));
  } catch (error) {
    heldHere.delete(path);
    throw isLocked(error) ? badFile(data, inUse) : explain(error);
  }
}

/**
 * Takes the same lock through a link in the empty folder `standIn`, so that nothing is written in `data`. It takes none
 * where no node has run yet, or where the files cannot be written, as on a read-only copy.
 */
export async function lockFolderUntouched(data: string, standIn: string): Promise<() => Promise<void>> {
  const file = join(await realpath(data), 'lock', 'LOCK');
  const canLock = await access(file, constants.W_OK).then(
    async () => (await lstat(file)).isFile(),
    () => false,
  );
  if (canLock) await symlink(file, join(standIn, 'LOCK'));
  return lockFolder(data, standIn);
}

/** Whether a node runs on this `data/`. */
export async function isInUse(data: string): Promise<boolean> {
  const standIn = await mkdtemp(join(tmpdir(), 'ringfort-lock-'));
  try {
    const unlock = await lockFolderUntouched(data, standIn);
    await unlock();
    return false;
  } catch (error) {
    return error instanceof RingfortError;
  } finally {
    await rm(standIn, { recursive: true, force: true });
  }
}
