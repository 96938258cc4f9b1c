import type { Execution, Ledger } from '../../lib/agreement/ledger.ts';
import { EMPTY, type Hex } from '../../lib/base/bytes.ts';
import { RingfortError } from '../../lib/base/errors.ts';
import { MAX_BATCH_REQUESTS, MAX_SMALL_REQUEST_BYTES } from '../../lib/base/limits.ts';
import { objectionTo, type Credential } from '../../lib/crypto/credential.ts';
import type { Link } from '../../lib/net/link.ts';
import {
  FORGOTTEN,
  RESTORE_UPDATE,
  isNudge,
  missingService,
  mostOperations,
  outcomes,
  refusal,
  type Operation,
  type Request,
  type Verdict,
} from '../../lib/protocol/request.ts';
import type { Fetcher } from '../../lib/recovery/fetcher.ts';
import type { Differences } from '../../lib/replica/differences.ts';
import type { Outcomes } from '../../lib/replica/outcomes.ts';
import type { Overruns } from '../../lib/replica/overruns.ts';
import type { Replica } from '../../lib/replica/replica.ts';
import { latestTimeFor, recall } from '../../lib/replica/sessions.ts';
import type { NodeParts } from '../../lib/seat/context.ts';
import { KEYS, hasRows, isLargeService, isUsers } from '../../lib/services/table.ts';
import { untimed, type Timed } from '../../lib/services/time-limit.ts';
import { encode } from '../../lib/wire/codec.ts';
import { misreadIn } from '../../lib/wire/msgpack.ts';
import type { LargeLedger } from './large-ledger.ts';

type Parts = NodeParts<'host' | 'keys' | 'chain' | 'store'>;

interface LedgerParts {
  replica: Replica;
  outcomes: Outcomes;
  fetcher: Fetcher;
  large: LargeLedger;
  overruns: Overruns;
  differences: Differences;
}

const WARNING_GAP_MS = 10_000;

/** Users' uids, as agreement sees them. */
export class UidLedger implements Ledger {
  readonly batchSize = MAX_BATCH_REQUESTS;
  private readonly node: Parts;
  private readonly replica: Replica;
  private readonly answers: Outcomes;
  private readonly fetcher: Fetcher;
  private readonly large: LargeLedger;
  private readonly overruns: Overruns;
  private readonly differences: Differences;
  private warnedAt = -Infinity;

  constructor(node: Parts, parts: LedgerParts) {
    this.node = node;
    this.replica = parts.replica;
    this.answers = parts.outcomes;
    this.fetcher = parts.fetcher;
    this.large = parts.large;
    this.overruns = parts.overruns;
    this.differences = parts.differences;
  }

  slotOf(key: Hex): number {
    return this.node.store.head(key)?.slot ?? 0;
  }

  denialOf(key: Hex, request: Request, credential: Credential): string | undefined {
    if (credential.role === 'node' && isNudge(request) && this.node.chain.current.seatOf(key, credential.id) >= 0)
      return;
    return objectionTo(credential, request.kind === 'read' ? 'read' : 'write', request.name);
  }

  latestTimeFor(key: Hex, { signer }: Request): number {
    return latestTimeFor(this.replica.sessionsOf(this.node.store.head(key)), signer);
  }

  verdictOn(key: Hex, request: Request, credential: Credential, asker: Link | undefined): Verdict | undefined {
    return this.recalled(key, request, credential, asker) ?? this.overruns.verdictOn(key, request);
  }

