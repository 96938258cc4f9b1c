/** A node's measurements, served for Prometheus. */
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import { Counter, Gauge, Histogram, Registry, collectDefaultMetrics, exponentialBuckets } from 'prom-client';
import { messageOf } from '../../lib/base/errors.ts';
import { MAX_METRICS_CONNECTIONS } from '../../lib/base/limits.ts';
import type { CounterName, DurationName, GaugeName, GaugeReader, Meter } from '../../lib/base/ports.ts';
import { closeServer, listenOn } from './http.ts';

const IDLE_TIMEOUT_MS = 10_000;

interface Description {
  help: string;
  label?: string;
  /** Label values that start at 0, because `rate` misses the first event of a series that did not exist before. */
  values?: string[];
}

const KINDS = { label: 'kind', values: ['update', 'read'] };
const PHASES = { label: 'phase', values: ['take_over', 'catch_up'] };

const COUNTERS: Record<CounterName, Description> = {
  operations: { help: 'Operations that this node has answered.', ...KINDS },
  decisions: { help: 'Slots that this node has seen decided. One slot may hold many updates.' },
  round_changes: { help: 'Times that this node moved to a later round, after a split vote or a timeout.' },
  hints_followed: { help: 'Votes on a busy uid for the batch that a hint named.' },
  messages_sent: { help: 'Messages sent to nodes and clients.' },
  signatures_made: { help: 'Signatures made.' },
  signatures_checked: { help: 'Signatures checked.' },
  rejected_frames: { help: 'Frames and handshakes that were refused.', label: 'reason' },
  actor_restarts: { help: 'Actors that crashed and were started again.', label: 'kind' },
  recovered_items: { help: 'Items fetched from other seats.', ...PHASES },
};

const DURATIONS: Record<DurationName, Description & { buckets: number[] }> = {
  operation: {
    help: 'Time from the arrival of a request to its answer.',
    ...KINDS,
    buckets: exponentialBuckets(0.000_25, 2, 17),
  },
  sync: { help: 'Time that one synced write to the store takes.', buckets: exponentialBuckets(0.000_125, 2, 16) },
  recovery: {
    help: 'Time that one take-over or catch-up takes.',
    ...PHASES,
    buckets: exponentialBuckets(0.015_625, 4, 10),
  },
};

const GAUGES: Record<GaugeName, Description> = {
  epoch: { help: 'The version of the roster that this node has adopted.' },
  ready: { help: '1 if this node holds all its seats and has caught up, else 0.' },
  links: { help: 'Open links to nodes and clients.' },
  open_uids: { help: 'Uids on which this node is working.' },
  open_slots: { help: 'Undecided slots for which the store keeps a vote or a lock.' },
  waiting_requests: { help: 'Requests that wait for a decision.' },
  store_backlog_bytes: { help: 'Bytes that wait to be written to the store.' },
  link_queue_bytes: { help: 'Bytes that wait to be sent, over all links.' },
  ranges_to_take_over: { help: 'Ranges whose seats this node holds but has not fetched yet.' },
  databases: { help: 'Databases that this node holds.' },
  database_revision: { help: "A database's revision at this node.", label: 'database' },
  database_keys: { help: 'Keys that a database has.', label: 'database' },
  database_bytes: { help: 'The size of a database with its history.', label: 'database' },
  database_live_bytes: {
    help: 'The size of a database without its history, which its quota counts.',
    label: 'database',
  },
  database_quota_bytes: { help: "A database's quota.", label: 'database' },
  database_copy_ratio: { help: 'How far this node is in copying a database, from 0 to 1.', label: 'database' },
  database_copy_bytes: { help: 'Bytes that this node has fetched in copying a database.', label: 'database' },
};

function mapValues<K extends string, A, B>(from: Record<K, A>, make: (name: K, value: A) => B): Record<K, B> {
  const entries = Object.entries(from) as [K, A][];
  return Object.fromEntries(entries.map(([name, value]) => [name, make(name, value)])) as Record<K, B>;
}

function labelsOf({ label }: Description, value: string): Record<string, string> {
  return label === undefined ? {} : { [label]: value };
}

