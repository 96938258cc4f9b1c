/** `Peers` on top of a transport. It holds no actor's state, and so outlives the actors that use it. */
import { short, type Hex } from '../base/bytes.ts';
import { noAnswer, type RingfortError } from '../base/errors.ts';
import type { Host, KeyPair, Scope } from '../base/ports.ts';
import { Signal } from '../base/signal.ts';
import type { Credential } from '../crypto/credential.ts';
import type { Address } from '../ring/address.ts';
import type { Chain } from '../ring/chain.ts';
import { encodeNotice, readMessage, type Call, type Notice } from '../wire/message.ts';
import { AddressBook, type Shelves } from './address-book.ts';
import { Calls, unavailable, type Parcel } from './calls.ts';
import { Channel } from './channel.ts';
import { Finder, anchorsOf } from './finder.ts';
import { Handlers } from './handlers.ts';
import type { Dialer, Endpoint, Link, Transport } from './link.ts';
import { openLoopback } from './loopback.ts';
import { ADDRESS, CLOCK, CLOCK_SET, EPOCH, IDLE, LEVEL, OWN_LEVEL } from './messages.ts';
import type { Peers } from './peers.ts';
import { Pool, SWEEP_MS } from './pool.ts';
import { RingTime } from './ring-time.ts';
import { Seeds } from './seeds.ts';

const BACKED_UP_MS = 5000;
/** A clock that is read over a slower round trip than this is not known well enough. */
const CLOCK_TIMEOUT_MS = 5000;
/** How long `contact` waits for ring time: longer if there is a sign that our own clock will not do. */
const CLOCKS_WAIT_MS = { agreed: 250, disputed: 3000 };

export interface Overlay extends Peers {
  /** Settles once a link to some node is open. Rejects with `DENIED`, `WRONG_RING` or `UNAVAILABLE`. */
  contact(timeoutMs: number): Promise<void>;
  readonly finder: Pick<Finder, 'ask' | 'lookUp' | 'vet'>;
}

interface OverlayOptions {
  host: Host;
  chain: Chain;
  keys: KeyPair;
  credential: Credential;
  transport: Transport;
  seeds: readonly string[];
  /** Absent for a client, and for a command that uses a node's key. */
  node?: { url: string; store: Shelves };
}

export function startOverlay(scope: Scope, options: OverlayOptions): Overlay {
  return new RunningOverlay(scope, options);
}

class RunningOverlay implements Overlay {
  readonly opened = new Signal<[link: Link]>();
  readonly closed = new Signal<[link: Link]>();
  readonly ahead = new Signal<[link: Link]>();
  readonly finder: Finder;
  private readonly scope: Scope;
  private readonly host: Host;
  private readonly chain: Chain;
  private readonly id: Hex;
  private readonly book: AddressBook;
  private readonly calls: Calls;
  private readonly handlers: Handlers;
  private readonly pool: Pool;
  private readonly seeds: Seeds;
  private readonly time: RingTime;
  /** Undefined unless we are a node. */
  private readonly loopback: Channel | undefined;

  constructor(scope: Scope, { host, chain, keys, credential, transport, seeds: urls, node }: OverlayOptions) {
    const nodeId = node && keys.id;
    const book = new AddressBook(chain.notary, node?.store);
    const address = node ? book.announce(keys, node.url, host.clock.now()) : null;
    this.scope = scope;
    this.host = host;
    this.chain = chain;
    this.id = keys.id;
    this.book = book;
    this.calls = new Calls(scope, host.clock);
    this.handlers = new Handlers(host.log, (id) => this.objectionTo(id));
    this.time = new RingTime(host, chain, nodeId);
    this.pool = new Pool(scope, {
      host,
      book,
      calls: this.calls,
      dialer: { dial: (url) => dialer.dial(url) },
      search: (id, failedUrl) => this.finder.search(id, failedUrl),
    });
    this.seeds = new Seeds(scope, { host, pool: this.pool, book, urls, ownUrl: node?.url });
    this.finder = new Finder(scope, { host, chain, book, pool: this.pool, seeds: this.seeds, peers: this, nodeId });
    if (address) {
      const peer = { id: keys.id, credential, address, clockOffsetMs: 0, epoch: chain.current.epoch };
      const loopback: Channel = new Channel(
        openLoopback(scope, peer, (message) => this.dispatch(loopback, message)),
        host.clock.elapsed(),
      );
      loopback.level = OWN_LEVEL;
      this.loopback = loopback;
      this.serve(scope, ADDRESS, (id) => book.get(id) ?? null);
      this.serve(scope, CLOCK, () => Math.floor(host.clock.now()));
    }
    this.listen(scope, LEVEL, (level, link) => void ((this.channelTo(link) as Channel).level = level));
    this.listen(scope, CLOCK_SET, (_, { peer }) => this.time.doubt(peer.id));
    this.listen(scope, IDLE, (_, link) => this.pool.retire(link));
    const dialer: Dialer = transport(scope, this.endpoint(keys, credential, address));
    this.followEpochs();
    this.seeds.seek();
    this.planSweep();
  }

