/**
 * Serves etcd's v3 API from one database. It is an ordinary client of the ring, and holds nothing that has to outlive
 * it: a client that moves to another gateway loses only its connection.
 */
import { createHash } from 'node:crypto';
import { hostname } from 'node:os';
import { messageOf } from '../../lib/base/errors.ts';
import type { Log } from '../../lib/base/ports.ts';
import type { Database } from '../../lib/client/database/api.ts';
import { placeOf } from '../../lib/ring/url.ts';
import { Calls, type Witness } from './calls.ts';
import { clusterMethods } from './etcd/cluster.ts';
import { electionMethods } from './etcd/elections.ts';
import { isError } from './etcd/errors.ts';
import { kvMethods } from './etcd/kv.ts';
import { leaseMethods } from './etcd/leases.ts';
import type { Backend } from './etcd/method.ts';
import { watchMethod } from './etcd/watches.ts';
import { Health } from './health.ts';
import type { Metrics } from './metrics.ts';
import { Port } from './port.ts';
import { routerOf } from './router.ts';
import { checkTls, urlOf, type ServerTls, type Settings } from './settings.ts';

/** A client that keeps doing the wrong thing gets one line in this time. */
const REPEAT_WARNING_MS = 10_000;
/** For the last answers to be read. */
const DRAIN_GRACE_MS = 1000;

export interface Gateway {
  readonly url: string;
  /** Resolves if the client under it has failed, after which it can serve nothing. */
  readonly failed: Promise<Error>;
  /** Takes all that `read` gives or none of it, and logs which. Open connections stay. */
  reloadTls(read: () => Promise<ServerTls | undefined>): Promise<void>;
  /** Answers the calls that wait for the ring, and tells those that could wait for ever to go elsewhere. */
  stop(): Promise<void>;
}

const idOf = (...parts: unknown[]): bigint =>
  createHash('sha256').update(JSON.stringify(parts)).digest().readBigUInt64BE();

/** `flag` is the one that chose the address, for the error if it cannot be had. */
export async function startGateway(
  { ringId, db, log, flag = '--listen' }: { ringId: string; db: Database; log: Log; flag?: string },
  { listen, advertise, tls, isOpen, timeout, progressMs, bounds, ...settings }: Settings,
): Promise<Gateway> {
  let metrics: Metrics | undefined;
  let fail: (error: Error) => void;
  const failed = new Promise<Error>((resolve) => (fail = resolve));
  const warnedAt = new Map<string, number>();
  const isNews = (kind: string): boolean =>
    performance.now() - (warnedAt.get(kind) ?? -Infinity) > REPEAT_WARNING_MS &&
    Boolean(warnedAt.set(kind, performance.now()));
  const witness: Witness = {
    log,
    count: (method, api, code, ms) => metrics?.count(method, api, code, ms),
    refuse(reason, text) {
      metrics?.refuse(reason);
      if (isNews(reason)) log.warn('gateway.refused', { reason }, text);
    },
    failed(err) {
      if (isError(err, 'CLOSED')) fail(err);
      else if (isNews('unknown'))
        log.warn('gateway.outcome_unknown', { err }, 'A client was not told whether its update was applied');
    },
  };

  const cluster = idOf(ringId, db.name);
  const member = idOf(ringId, db.name, hostname(), listen, advertise);
  const backend: Backend = {
    db,
    timeout,
    header: (revision) => ({ cluster_id: cluster, member_id: member, revision, raft_term: 1 }),
  };
  const health = new Health(db, timeout, witness);
  const calls = new Calls(timeout, bounds, witness);
  const watches = watchMethod(backend, { mostWatches: bounds.watches, progressMs });
  const methods = [
    ...kvMethods(backend, bounds.answerBytes),
    watches.method,
    ...leaseMethods(backend),
    ...electionMethods(backend),
    ...clusterMethods(backend, advertise, async () => (await health.check()) === undefined),
  ];
  const names = new Set(['localhost', listen.host.toLowerCase(), ...advertise.map((url) => placeOf(url).host)]);
  const port = new Port(tls, bounds, witness, routerOf({ methods, calls, health, witness, names }));

  async function release(): Promise<void> {
    health.stop();
    port.stopListening();
    // A waiter for a lock may first have to join the queue, and then to leave it.
    await calls.drain(2 * timeout + DRAIN_GRACE_MS);
    await Promise.all([port.close(), metrics?.close()]);
  }

  let url: string;
  try {
    if (settings.metrics) {
      const { serveGatewayMetrics } = await import('./metrics.ts');
      metrics = await serveGatewayMetrics(settings.metrics, {
        ring_up: () => Number(health.isUp),
        revision: () => health.revision,
        connections: () => port.size,
        open_calls: () => calls.size,
        watches: () => watches.count(),
        held_bytes: () => calls.heldBytes,
      });
    }
    url = urlOf({ host: listen.host, port: await port.listen(listen, flag) }, tls !== undefined);
  } catch (error) {
    await release();
    throw error;
  }
  log.info('gateway.started', { url, database: db.name }, `The gateway serves etcd's API at ${url}`);
  if (isOpen) log.warn('gateway.open', { url }, "Anyone who can reach this address acts with the gateway's credential");
  void health.check();

  let stopping: Promise<void> | undefined;
  return {
    url,
    failed,
    async reloadTls(read) {
      try {
        const files = await read();
        if (!files) return log.info('tls.unused', {}, 'This gateway has no TLS files to reload, and goes on');
        port.present(checkTls(files));
        log.info('tls.reloaded', {}, 'Reloaded the TLS files');
      } catch (err) {
        log.error('tls.reload_failed', { err }, `Keeping the TLS files that were in use: ${messageOf(err)}`);
      }
    },
    stop() {
      if (!stopping)
        log.info('gateway.stopping', { calls: calls.size }, 'The gateway finishes its calls, and takes no more');
      return (stopping ??= release().then(() => log.info('gateway.stopped', {}, 'The gateway has stopped')));
    },
  };
}
