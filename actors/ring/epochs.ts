/** A node's chain: kept in its store, and served to whoever is behind. */
import { short } from '../../lib/base/bytes.ts';
import { assert } from '../../lib/base/errors.ts';
import { MAX_CHAIN_PAGE_ENTRIES } from '../../lib/base/limits.ts';
import type { Scope } from '../../lib/base/ports.ts';
import { chainCall } from '../../lib/net/follower.ts';
import { chainEntry, type Chain, type ChainEntry } from '../../lib/ring/chain.ts';
import type { Change } from '../../lib/ring/roster.ts';
import type { NodeParts } from '../../lib/seat/context.ts';
import type { Store } from '../../lib/seat/store.ts';
import { decode, encode } from '../../lib/wire/codec.ts';

const HAPPENED: Record<Change['type'], string> = {
  join: 'joined',
  leave: 'left',
  remove: 'was removed',
  evict: 'was evicted',
  renew: 'has a new store',
  revoke: 'was revoked',
};

export function loadEpochs(chain: Chain, store: Store): void {
  const shelf = store.shelf('epochs');
  for (let epoch = 1; epoch <= shelf.size; epoch++) {
    const stored = shelf.get(String(epoch));
    assert(stored, 'epochs are stored one by one');
    chain.append(decode(chainEntry, stored));
  }
}

export function keepEpoch(store: Store, epoch: number, entry: ChainEntry): Promise<void> {
  store.shelve('epochs', String(epoch), Buffer.from(encode(chainEntry, entry)));
  return store.synced();
}

export function serveEpochs(scope: Scope, { chain, peers, host }: NodeParts<'host' | 'chain' | 'peers'>): void {
  host.meter.gauge('epoch', () => chain.current.epoch);
  peers.serve(scope, chainCall, (after) => chain.entries.slice(after, after + MAX_CHAIN_PAGE_ENTRIES));
  chain.adopted.on(scope, ({ epoch, members }, { type, subject }) => {
    const text = `Epoch ${epoch}: ${short(subject)} ${HAPPENED[type]}; ${members.length} members`;
    host.log.info('roster.adopted', { epoch, change: type, subject, members: members.length }, text);
  });
}
