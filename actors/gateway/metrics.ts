/** A gateway's measurements, served for Prometheus. */
import { Counter, Gauge, Histogram, Registry, exponentialBuckets } from 'prom-client';
import { serveRegistry } from '../runtime/metrics.ts';
import type { Witness } from './calls.ts';
import type { Place } from './settings.ts';

const GAUGES = {
  ring_up: '1 if a quorum of the seats answered the latest check, else 0.',
  revision: "The database's revision at the latest check.",
  connections: 'Open connections from clients.',
  open_calls: 'Calls and streams that are under way.',
  watches: 'Open watches.',
  held_bytes: 'Bytes of unfinished requests and unread answers.',
};

interface Description {
  name: string;
  help: string;
  labelNames: string[];
  registers: Registry[];
}

export type Readings = Record<keyof typeof GAUGES, () => number>;

export interface Metrics extends Pick<Witness, 'count'> {
  refuse(reason: string): void;
  close(): Promise<void>;
}

export async function serveGatewayMetrics(place: Place, readings: Readings): Promise<Metrics> {
  const registry = new Registry();
  const about = (name: string, help: string, ...labelNames: string[]): Description => ({
    name: `ringfort_gateway_${name}`,
    help,
    labelNames,
    registers: [registry],
  });
  const calls = new Counter(about('calls_total', 'Calls that have ended.', 'method', 'api', 'code'));
  const refusals = new Counter(
    about('refusals_total', 'Connections and calls that were turned away or cut off.', 'reason'),
  );
  const durations = new Histogram({
    ...about('call_duration_seconds', 'Time from the arrival of a call that is not a stream to its answer.', 'method'),
    buckets: exponentialBuckets(0.000_25, 2, 17),
  });
  for (const [name, read] of Object.entries(readings)) {
    const gauge: Gauge = new Gauge({
      ...about(name, GAUGES[name as keyof Readings]),
      collect: () => gauge.set(read()),
    });
  }
  return {
    count(method, api, code, ms) {
      calls.inc({ method, api, code });
      if (ms !== undefined) durations.observe({ method }, ms / 1000);
    },
    refuse: (reason) => refusals.inc({ reason }),
    close: await serveRegistry(registry, place),
  };
}