  private recalled(key: Hex, request: Request, credential: Credential, asker: Link | undefined): Verdict | undefined {
    const head = this.node.store.head(key);
    if (!head) return undefined;
    if (isLargeService(request.service)) return this.large.verdictOn(key, request);
    const recalled = recall(this.replica.sessionsOf(head), request);
    if (recalled === 'new') return undefined;
    if (recalled === 'forgotten') return FORGOTTEN;
    if (request.kind === 'update') return { code: null, content: recalled };
    // A read is answered afresh each time, so it is judged afresh too.
    const objection = this.objectionTo(key, request, credential);
    if (objection) return objection;
    // Only worked out for someone who is listening: a replay is tiny, and its answer may be large.
    if (!asker || asker.congested) return { code: null, content: EMPTY };
    const { service, name, operations } = request;
    const answer = (operation: Operation): Buffer =>
      this.answers.answer({ key, query: { service, name, ...operation }, slot: null, asker });
    try {
      return { code: null, content: encode(outcomes, operations.map(answer)) };
    } catch (error) {
      if (error instanceof RingfortError && error.code !== 'CLOSED') return refusal(error.code, error.message);
      throw error;
    }
  }

  objectionTo(key: Hex, request: Request, credential: Credential): Verdict | undefined {
    const { service, name, operations } = request;
    if (name === '' || operations.length === 0 || operations.length > mostOperations(request)) {
      return refusal('INVALID_ARGUMENT', `a request needs a name and 1 to ${mostOperations(request)} operations`);
    }
    const misread = misreadOf(request);
    if (isLargeService(service) && misread === undefined) {
      return this.large.objectionTo(key, request, credential) ?? this.objectionToCode(request);
    }
    if (request.bytes.length > MAX_SMALL_REQUEST_BYTES) {
      return refusal('TOO_LARGE', `a request is at most ${MAX_SMALL_REQUEST_BYTES} bytes`);
    }
    if (operations.some(({ method }) => method === RESTORE_UPDATE)) {
      if (credential.role !== 'admin' && this.replica.services.isRestoredByAdminOnly(service)) {
        return refusal('DENIED', `only the admin may restore a state of ${service}: import with --ring admin.json`);
      }
      if (credential.prefix !== '') {
        return refusal('DENIED', "restoring a service's state takes a credential without a prefix");
      }
    }
    if (misread !== undefined) return refusal('INVALID_ARGUMENT', misread);
    return this.objectionToCode(request);
  }

  execute(key: Hex, requests: Request[], isDecided = false): Execution | undefined {
    const service = requests[0]?.service ?? KEYS;
    const run = (timed: Timed): Execution | undefined =>
      (isLargeService(service) ? this.large : this.replica).execute(key, requests, timed);
    if (!isUsers(service)) return run(untimed);
    if (hasRows(service) && !requests.every((request) => this.replica.canRun(request))) return undefined;
    const execution = isDecided ? this.overruns.finish(key, requests, run) : this.overruns.attempt(key, requests, run);
    return execution && this.differences.note(key, requests, execution);
  }

  isPutOff(key: Hex): boolean {
    return this.overruns.isPutOff(key);
  }

  pull(key: Hex, from: Hex): Promise<void> {
    return this.fetcher.pull(key, from);
  }

  private objectionToCode(request: Request): Verdict | undefined {
    const { service } = request;
    if (!isUsers(service)) return undefined;
    if (this.replica.canRun(request)) return this.overruns.objectionTo(request);
    this.warnOfMissing(service);
    return refusal('SERVICE_ERROR', missingService(this.node.keys.id, service));
  }

  private warnOfMissing(service: string): void {
    const { clock, log } = this.node.host;
    if (clock.elapsed() - this.warnedAt < WARNING_GAP_MS) return;
    this.warnedAt = clock.elapsed();
    log.warn('service.missing', { service }, 'A client called a service that this node has not loaded');
  }
}

/** What executing a request would take for something else. A table's value and a restored state stay bytes. */
function misreadOf({ service, name, operations, bytes }: Request): string | undefined {
  let misread = name.includes('\ufffd') || service.includes('\ufffd') ? misreadIn(bytes) : undefined;
  if (!isUsers(service)) return misread;
  for (const { method, args } of operations) if (method !== RESTORE_UPDATE) misread ??= misreadIn(args);
  return misread;
}
