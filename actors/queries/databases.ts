/** A seat's side of a database's watches and receipts. */
import type { Hex } from '../../lib/base/bytes.ts';
import type { Scope } from '../../lib/base/ports.ts';
import { proveRow } from '../../lib/database/proof.ts';
import type { Entities } from '../../lib/large/entities.ts';
import { Watchers } from '../../lib/large/watchers.ts';
import { proofCall } from '../../lib/protocol/database.ts';
import { askNotice } from '../../lib/protocol/events.ts';
import { toPublic } from '../../lib/protocol/head.ts';
import { naturalKey } from '../../lib/ring/keys.ts';
import { denial, requireAccess, requireSeat } from '../../lib/seat/access.ts';
import type { NodeParts } from '../../lib/seat/context.ts';
import { DATABASES } from '../../lib/services/table.ts';

const CONGESTED_MS = 5;
const FORGET_SWEEP_MS = 30_000;

export function serveDatabases(
  scope: Scope,
  node: NodeParts<'host' | 'chain' | 'peers' | 'holdings'>,
  entities: Entities,
): void {
  const { chain, peers, holdings } = node;
  const keyOf = (name: string): Hex => naturalKey(chain.notary, { service: DATABASES, name });
  let isPlanned = false;
  const watchers = new Watchers(node, entities, () => {
    if (!isPlanned) scope.soon(serve);
    isPlanned = true;
  });

  function serve(): void {
    isPlanned = watchers.serve();
    if (isPlanned) scope.after(CONGESTED_MS, serve);
  }

  entities.moved.on(scope, (entity) => entity.head?.service === DATABASES && watchers.follow(entity));
  peers.closed.on(scope, (link) => watchers.endAll(link));
  peers.listen(scope, askNotice, ({ name, asks, ended }, link) => {
    const key = keyOf(name);
    for (const id of ended) watchers.end(link, id);
    if (denial(node, link.peer.credential, 'read', name) !== undefined || !holdings.isServing(key)) return;
    for (const ask of asks) watchers.ask(link, key, ask);
  });
  peers.serve(scope, proofCall, ({ name, key: rowKey }, link) => {
    requireAccess(node, link.peer.credential, 'read', name);
    requireSeat(node, keyOf(name));
    const { head, now } = entities.get(keyOf(name));
    return head ? { head: toPublic(chain.notary, head), ...proveRow(now.trees, rowKey) } : null;
  });
  scope.run(async () => {
    for (;;) {
      await scope.sleep(FORGET_SWEEP_MS);
      watchers.forgetIdle();
    }
  });
}
