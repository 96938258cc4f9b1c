import { Flow, type Mark } from './flow.ts';
import type { Link } from './link.ts';

/** A link, with what the overlay keeps about it. */
export class Channel {
  readonly link: Link;
  /** The peer is a running node. A command that uses a node's key is not. */
  readonly isNode: boolean;
  readonly openedAt: number;
  readonly flow: Flow;
  /** Until the peer says otherwise, that of release 1. */
  level = 1;
  hasSpoken = false;
  dialled = false;
  /** One end has said that it will close the link for being idle, so its closing is no failure. */
  retired = false;
  /** Sweeps since it last carried anything of use. */
  idleSweeps = 0;
  /** Our calls that await an answer. */
  asked = 0;
  /** Those that we gave up on, by id. */
  readonly missed = new Map<number, Mark>();
  /** The latest call that was made only to see it answered. */
  probe: (Mark & { id: number }) | undefined;
  /** The longest that the peer has lately taken over an answer, and when that came. */
  slowest = { ms: 0, at: 0 };
  /** The peer's calls that await one. */
  owed = 0;
  /** The latest epoch that the peer has named, or has been told of. */
  epoch: number;

  constructor(link: Link, openedAt: number) {
    this.link = link;
    this.isNode = link.peer.address !== null && link.peer.credential.role === 'node';
    this.openedAt = openedAt;
    this.flow = new Flow(link, openedAt);
    this.epoch = link.peer.epoch;
  }
}
