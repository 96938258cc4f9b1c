/** A `Transport` in memory, on virtual time. Messages are really encoded, scanned and decoded. */
import { Malformed, RingfortError } from '../../lib/base/errors.ts';
import {
  HANDSHAKE_TIMEOUT_MS,
  LINK_CONGESTED_BYTES,
  MAX_FRAME_BYTES,
  MAX_LINK_QUEUE_BYTES,
} from '../../lib/base/limits.ts';
import type { Clock, Scope } from '../../lib/base/ports.ts';
import { isIssuedBy } from '../../lib/crypto/credential.ts';
import type { Endpoint, Link, Peer, Transport } from '../../lib/net/link.ts';
import { unpack } from '../../lib/wire/msgpack.ts';
import type { VirtualTime } from './virtual-time.ts';

/** As over TCP, a frame that cannot get through is sent again and again, until a missed heartbeat ends the link. */
const RESEND_MS = 200;
const GIVE_UP_MS = 8000;
const HEARTBEAT_MS = 2000;
/** The links that share a line take turns, this much at a time. */
const PACKET_BYTES = 16 * 1024;

interface Station {
  /** A node's URL, or any name for a client. The hooks are given these. */
  place: string;
  scope: Scope;
  clock: Clock;
  endpoint: Endpoint;
  links: Set<VirtualLink>;
}

export class VirtualNetwork {
  readonly time: VirtualTime;
  readonly sent = { frames: 0, messages: 0, bytes: 0, dials: 0 };
  /** The bytes that each limited line has been given, by "from <place>" and "to <place>". */
  readonly carried = new Map<string, number>();
  /** One way, in milliseconds. The frames of a link keep their order whatever it returns. */
  delay: (from: string, to: string) => number = () => 1 + this.time.random.below(3);
  /** Bytes a second that a place's line carries each way, shared by all its links. */
  rate: (place: string) => number = () => Infinity;
  /** A partition, in this direction. */
  blocked: (from: string, to: string) => boolean = () => false;
  /** The share of frames that vanish while their link stays open, which is more than a real link can do. */
  loss = 0;
  /** Sees each frame as it leaves, and returns the messages to carry: fewer, more or others. */
  tamper: ((from: string, to: string, messages: Buffer[]) => Buffer[]) | undefined;
  congested: (from: string, to: string) => boolean = () => false;
  /** The place that a dial arrives at. */
  resolve: (from: string, url: string) => string = (_, url) => url;
  private readonly listening = new Map<string, Station>();
  private readonly stations = new Set<Station>();
  /** When each direction of each limited line has carried what it was given. */
  private readonly freeAt = new Map<string, number>();

  constructor(time: VirtualTime) {
    this.time = time;
  }

  /** An endpoint with an address listens at `place`. When its scope ends, its links break as on kill -9. */
  transport(place: string, { clock }: { clock: Clock }): Transport {
    return (scope, endpoint) => {
      const station = { place, scope, clock, endpoint, links: new Set<VirtualLink>() };
      this.stations.add(station);
      if (endpoint.address()) this.listening.set(place, station);
      scope.onStop(() => {
        this.stations.delete(station);
        if (this.listening.get(place) === station) this.listening.delete(place);
        for (const link of station.links) link.close();
      });
      return { dial: (url) => this.dial(station, url) };
    };
  }

  /** Cuts the places on one side off from all others, both ways. */
  partition(side: Iterable<string>): void {
    const inside = new Set(side);
    this.blocked = (from, to) => inside.has(from) !== inside.has(to);
  }

  heal(): void {
    this.blocked = () => false;
  }

  /** Breaks the links that `which` picks. */
  cut(which: (from: string, to: string) => boolean): void {
    for (const { place, links } of this.stations) {
      for (const link of links) if (which(place, link.other.station.place)) link.close();
    }
  }

