/** Ends of links on real loopback sockets, with no protocol above them. */
import { once } from 'node:events';
import { WebSocket } from 'ws';
import { createHost } from '../../../actors/runtime/host.ts';
import { startSystem } from '../../../actors/runtime/supervision.ts';
import { Trust } from '../../../actors/transport/dial.ts';
import { Listener } from '../../../actors/transport/listener.ts';
import { shakeHands } from '../../../actors/transport/socket.ts';
import { socketTransport } from '../../../actors/transport/transport.ts';
import type { RingfortError } from '../../../lib/base/errors.ts';
import { asDialer, type Handshaken } from '../../../lib/net/handshake.ts';
import type { Endpoint, Link } from '../../../lib/net/link.ts';
import type { Identity } from '../../../lib/ring/genesis.ts';
import { endpointOf } from '../../support/endpoints.ts';
import { watchedHost } from '../../support/watched-host.ts';

export interface EndOptions {
  tls?: { cert: string; key: string };
  ca?: string;
  endpoint?: Partial<Endpoint>;
}

const toUndo: (() => unknown)[] = [];

export function undoLater(undo: () => unknown): void {
  toUndo.push(undo);
}

export async function undoAll(): Promise<void> {
  for (const undo of toUndo.splice(0).reverse()) await undo();
}

/** A node listens; a client only dials. */
export async function startEnd(identity: Identity, { tls, ca, endpoint }: EndOptions = {}) {
  const watched = watchedHost();
  const isNode = identity.credential.role === 'node';
  const listener = isNode ? await Listener.bind({ host: '127.0.0.1', port: 0, tls }, watched.host.log) : undefined;
  const url = `${tls ? 'wss' : 'ws'}://127.0.0.1:${listener?.port}`;
  const links = new Set<Link>();
  const frames: { link: Link; epoch: number; messages: unknown[] }[] = [];
  const system = startSystem(watched.host, (error) => {
    throw error;
  });
  undoLater(() => (system.stop(), listener?.close()));
  const dialer = socketTransport(
    watched.host,
    new Trust(ca),
    listener,
  )(system.root, {
    ...endpointOf(identity, isNode ? url : undefined),
    opened: (link) => links.add(link),
    closed: (link) => links.delete(link),
    received: (link, epoch, messages) => frames.push({ link, epoch, messages }),
    ...endpoint,
  });
  return {
    ...watched,
    system,
    url,
    listener: listener!,
    links,
    frames,
    messages: () => frames.flatMap(({ messages }) => messages),
    dial: (to: string) => dialer.dial(to),
  };
}

/** A WebSocket with nothing behind it. `closed` gives the reason. */
export async function bareSocket(url: string) {
  const ws = new WebSocket(url, { generateMask() {} });
  undoLater(() => ws.terminate());
  ws.on('error', () => {});
  const closed = new Promise<string>((resolve) => ws.once('close', (_code, reason) => resolve(String(reason))));
  const [[response]] = await Promise.all([once(ws, 'upgrade'), once(ws, 'open')]);
  return { ws, stream: response.socket, closed };
}

/** A link whose frames the test makes itself. It sends no heartbeat. `address` makes it a running node's. */
export async function bareLink(url: string, identity: Identity, address?: string) {
  const socket = await bareSocket(url);
  const handshaken = await new Promise<Handshaken>((resolve, reject) => {
    const handshake = asDialer(createHost(), endpointOf(identity, address));
    void socket.closed.then(() => reject(new Error('the node hung up')));
    shakeHands(socket, handshake, (end) => (end instanceof Error ? reject(end) : resolve(end)));
  });
  return { ...socket, ...handshaken };
}

export function failureOf(attempt: Promise<unknown>): Promise<RingfortError> {
  return attempt.then(
    () => Promise.reject(new Error('it did not fail')),
    (error) => error,
  );
}
