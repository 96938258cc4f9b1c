/** Results go to stdout, and all else to stderr. */
import { UNPRINTABLE, unicodeEscape, withoutControls } from '../../lib/base/text.ts';

/** Text from users or nodes as one line that cannot steer a terminal. Different texts stay different. */
export function printable(text: string): string {
  return withoutControls(text.replaceAll('\\', '\\\\'));
}

/** Settles once the reader has room, so that a loop around it holds little in memory. */
export function printBytes(bytes: Uint8Array | string): Promise<void> {
  // A failed write also raises `error` on stdout, which ends the process.
  return new Promise((resolve) => process.stdout.write(bytes, (error) => error ?? resolve()));
}

export function printLine(line: string): Promise<void> {
  return printBytes(`${line}\n`);
}

/** One line. */
export function printJson(value: unknown): Promise<void> {
  return printLine(JSON.stringify(value).replace(UNPRINTABLE, unicodeEscape));
}

/** `result` for programs, or `text` for people. */
export function printResult(options: { json?: boolean }, result: unknown, text: string): Promise<void> {
  return options.json ? printJson(result) : printLine(text);
}

/** One line on stderr. */
export function note(line: string): void {
  process.stderr.write(`${withoutControls(line)}\n`);
}

/** Columns, each as wide as its widest cell. */
export function columns(rows: string[][]): string {
  const widths: number[] = [];
  for (const row of rows) row.forEach((cell, at) => (widths[at] = Math.max(widths[at] ?? 0, cell.length)));
  const padded = rows.map((row) => row.map((cell, at) => cell.padEnd(widths[at] ?? 0)));
  return padded.map((row) => row.join('  ').trimEnd()).join('\n');
}

export function size(bytes: number): string {
  const units = ['KiB', 'MiB', 'GiB', 'TiB'];
  const power = Math.min(Math.floor(Math.log2(bytes) / 10), units.length);
  return power < 1 ? `${bytes} B` : `${(bytes / 1024 ** power).toFixed(1)} ${units[power - 1]}`;
}

/** A word as a shell takes it, for commands that we suggest. */
export function shellWord(word: string): string {
  return /^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`;
}
