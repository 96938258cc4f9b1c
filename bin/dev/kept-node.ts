import { spawn, type ChildProcess } from 'node:child_process';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import * as z from 'zod';
import { MAX_DEV_LOG_BYTES } from '../../lib/base/limits.ts';
import { LogFile } from '../../storage/text/log-file.ts';
import { Exit, Failure } from '../shell/failure.ts';
import type { NodeFolder } from './folder.ts';

const COMMAND = fileURLToPath(new URL('../ringfort.js', import.meta.url));
const TETHER = new URL('tether.js', import.meta.url).href;
const RESTART_MS = 4000;
const LONGEST_RESTART_MS = 64_000;
const STOP_GRACE_MS = 5000;
const PINO_WARN = 40;

const logEntry = z.object({ level: z.number(), event: z.string(), msg: z.string() });

function parseEntry(line: string): z.output<typeof logEntry> | undefined {
  try {
    return logEntry.parse(JSON.parse(line));
  } catch {
    return undefined;
  }
}

export interface News {
  /** `process` is about the process, and the others are from its log. */
  kind: 'process' | 'recovery' | 'ready' | 'warning';
  text: string;
}

/** A node's process, which is started again whenever it ends, unless the node is out of the ring. */
export class KeptNode {
  readonly name: string;
  readonly place: NodeFolder;
  /** Resolves when it is first ready or turns out to have left, and rejects if it fails before that. */
  readonly begun: Promise<void>;
  private readonly args: string[];
  private readonly tell: (node: KeptNode, news: News) => void;
  private readonly log: LogFile;
  private beginning: { resolve(): void; reject(failure: Failure): void } | undefined;
  private child: ChildProcess | undefined;
  private closed: Promise<unknown> = Promise.resolve();
  private restartTimer: NodeJS.Timeout | undefined;
  private restartMs = RESTART_MS;
  private stopped = false;
  private hasLeft = false;

  constructor(place: NodeFolder, args: string[], tell: (node: KeptNode, news: News) => void) {
    this.name = `node-${place.number}`;
    this.place = place;
    this.args = args;
    this.tell = tell;
    this.log = new LogFile(join(place.folder, 'node.log'), MAX_DEV_LOG_BYTES);
    this.begun = new Promise((resolve, reject) => (this.beginning = { resolve, reject }));
    this.begun.catch(() => {});
    this.start();
  }

  get pid(): number | undefined {
    return this.child?.pid;
  }

  kill(): void {
    if (!this.child) throw new Error(`${this.name} is not running`);
    this.child.kill('SIGKILL');
  }

  async restart(): Promise<void> {
    await this.end();
    this.startAgain();
  }

  stop(): Promise<void> {
    this.stopped = true;
    return this.end();
  }

  private async end(): Promise<void> {
    const { child } = this;
    clearTimeout(this.restartTimer);
    this.child = undefined;
    child?.kill('SIGTERM');
    // Someone may have frozen it.
    child?.kill('SIGCONT');
    const deadline = setTimeout(() => child?.kill('SIGKILL'), STOP_GRACE_MS);
    await this.closed;
    clearTimeout(deadline);
  }

  private start(): void {
    const child = spawn(process.execPath, ['--import', TETHER, COMMAND, 'node', ...this.args, '--', this.place.folder]);
    let complaint = '';
    this.child = child;
    child.on('error', (error) => (complaint = error.message));
    createInterface({ input: child.stdout }).on('line', (line) => this.read(line));
    createInterface({ input: child.stderr }).on('line', (line) => {
      this.log.append(line);
      if (line.startsWith('ringfort: ')) complaint = line.replace('ringfort: ', '');
    });
    this.closed = new Promise((resolve) => {
      child.once('close', (code, signal) => {
        if (this.child === child) this.endedUnasked(code, signal, complaint);
        resolve(code);
      });
    });
  }

  private startAgain(): void {
    if (this.stopped || this.child) return;
    this.start();
    this.tell(this, { kind: 'process', text: `started again as pid ${this.pid}` });
  }

  private read(line: string): void {
    this.log.append(line);
    const entry = parseEntry(line);
    if (!entry) return;
    const { level, event, msg: text } = entry;
    if (event === 'roster.left') this.hasLeft = true;
    if (event === 'node.ready') {
      this.restartMs = RESTART_MS;
      this.tell(this, { kind: 'ready', text });
      this.begin();
    } else if (level >= PINO_WARN) this.tell(this, { kind: 'warning', text });
    else if (/^(recovery|roster|store)\./.test(event)) this.tell(this, { kind: 'recovery', text });
  }

  private begin(): void {
    this.beginning?.resolve();
    this.beginning = undefined;
  }

  private endedUnasked(code: number | null, signal: string | null, complaint: string): void {
    this.child = undefined;
    if (this.hasLeft || code === Exit.denied) {
      this.tell(this, { kind: 'process', text: `is not started again: ${complaint || 'it has left the ring'}` });
      return this.begin();
    }
    const failed = code !== null && code !== Exit.done;
    const how = signal
      ? `was killed by ${signal}`
      : failed
        ? `failed: ${complaint || `exit code ${code}`}`
        : 'was stopped';
    if (failed) this.beginning?.reject(new Failure(code === Exit.usage ? code : Exit.other, `${this.name} ${how}`));
    this.tell(this, { kind: 'process', text: `${how}; starting it again in ${this.restartMs / 1000}s` });
    this.restartTimer = setTimeout(() => this.startAgain(), this.restartMs);
    if (failed) this.restartMs = Math.min(2 * this.restartMs, LONGEST_RESTART_MS);
  }
}
