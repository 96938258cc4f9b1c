import { appendFileSync, renameSync, statSync } from 'node:fs';

/** Appends lines to a file. When it is full it becomes `PATH.1`, in place of the one before. */
export class LogFile {
  readonly path: string;
  private readonly mostBytes: number;
  private bytes: number;

  constructor(path: string, mostBytes: number) {
    this.path = path;
    this.mostBytes = mostBytes;
    this.bytes = statSync(path, { throwIfNoEntry: false })?.size ?? 0;
  }

  append(line: string): void {
    const bytes = Buffer.from(`${line}\n`);
    try {
      if (this.bytes + bytes.length > this.mostBytes) {
        this.bytes = 0;
        renameSync(this.path, `${this.path}.1`);
      }
      appendFileSync(this.path, bytes);
      this.bytes += bytes.length;
    } catch {
      // A full disk or a deleted folder costs this line, and must not stop whoever logs.
    }
  }
}
