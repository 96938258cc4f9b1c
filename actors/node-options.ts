/** What `startNode` takes, and where a node with those options listens. */
import * as z from 'zod';
import { RingfortError } from '../lib/base/errors.ts';
import { DEFAULT_SERVICE_TIMEOUT_MS } from '../lib/base/limits.ts';
import { LOG_LEVELS } from '../lib/base/ports.ts';
import { MISBEHAVIOURS, type Misbehaviour } from '../lib/misbehaviour/modes.ts';
import { placeOf } from '../lib/ring/url.ts';
import { checkService, type AnyService } from '../lib/services/define.ts';
import { checkOptions, isLoopback, milliseconds, nodeUrl, pem, place } from './runtime/options.ts';
import type { Place } from './runtime/place.ts';

const DEFAULT_EVICT_AFTER_MS = 5 * 60_000;

export interface NodeOptions {
  /** `HOST:PORT`. By default, those of the advertised address. */
  listen?: string;
  /** Where others reach this node. By default, the address in node.json. */
  advertise?: string;
  /** Addresses of members to try before those in node.json. */
  seeds?: string[];
  /** Ask to evict a neighbour that has been dead for this many milliseconds. By default, five minutes. */
  evictAfter?: number;
  services?: AnyService[];
  /** How many milliseconds one call of a service's code may take. By default, 1,000. */
  serviceTimeout?: number;
  /** The `HOST:PORT` at which to serve Prometheus metrics. */
  metrics?: string;
  /** Serve wss:// with this certificate chain and key, as PEM text. */
  tls?: { cert: string; key: string };
  /** Also trust this certificate authority, as PEM text, when dialling wss://. */
  ca?: string;
  /** By default, `info`. */
  logLevel?: (typeof LOG_LEVELS)[number];
  /** Be faulty on purpose, to show that the ring stays right. It counts towards the faults that the ring tolerates. */
  misbehave?: Misbehaviour;
}

export interface NodeSettings extends Pick<NodeOptions, 'tls' | 'ca' | 'misbehave'> {
  url: string;
  listen: Place;
  seeds: string[];
  evictAfterMs: number;
  services: AnyService[];
  serviceTimeout: number;
  metrics?: Place;
  logLevel: string;
  /** Links leave this machine without TLS. */
  exposed: boolean;
}

/** Options of Node's own TLS server that restrict who may connect. Other extras do no harm. */
const UNHEEDED_TLS = ['requestCert', 'crl', 'minVersion', 'ciphers', 'secureProtocol', 'secureOptions'];

const certificate = z
  .looseObject({ cert: pem, key: pem })
  .superRefine((given, context) => {
    const unheeded = UNHEEDED_TLS.find((name) => given[name]);
    if (unheeded) context.addIssue(`it takes only cert and key, so ${unheeded} would have no effect`);
  })
  .transform(({ cert, key }) => ({ cert, key }));

const SHAPE = {
  listen: place.refine(({ port }) => port > 0, 'others cannot dial port 0; name the port').optional(),
  advertise: nodeUrl.optional(),
  seeds: z.array(nodeUrl).default([]),
  evictAfter: milliseconds.default(DEFAULT_EVICT_AFTER_MS),
  services: z.array(z.custom<AnyService>()).default([]),
  serviceTimeout: milliseconds
    .max(2 ** 31)
    .transform(Math.ceil)
    .default(DEFAULT_SERVICE_TIMEOUT_MS),
  metrics: place.optional(),
  tls: certificate.optional(),
  ca: pem.optional(),
  logLevel: z.enum(LOG_LEVELS).default('info'),
  misbehave: z.enum(MISBEHAVIOURS).optional(),
};

/** Throws `INVALID_ARGUMENT` for options that are malformed or do not go together. */
export function settle(options: NodeOptions, file: { url: string; seeds: string[] }): NodeSettings {
  const { listen, advertise, seeds, evictAfter, services, tls, ...asGiven } = checkOptions(SHAPE, options);
  if (options.tls && 'ca' in options.tls && options.tls.ca && !asGiven.ca) {
    refuse('bad option tls: the authority to trust is the option ca, beside tls');
  }
  const names = new Set<string>();
  for (const service of services) {
    checkService(service);
    if (names.has(service.name)) refuse(`two services are named ${service.name}; load only one`);
    names.add(service.name);
  }

  const url = advertise ?? file.url;
  const secure = new URL(url).protocol === 'wss:';
  if (secure && !tls && !listen) {
    refuse(`${url} needs TLS: give a certificate and key, or an address to listen on behind a proxy that has them`);
  }
  if (tls && !secure) refuse(`a node with a TLS certificate must advertise wss://, and its address is ${url}`);
  const advertised = placeOf(url);
  const bound = listen ?? advertised;

  return {
    ...asGiven,
    url,
    listen: bound,
    seeds: [...new Set([...seeds, ...file.seeds])],
    evictAfterMs: evictAfter,
    services,
    tls,
    exposed: !tls && !(isLoopback(bound.host) && (secure || isLoopback(advertised.host))),
  };
}

function refuse(fault: string): never {
  throw new RingfortError('INVALID_ARGUMENT', fault);
}
