/**
 * The `consensus` actor: it admits requests and statements, signs, and answers reads.
 *
 * Messages: clients' `requests`, `remind` and reads, and all that seats say about a slot.
 * Children: `uid`, one for each uid that has an open slot; `timers`; `client`, for nudges that close abandoned slots.
 * Survives its crash: pledges and heads, which are in the store. Queued requests go, and their clients send them again.
 */
import { Quota, asTheSeats, isRevoked, vouchFor, type Vouched } from '../../lib/agreement/admission.ts';
import { Heard } from '../../lib/agreement/heard.ts';
import { Hints } from '../../lib/agreement/hints.ts';
import type { Ledger } from '../../lib/agreement/ledger.ts';
import { Outbox } from '../../lib/agreement/outbox.ts';
import { Pace } from '../../lib/agreement/pace.ts';
import { Queue, reply } from '../../lib/agreement/queue.ts';
import { generateRules } from '../../lib/agreement/rules.ts';
import type { Chamber } from '../../lib/agreement/slot.ts';
import { Witness } from '../../lib/agreement/witness.ts';
import type { Hex } from '../../lib/base/bytes.ts';
import { Malformed } from '../../lib/base/errors.ts';
import { MAX_UIDS_OPENED_PER_PEER, SESSION_LIFE_MS } from '../../lib/base/limits.ts';
import type { Mailbox, Scope } from '../../lib/base/ports.ts';
import { Domain } from '../../lib/crypto/hash.ts';
import { isWithheld } from '../../lib/crypto/merkle.ts';
import { Sheet, type SheetCopy } from '../../lib/crypto/sheet.ts';
import type { Entities } from '../../lib/large/entities.ts';
import type { Timers } from '../../lib/large/timers.ts';
import type { Link } from '../../lib/net/link.ts';
import {
  parseRequest,
  refusal,
  remindCall,
  requestsNotice,
  type Request,
  type SignedRequest,
} from '../../lib/protocol/request.ts';
import type { Fetcher } from '../../lib/recovery/fetcher.ts';
import type { Transfer } from '../../lib/recovery/transfer.ts';
import type { Outcomes } from '../../lib/replica/outcomes.ts';
import type { Overruns } from '../../lib/replica/overruns.ts';
import type { Replica } from '../../lib/replica/replica.ts';
import { naturalKey } from '../../lib/ring/keys.ts';
import { decodeStatement } from '../../lib/ring/statement.ts';
import { NOT_SERVING } from '../../lib/seat/access.ts';
import type { NodeParts } from '../../lib/seat/context.ts';
import { nudgeIdleSlots } from './nudge.ts';
import { serveReads } from './reads.ts';
import { startTimers } from './timers.ts';
import { UidActor, answerStale, type Desk, type SeatMessage, type UidMessage } from './uid.ts';
import * as notices from '../../lib/protocol/agreement.ts';

type Parts = NodeParts<'host' | 'keys' | 'chain' | 'store' | 'peers' | 'holdings'>;

const TICK_MS = 20;
const FORGIVE_MS = 500;

interface OpenUid extends Desk {
  mailbox: Mailbox<UidMessage> | undefined;
}

interface ConsensusParts {
  replica: Replica;
  outcomes: Outcomes;
  transfer: Pick<Transfer, 'installed'>;
  fetcher: Fetcher;
  entities: Entities;
  timers: Timers;
  overruns: Pick<Overruns, 'found'>;
  ledgerOf(this: void, key: Hex): Ledger;
}

export function startConsensus(scope: Scope, node: Parts, parts: ConsensusParts): void {
  const consensus = new Consensus(scope, node, parts.ledgerOf);
  parts.transfer.installed.on(scope, (key) => consensus.wake(key));
  parts.entities.moved.on(scope, ({ key }, _, isFetched) => isFetched && consensus.wake(key));
  parts.overruns.found.on(scope, (key) => consensus.wake(key));
  serveReads(scope, node, parts);
  const offer = (key: Hex, expiry: Request): void => consensus.admit(key, asTheSeats(expiry), undefined);
  scope.spawn('timers', (own) => startTimers(own, node, parts.timers, parts.fetcher, offer));
}

/** The door of agreement: it bounds what comes in, and hands it to one actor for each uid that has an open slot. */
class Consensus {
  private readonly scope: Scope;
  private readonly node: Parts;
  private readonly ledgerOf: (key: Hex) => Ledger;
  private readonly chamber: Chamber;
  private readonly quota: Quota;
  private readonly desks = new Map<Hex, OpenUid>();
  private readonly openedBy = new Map<Hex, number>();
  private isTicking = false;
  private forgetBefore = 0;

