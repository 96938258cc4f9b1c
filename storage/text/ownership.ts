/** What root makes in the folder of a service account must stay usable for that account. */
import { lchown, lstat, readdir, stat } from 'node:fs/promises';
import { join } from 'node:path';

async function give(path: string, uid: number, gid: number): Promise<void> {
  const stats = await lstat(path);
  // The account controls the folder, and must not gain a file elsewhere by linking to it.
  const isPlain = stats.isDirectory() || (stats.isFile() && stats.nlink === 1);
  if (isPlain && stats.uid === 0) await lchown(path, uid, gid);
  if (!stats.isDirectory()) return;
  for (const name of await readdir(path)) await give(join(path, name), uid, gid).catch(() => {});
}

/** If this process is root's and `model` is not, gives the owner of `model` all that root owns at or under `paths`. */
export async function handToOwnerOf(model: string, ...paths: string[]): Promise<void> {
  if (process.geteuid?.() !== 0) return;
  const owner = await stat(model).catch(() => undefined);
  if (!owner || owner.uid === 0) return;
  // Files come and go meanwhile, and some file systems have no owners.
  for (const path of paths) await give(path, owner.uid, owner.gid).catch(() => {});
}
