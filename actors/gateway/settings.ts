/** What a gateway is given, and whether that goes together. */
import { X509Certificate } from 'node:crypto';
import { createSecureContext } from 'node:tls';
import { z } from 'zod';
import { RingfortError, messageOf } from '../../lib/base/errors.ts';
import * as limits from '../../lib/base/limits.ts';
import { DEFAULT_TIMEOUT_MS } from '../../lib/client/quorum/deadline.ts';
import { measureRoom } from '../runtime/descriptors.ts';
import { checkOptions, isLoopback, place } from '../runtime/options.ts';
import type { Place } from '../runtime/place.ts';

export type { Place };

const BOUNDS = {
  connections: limits.MAX_GATEWAY_CONNECTIONS,
  calls: limits.MAX_GATEWAY_CALLS,
  watches: limits.MAX_DATABASE_WATCHES_PER_LINK,
  answerBytes: limits.MAX_GATEWAY_ANSWER_BYTES,
  heldBytes: limits.MAX_GATEWAY_HELD_BYTES,
  runningBytes: limits.MAX_GATEWAY_RUNNING_BYTES,
  stallMs: limits.MAX_GATEWAY_STALL_MS,
  idleMs: limits.MAX_GATEWAY_IDLE_MS,
};
export type Bounds = typeof BOUNDS;

const DEFAULT_PROGRESS_MS = 5000;

/** PEM text. With `ca`, only clients with a certificate from that authority get in. */
export interface ServerTls {
  cert: string;
  key: string;
  ca?: string;
}

export interface GatewayOptions {
  /** `HOST:PORT`. */
  listen: string;
  metrics?: string;
  advertise?: string[];
  tls?: ServerTls;
  allowAnyone?: boolean;
  /** In milliseconds. */
  timeout?: number;
  progressInterval?: number;
  /** Smaller ones, for tests. */
  bounds?: Partial<Bounds>;
}

export interface Settings {
  listen: Place;
  metrics?: Place;
  advertise: string[];
  tls?: ServerTls;
  /** Other machines can reach it, and need no certificate. */
  isOpen: boolean;
  timeout: number;
  progressMs: number;
  bounds: Bounds;
}

export function urlOf({ host, port }: Place, isSecure: boolean): string {
  return `http${isSecure ? 's' : ''}://${host.includes(':') ? `[${host}]` : host}:${port}`;
}

function refuse(fault: string): never {
  throw new RingfortError('INVALID_ARGUMENT', fault);
}

function originOf(url: string): string {
  const parsed = /^https?:\/\/[^/?#@]+\/?$/i.test(url) && URL.canParse(url) ? new URL(url) : undefined;
  if (!parsed || ['0.0.0.0', '[::]'].includes(parsed.hostname) || parsed.port === '0')
    refuse(
      `--advertise takes the http://HOST:PORT or https://HOST:PORT that clients dial, and not ${JSON.stringify(url)}`,
    );
  return url.replace(/\/$/, '');
}

export function checkTls(tls: ServerTls): ServerTls {
  try {
    createSecureContext(tls);
    // TLS passes over an authority that it cannot read, and would let nobody in.
    if (tls.ca !== undefined) new X509Certificate(tls.ca);
    return tls;
  } catch (error) {
    refuse(`--tls-cert, --tls-key or --client-ca cannot be used: ${messageOf(error)}`);
  }
}

/** Throws `INVALID_ARGUMENT` for options that are malformed, or would let strangers in unasked. */
export function settle(options: GatewayOptions): Settings {
  const { tls, allowAnyone, timeout = DEFAULT_TIMEOUT_MS, progressInterval = DEFAULT_PROGRESS_MS } = options;
  const places = { listen: options.listen, metrics: options.metrics };
  const { listen, metrics } = checkOptions({ listen: place, metrics: z.optional(place) }, places);
  const isOpen = !isLoopback(listen.host) && tls?.ca === undefined;
  if (isOpen && !allowAnyone) {
    refuse(
      `whoever reaches ${options.listen} would act with the gateway's credential: ask for certificates with --client-ca, or pass --allow-anyone`,
    );
  }
  return {
    listen,
    metrics,
    advertise: (options.advertise ?? []).map(originOf),
    tls: tls && checkTls(tls),
    isOpen,
    timeout,
    progressMs: progressInterval,
    // Clients must leave it the descriptors for its links to the ring.
    bounds: {
      ...BOUNDS,
      connections: Math.min(BOUNDS.connections, Math.floor(0.75 * measureRoom().links)),
      ...options.bounds,
    },
  };
}
