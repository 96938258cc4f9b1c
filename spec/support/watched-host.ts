import { createHost } from '../../actors/runtime/host.ts';
import type { GaugeName, LogLine } from '../../lib/base/ports.ts';

/** A real host that keeps what is logged and counted. */
export function watchedHost() {
  const lines: Record<string, any>[] = [];
  const counts: Record<string, number> = {};
  const gauges = new Map<GaugeName, () => number>();
  const keep: LogLine = (event, fields, text) => void lines.push({ ...fields, event, text });
  const host = createHost(
    { debug: keep, info: keep, warn: keep, error: keep },
    {
      count(name, label, amount = 1) {
        const key = label ? `${name}.${label}` : name;
        counts[key] = (counts[key] ?? 0) + amount;
      },
      time() {},
      gauge: (name, read) => void gauges.set(name, read),
    },
  );
  const logged = (event: string) => lines.filter((line) => line.event === event);
  return { host, counts, logged, gauge: (name: GaugeName) => gauges.get(name)!() };
}

/** Changes the delay of every timer that is set from now on, until the result is called. */
export function retime(change: (ms: number) => number): () => void {
  const real = globalThis.setTimeout;
  globalThis.setTimeout = ((action: () => void, ms: number, ...rest: []) => real(action, change(ms), ...rest)) as any;
  return () => void (globalThis.setTimeout = real);
}
