/** Users' files of any size, in and out. */
import { randomBytes } from 'node:crypto';
import { rmSync, type Stats } from 'node:fs';
import { open, realpath, rename, rm, stat, writeFile, type FileHandle } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { badFile, codeOf, fileError, syncFolder } from './files.ts';

const READ_BYTES = 256 * 1024;

type Pieces = AsyncIterable<Uint8Array | string> | Iterable<Uint8Array | string>;

function unusedName(folder: string): string {
  return join(folder, `.ringfort-${randomBytes(6).toString('hex')}.partial`);
}

/** Only the system's errors are about the path: the others come from whatever makes the content. */
function blamed(path: string, error: unknown): unknown {
  return error instanceof Error && 'syscall' in error ? fileError(path, error) : error;
}

/** `size` is undefined for a pipe or a device. */
export async function openInput(path: string): Promise<{ file: FileHandle; size: number | undefined }> {
  const file = await open(path).catch((error: unknown) => Promise.reject(fileError(path, error)));
  const facts = await file.stat();
  if (!facts.isDirectory()) return { file, size: facts.isFile() ? facts.size : undefined };
  await file.close();
  throw badFile(path, 'this is a folder, and a file is needed');
}

/** From `position` on; null, which a pipe needs, is wherever the file stands. The file stays open. */
export async function* bytesOf(file: FileHandle, position: number | null): AsyncGenerator<Buffer> {
  for (;;) {
    const { buffer, bytesRead } = await file.read(Buffer.allocUnsafe(READ_BYTES), 0, READ_BYTES, position);
    if (bytesRead === 0) return;
    if (position !== null) position += bytesRead;
    yield buffer.subarray(0, bytesRead);
  }
}

export async function drain(pieces: AsyncIterable<unknown> | Iterable<unknown>): Promise<void> {
  for await (const _ of pieces);
}

/**
 * Keeps what can be read only once in a file with no name, which is gone however this process ends. It keeps only as
 * much as `read` takes, so that input which is refused does not fill the folder first.
 */
export async function spool(
  pieces: AsyncIterable<Uint8Array>,
  read: (pieces: AsyncIterable<Uint8Array>) => Promise<void> = drain,
): Promise<FileHandle> {
  const path = unusedName(tmpdir());
  const blame = (error: unknown): Promise<never> => Promise.reject(blamed(tmpdir(), error));
  const file = await open(path, 'wx+', 0o600).catch(blame);
  async function* kept(): AsyncGenerator<Uint8Array> {
    for await (const piece of pieces) {
      await file.writeFile(piece).catch(blame);
      yield piece;
    }
  }
  try {
    await rm(path).catch(blame);
    await read(kept());
    return file;
  } catch (error) {
    await file.close();
    throw error;
  }
}

/** `open` applies the umask, and these do not. A file system without owners or modes may refuse any of them. */
async function inherit(file: FileHandle, { uid, gid, mode }: Stats): Promise<void> {
  await file.chown(uid, gid).catch(() => file.chown(-1, gid).catch(() => {}));
  // Another group gets no more than everyone had.
  const groupBits = (await file.stat()).gid === gid ? mode : mode & (mode << 3);
  await file.chmod((mode & 0o707) | (groupBits & 0o070)).catch(() => {});
}

/**
 * Writes under another name and then renames, so that `path` has its old content or all of the new. A file that exists
 * keeps its mode, and its owner where that is allowed; a new one gets `mode` less the umask.
 * `signal` removes the draft at once, for a process that is about to end.
 */
export async function writeWhole(
  path: string,
  pieces: Pieces,
  options: { mode: number; signal?: AbortSignal },
): Promise<void> {
  const existing = await stat(path).catch(() => undefined);
  if (existing && !existing.isFile()) {
    // A pipe or a device must not be replaced by a file.
    return writeFile(path, pieces).catch((error: unknown) => Promise.reject(blamed(path, error)));
  }
  const target = existing ? await realpath(path) : path;
  const draft = unusedName(dirname(target));
  const removeDraft = (): void => rmSync(draft, { force: true });
  const file = await open(draft, 'wx', existing ? 0o600 : options.mode).catch((error: unknown) => {
    throw codeOf(error) === 'ENOENT'
      ? badFile(path, 'its folder does not exist; make it first')
      : fileError(path, error);
  });
  options.signal?.addEventListener('abort', removeDraft);
  try {
    await writeFile(file, pieces);
    if (existing) await inherit(file, existing);
    await file.sync();
    await rename(draft, target);
    await syncFolder(dirname(target));
  } catch (error) {
    removeDraft();
    throw blamed(path, error);
  } finally {
    options.signal?.removeEventListener('abort', removeDraft);
    await file.close();
  }
}
