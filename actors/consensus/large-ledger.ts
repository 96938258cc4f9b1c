/** What agreement needs to know of a large entity, where that differs from any other uid. */
import type { Execution, Ledger } from '../../lib/agreement/ledger.ts';
import { EMPTY, type Hex } from '../../lib/base/bytes.ts';
import { SESSION_LIFE_MS } from '../../lib/base/limits.ts';
import type { Credential } from '../../lib/crypto/credential.ts';
import { beginningOf } from '../../lib/large/beginning.ts';
import type { Entities } from '../../lib/large/entities.ts';
import { isStillSet } from '../../lib/large/execute.ts';
import { recallIn } from '../../lib/large/sessions.ts';
import type { Timers } from '../../lib/large/timers.ts';
import { PRIVILEGED, UNPRIVILEGED } from '../../lib/protocol/database.ts';
import { oldMember } from '../../lib/protocol/large.ts';
import { FORGOTTEN, refusal, type Request, type Verdict } from '../../lib/protocol/request.ts';
import { dueIn, isExpiry } from '../../lib/protocol/timers.ts';
import { commonFloorOf } from '../../lib/replica/sessions.ts';
import type { NodeParts } from '../../lib/seat/context.ts';
import { DATABASES, hasRows } from '../../lib/services/table.ts';
import type { Timed } from '../../lib/services/time-limit.ts';

type Parts = NodeParts<'chain' | 'store' | 'peers'>;

export class LargeLedger implements Pick<Ledger, 'verdictOn' | 'objectionTo'> {
  private readonly node: Parts;
  private readonly entities: Entities;
  private readonly timers: Timers;

  constructor(node: Parts, entities: Entities, timers: Timers) {
    this.node = node;
    this.entities = entities;
    this.timers = timers;
  }

  /** A read that goes through agreement is executed in its slot, and remembered like an update. */
  verdictOn(key: Hex, request: Request): Verdict | undefined {
    const { head, now } = this.entities.get(key);
    if (isExpiry(request)) {
      const due = dueIn(this.node.chain.notary, request);
      return due && due.slot <= now.slot && !isStillSet(now.trees, due) ? { code: null, content: EMPTY } : undefined;
    }
    const recalled = recallIn(now.trees, commonFloorOf(head?.sessions), request);
    if (recalled === 'new') return undefined;
    return recalled === 'forgotten' ? FORGOTTEN : { code: null, content: recalled };
  }

  objectionTo(key: Hex, request: Request, credential: Credential): Verdict | undefined {
    const { chain, store, peers } = this.node;
    if (isExpiry(request)) {
      const due = dueIn(chain.notary, request);
      return due && this.timers.mayExpire(key, due)
        ? undefined
        : refusal('UNAVAILABLE', 'too few seats call that timer due');
    }
    // No correct seat queues one so old, but a faulty one could propose it, and it would be a quiet entity's `now`.
    if (hasRows(request.service) && request.issuedAt < peers.ringTime() - SESSION_LIFE_MS) {
      return refusal('UNAVAILABLE', "the request is too old by the ring's clock");
    }
    const isPrivileged =
      request.service === DATABASES && request.operations.some(({ method }) => PRIVILEGED.has(method));
    if (credential.prefix !== '' && isPrivileged) {
      return refusal('DENIED', UNPRIVILEGED);
    }
    // The admin can overrule this, or a liar could claim to be old for ever.
    if (credential.role === 'admin' || store.slotOf(key) > 0) return undefined;
    const { old } = beginningOf(this.node, key);
    // This seat will vote for the request once the reason has passed, so it cannot tell an update "never".
    return old === null
      ? undefined
      : refusal(request.kind === 'read' ? 'SERVICE_ERROR' : 'UNAVAILABLE', oldMember(old));
  }

  execute(key: Hex, requests: Request[], timed: Timed): Execution {
    return this.entities.execute(key, requests, timed);
  }
}
