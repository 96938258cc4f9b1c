import { createHost } from '../../actors/runtime/host.ts';
import { Notary } from '../../lib/crypto/notary.ts';
import type { Endpoint } from '../../lib/net/link.ts';
import { signAddress } from '../../lib/ring/address.ts';
import { foundRing } from '../../lib/ring/founding.ts';
import { ringIdOf, type Identity } from '../../lib/ring/genesis.ts';

export const host = createHost();

export function newRing() {
  return foundRing(host, { nodes: 4, faults: 1, history: 10 });
}

/** An endpoint that admits everyone and ignores its links. With `url`, it is a running node's. */
export function endpointOf({ genesis, seed, credential }: Identity, url?: string): Endpoint {
  const notary = new Notary(ringIdOf(genesis), host);
  const keys = host.signatures.keyPair(seed);
  const address = url === undefined ? null : signAddress(notary, keys, url, 1);
  return {
    notary,
    authority: genesis.authority,
    keys,
    credential,
    address: () => address,
    epoch: () => 0,
    objectionTo: () => undefined,
    opened() {},
    received() {},
    closed() {},
  };
}
