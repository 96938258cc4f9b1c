/** All the links of one life of the transport, and the limits that they share. */
import { short, type Hex } from '../../lib/base/bytes.ts';
import {
  MAX_CLIENT_LINKS,
  MAX_LINKS_PER_CREDENTIAL,
  MAX_LINKS_PER_NODE,
  MAX_QUEUED_BYTES,
} from '../../lib/base/limits.ts';
import type { Host, Scope } from '../../lib/base/ports.ts';
import type { Handshaken } from '../../lib/net/handshake.ts';
import type { Endpoint, Link, Peer } from '../../lib/net/link.ts';
import { describeLimit, type Room } from '../runtime/descriptors.ts';
import { SocketLink, type LinkKeeper, type Rejection } from './link.ts';
import type { Socket } from './socket.ts';

const BEAT_MS = 1000;
const WARNINGS_PER_BEAT = 5;

export class Links implements LinkKeeper {
  readonly endpoint: Endpoint;
  private readonly scope: Scope;
  private readonly host: Host;
  private readonly room: Room;
  private readonly dials = new Set<object>();
  private readonly all = new Set<SocketLink>();
  /** The links that others opened, oldest first. */
  private readonly fromNodes = new Map<Hex, Set<SocketLink>>();
  private readonly fromClients = new Map<Hex, Set<SocketLink>>();
  private clientLinks = 0;
  /** Never too low: a link reports when it grows, and only now and then when it has drained. */
  private heldBytes = 0;
  private shedding = false;
  private warnings = 0;

  constructor(scope: Scope, host: Host, endpoint: Endpoint, room: Room) {
    this.room = room;
    this.scope = scope;
    this.host = host;
    this.endpoint = endpoint;
    host.meter.gauge('links', () => this.all.size);
    host.meter.gauge('link_queue_bytes', () => [...this.all].reduce((sum, link) => sum + link.queuedBytes, 0));
    scope.after(BEAT_MS, () => this.beat());
  }

  /** How many more links to clients the descriptors allow. */
  get roomForClients(): number {
    return Math.max(0, Math.min(this.room.clients - this.clientLinks, this.unused));
  }

  /** Counts a socket that is not a link yet. Returns the way to stop counting it. */
  beginDial(): () => void {
    const dial = {};
    this.dials.add(dial);
    this.makeRoom();
    return () => void this.dials.delete(dial);
  }

  whyNoRoom(peer: Peer): string | undefined {
    if (peer.address)
      return this.unused + this.clientLinks > 0 || this.fromNodes.has(peer.id) ? undefined : this.shortage();
    if (this.clientLinks >= MAX_CLIENT_LINKS) return `the node has ${MAX_CLIENT_LINKS} links to clients; try later`;
    if (this.roomForClients === 0) return this.shortage();
    if ((this.fromClients.get(peer.id)?.size ?? 0) < MAX_LINKS_PER_CREDENTIAL) return undefined;
    return `this credential has ${MAX_LINKS_PER_CREDENTIAL} links to the node; close some, or share one client`;
  }

  add(socket: Socket, handshaken: Handshaken, origin: 'dialed' | 'accepted'): Link {
    const link = new SocketLink(this, socket, handshaken);
    const { id, address } = link.peer;
    this.all.add(link);
    const group = origin === 'accepted' ? this.groupOf(link.peer) : undefined;
    const siblings = group?.get(id) ?? new Set<SocketLink>();
    group?.set(id, siblings.add(link));
    if (group && !address) this.clientLinks++;
    this.host.log.debug('link.opened', { peer: id, origin }, `A link to ${short(id)} opened`);
    link.start(this.scope);
    // A node that restarts leaves dead links behind, so it is the old ones that give way.
    const [oldest] = siblings;
    if (address && siblings.size > MAX_LINKS_PER_NODE) oldest?.close(`a node may open ${MAX_LINKS_PER_NODE} links`);
    this.makeRoom();
    return link;
  }

  closed(link: SocketLink, reason: string): void {
    const { id, address } = link.peer;
    this.all.delete(link);
    const group = this.groupOf(link.peer);
    const siblings = group.get(id);
    if (siblings?.delete(link) && !address) this.clientLinks--;
    if (siblings?.size === 0) group.delete(id);
    this.host.log.debug('link.closed', { peer: id, reason }, `A link to ${short(id)} closed`);
    try {
      this.endpoint.closed(link);
    } catch (error) {
      // A socket's event can be the caller, and it has no actor to crash.
      this.scope.run(() => Promise.reject(error));
    }
  }

  held(change: number): void {
    this.heldBytes += change;
    if (this.heldBytes <= MAX_QUEUED_BYTES || this.shedding) return;
    this.shedding = true;
    for (const link of this.all) link.report();
    while (this.heldBytes > MAX_QUEUED_BYTES) {
      const worst = [...this.all].reduce((most, link) => (link.reportedBytes > most.reportedBytes ? link : most));
      const rejection = worst.queuedBytes > worst.arrivingBytes ? 'slow_reader' : 'slow_writer';
      worst.abandon(rejection, `links hold over ${MAX_QUEUED_BYTES} bytes, and this one the most`);
    }
    this.shedding = false;
  }

  sent(messages: number): void {
    this.host.meter.count('messages_sent', undefined, messages);
  }

  rejected(rejection: Rejection, cause: string, from: Peer | string): void {
    this.host.meter.count('rejected_frames', rejection);
    if (++this.warnings > WARNINGS_PER_BEAT) return;
    const peer = typeof from === 'string' ? from : from.id;
    const text = rejection === 'handshake' ? 'Refused a connection' : 'Closed a link that broke a rule';
    this.host.log.warn('link.rejected', { peer, rejection, cause }, text);
  }

  private get unused(): number {
    return this.room.links - this.all.size - this.dials.size;
  }

  private shortage(): string {
    return `the node has no room for more links: ${describeLimit(this.room)}`;
  }

  /** When nodes need more than was kept for them, a client gives way. */
  private makeRoom(): void {
    if (this.unused >= 0) return;
    const [links = []] = [...this.fromClients.values()].sort((a, b) => b.size - a.size);
    [...links].at(-1)?.close(this.shortage());
  }

  private groupOf(peer: Peer): Map<Hex, Set<SocketLink>> {
    return peer.address ? this.fromNodes : this.fromClients;
  }

  private beat(): void {
    this.scope.after(BEAT_MS, () => this.beat());
    const count = this.warnings - WARNINGS_PER_BEAT;
    if (count > 0) this.host.log.warn('link.rejected_more', { count }, `Rejected ${count} more in the last second`);
    this.warnings = 0;
    for (const link of this.all) link.beat();
  }
}
