import type { Host, KeyPair } from '../base/ports.ts';
import type { Peers } from '../net/peers.ts';
import type { Chain } from '../ring/chain.ts';
import type { Holdings } from './holdings.ts';
import type { Store } from './store.ts';

/** What a node's actors share. It outlives their crashes. */
export interface NodeContext {
  readonly host: Host;
  readonly keys: KeyPair;
  readonly chain: Chain;
  readonly store: Store;
  readonly peers: Peers;
  readonly holdings: Holdings;
}

/** Each part of a node names what it may touch. */
export type NodeParts<Names extends keyof NodeContext> = Pick<NodeContext, Names>;