  /** Gives a packet its turn on the lines of both ends. Returns how long it takes to pass them. */
  reserve(from: string, to: string, bytes: number): number {
    const { now } = this.time;
    const pass = (line: string, rate: number): number => {
      if (rate === Infinity) return 0;
      const end = Math.max(now, this.freeAt.get(line) ?? 0) + (1000 * bytes) / rate;
      this.freeAt.set(line, end);
      this.carried.set(line, (this.carried.get(line) ?? 0) + bytes);
      return end - now;
    };
    return Math.max(pass(`from ${from}`, this.rate(from)), pass(`to ${to}`, this.rate(to)));
  }

  private dial(from: Station, url: string): Promise<Link> {
    const place = this.resolve(from.place, url);
    this.sent.dials++;
    return new Promise((resolve, reject) => {
      let over = false;
      const fail = (error: RingfortError) => {
        over = true;
        cancelTimeout();
        reject(error);
      };
      const cancelTimeout = from.scope.after(HANDSHAKE_TIMEOUT_MS, () =>
        fail(new RingfortError('UNAVAILABLE', `${url} did not answer in time`)),
      );
      const connect = (): void => {
        if (over) return;
        const to = this.listening.get(place);
        if (this.blocked(from.place, place) || this.blocked(place, from.place)) from.scope.after(1000, connect);
        else if (to) to.scope.soon(() => accept(to));
        else fail(new RingfortError('UNAVAILABLE', `${url} refused the connection`));
      };
      const accept = (to: Station): void => {
        if (over || !from.scope.alive) return;
        const refusal = objection(to.endpoint, from.endpoint) ?? objection(from.endpoint, to.endpoint);
        if (refusal) return from.scope.soon(() => fail(refusal));
        cancelTimeout();
        const near = new VirtualLink(this, from, to);
        const far = new VirtualLink(this, to, from);
        near.other = far;
        far.other = near;
        far.carry(() => {
          near.begin();
          resolve(near);
        });
        far.onBroken = () => from.scope.soon(() => fail(new RingfortError('UNAVAILABLE', `${url} hung up`)));
        far.begin();
      };
      from.scope.after(this.delay(from.place, place) + this.delay(place, from.place), connect);
    });
  }
}

function objection(judge: Endpoint, { notary, credential }: Endpoint): RingfortError | undefined {
  if (notary.ring !== judge.notary.ring) return new RingfortError('WRONG_RING', 'that node belongs to another ring');
  const why = isIssuedBy(judge.notary, judge.authority, credential)
    ? judge.objectionTo(credential)
    : "the credential was not issued by this ring's authority";
  return why === undefined ? undefined : new RingfortError('DENIED', why);
}

class VirtualLink implements Link {
  readonly peer: Peer;
  readonly station: Station;
  open = false;
  sentBytes = 0;
  other!: VirtualLink;
  /** Fails the dial, if the link breaks before the dialler has it. */
  onBroken: (() => void) | undefined;
  private readonly network: VirtualNetwork;
  private frames = 0;
  private arrivedBytes = 0;
  private beatAt = 0;
  private outbox: Buffer[] = [];
  /** Frames that wait for a limited line, in order. */
  private unsent: { bytes: number; arrive: () => void }[] = [];
  private unsentBytes = 0;
  /** What is under way to the other end, in order. */
  private wire: { at: number; arrive: () => void }[] = [];

  constructor(network: VirtualNetwork, station: Station, { endpoint, clock }: Station) {
    this.network = network;
    this.station = station;
    this.peer = {
      id: endpoint.keys.id,
      credential: endpoint.credential,
      address: endpoint.address(),
      clockOffsetMs: clock.now() - station.clock.now(),
      epoch: endpoint.epoch(),
    };
  }

  /** With a byte for the heartbeat, if one is due and can get through. */
  get receivedBytes(): number {
    const { network, station, other } = this;
    if (network.time.now >= this.beatAt && !network.blocked(other.station.place, station.place)) {
      this.beatAt = network.time.now + HEARTBEAT_MS;
      this.arrivedBytes++;
    }
    return this.arrivedBytes;
  }