  constructor(scope: Scope, node: Parts, ledgerOf: (key: Hex) => Ledger) {
    const { chain, holdings, host } = node;
    this.scope = scope;
    this.node = node;
    this.ledgerOf = ledgerOf;
    this.quota = new Quota(node);
    const pace = new Pace(node);
    this.chamber = {
      node,
      rules: generateRules(chain.current.faults),
      outbox: new Outbox(scope, node, (heard) => this.hear(heard)),
      pace,
      hints: new Hints(scope, node, pace, (key) => this.wake(key)),
      witness: new Witness(scope, node),
    };
    host.meter.gauge('open_uids', () => this.desks.size);
    host.meter.gauge('open_slots', () => node.store.openSlots().size);
    host.meter.gauge('waiting_requests', () => this.quota.total.requests);
    this.listen();
    chain.adopted.on(scope, () => {
      for (const desk of this.desks.values()) desk.wake();
      this.enterEpoch();
    });
    holdings.changed.on(scope, () => this.resume());
    this.enterEpoch();
    nudgeIdleSlots(scope, node, (key) => this.desks.has(key));
    this.forgiveLater();
  }

  private forgiveLater(): void {
    this.quota.forgive();
    this.scope.after(FORGIVE_MS, () => this.forgiveLater());
  }

  /** An old epoch's vote binds nobody, but while its request is young it keeps this seat from calling that refused. */
  private enterEpoch(): void {
    const { epoch } = this.node.chain.current;
    this.resume();
    this.scope.after(2 * SESSION_LIFE_MS, () => {
      this.forgetBefore = epoch;
      this.resume();
    });
  }

  /** To be called when a uid's state may have moved on by other means than its own actor. */
  wake(key: Hex): void {
    this.desks.get(key)?.wake();
  }

  private listen(): void {
    const { scope } = this;
    const { peers } = this.node;
    peers.listen(scope, requestsNotice, (copy, link) => this.takeRequests(copy, link));
    peers.serve(
      scope,
      remindCall,
      ({ key, request }, link) => this.desks.get(key)?.queue.renew(request, link) ?? false,
    );
    peers.listen(scope, notices.queuedNotice, (requests, link) => this.takeQueued(requests, link.peer.id));
    peers.listen(scope, notices.statementsNotice, (copy, link) => this.takeStatements(copy, link.peer.id));
    peers.listen(scope, notices.lockNotice, ({ key, slot, lock }, { peer }) =>
      this.route(key, { type: 'lock', from: peer.id, slot, lock }),
    );
    peers.listen(scope, notices.proposalNotice, (proposal, { peer }) =>
      this.route(proposal.key, { type: 'proposal', from: peer.id, slot: proposal.slot, proposal }),
    );
    peers.listen(scope, notices.wantNotice, ({ key, slot, digest }, { peer }) =>
      this.route(key, { type: 'want', from: peer.id, slot, digest }),
    );
    peers.listen(scope, notices.batchNotice, ({ key, slot, batch }, { peer }) =>
      this.route(key, { type: 'batch', from: peer.id, slot, batch }),
    );
    peers.listen(scope, notices.decidedNotice, ({ key, slot }, { peer }) =>
      this.route(key, { type: 'decided', from: peer.id, slot }),
    );
  }

  /** Drives every locked slot to its end. A bare vote stays on disk until its slot is decided or its epoch is over. */
  private resume(): void {
    const { store, holdings } = this.node;
    for (const [key, open] of Array.from(store.openSlots())) {
      // The roster's pledge goes only here: until its epoch is acted on, that is all that prevents a second vote.
      if (open.slot <= this.ledgerOf(key).slotOf(key)) store.dropOpenSlot(key);
      else if (this.desks.has(key)) continue;
      else if (!open.lock && open.epoch < this.forgetBefore) store.dropOpenSlot(key);
      else if (open.lock && holdings.isServing(key)) this.open(this.queueOf(key)).wake();
    }
  }

