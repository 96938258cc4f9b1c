/** Writing files so that they survive a power cut, and saying what went wrong with one. */
import { existsSync } from 'node:fs';
import { mkdir, open, rename, rm } from 'node:fs/promises';
import { dirname, resolve } from 'node:path';
import { RingfortError, messageOf } from '../../lib/base/errors.ts';

const TAKEN = 'it already exists, and is never overwritten; choose another path';
const FAULTS: Record<string, string> = {
  ENOENT: 'there is no such file; check the path',
  EISDIR: 'this is a folder, and a file is needed',
  ENOTDIR: 'part of this path is a file, and a folder is needed',
  EEXIST: TAKEN,
  EACCES: 'permission denied; check its owner and mode',
  EMFILE: 'no file descriptor is left; raise the limit on open files (ulimit -n)',
  EROFS: 'the file system is read-only',
  ENOSPC: 'the disk is full; free some space and try again',
};

export function codeOf(error: unknown): string {
  return error instanceof Error && 'code' in error ? String(error.code) : '';
}

export function badFile(name: string, fault: string, cause?: unknown): RingfortError {
  return new RingfortError('INVALID_ARGUMENT', `${name}: ${fault}`, cause === undefined ? undefined : { cause });
}

/** Puts an error of the file system into words. */
export function fileError(path: string, error: unknown): RingfortError {
  return error instanceof RingfortError ? error : badFile(path, FAULTS[codeOf(error)] ?? messageOf(error), error);
}

export async function syncFolder(path: string): Promise<void> {
  // Windows cannot open a folder.
  if (process.platform === 'win32') return;
  const folder = await open(path, 'r');
  await folder.sync().finally(() => folder.close());
}

/** With its parents. It may exist. */
export async function makeFolder(path: string): Promise<void> {
  try {
    const topmost = await mkdir(resolve(path), { recursive: true, mode: 0o700 });
    if (topmost === undefined) return;
    for (let made = resolve(path); made.length >= topmost.length; made = dirname(made)) await syncFolder(dirname(made));
  } catch (error) {
    throw codeOf(error) === 'EEXIST' ? badFile(path, 'this is a file, and a folder is needed') : fileError(path, error);
  }
}

/** Throws if any of `paths` exists, so that a command can refuse before it has written anything. */
export function refuseExisting(paths: string[]): void {
  const taken = paths.find((path) => existsSync(path));
  if (taken) throw badFile(taken, TAKEN);
}

/** Never overwrites, and leaves nothing behind if it fails. Only its owner can read the file, unless `mode` differs. */
export async function createFile(path: string, content: string | Buffer, mode = 0o600): Promise<void> {
  await makeFolder(dirname(path));
  const file = await open(path, 'wx', mode).catch((error: unknown) => Promise.reject(fileError(path, error)));
  try {
    await file.writeFile(content);
    await file.sync();
    await syncFolder(dirname(path));
  } catch (error) {
    await rm(path, { force: true });
    throw fileError(path, error);
  } finally {
    await file.close();
  }
}

/** After a crash the file has its old content or its new, never a mix. */
export async function replaceFile(path: string, content: string | Buffer): Promise<void> {
  const draft = `${path}.new`;
  await rm(draft, { force: true });
  await createFile(draft, content);
  await rename(draft, path);
  await syncFolder(dirname(path));
}
