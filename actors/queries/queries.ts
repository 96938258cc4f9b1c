/**
 * The `queries` actor: it answers what needs no agreement.
 *
 * Messages: the calls for history, floors, watches, names, blobs and reports; a database's watches and proofs.
 * Children: none.
 * Survives its crash: all that is stored. Subscriptions end, and their clients renew them within seconds.
 */
import type { Scope } from '../../lib/base/ports.ts';
import type { Entities } from '../../lib/large/entities.ts';
import type { Copier } from '../../lib/recovery/copier.ts';
import type { Recovering } from '../../lib/recovery/progress.ts';
import type { Differences } from '../../lib/replica/differences.ts';
import type { Replica } from '../../lib/replica/replica.ts';
import type { NodeParts } from '../../lib/seat/context.ts';
import { serveBlobs } from './blobs.ts';
import { serveCensus } from './census.ts';
import { serveDatabases } from './databases.ts';
import { serveFloors } from './floors.ts';
import { serveHistory } from './history.ts';
import { serveNames } from './names.ts';
import { serveReports } from './reports.ts';
import { serveWatches } from './watches.ts';

export function startQueries(
  scope: Scope,
  node: NodeParts<'host' | 'keys' | 'chain' | 'store' | 'peers' | 'holdings'>,
  {
    replica,
    recovering,
    differences,
    entities,
    copier,
  }: { replica: Replica; recovering: Recovering; differences: Differences; entities: Entities; copier: Copier },
): void {
  serveReports(scope, node, recovering, differences);
  serveCensus(scope, node, entities, copier);
  serveHistory(scope, node);
  serveFloors(scope, node, replica);
  serveWatches(scope, node, replica);
  serveNames(scope, node, replica.services);
  serveBlobs(scope, node);
  serveDatabases(scope, node, entities);
}