  private takeRequests(copy: SheetCopy, link: Link): void {
    const { notary } = this.node.chain;
    const { id, credential } = link.peer;
    const sheet = new Sheet(notary, Domain.request, id, copy);
    sheet.dropLeaves();
    for (const [index, leaf] of copy.leaves.entries()) {
      if (isWithheld(leaf)) continue;
      const request = parseRequest(notary, leaf, sheet.hashAt(index));
      if (request.signer !== id) throw new Malformed('a request names another signer');
      const vouched = { request, credential, unchecked: sheet, proof: () => sheet.proofAt(index) };
      this.admit(naturalKey(notary, request), vouched, link);
    }
  }

  private takeQueued(requests: SignedRequest[], from: Hex): void {
    const { chain } = this.node;
    for (const signed of requests) {
      const request = parseRequest(chain.notary, signed.bytes);
      const key = naturalKey(chain.notary, request);
      const held = this.desks.get(key)?.queue.get(request.hash);
      if (chain.current.seatOf(key, from) < 0 || (held && !held.unchecked)) continue;
      this.admit(key, vouchFor(this.node, request, signed), undefined);
    }
  }

  admit(key: Hex, vouched: Vouched, link: Link | undefined): void {
    const { request, credential } = vouched;
    const denied = this.ledgerOf(key).denialOf(key, request, credential);
    if (denied !== undefined) return reply(link, request, refusal('DENIED', denied));
    // Its link is about to be closed.
    if (isRevoked(this.node, vouched)) return;
    if (!this.node.holdings.isServing(key)) return reply(link, request, refusal('UNAVAILABLE', NOT_SERVING));
    const desk = this.desks.get(key);
    const queue = desk?.queue ?? this.queueOf(key);
    if (queue.admit(vouched, link)) (desk ?? this.open(queue)).wake();
  }

  private takeStatements(copy: SheetCopy, from: Hex): void {
    const sheet = new Sheet(this.node.chain.notary, Domain.statement, from, copy);
    const statements = copy.leaves.map((leaf) => (isWithheld(leaf) ? undefined : decodeStatement(leaf)));
    this.chamber.pace.heardFrom(from);
    for (const [index, statement] of statements.entries()) {
      if (statement) this.hear(new Heard(statement, sheet, index));
    }
  }

  private hear(heard: Heard): void {
    const { key, slot, epoch } = heard.statement;
    if (epoch === this.node.chain.current.epoch)
      this.route(key, { type: 'statement', from: heard.signer, slot, heard });
  }

  private route(key: Hex, message: SeatMessage): void {
    const { chain, holdings } = this.node;
    const { from } = message;
    let desk = this.desks.get(key);
    if (!desk) {
      if (chain.current.seatOf(key, from) < 0 || !holdings.isServing(key)) return;
      const decided = this.ledgerOf(key).slotOf(key);
      if (message.slot <= decided) return answerStale(this.chamber, key, decided, message);
      if ((this.openedBy.get(from) ?? 0) >= MAX_UIDS_OPENED_PER_PEER) return;
      desk = this.open(this.queueOf(key), from);
    }
    desk.mailbox?.send(message);
  }

  private queueOf(key: Hex): Queue {
    return new Queue(this.node, this.quota, this.ledgerOf(key), key);
  }

  /** `opener` is the peer on whose mere word the uid is opened. */
  private open(queue: Queue, opener?: Hex): OpenUid {
    const charge = (amount: number): void => {
      if (opener) this.openedBy.set(opener, (this.openedBy.get(opener) ?? 0) + amount);
    };
    const desk: OpenUid = {
      queue,
      wakeAt: 0,
      mailbox: undefined,
      wake: () => desk.mailbox?.send('wake'),
      close: () => {
        desk.mailbox?.stop();
        this.desks.delete(queue.key);
        this.chamber.witness.forget(queue.key);
        queue.clear();
        charge(-1);
      },
    };
    charge(1);
    this.desks.set(queue.key, desk);
    desk.mailbox = this.scope.spawn<UidMessage>('uid', (scope) => {
      const actor = new UidActor(scope, this.chamber, desk);
      desk.wakeAt = 0;
      return (messages) => actor.receive(messages);
    });
    if (!this.isTicking) this.tickLater();
    return desk;
  }

  /** One timer serves every uid: most are decided long before theirs would fire. */
  private tickLater(): void {
    this.isTicking = this.desks.size > 0;
    if (!this.isTicking) return;
    this.scope.after(TICK_MS, () => {
      const now = this.node.host.clock.elapsed();
      for (const desk of this.desks.values()) if (desk.wakeAt <= now) desk.wake();
      this.tickLater();
    });
  }
}