/** Counting is on the hot path, so it adds to a plain map, which prom-client reads only when it is scraped. */
function addCounter(registry: Registry, name: CounterName, about: Description): Map<string, number> {
  const totals = new Map((about.label === undefined ? [''] : (about.values ?? [])).map((value) => [value, 0]));
  new Counter({
    name: `ringfort_${name}_total`,
    help: about.help,
    labelNames: Object.keys(labelsOf(about, '')),
    registers: [registry],
    collect(): void {
      this.reset();
      for (const [value, total] of totals) this.inc(labelsOf(about, value), total);
    },
  });
  return totals;
}

function addHistogram(registry: Registry, name: DurationName, about: Description & { buckets: number[] }): Histogram {
  const histogram = new Histogram({
    name: `ringfort_${name}_duration_seconds`,
    help: about.help,
    labelNames: Object.keys(labelsOf(about, '')),
    buckets: about.buckets,
    registers: [registry],
  });
  for (const value of about.values ?? []) histogram.zero(labelsOf(about, value));
  return histogram;
}

function addGauge(registry: Registry, name: GaugeName, about: Description): { read: GaugeReader } {
  const source: { read: GaugeReader } = { read: () => (about.label === undefined ? 0 : new Map()) };
  new Gauge({
    name: `ringfort_${name}`,
    help: about.help,
    labelNames: Object.keys(labelsOf(about, '')),
    registers: [registry],
    collect(): void {
      const found = source.read();
      if (typeof found === 'number') return this.set(found);
      // A series ends with what it is about.
      this.reset();
      for (const [value, amount] of found) this.set(labelsOf(about, value), amount);
    },
  });
  return source;
}

function createMeter(registry: Registry): Meter {
  const counters = mapValues(COUNTERS, (name, about) => addCounter(registry, name, about));
  const histograms = mapValues(DURATIONS, (name, about) => addHistogram(registry, name, about));
  const gauges = mapValues(GAUGES, (name, about) => addGauge(registry, name, about));
  return {
    count(name, label = '', amount = 1): void {
      const totals = counters[name];
      totals.set(label, (totals.get(label) ?? 0) + amount);
    },
    time(name, ms, label = ''): void {
      histograms[name].observe(labelsOf(DURATIONS[name], label), ms / 1000);
    },
    gauge(name, read): void {
      gauges[name].read = read;
    },
  };
}

function answer(registry: Registry, { method, url = '' }: IncomingMessage, response: ServerResponse): void {
  const send = (status: number, body: string, type = 'text/plain; charset=utf-8'): void => {
    response.writeHead(status, { 'content-type': type }).end(body);
  };
  if (url.split('?')[0] !== '/metrics' || (method !== 'GET' && method !== 'HEAD')) {
    send(404, 'This port answers only GET /metrics.\n');
    return;
  }
  registry.metrics().then(
    (text) => send(200, text, registry.contentType),
    (error: unknown) => send(500, `A metric could not be read: ${messageOf(error)}\n`),
  );
}

/** Adds the process's own metrics. Returns how to stop. */
export async function serveRegistry(
  registry: Registry,
  listen: { host: string; port: number },
  mostConnections = MAX_METRICS_CONNECTIONS,
): Promise<() => Promise<void>> {
  const server = createServer((request, response) => answer(registry, request, response));
  server.maxConnections = mostConnections;
  server.timeout = IDLE_TIMEOUT_MS;
  await listenOn(server, listen, 'the metrics', '--metrics');
  collectDefaultMetrics({ register: registry });
  // Only a counter's name may end in `_total`. Each of these gauges is the sum of one that stays.
  for (const kind of ['handles', 'requests', 'resources']) registry.removeSingleMetric(`nodejs_active_${kind}_total`);
  return () => closeServer(server);
}

export async function serveMetrics(
  listen: { host: string; port: number },
  mostConnections?: number,
): Promise<{ meter: Meter; close(): Promise<void> }> {
  // Not prom-client's global registry: a program may embed several nodes, and have metrics of its own.
  const registry = new Registry();
  return { meter: createMeter(registry), close: await serveRegistry(registry, listen, mostConnections) };
}
