import { LEAST_LINK_BYTES_PER_SECOND, MAX_LINK_WAIT_MS } from '../base/limits.ts';
import type { Link } from './link.ts';

const MS_PER_BYTE = 1000 / LEAST_LINK_BYTES_PER_SECOND;
/** A link that holds less than this, at the least rate, is as good as empty. */
const NEGLIGIBLE_MS = 500;
/** A slow line delivers in bursts, so bytes that have arrived vouch for more to come, for this long at most. */
const MOST_PAUSE_MS = 5000;
/** A probe that takes this long shows that the link is backed up. */
const SLOW_PROBE_MS = 1000;
/** Longer than the gap between two heartbeats. */
const QUIET_MS = 3000;

/** A place in what we have sent on a link. */
export interface Mark {
  readonly sentAt: number;
  readonly sentBytes: number;
}

/**
 * Tells a slow link from a silent peer. We cannot see our own bytes move, since the system's buffers swallow
 * megabytes. But a link keeps its order: the answer to a call shows that all before it has arrived, both ways.
 */
export class Flow {
  /** When the peer was last seen to be alive behind a backlog. */
  backedUpAt = -Infinity;
  private readonly link: Link;
  private confirmed: Mark;
  private probe: (Mark & { arrivesBy: number }) | undefined;
  /** The peer let a probe go unanswered, so what we send it is no excuse until it answers something. */
  private isMute = false;
  private receivedBytes = 0;
  private sampledAt: number;
  private heardAt: number;
  private receivingUntil = 0;

  constructor(link: Link, now: number) {
    this.link = link;
    this.confirmed = { sentAt: -Infinity, sentBytes: 0 };
    this.sampledAt = this.heardAt = now;
  }

  /** The call that was sent at `mark` has been answered. */
  confirm(mark: Mark): void {
    if (mark.sentBytes > this.confirmed.sentBytes) this.confirmed = mark;
    if (this.probe && mark.sentBytes >= this.probe.sentBytes) this.probe = undefined;
    this.isMute = false;
  }

  /**
   * Whether nothing that either end had sent by `since` can still be on its way. If it cannot tell, it calls
   * `sendProbe`, whose answer has to be confirmed like any other.
   */
  isThrough(since: number, now: number, sendProbe: () => void): boolean {
    if (this.confirmed.sentAt > since || now - since > MAX_LINK_WAIT_MS) return true;
    const isReceiving = this.isReceiving(now);
    const { probe, link } = this;
    if (!probe) {
      const sendingMs = this.isMute ? 0 : (link.sentBytes - this.confirmed.sentBytes) * MS_PER_BYTE;
      if (!isReceiving && sendingMs < NEGLIGIBLE_MS) return true;
      sendProbe();
      this.probe = { sentAt: now, sentBytes: link.sentBytes, arrivesBy: now + sendingMs };
      return false;
    }
    const waitedMs = now - probe.sentAt;
    if ((isReceiving || now < probe.arrivesBy) && waitedMs < MAX_LINK_WAIT_MS) {
      if (waitedMs >= SLOW_PROBE_MS && now - this.heardAt < QUIET_MS) this.backedUpAt = now;
      return false;
    }
    this.confirm(probe);
    return (this.isMute = true);
  }

  private isReceiving(now: number): boolean {
    const bytes = this.link.receivedBytes - this.receivedBytes;
    const earned = Math.max(this.receivingUntil, this.sampledAt) + bytes * MS_PER_BYTE;
    this.receivingUntil = Math.min(earned, now + MOST_PAUSE_MS);
    if (bytes > 0) this.heardAt = now;
    this.receivedBytes += bytes;
    this.sampledAt = now;
    return this.receivingUntil - now >= NEGLIGIBLE_MS;
  }
}
