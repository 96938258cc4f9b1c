/** The `Transport` on WebSockets. */
import type { SecureContext } from 'node:tls';
import type { WebSocket } from 'ws';
import { HANDSHAKE_TIMEOUT_MS } from '../../lib/base/limits.ts';
import type { Host, Scope } from '../../lib/base/ports.ts';
import { asAcceptor, asDialer } from '../../lib/net/handshake.ts';
import type { Endpoint, Link, Transport } from '../../lib/net/link.ts';
import { AMPLE_ROOM, type Room } from '../runtime/descriptors.ts';
import { dialFailure, openSocket, type Trust } from './dial.ts';
import { Links } from './links.ts';
import type { Listener } from './listener.ts';
import { isRefusal, shakeHands, type Socket } from './socket.ts';

/** Without a `listener` it only dials. */
export function socketTransport(host: Host, trust: Trust, listener?: Listener): Transport {
  return (parent, endpoint) => {
    let carrier: Carrier | undefined;
    parent.spawn('transport', (scope) => {
      const current = (carrier = new Carrier(scope, host, endpoint, listener?.room ?? AMPLE_ROOM));
      if (listener) listener.unusedRoom = () => current.links.roomForClients;
      if (listener) listener.accept = (...arrival) => current.accept(...arrival);
      scope.onStop(() => {
        carrier = undefined;
        if (listener) listener.accept = undefined;
      });
    });
    return {
      dial: (url) =>
        (carrier?.dial(url, trust.context) ?? Promise.reject(stopped())).catch((error: Error) => {
          throw dialFailure(url, error);
        }),
    };
  };
}

const stopped = (): Error => new Error('the transport has stopped');

/** One life of the transport: it turns sockets into links. */
class Carrier {
  readonly links: Links;
  private readonly scope: Scope;
  private readonly host: Host;
  private readonly endpoint: Endpoint;

  constructor(scope: Scope, host: Host, endpoint: Endpoint, room: Room) {
    this.scope = scope;
    this.host = host;
    this.endpoint = endpoint;
    this.links = new Links(scope, host, endpoint, room);
  }

  dial(url: string, trust: SecureContext | undefined): Promise<Link> {
    return new Promise((resolve, reject) => {
      const ws = openSocket(url, trust);
      const endDial = this.links.beginDial();
      this.own(ws);
      const cancelDeadline = this.scope.after(HANDSHAKE_TIMEOUT_MS, () => {
        reject(new Error(`no answer within ${HANDSHAKE_TIMEOUT_MS / 1000} s`));
        ws.terminate();
      });
      ws.on('error', (error) => reject(this.scope.alive ? error : stopped()));
      ws.once('close', () => {
        endDial();
        cancelDeadline();
        reject(this.scope.alive ? new Error('it hung up during the handshake') : stopped());
      });
      ws.once('upgrade', ({ socket: stream }) => {
        ws.once('open', () => {
          shakeHands({ ws, stream }, asDialer(this.host, this.endpoint), (end) => {
            if (end instanceof Error) {
              reject(end);
              this.crashOnBug(end);
            } else {
              endDial();
              cancelDeadline();
              resolve(this.links.add({ ws, stream }, end, 'dialed'));
            }
          });
        });
      });
    });
  }

  accept(socket: Socket, from: string, admit: () => void): void {
    const { links } = this;
    let admitted = false;
    this.own(socket.ws);
    socket.ws.on('error', (error) => {
      if (admitted) return;
      links.rejected('handshake', error.message, from);
      socket.ws.terminate();
    });
    const handshake = asAcceptor(this.host, this.endpoint, (peer) => links.whyNoRoom(peer));
    shakeHands(socket, handshake, (end) => {
      if (end instanceof Error) {
        links.rejected('handshake', end.message, from);
        this.crashOnBug(end);
      } else {
        admitted = true;
        admit();
        links.add(socket, end, 'accepted');
      }
    });
  }

  /** No socket outlives the transport, not even to finish closing. */
  private own(ws: WebSocket): void {
    const release = this.scope.onStop(() => ws.terminate());
    ws.once('close', release);
  }

  private crashOnBug(error: Error): void {
    if (!isRefusal(error)) this.scope.run(() => Promise.reject(error));
  }
}
