/** The databases that this node holds or is copying, for `status` and the metrics. */
import { short, type Hex } from '../../lib/base/bytes.ts';
import { MAX_REPORTED_DATABASES } from '../../lib/base/limits.ts';
import type { Scope } from '../../lib/base/ports.ts';
import { startOf, withoutControls } from '../../lib/base/text.ts';
import { summaryOf } from '../../lib/database/summary.ts';
import type { Entities } from '../../lib/large/entities.ts';
import type { Head } from '../../lib/protocol/head.ts';
import { crownOf } from '../../lib/protocol/large.ts';
import { databaseReportCall, largestFirst, type CopyReport, type DatabaseSummary } from '../../lib/protocol/reports.ts';
import type { Copier } from '../../lib/recovery/copier.ts';
import { naturalKey } from '../../lib/ring/keys.ts';
import { denial } from '../../lib/seat/access.ts';
import type { NodeParts } from '../../lib/seat/context.ts';
import { DATABASES } from '../../lib/services/table.ts';

const HEADS_BETWEEN_PAUSES = 128;
const LABEL_CHARACTERS = 100;

type Parts = NodeParts<'host' | 'chain' | 'store' | 'peers'>;

export function serveCensus(scope: Scope, node: Parts, entities: Entities, copier: Copier): void {
  const { host, chain, store, peers } = node;
  /** Kept up as they move, so that a question reads no head. */
  const known = new Map<Hex, DatabaseSummary>();

  function note(key: Hex, head: Head | undefined): void {
    const summary = head?.service === DATABASES && summaryOf(head.name, crownOf(head));
    if (summary) known.set(key, summary);
    else known.delete(key);
  }

  function held(isWanted: (name: string) => boolean = () => true): { count: number; largest: DatabaseSummary[] } {
    const largest: DatabaseSummary[] = [];
    let count = 0;
    for (const [key, summary] of known) {
      if (!store.stocks().get(key)?.length) known.delete(key);
      else if (isWanted(summary.name)) {
        count++;
        const last = largest[MAX_REPORTED_DATABASES - 1];
        if (last && largestFirst(last, summary) < 0) continue;
        largest.splice(largest.findLastIndex((each) => largestFirst(each, summary) < 0) + 1, 0, summary);
        largest.splice(MAX_REPORTED_DATABASES);
      }
    }
    return { count, largest };
  }

  function copies(isWanted: (name: string) => boolean = () => true): CopyReport[] {
    return copier
      .progress()
      .filter(({ uid }) => uid.service === DATABASES && isWanted(uid.name))
      .slice(0, MAX_REPORTED_DATABASES)
      .map(({ uid, done, bytes }) => ({ name: uid.name, thousandths: Math.floor(1000 * Math.min(done, 1)), bytes }));
  }

  /** A name that cannot be shown as it is ends in the start of its natural key, so that no two look alike. */
  function labelOf(name: string): string {
    const shown = startOf(withoutControls(name), LABEL_CHARACTERS);
    return shown === name ? name : `${shown}…${short(naturalKey(chain.notary, { service: DATABASES, name }))}`;
  }

  function gauge<T extends { name: string }>(all: () => T[], read: (each: T) => number): () => Map<string, number> {
    return () => new Map(all().map((each) => [labelOf(each.name), read(each)]));
  }

  entities.moved.on(scope, ({ key, head }) => note(key, head));
  scope.run(async () => {
    for (const [at, key] of [...store.stocks().keys()].entries()) {
      if (!store.shelf('bare').has(key)) note(key, store.head(key));
      if ((at + 1) % HEADS_BETWEEN_PAUSES === 0) await scope.sleep(0);
    }
  });

  peers.serve(scope, databaseReportCall, (_, { peer }) => {
    const mayRead = (name: string): boolean => denial(node, peer.credential, 'read', name) === undefined;
    return { epoch: chain.current.epoch, ...held(mayRead), copies: copies(mayRead) };
  });

  host.meter.gauge('databases', () => held().count);
  for (const [name, field] of [
    ['database_revision', 'revision'],
    ['database_keys', 'keys'],
    ['database_bytes', 'bytes'],
    ['database_live_bytes', 'liveBytes'],
    ['database_quota_bytes', 'quota'],
  ] as const) {
    host.meter.gauge(
      name,
      gauge(
        () => held().largest,
        (each) => each[field],
      ),
    );
  }
  host.meter.gauge(
    'database_copy_ratio',
    gauge(copies, ({ thousandths }) => thousandths / 1000),
  );
  host.meter.gauge(
    'database_copy_bytes',
    gauge(copies, ({ bytes }) => bytes),
  );
}
