import { ZERO, isHex } from '../../lib/base/bytes.ts';
import { RingfortError } from '../../lib/base/errors.ts';
import type { Host, Scope } from '../../lib/base/ports.ts';
import type { Client, Table } from '../../lib/client/api.ts';
import { blobsOf } from '../../lib/client/blobs.ts';
import { cellsOf } from '../../lib/client/cells.ts';
import { databasesOf } from '../../lib/client/databases.ts';
import { entitiesOf } from '../../lib/client/entities.ts';
import { Feeds } from '../../lib/client/feeds.ts';
import { servicesOf } from '../../lib/client/list-services.ts';
import { list } from '../../lib/client/list.ts';
import { Past } from '../../lib/client/past.ts';
import { askForChange } from '../../lib/client/quorum/changes.ts';
import { DEFAULT_TIMEOUT_MS } from '../../lib/client/quorum/deadline.ts';
import { Session } from '../../lib/client/quorum/session.ts';
import { Survey } from '../../lib/client/quorum/survey.ts';
import { receiptOf } from '../../lib/client/receipt.ts';
import { rowsOf } from '../../lib/client/rows.ts';
import { statusOf } from '../../lib/client/status.ts';
import { watch } from '../../lib/client/watch.ts';
import { Follower } from '../../lib/net/follower.ts';
import type { Transport } from '../../lib/net/link.ts';
import { startOverlay, type Overlay } from '../../lib/net/overlay.ts';
import { Chain } from '../../lib/ring/chain.ts';
import type { Identity } from '../../lib/ring/genesis.ts';
import { FILES, KEYS } from '../../lib/services/table.ts';
import { startRequests } from './requests.ts';

interface ClientParts {
  host: Host;
  identity: Identity;
  transport: Transport;
  seeds: string[];
  /** For connecting, and for each operation. */
  timeoutMs: number | undefined;
  /** Ends `scope`, and whatever it runs on. */
  shutDown(): Promise<void>;
}

/** Nodes that were started a moment ago may not listen yet. A ring that is off should not cost the whole timeout. */
const START_UP_GRACE_MS = 4000;

async function makeContact(peers: Overlay, { clock }: Host, timeoutMs: number): Promise<void> {
  const began = clock.elapsed();
  for (;;) {
    try {
      return await peers.contact(timeoutMs - (clock.elapsed() - began));
    } catch (error) {
      const mayPass = error instanceof RingfortError && error.code === 'UNAVAILABLE';
      if (!mayPass || clock.elapsed() - began >= Math.min(timeoutMs, START_UP_GRACE_MS)) throw error;
    }
  }
}

/** Resolves once some node has accepted the credential. */
export async function openClient(scope: Scope, parts: ClientParts): Promise<Client> {
  const { host, identity, transport, seeds, timeoutMs } = parts;
  const { genesis, seed, credential } = identity;
  const keys = host.signatures.keyPair(seed);
  const chain = new Chain(genesis, host);
  const peers = startOverlay(scope, { host, chain, keys, credential, transport, seeds });
  const follower = new Follower(chain, peers);
  scope.spawn('ring', (ring) => follower.start(ring));
  await makeContact(peers, host, timeoutMs ?? DEFAULT_TIMEOUT_MS);
  const party = { host, keys, chain, peers };
  const session = new Session(scope, party, startRequests(scope, party), credential, timeoutMs);
  const survey = new Survey(session, follower);
  const past = new Past(session, survey);
  const feeds = new Feeds(session, past);

  const tableOf = (service: string): Table => ({
    ...cellsOf(session, service),
    history: (name, options = {}) => past.history({ service, name }, options),
    watch: (name, options = {}) => watch({ session, past, feeds }, { service, name }, options),
    list: (prefix = '', options = {}) => list(session, service, prefix, options),
  });

  return {
    id: chain.notary.ring,
    caller: keys.id,
    ...tableOf(KEYS),
    files: tableOf(FILES),
    ...entitiesOf(session),
    ...rowsOf(session),
    ...blobsOf(session),
    ...databasesOf(session, survey),
    ...statusOf(session, survey),
    ...servicesOf(session),
    entities: (service, options = {}) => list(session, service, '', options, 'lenient'),
    receipt: (name, options = {}) =>
      session.deadlines.within(options, async (deadline) => {
        const head = await past.head({ service: KEYS, name }, deadline);
        return head && receiptOf(chain, head);
      }),
    changeRoster: (type, subject, options = {}) =>
      session.deadlines.within(options, (deadline) => {
        if (!isHex(subject)) throw new RingfortError('INVALID_ARGUMENT', 'an id is 64 hex digits');
        return askForChange(chain, session.submitter, { type, subject, store: ZERO }, deadline);
      }),
    close: () => parts.shutDown(),
  };
}
