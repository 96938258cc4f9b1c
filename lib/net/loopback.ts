import type { Scope } from '../base/ports.ts';
import { unpack } from '../wire/msgpack.ts';
import type { Link, Peer } from './link.ts';

/** A node's link to itself. Messages arrive after the sender's turn, and share nothing with what was sent. */
export function openLoopback(scope: Scope, peer: Peer, receive: (message: unknown) => void): Link {
  const queue: Buffer[] = [];
  const flush = (): void => {
    for (const message of queue.splice(0)) receive(unpack(message));
  };
  return {
    peer,
    open: true,
    congested: false,
    sentBytes: 0,
    receivedBytes: 0,
    send(message) {
      if (queue.push(message) === 1) scope.soon(flush);
    },
    // Nothing could reopen it, and a node has no reason to shut itself out.
    close: () => undefined,
  };
}