  send<T>(to: readonly Hex[], notice: Notice<T>, body: T): void {
    const parcel = { message: encodeNotice(notice, body), id: undefined };
    for (const id of to) this.post(id, parcel);
  }

  call<A, R>(to: Hex | Link, call: Call<A, R>, args: A, timeoutMs?: number): Promise<R> {
    return this.calls.make(call, args, timeoutMs, (parcel) => this.post(to, parcel));
  }

  listen<T>(scope: Scope, notice: Notice<T>, handle: (body: T, link: Link) => void): void {
    this.handlers.listen(scope, notice, handle);
  }

  serve<A, R>(scope: Scope, call: Call<A, R>, handle: (args: A, link: Link) => R | Promise<R>): void {
    this.handlers.serve(scope, call, handle);
  }

  reach(id: Hex): boolean {
    return (this.loopback !== undefined && id === this.id) || this.pool.reach(id);
  }

  isDown(id: Hex): boolean {
    return this.pool.isDown(id);
  }

  whyDown(id: Hex): RingfortError | undefined {
    return this.pool.whyDown(id);
  }

  isThrough(id: Hex, since: number): boolean {
    const channel = this.channelTo(id);
    return !channel || this.calls.isThrough(channel, since);
  }

  isBackedUp(): boolean {
    const since = this.host.clock.elapsed() - BACKED_UP_MS;
    return this.pool.nodeLinks().some((link) => (this.channelTo(link) as Channel).flow.backedUpAt > since);
  }

  receivedBytes(id?: Hex): number {
    if (id !== undefined) return this.pool.linkTo(id)?.receivedBytes ?? 0;
    return this.pool.nodeLinks().reduce((sum, link) => sum + link.receivedBytes, 0);
  }

  levelOf(peer: Hex | Link): number {
    return this.channelTo(peer)?.level ?? 0;
  }

  isOld(id: Hex): boolean {
    const channel = this.channelTo(id);
    return channel?.level === 1 && channel.hasSpoken;
  }

  addressOf(id: Hex): Address | undefined {
    return this.book.get(id);
  }

  links(): Iterable<Link> {
    return this.pool.channels.keys();
  }

  ringTime(): number {
    return this.time.now();
  }

  async contact(timeoutMs: number): Promise<void> {
    const { scope, seeds, time } = this;
    const { clock } = this.host;
    const deadline = clock.elapsed() + timeoutMs;
    const { rounds } = seeds;
    while (!seeds.isLinked()) {
      if (seeds.rounds > rounds || clock.elapsed() >= deadline) throw seeds.explain();
      await seeds.progressed.next(scope, deadline - clock.elapsed());
    }
    const linkedAt = clock.elapsed();
    while (!time.isKnown()) {
      // The seeds alone may be too few.
      if (seeds.rounds > rounds) this.reachAnchors();
      const wait = time.isDisputed() ? CLOCKS_WAIT_MS.disputed : CLOCKS_WAIT_MS.agreed;
      const left = Math.min(deadline, linkedAt + wait) - clock.elapsed();
      if (left < 1) return;
      await seeds.progressed.next(scope, Math.min(left, CLOCKS_WAIT_MS.agreed));
    }
  }

  private channelTo(to: Hex | Link): Channel | undefined {
    if (this.loopback && (to === this.id || to === this.loopback.link)) return this.loopback;
    const link = typeof to === 'string' ? this.pool.linkTo(to) : to;
    return link && this.pool.channels.get(link);
  }

  private post(to: Hex | Link, parcel: Parcel): void {
    if (typeof to === 'string' && !(this.loopback && to === this.id)) return this.pool.post(to, parcel);
    const channel = this.channelTo(to);
    if (channel) this.calls.deliver(parcel, channel);
    else this.calls.drop(parcel, unavailable(`the link to ${short((to as Link).peer.id)} is closed`));
  }

