import type { Execution, Ledger } from '../../lib/agreement/ledger.ts';
import { EMPTY, short, type Hex } from '../../lib/base/bytes.ts';
import type { Scope } from '../../lib/base/ports.ts';
import type { Credential } from '../../lib/crypto/credential.ts';
import type { Follower } from '../../lib/net/follower.ts';
import { changeRequestOf } from '../../lib/protocol/change-request.ts';
import { refusal, type Request, type Verdict } from '../../lib/protocol/request.ts';
import { hashOfChange } from '../../lib/ring/chain.ts';
import { batchHashOf, slotDigest } from '../../lib/ring/proofs.ts';
import type { Change } from '../../lib/ring/roster.ts';
import type { NodeParts } from '../../lib/seat/context.ts';
import type { Suspicion } from './suspicion.ts';

type Parts = NodeParts<'host' | 'chain'>;

/** A node's second new store within the hour waits this long, and each further one twice as long. */
const RENEW_GAP_MS = 1000;
const RENEW_MEMORY_MS = 3_600_000;

/** The roster, as agreement sees it: each slot is one change and one epoch. */
export class RosterLedger implements Ledger {
  readonly batchSize = 1;
  private readonly scope: Scope;
  private readonly node: Parts;
  private readonly follower: Follower;
  private readonly suspicion: Suspicion;
  private readonly renewals = new Map<Hex, number[]>();

  constructor(scope: Scope, node: Parts, follower: Follower, suspicion: Suspicion) {
    this.scope = scope;
    this.node = node;
    this.follower = follower;
    this.suspicion = suspicion;
    node.chain.adopted.on(scope, (_, { type, subject }) => {
      if (type === 'renew') this.renewals.set(subject, [...this.recentRenewals(subject), node.host.clock.elapsed()]);
    });
  }

  slotOf(): number {
    return this.node.chain.current.epoch;
  }

  /** Who may ask for a change depends on the epoch, so that is an objection. */
  denialOf(): undefined {}

  latestTimeFor(): number {
    return 0;
  }

  /** Whether the change was made, its asker reads from the chain. */
  verdictOn(_key: Hex, request: Request): Verdict | undefined {
    const asked = changeRequestOf(request);
    return asked && asked.after < this.node.chain.current.epoch ? { code: null, content: EMPTY } : undefined;
  }

  objectionTo(_key: Hex, request: Request, credential: Credential): Verdict | undefined {
    const { chain } = this.node;
    const asked = changeRequestOf(request);
    if (!asked) return refusal('INVALID_ARGUMENT', 'the roster takes nothing but changes');
    if (asked.after !== chain.current.epoch) return refusal('UNAVAILABLE', 'this node is in another epoch');
    const { type, subject } = asked.change;
    const unauthorised = this.whyNotAuthorised(asked.change, credential);
    if (unauthorised) return refusal('DENIED', unauthorised);
    const objection = chain.current.objectionTo(asked.change);
    if (objection) return refusal(type === 'join' ? 'DENIED' : 'INVALID_ARGUMENT', objection);
    if (type === 'remove' && !chain.hasKnown(subject)) {
      return refusal('INVALID_ARGUMENT', `node ${short(subject)} is unknown: it was never a member`);
    }
    const notYet = type === 'evict' ? this.suspicion.objectionToEvicting(subject) : this.whyTooSoon(asked.change);
    return notYet === undefined ? undefined : refusal('UNAVAILABLE', notYet);
  }

  execute(key: Hex, [request]: Request[]): Execution | undefined {
    const { chain } = this.node;
    const change = request && changeRequestOf(request)?.change;
    if (!request || !change) return undefined;
    const slot = chain.current.epoch + 1;
    const batchHash = batchHashOf(chain.notary, [request.hash]);
    const stateHash = hashOfChange(chain.notary, change);
    return {
      digest: slotDigest(chain.notary, { key, slot }, chain.digest, batchHash, stateHash),
      batch: { requests: [request.bytes], previous: chain.digest, stateHash },
      apply: (certificate) =>
        this.scope.run(async () => {
          await this.follower.adopt(slot, { change, batchHash, certificate });
        }),
    };
  }

  pull(_key: Hex, from: Hex): Promise<void> {
    return this.follower.pull(from);
  }

  private whyNotAuthorised({ type, subject }: Change, { role, id }: Credential): string | undefined {
    if (type === 'remove' || type === 'revoke') return role === 'admin' ? undefined : `only the admin may ${type}`;
    if (type === 'evict') return this.node.chain.current.member(id) ? undefined : 'only a member may ask to evict';
    return role === 'node' && id === subject ? undefined : `only a node itself may ask to ${type}`;
  }

  private whyTooSoon({ type, subject }: Change): string | undefined {
    const recent = type === 'renew' ? this.recentRenewals(subject) : [];
    const allowedAt = (recent.at(-1) ?? -Infinity) + RENEW_GAP_MS * 2 ** (recent.length - 1);
    return this.node.host.clock.elapsed() < allowedAt ? 'this node has just had a new store recorded' : undefined;
  }

  private recentRenewals(id: Hex): number[] {
    return this.renewals.get(id)?.filter((at) => this.node.host.clock.elapsed() - at < RENEW_MEMORY_MS) ?? [];
  }
}
