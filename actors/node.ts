/** A node's actors and what they share. The simulator assembles its nodes here too, from its own parts. */
import { Consensus } from './consensus/consensus.ts';
import type { RingfortError } from '../lib/base/errors.ts';
import type { Transport } from '../lib/net/link.ts';
import { startOverlay } from '../lib/net/overlay.ts';
import type { NodeContext } from '../lib/seat/context.ts';
import type { Host, Scope } from '../lib/base/ports.ts';
import { Fetcher } from '../lib/recovery/fetcher.ts';
import { Holdings } from '../lib/seat/holdings.ts';
import { Progress, type Recovering } from '../lib/recovery/progress.ts';
import { startRecovery } from './recovery/recovery.ts';
import { serveReports } from './queries/reports.ts';
import { standingOf } from '../lib/recovery/standing.ts';
import { Transfer } from '../lib/recovery/transfer.ts';
import { serveBlobs } from './queries/blobs.ts';
import { serveFloors } from './queries/floors.ts';
import { serveHistory } from './queries/history.ts';
import { serveNames } from './queries/names.ts';
import { Outcomes } from '../lib/replica/outcomes.ts';
import { serveReads } from './consensus/reads.ts';
import { Replica } from '../lib/replica/replica.ts';
import type { Store } from '../lib/seat/store.ts';
import { UidLedger } from './consensus/uid-ledger.ts';
import { serveWatches } from './queries/watches.ts';
import { Chain } from '../lib/ring/chain.ts';
import { startChord } from './ring/chord.ts';
import { keepEpoch, loadEpochs, serveEpochs } from './ring/epochs.ts';
import { Follower } from '../lib/net/follower.ts';
import type { Identity } from '../lib/ring/genesis.ts';
import { keepMembership } from './ring/membership.ts';
import { RosterLedger } from './ring/roster-ledger.ts';
import { Suspicion } from './ring/suspicion.ts';
import type { Service } from '../lib/services/define.ts';
import { Services } from '../lib/replica/hosted.ts';

export interface NodeParts {
  host: Host;
  identity: Identity;
  store: Store & { startWriter(scope: Scope): void };
  transport: Transport;
  /** The advertised address. */
  url: string;
  seeds: string[];
  evictAfterMs: number;
  services: readonly Service[];
  /** The node has left or was removed, and has handed everything over. */
  onLeft: () => void;
  /** The node can never join. */
  onRefused: (error: RingfortError) => void;
}

export interface AssembledNode {
  readonly context: NodeContext;
  whyNotReady(): string | undefined;
}

export function assembleNode(scope: Scope, parts: NodeParts): AssembledNode {
  const { host, identity, store, transport, url, seeds, evictAfterMs, onLeft, onRefused } = parts;
  const { credential } = identity;
  const services = new Services(parts.services);
  const keys = host.signatures.keyPair(identity.seed);
  const chain = new Chain(identity.genesis, host);
  loadEpochs(chain, store);
  store.startWriter(scope);

  const peers = startOverlay(scope, { host, chain, keys, credential, transport, seeds, node: { url, store } });
  const holdings = new Holdings(keys.id, chain, store);
  const node: NodeContext = { host, keys, credential, chain, store, peers, holdings };
  const replica = new Replica(node, services);
  const outcomes = new Outcomes(node, services);
  const transfer = new Transfer(node, replica);
  const fetcher = new Fetcher(scope, node, transfer);
  const follower = new Follower(chain, peers, (epoch, entry) => keepEpoch(store, epoch, entry));
  const suspicion = new Suspicion(node, evictAfterMs);
  const uids = new UidLedger(node, replica, outcomes, fetcher);
  const roster = new RosterLedger(scope, node, follower, suspicion);
  const recovering: Recovering = { takeOver: undefined, catchUp: new Progress(host, 'catch_up') };

  scope.spawn('ring', (ring) => {
    const chord = startChord(ring, { host, chain, overlay: peers, id: keys.id });
    serveEpochs(ring, node);
    follower.start(ring);
    suspicion.start(ring);
    const silentSince = (): ReadonlyMap<string, number> => chord.silentSince();
    keepMembership(ring, node, { evictAfterMs, silentSince, contact: (ms) => peers.contact(ms), onLeft, onRefused });
  });

  scope.spawn('consensus', (own) => {
    const consensus = new Consensus(own, node, (key) => (key === chain.rosterKey ? roster : uids));
    transfer.installed.on(own, (key) => consensus.wake(key));
    serveReads(own, node, replica, outcomes);
  });

  scope.spawn('recovery', (own) => startRecovery(own, node, fetcher, recovering));

  scope.spawn('queries', (own) => {
    serveReports(own, node, recovering);
    serveHistory(own, node);
    serveFloors(own, node, replica);
    serveWatches(own, node, replica);
    serveNames(own, node, services);
    serveBlobs(own, node);
  });

  const whyNotReady = (): string | undefined => standingOf(node, recovering).whyNotReady;
  announceReadiness(scope, node, whyNotReady);
  return { context: node, whyNotReady };
}

function announceReadiness(scope: Scope, { host, chain, holdings }: NodeContext, whyNot: () => unknown): void {
  let wasReady = false;
  const check = (): void => {
    const isReady = whyNot() === undefined;
    const { epoch } = chain.current;
    if (isReady && !wasReady) host.log.info('node.ready', { epoch }, `Ready, in epoch ${epoch}`);
    wasReady = isReady;
  };
  host.meter.gauge('ready', () => Number(whyNot() === undefined));
  holdings.changed.on(scope, check);
  chain.adopted.on(scope, check);
}