  get congested(): boolean {
    return (
      this.unsentBytes >= LINK_CONGESTED_BYTES || this.network.congested(this.station.place, this.other.station.place)
    );
  }

  begin(): void {
    this.open = true;
    this.other.onBroken = undefined;
    this.station.links.add(this);
    this.station.endpoint.opened(this);
  }

  send(message: Buffer): void {
    if (message.length > MAX_FRAME_BYTES) throw new Error(`a message of ${message.length} bytes fits in no frame`);
    this.sentBytes += message.length;
    if (this.open && this.outbox.push(message) === 1) this.station.scope.soon(() => this.flush());
  }

  close(): void {
    if (!this.open) return;
    this.end();
    this.unsent = [];
    this.carry(() => this.other.end());
  }

  /** Runs `arrive` at the other end, after all that went before. */
  carry(arrive: () => void): void {
    const { network, station, other } = this;
    const delay = network.delay(station.place, other.station.place);
    if (this.wire.push({ at: network.time.now + delay, arrive }) === 1) network.time.after(delay, this.advance);
  }

  private readonly advance = (): void => {
    const { network, station, other, wire } = this;
    const { time } = network;
    if (!network.blocked(station.place, other.station.place)) {
      if (!other.station.scope.alive) station.scope.after(RESEND_MS, () => this.end());
      while (wire[0] && wire[0].at <= time.now) other.station.scope.soon(wire.shift()!.arrive);
      if (wire[0]) time.after(wire[0].at - time.now, this.advance);
    } else if (time.now - wire[0]!.at < GIVE_UP_MS) time.after(RESEND_MS, this.advance);
    else {
      this.wire = [];
      this.onBroken?.();
      for (const end of [this, other]) end.station.scope.soon(() => end.end());
    }
  };

  private end(): void {
    if (!this.open) return;
    const { scope, links, endpoint } = this.station;
    this.open = false;
    links.delete(this);
    if (scope.alive) endpoint.closed(this);
  }

  private flush(): void {
    const { network, station, other } = this;
    const written = this.outbox;
    this.outbox = [];
    if (!this.open) return;
    const messages = network.tamper?.(station.place, other.station.place, written) ?? written;
    const epoch = station.endpoint.epoch();
    network.sent.frames++;
    network.sent.messages += messages.length;
    const bytes = messages.reduce((sum, { length }) => sum + length, 0);
    network.sent.bytes += bytes;
    // The first frame names the sender's level, which is as good as a part of the handshake.
    const mayVanish = this.frames++ > 0 && network.loss > 0;
    if (messages.length === 0 || (mayVanish && network.time.random.chance(network.loss))) return;
    this.unsentBytes += bytes;
    if (this.unsentBytes > MAX_LINK_QUEUE_BYTES) return this.close();
    if (this.unsent.push({ bytes, arrive: () => other.receive(epoch, messages) }) === 1) this.pump();
  }

  /** Sends the waiting frames packet by packet, as fast as the lines let them through. */
  private pump(): void {
    const { network, station, other } = this;
    const [frame] = this.unsent;
    if (!frame || !this.open) return;
    const isLimited = Math.min(network.rate(station.place), network.rate(other.station.place)) < Infinity;
    const bytes = isLimited ? Math.min(frame.bytes, PACKET_BYTES) : frame.bytes;
    const passed = (): void => {
      if (!this.open) return;
      this.unsentBytes -= bytes;
      const isLast = (frame.bytes -= bytes) === 0;
      if (isLast) this.unsent.shift();
      this.carry(() => {
        other.arrivedBytes += bytes;
        if (isLast) frame.arrive();
      });
      this.pump();
    };
    if (isLimited) network.time.after(network.reserve(station.place, other.station.place, bytes), passed);
    else passed();
  }

  private receive(epoch: number, messages: Buffer[]): void {
    if (!this.open) return;
    try {
      this.station.endpoint.received(this, epoch, messages.map(unpack));
    } catch (error) {
      if (!(error instanceof Malformed)) throw error;
      this.close();
    }
  }
}
