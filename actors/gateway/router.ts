/** From a request's head to its method. */
import type { Calls, Witness } from './calls.ts';
import { Grpc, JSON_TYPE, Json } from './dialects.ts';
import { VERSION, unimplemented } from './etcd/cluster.ts';
import type { Method } from './etcd/method.ts';
import type { Exchange } from './exchange.ts';
import { isFromWebPage, isMisaddressed } from './guard.ts';
import type { Health } from './health.ts';
import { ownError, type Status } from './wire/status.ts';

const PREFIXES = ['/v3/', '/v3beta/'];
const TEXT = { 'content-type': 'text/plain; charset=utf-8', 'x-content-type-options': 'nosniff' };

interface Parts {
  methods: Method[];
  calls: Calls;
  health: Health;
  witness: Witness;
  /** The host names under which it may be addressed. */
  names: ReadonlySet<string>;
}

export function routerOf({ methods, calls, health, witness, names }: Parts): (exchange: Exchange) => void {
  const byName = new Map(methods.map((method) => [`/${method.name}`, method]));
  const byPath = new Map(
    methods.flatMap((method) =>
      method.paths.flatMap((path) => PREFIXES.map((prefix) => [prefix + path, method] as const)),
    ),
  );

  function objectionTo(exchange: Exchange): Status | undefined {
    if (isFromWebPage(exchange)) {
      witness.refuse('web_page', 'Refused a request from a web page');
      return ownError('PermissionDenied', 'the gateway does not answer web pages');
    }
    if (!isMisaddressed(exchange, names)) return undefined;
    witness.refuse('host', 'Refused a request for a host name that is not in --listen or --advertise');
    return ownError(
      'PermissionDenied',
      "this is not the gateway's host name: use its IP address, or give the name to --advertise",
    );
  }

  function routeGrpc(exchange: Exchange, objection: Status | undefined): void {
    const [dialect, method] = [new Grpc(exchange), byName.get(exchange.path)];
    if (method && !objection) return calls.begin(exchange, dialect, method);
    dialect.end(
      objection ?? unimplemented(exchange.path) ?? ownError('Unimplemented', 'unknown method; see "ringfort --help"'),
    );
  }

  async function tellHealth(exchange: Exchange): Promise<void> {
    const reason = await health.check();
    exchange.reply(reason ? 503 : 200, JSON_TYPE, JSON.stringify({ health: String(!reason), reason }));
  }

  function routeHttp(exchange: Exchange): void {
    const { path } = exchange;
    const method = byPath.get(path);
    const missing = !method && PREFIXES.some((prefix) => path.startsWith(prefix)) ? unimplemented(path) : undefined;
    const allowed = method || missing ? ['POST'] : path === '/health' || path === '/version' ? ['GET', 'HEAD'] : [];
    if (allowed.length === 0) exchange.reply(404, TEXT, 'Not Found\n');
    else if (!allowed.includes(exchange.method))
      exchange.reply(405, { ...TEXT, allow: allowed.join(', ') }, 'Method Not Allowed\n');
    else if (method) calls.begin(exchange, new Json(exchange, method.isStreamed), method);
    else if (missing) new Json(exchange, false).end(missing);
    else if (path === '/version') exchange.reply(200, JSON_TYPE, JSON.stringify(VERSION));
    else void tellHealth(exchange);
  }

  return (exchange) => {
    const { isHttp2, method, headers } = exchange;
    const objection = objectionTo(exchange);
    if (isHttp2 && method === 'POST' && /^application\/grpc($|\+proto|;)/.test(headers['content-type'] ?? ''))
      routeGrpc(exchange, objection);
    else if (objection) new Json(exchange, false).end(objection);
    else routeHttp(exchange);
  };
}
