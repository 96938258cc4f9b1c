import type { ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { get } from 'node:http';
import { basename } from 'node:path';
import { createInterface } from 'node:readline';
import { text } from 'node:stream/consumers';
import { PATIENCE_MS, until } from '../support/until.ts';
import { launch, type Build, type Env } from './processes.ts';
import type { Proxy } from './proxy.ts';

export interface LaunchOptions {
  /** For `ringfort node`. */
  args?: string[];
  /** For Node.js itself, such as `--max-old-space-size=256`. */
  flags?: string[];
  env?: Env;
  /** A command that ends by executing the rest in its own place, such as `ip netns exec NAME`. */
  wrapper?: string[];
  /** Runs in place of the `ringfort` command, with the same arguments. */
  script?: string;
}

/** A parsed line of the log. A line that is not JSON, as those on stderr are, has only `msg`. */
export interface LogEntry {
  event?: string;
  msg: string;
  [field: string]: any;
}

export interface Placement {
  id: string;
  folder: string;
  /** What it advertises. */
  url: string;
  /** Where it listens, as HOST:PORT. */
  listen: string;
  proxy?: Proxy;
  /** Where it serves its metrics, as HOST:PORT. */
  metrics?: string;
}

const KEPT_LINES = 2000;

/** Not `fetch`: it costs several times as much to poll with, and may reuse a connection to a process that is gone. */
async function httpGet(url: string): Promise<{ status: number; body: string }> {
  const [response] = await once(get(url, { agent: false, signal: AbortSignal.timeout(PATIENCE_MS / 2) }), 'response');
  return { status: response.statusCode, body: await text(response) };
}

/** One node of a test ring, over all the processes that run it in turn. */
export class NodeProcess {
  readonly id: string;
  readonly folder: string;
  readonly name: string;
  url: string;
  listen: string;
  /** What the current or last process logged. */
  logs: LogEntry[] = [];
  /** What the current or last process wrote to stderr. */
  stderr = '';
  /** The exit code of the current or last process, or null if a signal ended it. */
  exited: Promise<number | null> = Promise.resolve(null);
  /** The latest lines of all its processes, with what the test did to them. */
  readonly transcript: string[] = [];
  private child: ChildProcess | undefined;

  constructor(
    private readonly placement: Placement,
    private readonly defaults: LaunchOptions,
    /** What is installed on its machine: the next process runs this. */
    public build: Build,
  ) {
    ({ id: this.id, folder: this.folder, url: this.url, listen: this.listen } = placement);
    this.name = basename(this.folder);
  }

  get running(): boolean {
    return this.child !== undefined;
  }

  get pid(): number | undefined {
    return this.child?.pid;
  }

  get proxy(): Proxy {
    if (!this.placement.proxy) throw new Error('start the ring with `proxies: true`');
    return this.placement.proxy;
  }

  /** Starts a process and does not wait for it. `options` add to the ring's, for this process only. */
  spawn(options: LaunchOptions = {}): void {
    if (this.child) throw new Error(`${this.name} is already running`);
    const both = (part: 'args' | 'flags' | 'wrapper') => [...(this.defaults[part] ?? []), ...(options[part] ?? [])];
    const script = options.script ?? this.defaults.script ?? this.build.command;
    const { proxy, metrics } = this.placement;
    const ports = [...(proxy ? ['--listen', this.listen] : []), ...(metrics ? ['--metrics', metrics] : [])];
    const child = launch(
      [...both('wrapper'), process.execPath, ...both('flags'), script, 'node', this.folder, ...ports, ...both('args')],
      { env: { ...this.defaults.env, ...options.env } },
    );
    this.child = child;
    this.logs = [];
    this.stderr = '';
    this.note(`started ${this.build.name} as pid ${child.pid}`);
    createInterface({ input: child.stdout }).on('line', (line) => this.record(line));
    createInterface({ input: child.stderr }).on('line', (line) => {
      this.stderr += `${line}\n`;
      this.record(line);
    });
    this.exited = once(child, 'close').then(([code, signal]) => {
      this.child = undefined;
      this.note(`ended with ${signal ?? `code ${code}`}`);
      return code;
    });
  }

  /** Starts a process and waits until it is ready. That takes a quorum: to start several, use `startAll`. */
  async start(options?: LaunchOptions): Promise<void> {
    this.spawn(options);
    await this.ready();
  }

  async ready(): Promise<void> {
    await this.waitFor('is ready', async () => {
      const { status, body } = await this.http('/readyz');
      if (status !== 200) throw new Error(body);
      return true;
    });
  }

  http(path: string): Promise<{ status: number; body: string }> {
    return httpGet(`http://${this.listen}${path}`);
  }

  /** All that it serves at /metrics. */
  async scrape(): Promise<string> {
    if (!this.placement.metrics) throw new Error('start the ring with `metrics: true`');
    return (await httpGet(`http://${this.placement.metrics}/metrics`)).body;
  }

  /** One series, such as `ringfort_links`, or 0 if it has not begun. */
  async metric(series: string): Promise<number> {
    const lines = (await this.scrape()).split('\n');
    return Number(lines.find((line) => line.startsWith(`${series} `))?.slice(series.length) ?? 0);
  }

  async kill(): Promise<void> {
    this.signal('SIGKILL');
    await this.exited;
  }

  /** Asks it to stop, and returns its exit code. */
  stop(): Promise<number | null> {
    this.signal('SIGTERM');
    this.signal('SIGCONT');
    return this.exited;
  }

  pause(): void {
    this.signal('SIGSTOP');
  }

  hangUp(): void {
    this.signal('SIGHUP');
  }

  /** Of a process that was started with `shiftedBy`. */
  mendClock(): void {
    this.signal('SIGUSR2');
  }

  resume(): void {
    this.signal('SIGCONT');
  }

  /** Writes a line to the standard input of a `script` or a preloaded module. */
  tell(line: string): void {
    this.child?.stdin?.write(`${line}\n`);
  }

  logged(event: string): LogEntry[] {
    return this.logs.filter((entry) => entry.event === event);
  }

  /** The first such entry of the current process, whether it is already there or still to come. */
  waitForLog(event: string, matches: (entry: LogEntry) => boolean = () => true): Promise<LogEntry> {
    return this.waitFor(`logs ${event}`, () => this.logged(event).find(matches));
  }

  /** Gives up at once if the process ends. */
  private async waitFor<T>(what: string, probe: () => T | undefined | Promise<T>): Promise<T> {
    const { found } = await until(
      `${this.name} ${what}`,
      async () => {
        const ended = !this.running;
        try {
          const found = await probe();
          return (ended || found !== undefined) && { found };
        } catch (error) {
          if (ended) return { found: undefined };
          throw error;
        }
      },
      { every: 60 },
    );
    if (found === undefined) throw new Error(`${this.name} ended while we waited until it ${what}\n${this.stderr}`);
    return found;
  }

  private signal(signal: NodeJS.Signals): void {
    if (this.child?.kill(signal)) this.note(signal);
  }

  private record(line: string): void {
    this.keep(line);
    try {
      this.logs.push(JSON.parse(line));
    } catch {
      this.logs.push({ msg: line });
    }
  }

  private note(news: string): void {
    this.keep(`--- ${new Date().toISOString()} ${news}`);
  }

  private keep(line: string): void {
    if (this.transcript.push(line) > 2 * KEPT_LINES) this.transcript.splice(0, KEPT_LINES);
  }
}

/** Nodes in the order they were made. `slice` and `filter` give such a group too. */
export class Nodes extends Array<NodeProcess> {
  /** `map` gives a plain array, since its items are no longer nodes. */
  override map<T>(each: (node: NodeProcess, at: number, all: NodeProcess[]) => T): T[] {
    return [...this].map(each);
  }

  override slice(start?: number, end?: number): Nodes {
    return super.slice(start, end) as Nodes;
  }

  override filter(keep: (node: NodeProcess, at: number, all: NodeProcess[]) => unknown): Nodes {
    return super.filter(keep) as Nodes;
  }

  byId(id: string): NodeProcess {
    const found = this.find((node) => node.id === id);
    if (!found) throw new Error(`no node has the id ${id}`);
    return found;
  }

  async killAll(): Promise<void> {
    await Promise.all(this.map((node) => node.kill()));
  }

  /** Starts those that are not running, and waits until all are ready. */
  async startAll(options?: LaunchOptions): Promise<void> {
    await Promise.all(this.map((node) => (node.running ? node.ready() : node.start(options))));
  }
}
