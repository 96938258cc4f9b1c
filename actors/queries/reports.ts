/** What a node says about itself. All of it is its own word, except evidence, which anyone can check. */
import { evidence, type Evidence } from '../../lib/ring/evidence.ts';
import { MAX_REPORTED_EVIDENCE, MAX_SERVED_RANGES } from '../../lib/base/limits.ts';
import type { NodeContext } from '../../lib/seat/context.ts';
import type { Scope } from '../../lib/base/ports.ts';
import { requireAccess } from '../../lib/seat/access.ts';
import { uidFields } from '../../lib/protocol/head.ts';
import { EVERYTHING, naturalKey, range, shift, type Range, type Uid } from '../../lib/ring/keys.ts';
import { bool, decode, list, nothing, nullable, oneOf, record, uint32, uint48, uintUpTo } from '../../lib/wire/codec.ts';
import { defineCall } from '../../lib/wire/message.ts';
import { isSeated, needsRelease, needsTakeOver } from '../../lib/seat/holdings.ts';
import type { Recovering } from '../../lib/recovery/progress.ts';
import { standingOf, type Standing } from '../../lib/recovery/standing.ts';

/** The ranges for which a node is a ready seat of an epoch. */
export interface Served {
  epoch: number;
  ranges: Range[];
}

export interface Report extends Served {
  state: Standing['state'];
  hasUnreleased: boolean;
  replicas: number;
  progress: { thousandths: number; fetched: number } | null;
  evidence: Evidence[];
}

export const servedFields = { epoch: uint32, ranges: list(range, MAX_SERVED_RANGES) };

/** It names no uid, so a node's own credential may ask too, as `leave` does. */
export const reportCall = defineCall(
  'report',
  'anyone',
  nothing,
  record<Report>({
    ...servedFields,
    state: oneOf(['ready', 'joining', 'catching-up', 'taking-over', 'releasing']),
    hasUnreleased: bool,
    replicas: uint48,
    progress: nullable(record({ thousandths: uintUpTo(1000), fetched: uint48 })),
    evidence: list(evidence, MAX_REPORTED_EVIDENCE),
  }),
);

/** What this node has stored, ready or not, and without repairing it. */
export const ownVersionCall = defineCall(
  'ownVersion',
  'anyone',
  record<Uid>(uidFields),
  record<{ epoch: number; version: number }>({ epoch: uint32, version: uint48 }),
);

export function servedBy({ chain, holdings }: NodeContext): Served {
  const ranges: Range[] = [];
  for (const piece of holdings.within()) {
    if (!isSeated(piece) || needsTakeOver(piece)) continue;
    const before = ranges.at(-1);
    if (before && shift(before.last, 1n) === piece.range.first) before.last = piece.range.last;
    else ranges.push({ ...piece.range });
  }
  return { epoch: chain.current.epoch, ranges: ranges.slice(0, MAX_SERVED_RANGES) };
}

export function isServed(served: Served | undefined, epoch: number, { first, last }: Range): boolean {
  return served?.epoch === epoch && served.ranges.some((each) => each.first <= first && last <= each.last);
}

export function serveReports(scope: Scope, node: NodeContext, recovering: Recovering): void {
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

  peers.serve(scope, ownVersionCall, (uid, link) => {
    requireAccess(node, link.peer.credential, 'read', uid.name);
    return { epoch: chain.current.epoch, version: store.head(naturalKey(chain.notary, uid))?.version ?? 0 };
  });
}
