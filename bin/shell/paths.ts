/** A path on the command line, where "-" stands for stdin or stdout. */
import { bytesOf, openInput, writeWhole } from '../../storage/text/streams.ts';
import { note, printBytes } from './print.ts';
import { lastMomentSignal } from './signals.ts';

export const PRIVATE_MODE = 0o600;

export function isStdout(path: string): boolean {
  return path === '-' || path === '/dev/stdout';
}

export async function writeTo(
  path: string,
  pieces: AsyncIterable<Uint8Array | string> | string[],
  mode = 0o666,
): Promise<void> {
  if (!isStdout(path)) return writeWhole(path, pieces, { mode, signal: lastMomentSignal() });
  for await (const piece of pieces) await printBytes(piece);
}

export interface Input {
  /** Undefined for a pipe. With a size, `read` may be called again, and starts over. */
  size: number | undefined;
  read(): AsyncIterable<Uint8Array>;
}

export async function withInput<T>(path: string, use: (input: Input) => Promise<T>): Promise<T> {
  if (path === '-' || path === '/dev/stdin') {
    if (process.stdin.isTTY) note('Reading from the terminal: end with Ctrl-D.');
    return use({ size: undefined, read: () => process.stdin });
  }
  const { file, size } = await openInput(path);
  return use({ size, read: () => bytesOf(file, size === undefined ? null : 0) }).finally(() => file.close());
}
