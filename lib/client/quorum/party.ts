import type { Host, KeyPair } from '../../base/ports.ts';
import type { Peers } from '../../net/peers.ts';
import type { Chain } from '../../ring/chain.ts';

/** Whoever asks things of seats: a client, or a node on its own behalf. */
export interface Party {
  readonly host: Host;
  readonly keys: KeyPair;
  readonly chain: Chain;
  readonly peers: Peers;
}