  private endpoint(keys: KeyPair, credential: Credential, address: Address | null): Endpoint {
    const { chain } = this;
    return {
      notary: chain.notary,
      authority: chain.current.genesis.authority,
      keys,
      credential,
      address: () => address,
      epoch: () => chain.current.epoch,
      objectionTo: ({ id }) => this.objectionTo(id),
      opened: (link) => this.linkOpened(link),
      received: (link, epoch, messages) => {
        const channel = this.pool.channels.get(link);
        if (!channel) return;
        this.compareEpochs(channel, epoch);
        for (const message of messages) if (link.open) this.dispatch(channel, message);
      },
      closed: (link) => {
        if (!this.pool.channels.has(link)) return;
        this.pool.closed(link);
        // A wrong clock that can no longer be read must not go on counting.
        if (!this.pool.linkTo(link.peer.id) && this.time.needsSample(link.peer.id)) this.time.doubt(link.peer.id);
        this.seeds.seek();
        this.closed.emit(link);
      },
    };
  }

  /** Former members still serve, and invited nodes must ask to join, so only a revocation shuts anyone out. */
  private objectionTo(id: Hex): string | undefined {
    return this.chain.current.isRevoked(id)
      ? "this credential was revoked: ask the ring's admin for another"
      : undefined;
  }

  private linkOpened(link: Link): void {
    const { id, address, clockOffsetMs, epoch } = link.peer;
    if (this.loopback && id === this.id && address) {
      link.close('a node does not link to itself');
      return;
    }
    link.send(encodeNotice(LEVEL, OWN_LEVEL));
    const channel = this.pool.opened(link);
    if (channel.isNode) {
      this.time.sample(id, clockOffsetMs);
      this.seeds.progressed.emit();
    }
    this.opened.emit(link);
    this.compareEpochs(channel, epoch);
  }

  private dispatch(channel: Channel, raw: unknown): void {
    const message = readMessage(raw);
    channel.hasSpoken = true;
    if (message.kind === 'notice') this.handlers.noticed(channel, message);
    else if (message.kind === 'call') this.handlers.called(channel, message);
    else this.calls.answered(channel, message);
  }

  private compareEpochs(channel: Channel, named: number): void {
    channel.epoch = Math.max(channel.epoch, named);
    if (named > this.chain.current.epoch) this.ahead.emit(channel.link);
    else this.tellEpoch(channel);
  }

  private tellEpoch(channel: Channel): void {
    const { epoch } = this.chain.current;
    if (channel.epoch >= epoch) return;
    channel.epoch = epoch;
    channel.link.send(encodeNotice(EPOCH, null));
  }

  private followEpochs(): void {
    let due = false;
    // Whoever catches up adopts many epochs in one turn, and only the last is news.
    this.chain.adopted.on(this.scope, () => {
      if (due) return;
      due = true;
      this.scope.soon(() => {
        due = false;
        for (const channel of this.pool.channels.values()) {
          const objection = this.objectionTo(channel.link.peer.id);
          if (objection === undefined) this.tellEpoch(channel);
          else channel.link.close(objection);
        }
        this.stayFindable();
      });
    });
  }

  private stayFindable(): void {
    if (this.loopback && !this.chain.current.member(this.id)) this.reachAnchors();
  }

  private reachAnchors(): void {
    for (const id of anchorsOf(this.chain.current, this.id)) this.reach(id);
  }

  private planSweep(): void {
    this.scope.after(SWEEP_MS, () => {
      // Links to as many nodes as make up a peer set are kept, so a small ring never waits for a dial.
      this.pool.sweep(Math.max(1, this.chain.current.seats - (this.loopback ? 1 : 0)));
      this.stayFindable();
      this.checkClocks();
      this.planSweep();
    });
  }

  private checkClocks(): void {
    if (this.time.expire() && this.loopback) for (const link of this.links()) link.send(encodeNotice(CLOCK_SET, null));
    for (const link of this.pool.nodeLinks()) {
      if (this.time.needsSample(link.peer.id)) this.scope.run(() => this.sampleClock(link));
    }
  }

  private async sampleClock(link: Link): Promise<void> {
    const { clock } = this.host;
    const askedAt = clock.elapsed();
    const theirs = await this.call(link, CLOCK, null, CLOCK_TIMEOUT_MS).catch(noAnswer);
    if (theirs !== undefined) this.time.sample(link.peer.id, theirs + (clock.elapsed() - askedAt) / 2 - clock.now());
  }
}
