/** The open links, and for each node that is wanted, the effort to have one. */
import { short, type Hex } from '../base/bytes.ts';
import { Cache } from '../base/cache.ts';
import { RingfortError } from '../base/errors.ts';
import { HANDSHAKE_TIMEOUT_MS, MAX_DIAL_QUEUE_BYTES, MAX_MEMBERS } from '../base/limits.ts';
import type { Host, Scope } from '../base/ports.ts';
import { encodeNotice } from '../wire/message.ts';
import type { AddressBook } from './address-book.ts';
import { unavailable, type Calls, type Parcel } from './calls.ts';
import { Channel } from './channel.ts';
import type { Dialer, Link } from './link.ts';
import { IDLE } from './messages.ts';
import { Rebuff } from './rebuff.ts';

export const SWEEP_MS = 5000;
const IDLE_SWEEPS = 12;
const WANTED_SWEEPS = 2;
const FIRST_REDIAL_MS = 25;
const LAST_REDIAL_MS = 1000;
const REPEAT_WARNING_MS = 60_000;
/** A search costs many messages, so it is repeated less often than a dial. */
const SEARCH_GAP_MS = { lost: 1000, known: 8000 };

/** Our dealings with one node. */
class Contact {
  /** Messages take the first, which keeps them in order. */
  channels: Channel[] = [];
  queue: Parcel[] = [];
  queuedBytes = 0;
  /** Sweeps since anyone had a use for this node. */
  idleSweeps = WANTED_SWEEPS;
  down = false;
  reaching = false;
  /** While set, messages fail at once. Once nobody redials, old news must not fail a new call. */
  failure: RingfortError | undefined;
  failures = 0;
  searches = 0;
  searchAt = 0;
}

interface Parts {
  host: Host;
  book: AddressBook;
  calls: Calls;
  dialer: Dialer;
  /** Tries to open a link to a node that is not at `failedUrl`. */
  search: (id: Hex, failedUrl: string | undefined) => Promise<void>;
}

export class Pool {
  readonly channels = new Map<Link, Channel>();
  private readonly scope: Scope;
  private readonly parts: Parts;
  private readonly contacts = new Map<Hex, Contact>();
  private readonly dials = new Map<string, Promise<Link | RingfortError>>();
  /** The latest failure at each URL that has not answered since, and when we last warned of one. */
  private readonly failedDials = new Cache<string, { failure: RingfortError; warnedAt: number }>(MAX_MEMBERS);

  constructor(scope: Scope, parts: Parts) {
    this.scope = scope;
    this.parts = parts;
  }

  linkTo(id: Hex): Link | undefined {
    return this.contacts.get(id)?.channels[0]?.link;
  }

  /** One link for each node that we have any to. */
  nodeLinks(): Link[] {
    const links: Link[] = [];
    for (const { channels } of this.contacts.values()) if (channels[0]) links.push(channels[0].link);
    return links;
  }

  /** Whoever asks would use the node if it were up, so asking keeps the redial going. */
  isDown(id: Hex): boolean {
    if (!this.contacts.get(id)?.down) return false;
    this.reach(id);
    return true;
  }

  /** Why the latest dial of a node failed, if we have no link to it. */
  whyDown(id: Hex): RingfortError | undefined {
    const url = this.parts.book.get(id)?.url;
    if (this.linkTo(id)) return undefined;
    return url === undefined ? unavailable('it is at no known address') : this.failedDials.get(url)?.failure;
  }

  /** Opens a link to a node, or keeps it open. Returns whether there is one already. */
  reach(id: Hex): boolean {
    const contact = this.contactOf(id);
    contact.idleSweeps = 0;
    if (contact.channels[0]) contact.channels[0].idleSweeps = 0;
    else this.startReaching(id, contact);
    return contact.channels.length > 0;
  }

  post(id: Hex, parcel: Parcel): void {
    const { calls } = this.parts;
    const contact = this.contactOf(id);
    contact.idleSweeps = 0;
    if (contact.channels[0]) calls.deliver(parcel, contact.channels[0]);
    else if (contact.failure) calls.drop(parcel, contact.failure);
    else if (contact.queuedBytes + parcel.message.length > MAX_DIAL_QUEUE_BYTES) {
      calls.drop(parcel, unavailable(`too much is waiting for a link to node ${short(id)}`));
    } else {
      contact.queue.push(parcel);
      contact.queuedBytes += parcel.message.length;
      this.startReaching(id, contact);
    }
  }

  /** One attempt, shared by all who ask meanwhile. Whichever node answers, its link joins the pool. */
  dial(url: string): Promise<Link | RingfortError> {
    let dial = this.dials.get(url);
    if (!dial) {
      dial = this.dialOnce(url).finally(() => this.dials.delete(url));
      this.dials.set(url, dial);
    }
    return dial;
  }

  opened(link: Link): Channel {
    const channel = new Channel(link, this.parts.host.clock.elapsed());
    const { id, address } = link.peer;
    this.channels.set(link, channel);
    if (!channel.isNode || !address) return channel;
    this.parts.book.met(address);
    const contact = this.contactOf(id);
    const [first] = contact.channels;
    // Two nodes that dial each other at once stay with the link they have. A later dial means that it is dead.
    const crossed =
      first?.link.peer.address?.counter === address.counter && channel.openedAt - first.openedAt < HANDSHAKE_TIMEOUT_MS;
    if (crossed) contact.channels.push(channel);
    else contact.channels.unshift(channel);
    contact.down = false;
    contact.failure = undefined;
    for (const parcel of this.takeQueue(contact)) this.parts.calls.deliver(parcel, channel);
    return channel;
  }

