/** Notices that this node's code for a service gives other results than the ring's. */
import type { Execution } from '../agreement/ledger.ts';
import type { Hex } from '../base/bytes.ts';
import { Cache } from '../base/cache.ts';
import { REMEMBERED_EXECUTIONS } from '../base/limits.ts';
import type { Scope } from '../base/ports.ts';
import { digestOfHead } from '../protocol/head.ts';
import type { Request } from '../protocol/request.ts';
import { batchHashOf } from '../ring/proofs.ts';
import type { NodeParts } from '../seat/context.ts';
import { declaredName } from '../services/table.ts';
import type { Replica } from './replica.ts';

export class Differences {
  /** Since this node started, and so loaded its code. */
  readonly services = new Set<string>();
  /** Each uid's latest, unless it was applied. */
  private readonly executed = new Cache<Hex, { digest: Hex; previous: Hex; requests: Hex[] }>(REMEMBERED_EXECUTIONS);

  /** A seat that is outvoted is seldom sent the decided batch, but it does fetch the certified head. */
  constructor(scope: Scope, { chain, host }: NodeParts<'host' | 'chain'>, replica: Pick<Replica, 'advanced'>) {
    replica.advanced.on(scope, (key, head) => {
      const own = this.executed.get(key);
      if (own?.previous !== head.previous || batchHashOf(chain.notary, own.requests) !== head.batchHash) return;
      const service = declaredName(head.service);
      if (own.digest === digestOfHead(chain.notary, key, head) || this.services.has(service)) return;
      this.services.add(service);
      const text = "This node's code for a service gives other results than the ring's: give it the others' code";
      host.log.warn('service.differs', { key, service, entity: head.name }, text);
    });
  }

  /** Returns the execution to use in its place. */
  note(key: Hex, requests: Request[], execution: Execution): Execution {
    const { digest, batch } = execution;
    this.executed.set(key, { digest, previous: batch.previous, requests: requests.map(({ hash }) => hash) });
    return {
      digest,
      batch,
      apply: (certificate) => {
        this.executed.delete(key);
        execution.apply(certificate);
      },
    };
  }
}
