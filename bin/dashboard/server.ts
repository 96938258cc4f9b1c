/** The dashboard's server. It does all the drawing: the page asks for a fresh view twice a second, and shows it. */
import { readFile } from 'node:fs/promises';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import * as z from 'zod';
import { short } from '../../lib/base/bytes.ts';
import { closeServer, listenOn } from '../../actors/runtime/http.ts';
import { messageOf } from '../../lib/base/errors.ts';
import {
  MAX_DASHBOARD_CALLS,
  MAX_DASHBOARD_VIEWERS,
  MAX_FEED_EVENTS,
  MAX_REASON_BYTES,
} from '../../lib/base/limits.ts';
import type { Ring } from '../../lib/client/api.ts';
import type { Change } from '../status/describe.ts';
import { followStatus } from '../status/follow.ts';
import { Refusal, SECURITY_HEADERS, checkSender, readBody } from './guard.ts';
import { Locator } from './locator.ts';
import { ICON, PAGE } from './page.ts';
import { STYLE } from './style.ts';
import { drawView, type Scene } from './view.ts';

const HOST = '127.0.0.1';
const DEFAULT_TIMEOUT_MS = 5000;
const REQUEST_TIMEOUT_MS = 10_000;
/** A browser opens up to six to one host. */
const CONNECTIONS_PER_VIEWER = 6;

/** What the buttons do. The message of an error is shown on the page. */
export interface Controls {
  kill(id: string): unknown;
  restart(id: string): unknown;
  add(): unknown;
}

export interface DashboardOptions {
  /** The caller closes it, after the dashboard. */
  client: Pick<Ring, 'id' | 'status' | 'locate'>;
  /** 0 for any free port. */
  port: number;
  controls?: Controls;
  /** A node without a name goes by the start of its id. */
  nameOf?: (id: string) => string | undefined;
  /** For each question to the ring. */
  timeoutMs?: number;
}

export interface Dashboard {
  url: string;
  /** Adds a line to the feed. */
  announce(text: string, nodeId?: string): void;
  close(): Promise<void>;
}

interface Reply {
  type: string;
  body: string;
}

type Route = (request: IncomingMessage) => Reply | Promise<Reply>;

const viewRequest = z.strictObject({ key: z.string() });
const controlRequest = z.union([
  z.strictObject({ action: z.enum(['kill', 'restart']), node: z.string() }),
  z.strictObject({ action: z.literal('add') }),
]);

function json(value: unknown): Reply {
  return { type: 'application/json', body: JSON.stringify(value) };
}

/** Goes by the package's name, so that it finds the compiled script also when this file runs as TypeScript. */
function readScript(): Promise<string> {
  const index = createRequire(import.meta.url).resolve('ringfort');
  return readFile(join(dirname(index), '..', 'bin', 'dashboard', 'browser.js'), 'utf8');
}

function controlRoute(controls: Controls, scene: Scene): Route {
  const running = new Set<string>();
  return async (request) => {
    const order = await readBody(request, controlRequest);
    if (order.action !== 'add' && !scene.status?.nodes.some(({ id }) => id === order.node)) {
      throw new Refusal(404, 'That node is not a member of the ring.');
    }
    const name = JSON.stringify(order);
    if (running.has(name) || running.size >= MAX_DASHBOARD_CALLS) {
      throw new Refusal(429, 'An earlier action is still under way. Try again when it is done.');
    }
    running.add(name);
    try {
      await (order.action === 'add' ? controls.add() : controls[order.action](order.node));
    } finally {
      running.delete(name);
    }
    return json({});
  };
}

async function respond(routes: Map<string, Route>, request: IncomingMessage, response: ServerResponse): Promise<void> {
  const send = (status: number, { type, body }: Reply): void => {
    response.writeHead(status, { ...SECURITY_HEADERS, 'content-type': `${type}; charset=utf-8` }).end(body);
  };
  try {
    checkSender(request);
    const route = routes.get(`${request.method === 'HEAD' ? 'GET' : request.method} ${request.url?.split('?')[0]}`);
    if (route === undefined) throw new Refusal(404, 'The dashboard has no such page.');
    send(200, await route(request));
  } catch (error) {
    // Otherwise Node would read the rest of a refused body, to keep the connection.
    response.setHeader('connection', 'close');
    send(error instanceof Refusal ? error.status : 500, { type: 'text/plain', body: `${messageOf(error)}\n` });
  }
}

export async function startDashboard(options: DashboardOptions): Promise<Dashboard> {
  const { client, port, controls, timeoutMs = DEFAULT_TIMEOUT_MS } = options;
  const closing = new AbortController();
  const call = { timeout: timeoutMs, signal: closing.signal };
  const locator = new Locator((key) => client.locate(key, call));
  const nameOf = (id: string): string => options.nameOf?.(id) ?? short(id);
  const scene: Scene = { ring: client.id, hasControls: controls !== undefined, nameOf, feed: [] };
  const record = (change: Change): void => {
    const number = (scene.feed[0]?.number ?? 0) + 1;
    scene.feed.unshift({ ...change, text: change.text.slice(0, MAX_REASON_BYTES), number, at: new Date() });
    scene.feed.splice(MAX_FEED_EVENTS);
  };

  const script = await readScript();
  const routes = new Map<string, Route>([
    ['GET /', () => ({ type: 'text/html', body: PAGE })],
    ['GET /style.css', () => ({ type: 'text/css', body: STYLE })],
    ['GET /icon.svg', () => ({ type: 'image/svg+xml', body: ICON })],
    ['GET /browser.js', () => ({ type: 'text/javascript', body: script })],
  ]);
  routes.set('POST /view', async (request) => {
    const { key } = await readBody(request, viewRequest);
    return json(drawView(scene, key === '' ? undefined : await locator.search(key)));
  });
  if (controls !== undefined) routes.set('POST /control', controlRoute(controls, scene));

  const server = createServer(
    { requestTimeout: REQUEST_TIMEOUT_MS, connectionsCheckingInterval: REQUEST_TIMEOUT_MS },
    (request, response) => void respond(routes, request, response),
  );
  server.maxConnections = MAX_DASHBOARD_VIEWERS * CONNECTIONS_PER_VIEWER;
  const url = `http://${HOST}:${await listenOn(server, { host: HOST, port }, 'the dashboard', '--port')}`;

  void (async () => {
    for await (const { status, failure, changes } of followStatus(() => client.status(call), closing.signal)) {
      scene.status = status;
      scene.failure = failure?.message;
      changes.forEach(record);
    }
  })();

  return {
    url,
    announce: (text, node) => record({ text, tone: 'plain', node }),
    close(): Promise<void> {
      closing.abort();
      return closeServer(server);
    },
  };
}