  closed(link: Link): void {
    const channel = this.channels.get(link);
    if (!channel) return;
    this.channels.delete(link);
    this.parts.calls.closed(channel);
    const { id } = link.peer;
    const contact = this.detach(channel);
    if (!contact || contact.channels.length > 0) return;
    contact.down = true;
    // A node that hangs up on every link must not be redialled in a tight loop.
    if (this.parts.host.clock.elapsed() - channel.openedAt > LAST_REDIAL_MS) {
      contact.failures = contact.searches = 0;
      if (contact.searchAt < Infinity) contact.searchAt = 0;
    }
    if (contact.idleSweeps >= WANTED_SWEEPS) return;
    contact.failure = unavailable(`the link to node ${short(id)} broke`);
    this.startReaching(id, contact);
  }

  /** Starts nothing new on a link. What is under way on it has until the next sweep. */
  retire(link: Link): void {
    const channel = this.channels.get(link);
    if (!channel) return;
    channel.retired = true;
    this.detach(channel);
  }

  /** Closes the idle links that we dialled, as long as more than `keep` nodes are linked. */
  sweep(keep: number): void {
    let spare = this.nodeLinks().length - keep;
    for (const channel of this.channels.values()) {
      const { link } = channel;
      if (!channel.dialled || channel.asked + channel.owed > 0) continue;
      if (channel.retired) link.close('idle');
      else if (++channel.idleSweeps > IDLE_SWEEPS && (this.linkTo(link.peer.id) !== link || spare-- > 0)) {
        link.send(encodeNotice(IDLE, null));
        this.retire(link);
      }
    }
    for (const [id, contact] of this.contacts) {
      contact.idleSweeps++;
      if (contact.channels.length === 0 && !contact.reaching && !contact.down) this.contacts.delete(id);
    }
  }

  private contactOf(id: Hex): Contact {
    let contact = this.contacts.get(id);
    if (!contact) this.contacts.set(id, (contact = new Contact()));
    return contact;
  }

  /** Returns the contact that the channel served, if it served one. */
  private detach(channel: Channel): Contact | undefined {
    const contact = this.contacts.get(channel.link.peer.id);
    if (!contact?.channels.includes(channel)) return undefined;
    contact.channels = contact.channels.filter((other) => other !== channel);
    return contact;
  }

  private takeQueue(contact: Contact): Parcel[] {
    contact.queuedBytes = 0;
    return contact.queue.splice(0);
  }

  private async dialOnce(url: string): Promise<Link | RingfortError> {
    try {
      const link = await this.parts.dialer.dial(url);
      const channel = this.channels.get(link);
      this.failedDials.delete(url);
      if (channel?.isNode) {
        channel.dialled = true;
        return link;
      }
      link.close('not another node');
      return unavailable(`no other node is at ${url}`);
    } catch (error) {
      if (!(error instanceof RingfortError)) throw error;
      this.noteFailure(url, error);
      return error;
    }
  }

  /** A node that is down is routine. One that runs and cannot be used needs its operator. */
  private noteFailure(url: string, failure: RingfortError): void {
    const { clock, log } = this.parts.host;
    const isRebuff = failure instanceof Rebuff;
    const last = this.failedDials.get(url);
    const isNews = !last || (isRebuff && clock.elapsed() - last.warnedAt >= REPEAT_WARNING_MS);
    this.failedDials.set(url, {
      failure,
      warnedAt: isNews && isRebuff ? clock.elapsed() : (last?.warnedAt ?? -Infinity),
    });
    if (!isNews || !this.scope.alive) return;
    log[isRebuff ? 'warn' : 'info']('peer.unreachable', { url }, `A dial failed: ${failure.message}`);
  }

  private startReaching(id: Hex, contact: Contact): void {
    if (contact.reaching || !this.scope.alive) return;
    contact.reaching = true;
    this.scope.run(async () => {
      while (contact.channels.length === 0 && (contact.idleSweeps < WANTED_SWEEPS || contact.queue.length > 0)) {
        if (contact.failure) await this.backOff(contact);
        if (contact.channels.length === 0) await this.attempt(id, contact);
      }
      contact.reaching = false;
      contact.failure = undefined;
    });
  }

  private backOff(contact: Contact): Promise<void> {
    const ms = Math.min(LAST_REDIAL_MS, FIRST_REDIAL_MS * 2 ** contact.failures++);
    return this.scope.sleep((ms * (1 + this.parts.host.random.fraction())) / 2);
  }

  private async attempt(id: Hex, contact: Contact): Promise<void> {
    const url = this.parts.book.get(id)?.url;
    const outcome = url === undefined ? undefined : await this.dial(url);
    if (contact.channels.length > 0) return;
    // What is queued waits for one search. Later ones must not delay the redial of a node that is restarting.
    if (contact.failure) this.scope.run(() => this.search(id, contact, url));
    else await this.search(id, contact, url);
    if (contact.channels.length > 0) return;
    const why = outcome instanceof RingfortError ? outcome.message : 'it is at no known address';
    contact.down = true;
    const isDenied = outcome instanceof RingfortError && outcome.code === 'DENIED';
    contact.failure = isDenied ? outcome : unavailable(`node ${short(id)} cannot be reached: ${why}`);
    for (const parcel of this.takeQueue(contact)) this.parts.calls.drop(parcel, contact.failure);
  }

  private async search(id: Hex, contact: Contact, failedUrl: string | undefined): Promise<void> {
    const { clock } = this.parts.host;
    if (clock.elapsed() < contact.searchAt) return;
    contact.searchAt = Infinity;
    await this.parts.search(id, failedUrl);
    const longest = this.parts.book.get(id) ? SEARCH_GAP_MS.known : SEARCH_GAP_MS.lost;
    contact.searchAt = clock.elapsed() + Math.min(longest, 4 * FIRST_REDIAL_MS * 2 ** contact.searches++);
  }
}
