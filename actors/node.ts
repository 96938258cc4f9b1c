/**
 * A node's supervision tree. What is made here outlives the actors' crashes. The simulator assembles its nodes here too.
 *
 *   node
 *   ├── store
 *   ├── transport ── link
 *   ├── ring ─────── client
 *   ├── consensus ── uid, timers, client
 *   ├── recovery ─── range
 *   └── queries
 */
import type { Ledger } from '../lib/agreement/ledger.ts';
import type { Hex } from '../lib/base/bytes.ts';
import type { RingfortError } from '../lib/base/errors.ts';
import type { Host, Scope, Watchdog } from '../lib/base/ports.ts';
import { Entities } from '../lib/large/entities.ts';
import { SCALE, type Scale } from '../lib/large/scale.ts';
import { Timers } from '../lib/large/timers.ts';
import { Follower } from '../lib/net/follower.ts';
import type { Transport } from '../lib/net/link.ts';
import { startOverlay } from '../lib/net/overlay.ts';
import { Copier } from '../lib/recovery/copier.ts';
import { Fetcher } from '../lib/recovery/fetcher.ts';
import { Progress, type Recovering } from '../lib/recovery/progress.ts';
import { Reaper } from '../lib/recovery/reaper.ts';
import { announceReadiness, standingOf } from '../lib/recovery/standing.ts';
import { Transfer } from '../lib/recovery/transfer.ts';
import { Differences } from '../lib/replica/differences.ts';
import { Services } from '../lib/replica/hosted.ts';
import { Outcomes } from '../lib/replica/outcomes.ts';
import { Overruns } from '../lib/replica/overruns.ts';
import { Replica } from '../lib/replica/replica.ts';
import { Chain } from '../lib/ring/chain.ts';
import type { Identity } from '../lib/ring/genesis.ts';
import type { NodeContext } from '../lib/seat/context.ts';
import { Holdings } from '../lib/seat/holdings.ts';
import type { Store } from '../lib/seat/store.ts';
import type { AnyService } from '../lib/services/define.ts';
import { TimeLimit } from '../lib/services/time-limit.ts';
import { startConsensus } from './consensus/consensus.ts';
import { LargeLedger } from './consensus/large-ledger.ts';
import { UidLedger } from './consensus/uid-ledger.ts';
import { startQueries } from './queries/queries.ts';
import { startRecovery } from './recovery/recovery.ts';
import { keepEpoch, loadEpochs } from './ring/epochs.ts';
import { startRing } from './ring/ring.ts';
import { RosterLedger } from './ring/roster-ledger.ts';
import { Suspicion } from './ring/suspicion.ts';

interface NodeMakings {
  host: Host;
  identity: Identity;
  store: Store & { startWriter(scope: Scope): void };
  transport: Transport;
  /** The advertised address. */
  url: string;
  seeds: string[];
  evictAfterMs: number;
  services: readonly AnyService[];
  serviceTimeoutMs: number;
  watchdog: Watchdog;
  scale?: Scale;
  /** The node has left or was removed, and has handed everything over. */
  onLeft: () => void;
  /** The node can never join. */
  onRefused: (error: RingfortError) => void;
}

export interface AssembledNode {
  readonly context: NodeContext;
  readonly entities: Entities;
  whyNotReady(): string | undefined;
}

export function assembleNode(scope: Scope, parts: NodeMakings): AssembledNode {
  const { host, identity, store, transport, url, seeds, evictAfterMs, onLeft, onRefused } = parts;
  const { credential } = identity;
  const services = new Services(parts.services);
  const keys = host.signatures.keyPair(identity.seed);
  const chain = new Chain(identity.genesis, host);
  loadEpochs(chain, store);
  store.startWriter(scope);

  const peers = startOverlay(scope, { host, chain, keys, credential, transport, seeds, node: { url, store } });
  const holdings = new Holdings(keys.id, chain, store);
  const node: NodeContext = { host, keys, chain, store, peers, holdings };
  const replica = new Replica(node, services);
  const entities = new Entities(node, replica, parts.scale ?? SCALE);
  const timers = new Timers(scope, node, entities);
  const limit = new TimeLimit(host.clock, parts.watchdog, parts.serviceTimeoutMs);
  const overruns = new Overruns(scope, node, limit);
  const differences = new Differences(scope, node, replica);
  const outcomes = new Outcomes(node, services, entities, limit);
  const copier = new Copier(scope, node, entities);
  const reaper = new Reaper(scope, node, entities);
  const transfer = new Transfer(node, replica, entities, copier);
  const fetcher = new Fetcher(scope, node, transfer);
  const follower = new Follower(chain, peers, (epoch, entry) => keepEpoch(store, epoch, entry));
  const suspicion = new Suspicion(node, evictAfterMs);
  const large = new LargeLedger(node, entities, timers);
  const uids = new UidLedger(node, { replica, outcomes, fetcher, large, overruns, differences });
  const roster = new RosterLedger(scope, node, follower, suspicion);
  const recovering: Recovering = { takeOver: undefined, catchUp: new Progress(host, 'catch_up') };
  const ledgerOf = (key: Hex): Ledger => (key === chain.rosterKey ? roster : uids);

  scope.spawn('ring', (own) =>
    startRing(own, node, { overlay: peers, follower, suspicion, evictAfterMs, onLeft, onRefused }),
  );
  scope.spawn('consensus', (own) =>
    startConsensus(own, node, { replica, outcomes, transfer, fetcher, entities, timers, overruns, ledgerOf }),
  );
  scope.spawn('recovery', (own) => startRecovery(own, node, { fetcher, recovering, entities, copier, reaper }));
  scope.spawn('queries', (own) => startQueries(own, node, { replica, recovering, differences, entities, copier }));

  const whyNotReady = (): string | undefined => standingOf(node, recovering).whyNotReady;
  announceReadiness(scope, node, whyNotReady);
  return { context: node, entities, whyNotReady };
}
