import type { Hex } from '../base/bytes.ts';
import type { RingfortError } from '../base/errors.ts';
import type { Scope } from '../base/ports.ts';
import type { Signal } from '../base/signal.ts';
import type { Address } from '../ring/address.ts';
import type { Call, Notice } from '../wire/message.ts';
import type { Link } from './link.ts';

/**
 * Talks to nodes by id, for a node and a client alike: it finds their addresses, dials when needed and closes idle
 * links. A node can send to its own id.
 */
export interface Peers {
  /** Best effort: it waits for a dial in a bounded queue, and is dropped if the node is down or congested. */
  send<T>(to: readonly Hex[], notice: Notice<T>, body: T): void;
  /**
   * Rejects only with a `RingfortError`: the peer's own refusal, or `UNAVAILABLE` for no link, no answer in time, or a
   * malformed one. Without `timeoutMs` it waits for as long as the call or its answer may be on a slow link, and
   * longer for a peer that has been slow to answer. With it, the time is kept to within a tenth of a second.
   */
  call<Args, Result>(to: Hex | Link, call: Call<Args, Result>, args: Args, timeoutMs?: number): Promise<Result>;
  /** One handler for each notice, for as long as `scope` lives. It may throw `Malformed`. */
  listen<T>(scope: Scope, notice: Notice<T>, handle: (body: T, link: Link) => void): void;
  /** Likewise for a call. A `RingfortError` that the handler throws reaches the caller. */
  serve<Args, Result>(
    scope: Scope,
    call: Call<Args, Result>,
    handle: (args: Args, link: Link) => Result | Promise<Result>,
  ): void;

  /** Whether a link to this node is open now. If not, one is dialled, as `send` would. Our own id is always reached. */
  reach(id: Hex): boolean;
  /** The latest attempt to reach this node failed, or its link broke, and none has opened since. */
  isDown(id: Hex): boolean;
  /** Why the latest dial of this node failed, if there is no link to it. */
  whyDown(id: Hex): RingfortError | undefined;
  /** Whether nothing that we or this node had sent the other by `since` can still be on its way. Ask again to learn. */
  isThrough(id: Hex, since: number): boolean;
  /** Whether some node has just been seen to be alive behind a slow link. */
  isBackedUp(): boolean;
  /** What has arrived from one node, or from all. It falls when a link closes. */
  receivedBytes(id?: Hex): number;
  /** What the peer on an open link understands; see `OWN_LEVEL`. 0 without a link. */
  levelOf(peer: Hex | Link): number;
  /** Whether a linked node has shown that it is of release 1, by saying something else before its level. */
  isOld(id: Hex): boolean;
  addressOf(id: Hex): Address | undefined;
  /** The open links, in both directions. */
  links(): Iterable<Link>;
  /** Milliseconds since 1970 by the median of the members' clocks, or by our own until 2f+1 are known. */
  ringTime(): number;

  readonly opened: Signal<[link: Link]>;
  readonly closed: Signal<[link: Link]>;
  /** A handshake or a frame named an epoch that we have not adopted. */
  readonly ahead: Signal<[link: Link]>;
}
