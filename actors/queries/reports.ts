/** A node's side of status and locate. */
import { MAX_REPORTED_EVIDENCE, MAX_SERVED_RANGES, MAX_REPORTED_SERVICES } from '../../lib/base/limits.ts';
import type { Scope } from '../../lib/base/ports.ts';
import { standingIn } from '../../lib/database/records.ts';
import { crownOf } from '../../lib/protocol/large.ts';
import { ownVersionCall, reportCall, type Served, differencesCall } from '../../lib/protocol/reports.ts';
import type { Recovering } from '../../lib/recovery/progress.ts';
import { standingOf } from '../../lib/recovery/standing.ts';
import type { Differences } from '../../lib/replica/differences.ts';
import { evidence } from '../../lib/ring/evidence.ts';
import { EVERYTHING, naturalKey, shift, type Range } from '../../lib/ring/keys.ts';
import { requireAccess } from '../../lib/seat/access.ts';
import type { NodeParts } from '../../lib/seat/context.ts';
import { isSeated, needsRelease, needsTakeOver } from '../../lib/seat/holdings.ts';
import { DATABASES } from '../../lib/services/table.ts';
import { decode } from '../../lib/wire/codec.ts';

type Parts = NodeParts<'keys' | 'chain' | 'store' | 'peers' | 'holdings'>;

export function servedBy({ chain, holdings }: Parts): Served {
  const ranges: Range[] = [];
  for (const piece of holdings.within()) {
    if (!isSeated(piece) || needsTakeOver(piece)) continue;
    const before = ranges.at(-1);
    if (before && shift(before.last, 1n) === piece.range.first) before.last = piece.range.last;
    else ranges.push({ ...piece.range });
  }
  return { epoch: chain.current.epoch, ranges: ranges.slice(0, MAX_SERVED_RANGES) };
}

export function serveReports(scope: Scope, node: Parts, recovering: Recovering, differences: Differences): void {
  const { chain, holdings, store, peers } = node;

  peers.serve(scope, reportCall, async () => {
    const { uids } = await store.summary(EVERYTHING);
    const { state, progress } = standingOf(node, recovering);
    const accused = [...store.shelf('evidence')].filter(([signer]) => chain.current.member(signer));
    return {
      ...servedBy(node),
      state,
      hasUnreleased: holdings.within().some(needsRelease),
      replicas: uids,
      progress: progress ? { thousandths: Math.round(1000 * progress.done), fetched: progress.fetched } : null,
      evidence: accused.slice(0, MAX_REPORTED_EVIDENCE).map(([, kept]) => decode(evidence, kept)),
    };
  });

  peers.serve(scope, differencesCall, () => ({
    epoch: chain.current.epoch,
    services: [...differences.services].sort().slice(0, MAX_REPORTED_SERVICES),
  }));

  peers.serve(scope, ownVersionCall, (uid, link) => {
    requireAccess(node, link.peer.credential, 'read', uid.name);
    const head = store.head(naturalKey(chain.notary, uid));
    const version = uid.service === DATABASES && head ? standingIn(crownOf(head)).revision : head?.version;
    return { epoch: chain.current.epoch, version: version ?? 0 };
  });
}
