/** A node's log on stdout: pino's JSON, or readable lines on a terminal. */
import { writeSync } from 'node:fs';
import { pino } from 'pino';
import { MAX_LOG_BACKLOG_BYTES } from '../../lib/base/limits.ts';
import type { Log, LogLine } from '../../lib/base/ports.ts';
import { withoutControls } from '../../lib/base/text.ts';

const RETRY_MS = 50;
const RETRIES_AT_EXIT = 10;
/** Keys of the line itself. A field with such a name gets an underscore before it. */
const RESERVED = new Set(['level', 'time', 'pid', 'event', 'msg']);

/**
 * Writes each line at once, so that a kill loses none. What a full pipe will not take waits in a bounded backlog,
 * which unlike that of `process.stdout` does not keep the process alive.
 */
class Stdout {
  // Opening `process.stdout` also makes a pipe non-blocking.
  private readonly fd = process.stdout.fd;
  private readonly backlog: Buffer[] = [];
  private backlogBytes = 0;
  private retry: NodeJS.Timeout | undefined;
  /** Lines lost since the last report of it. */
  dropped = 0;

  constructor() {
    process.once('exit', () => {
      const pause = new Int32Array(new SharedArrayBuffer(4));
      for (let tries = 0; !this.drain() && tries < RETRIES_AT_EXIT; tries++) Atomics.wait(pause, 0, 0, RETRY_MS);
    });
  }

  get full(): boolean {
    return this.backlogBytes >= MAX_LOG_BACKLOG_BYTES;
  }

  write(line: string): void {
    const bytes = Buffer.from(line);
    this.backlog.push(bytes);
    this.backlogBytes += bytes.length;
    if (!this.retry) this.drainOrRetry();
  }

  private drainOrRetry(): void {
    this.retry = this.drain() ? undefined : setTimeout(() => this.drainOrRetry(), RETRY_MS).unref();
  }

  private drain(): boolean {
    for (let bytes = this.backlog[0]; bytes; bytes = this.backlog[0]) {
      let written = bytes.length;
      try {
        written = writeSync(this.fd, bytes);
      } catch (error) {
        // After any other error, such as a closed pipe or a full disk, the line is lost and the node goes on.
        if ((error as NodeJS.ErrnoException).code === 'EAGAIN') return false;
      }
      this.backlogBytes -= written;
      if (written < bytes.length) this.backlog[0] = bytes.subarray(written);
      else this.backlog.shift();
    }
    return true;
  }
}

let sharedStdout: Stdout | undefined;

async function forTerminal(): Promise<(line: string) => string> {
  const { prettyFactory } = await import('pino-pretty');
  return prettyFactory({
    translateTime: 'SYS:HH:MM:ss.l',
    messageFormat: (line, key) => withoutControls(String(line[key])),
    ignore: 'pid',
    singleLine: true,
  });
}

/** `threshold` is one of pino's levels, or `silent`. */
export async function openLog(threshold: string): Promise<Log> {
  const stdout = (sharedStdout ??= new Stdout());
  const format = process.stdout.isTTY ? await forTerminal() : (line: string): string => line;
  const logger = pino(
    { level: threshold, base: { pid: process.pid } },
    { write: (line) => stdout.write(format(line)) },
  );

  const at = (level: keyof Log): LogLine => {
    if (!logger.isLevelEnabled(level)) return () => {};
    return (event, fields, text) => {
      if (stdout.full) {
        stdout.dropped++;
        return;
      }
      if (stdout.dropped > 0) {
        logger.warn({ event: 'log.dropped', lines: stdout.dropped }, 'Lines were dropped while nobody read the log');
        stdout.dropped = 0;
      }
      const line: Record<string, unknown> = { event };
      for (const [name, value] of Object.entries(fields)) line[RESERVED.has(name) ? `_${name}` : name] = value;
      logger[level](line, text);
    };
  };
  return { debug: at('debug'), info: at('info'), warn: at('warn'), error: at('error') };
}
