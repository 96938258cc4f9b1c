import type { Execution } from '../agreement/ledger.ts';
import { EMPTY, ZERO, type Hex } from '../base/bytes.ts';
import { Signal } from '../base/signal.ts';
import {
  NEVER_WRITTEN,
  digestOfHead,
  hashOfSessions,
  hashOfVersion,
  oldestKept,
  stateHashOf,
  type Head,
  type Version,
} from '../protocol/head.ts';
import { outcomes, type Request } from '../protocol/request.ts';
import { batchHashOf, slotDigest } from '../ring/proofs.ts';
import type { NodeParts } from '../seat/context.ts';
import type { Holdings } from '../seat/holdings.ts';
import type { Store } from '../seat/store.ts';
import { untimed, type Each } from '../services/time-limit.ts';
import { encode } from '../wire/codec.ts';
import type { Services } from './hosted.ts';
import { calledBy } from './overruns.ts';
import { decodeSessions, encodeSessions, prune, recall, remember, type SessionTable } from './sessions.ts';

/** As much of a node as it takes to run a batch, which a salvage does with none running. */
interface Keeper extends NodeParts<'chain'> {
  store: Pick<Store, 'head' | 'putHead' | 'putPast'>;
  holdings: Pick<Holdings, 'placeOf'>;
}

/** The states of users' uids on this node: how a batch changes one, and the only way that one is written. */
export class Replica {
  readonly services: Services;
  /** A uid has moved on from `before`, by a decision here or by a transfer. */
  readonly advanced = new Signal<[key: Hex, head: Head, before: Head | undefined]>();
  private readonly node: Keeper;
  /** The table decoded last: a uid's waiting requests are looked up one after another. */
  private decoded: { from: Buffer | undefined; table: SessionTable } = { from: undefined, table: decodeSessions() };

  constructor(node: Keeper, services: Services) {
    this.node = node;
    this.services = services;
  }

  sessionsOf(head: Head | undefined): SessionTable {
    const from = head?.sessions;
    if (this.decoded.from !== from) this.decoded = { from, table: decodeSessions(from) };
    return this.decoded.table;
  }

  canRun({ service, operations }: Request): boolean {
    return operations.every((operation) => this.services.canRun(service, operation));
  }

  /** Runs requests for one uid as its next slot, changing nothing yet. */
  execute(key: Hex, requests: Request[], timed = untimed): Execution | undefined {
    const [first] = requests;
    if (!first || !requests.every((request) => request.kind === 'read' || this.canRun(request))) return undefined;
    const { notary } = this.node.chain;
    const before = this.node.store.head(key);
    const { versions, table } = timed((each) => this.run(before, requests, each));

    const beforeHash = versions[1]?.version === (before?.version ?? 0) + 1 ? versions[1].parent : undefined;
    const { version, parent, value } = versions.pop() as Version;
    const sessions = encodeSessions(table);
    const slot = (before?.slot ?? 0) + 1;
    const previous = before ? digestOfHead(notary, key, before, beforeHash) : ZERO;
    const batchHash = batchHashOf(
      notary,
      requests.map((request) => request.hash),
    );
    const stateHash = stateHashOf(
      notary,
      hashOfVersion(notary, { version, parent, value }),
      hashOfSessions(notary, sessions),
    );
    return {
      digest: slotDigest(notary, { key, slot }, previous, batchHash, stateHash),
      batch: { requests: requests.map((request) => request.bytes), previous, stateHash },
      apply: (certificate) => {
        const { service, name } = first;
        this.decoded = { from: sessions, table };
        const head = { service, name, version, parent, value, slot, previous, batchHash, certificate, sessions };
        this.advance(key, head, versions.slice(1));
      },
    };
  }

  /** Stores a proven head that is later than ours. The versions between the two are in `between`, or already stored. */
  advance(key: Hex, head: Head, between: Version[] = []): void {
    const { store, chain, holdings } = this.node;
    const before = store.head(key);
    const oldest = oldestKept(head.version, chain.current.genesis.history);
    for (const { version, parent, value } of before ? [before, ...between] : between) {
      if (version >= oldest && version < head.version) store.putPast(key, { version, parent, value });
    }
    store.putHead(key, holdings.placeOf(key), head);
    this.advanced.emit(key, head, before);
  }

  private run(before: Head | undefined, requests: Request[], each: Each): { versions: Version[]; table: SessionTable } {
    const versions: Version[] = [before ?? NEVER_WRITTEN];
    let table = this.sessionsOf(before);
    let latestIssue = 0;
    for (const request of requests) {
      if (recall(table, request) !== 'new') continue;
      table = remember(table, request, request.kind === 'read' ? EMPTY : this.update(request, versions, each));
      latestIssue = Math.max(latestIssue, request.issuedAt);
    }
    return { versions, table: prune(table, latestIssue) };
  }

  /** Adds to `versions`, which ends with the latest. */
  private update(request: Request, versions: Version[], each: Each): Buffer {
    const { chain } = this.node;
    const { service, operations } = request;
    const results = operations.map((operation) => {
      const latest = versions.at(-1) as Version;
      const { value, outcome } = each(calledBy(request, operation.method), () =>
        this.services.update(service, latest, operation),
      );
      if (value === undefined) return outcome;
      versions.push({ version: latest.version + 1, parent: hashOfVersion(chain.notary, latest), value });
      if (versions.length > chain.current.genesis.history + 1) versions.splice(1, 1);
      return outcome;
    });
    return encode(outcomes, results);
  }
}
