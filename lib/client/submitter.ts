import { EMPTY, type Hex } from '../bytes.ts';
import { Domain } from '../crypto/hash.ts';
import { Sheet, intoSheets } from '../crypto/sheet.ts';
import { RingfortError } from '../errors.ts';
import { MAX_CLIENT_BYTES_IN_FLIGHT, MAX_CLIENT_REQUESTS_IN_FLIGHT } from '../limits.ts';
import type { NodeContext } from '../node.ts';
import type { Mailbox, Scope } from '../ports.ts';
import { replyNotice, requestBody, requestsNotice } from '../replica/request.ts';
import type { Reply, RequestBody, Verdict } from '../replica/request.ts';
import type { Member } from '../ring/seats.ts';
import { encode } from '../wire/codec.ts';
import type { Deadline } from './deadline.ts';

const TICK_MS = 50;
/** Links do not lose messages without closing, so a resend is rarely needed; it covers a seat's crashed actor. */
const FIRST_RESEND_MS = 500;
const LAST_RESEND_MS = 2000;

/** One request's worth of work. It is given up when one deadline ends before it leaves, or all of them after. */
export interface Submission extends Pick<RequestBody, 'service' | 'name' | 'kind' | 'operations'> {
  key: Hex;
  deadlines: Deadline[];
  /** Called once: with the seats' agreed content, with an error, or with neither if it is given up. */
  finish(content: Buffer | undefined, error?: RingfortError): void;
}

interface Pending {
  readonly submission: Submission;
  /** Stamped on first sending, and never again. */
  body: Buffer;
  hash: Hex | undefined;
  readonly verdicts: Map<Hex, Verdict>;
  dueAt: number;
  resendMs: number;
}

export type Party = Pick<NodeContext, 'host' | 'keys' | 'chain' | 'peers'>;

/**
 * Gets requests to their seats and gathers the replies. The caller keeps to one request of each kind for a uid at a
 * time. All state is here and none in the actor, so a restart loses nothing.
 */
export class Submitter {
  private readonly party: Party;
  /** Reads have a session of their own, so that one never supersedes an update. */
  private readonly session: number;
  private sequence = 0;
  private readonly unsent = new Set<Pending>();
  private readonly inFlight = new Map<Hex, Pending>();
  private bytesInFlight = 0;
  private mailbox: Mailbox<'send' | 'resend'> | undefined;

  constructor(party: Party) {
    this.party = party;
    this.session = party.host.random.bytes(6).readUIntBE(0, 6);
  }

  start(parent: Scope): void {
    const { peers, chain } = this.party;
    this.mailbox = parent.spawn<'send' | 'resend'>('client', (scope) => {
      let isTicking = false;
      const tick = (): void => {
        isTicking = this.unsent.size + this.inFlight.size > 0;
        if (!isTicking) return;
        scope.after(TICK_MS, () => {
          this.sendDue();
          tick();
        });
      };
      peers.listen(scope, replyNotice, (reply, link) => this.count(reply, link.peer.id));
      peers.opened.on(scope, ({ peer }) => {
        if (peer.address) this.hurry((pending) => chain.current.seatOf(pending.submission.key, peer.id) >= 0);
      });
      chain.adopted.on(scope, () => this.hurry(() => true));
      tick();
      return (messages) => {
        if (messages.includes('resend')) this.sendDue();
        else this.send([]);
        if (!isTicking) tick();
      };
    });
  }

  submit(submission: Submission): void {
    this.unsent.add({
      submission,
      body: EMPTY,
      hash: undefined,
      verdicts: new Map(),
      dueAt: 0,
      resendMs: FIRST_RESEND_MS,
    });
    this.mailbox?.send('send');
  }

  private hurry(isAffected: (pending: Pending) => boolean): void {
    for (const pending of this.inFlight.values()) if (isAffected(pending)) pending.dueAt = 0;
    if (this.unsent.size + this.inFlight.size > 0) this.mailbox?.send('resend');
  }

  private sendDue(): void {
    const now = this.party.host.clock.elapsed();
    const due: Pending[] = [];
    for (const pending of this.inFlight.values()) {
      if (isAbandoned(pending)) this.finish(pending, undefined);
      else if (pending.dueAt <= now) due.push(pending);
    }
    for (const pending of due) pending.resendMs = Math.min(2 * pending.resendMs, LAST_RESEND_MS);
    this.send(due);
  }

  /** Sends `due` again, and as many new requests as there is room for, all under one signature for each sheet. */
  private send(due: Pending[]): void {
    const { chain, keys, peers, host } = this.party;
    for (const pending of this.unsent) {
      if (this.inFlight.size + due.length >= MAX_CLIENT_REQUESTS_IN_FLIGHT) break;
      if (this.bytesInFlight >= MAX_CLIENT_BYTES_IN_FLIGHT) break;
      // Not even one operation may leave after its caller was told that it never would.
      if (pending.submission.deadlines.some(({ isOver }) => isOver)) this.finish(pending, undefined);
      else if (this.canLeave(pending)) due.push(this.stamp(pending));
    }
    const now = host.clock.elapsed();
    for (const group of intoSheets(due, ({ body }) => body.length)) {
      const sheet = Sheet.sign(
        chain.notary,
        Domain.request,
        keys,
        group.map(({ body }) => body),
      );
      for (const [index, pending] of group.entries()) {
        pending.dueAt = now + pending.resendMs;
        this.inFlight.set((pending.hash = sheet.hashAt(index)), pending);
      }
      const audiences = group.map((pending) => this.audienceOf(pending));
      for (const { to, copy } of sheet.copiesFor(audiences)) peers.send(to, requestsNotice, copy);
    }
  }

  /** A request stays here until it can reach a quorum, so that "unavailable" can mean "certainly not applied". */
  private canLeave({ submission }: Pending): boolean {
    const { chain, peers } = this.party;
    const { quorum, seats } = chain.current;
    let reached = 0;
    for (const { id } of chain.current.seatsOf(submission.key)) if (peers.reach(id)) reached++;
    if (reached < quorum)
      note(submission, `only ${reached} of ${seats} seats can be reached, and ${quorum} are needed`);
    return reached >= quorum;
  }

  private stamp(pending: Pending): Pending {
    const { keys, peers } = this.party;
    const { service, name, kind, operations, deadlines } = pending.submission;
    const session = kind === 'update' ? this.session : (this.session + 1) % 2 ** 48;
    const issuedAt = Math.round(peers.ringTime());
    const body = { signer: keys.id, session, sequence: ++this.sequence, issuedAt, service, name, kind, operations };
    pending.body = encode(requestBody, body);
    this.unsent.delete(pending);
    this.bytesInFlight += pending.body.length;
    for (const deadline of deadlines) {
      deadline.hasLeft ||= kind === 'update';
      deadline.obstacle = undefined;
    }
    return pending;
  }

  /** A read is asked of all seats again, since their answers move on with the state. */
  private audienceOf({ submission, verdicts }: Pending): readonly Member[] {
    const seats = this.party.chain.current.seatsOf(submission.key);
    if (verdicts.size === 0 || submission.kind === 'read') return seats;
    return seats.filter(({ id }) => verdicts.get(id)?.code !== null);
  }

  /**
   * f+1 equal results include a correct seat's. A refusal needs 2f+1: only then are too few seats left to decide the
   * request after all.
   */
  private count({ request, code, content }: Reply, from: Hex): void {
    const pending = this.inFlight.get(request);
    if (!pending) return;
    const { chain, host } = this.party;
    const { submission, verdicts } = pending;
    const seats = chain.current.seatsOf(submission.key);
    if (!seats.some(({ id }) => id === from)) return;
    verdicts.set(from, { code, content });
    if (code !== null) note(submission, content.toString());
    if (code === 'UNAVAILABLE') {
      // Soon at first, but a faulty seat cannot keep us resending at that pace.
      pending.dueAt = Math.min(pending.dueAt, host.clock.elapsed() + pending.resendMs / 4);
      return;
    }
    const alike: Verdict[] = [];
    for (const { id } of seats) {
      const verdict = verdicts.get(id);
      if (verdict?.code === code && (code !== null || verdict.content.equals(content))) alike.push(verdict);
    }
    const isOfState = code === null || code === 'OUTCOME_UNKNOWN';
    if (alike.length < (isOfState ? chain.current.faults + 1 : chain.current.quorum)) return;
    if (code === null) this.finish(pending, content);
    else this.finish(pending, undefined, new RingfortError(code, commonest(alike)));
  }

  private finish(pending: Pending, content: Buffer | undefined, error?: RingfortError): void {
    this.unsent.delete(pending);
    if (pending.hash) this.inFlight.delete(pending.hash);
    this.bytesInFlight -= pending.body.length;
    pending.submission.finish(content, error);
    if (this.unsent.size > 0) this.mailbox?.send('send');
  }
}

function isAbandoned({ submission }: Pending): boolean {
  return submission.deadlines.every(({ isOver }) => isOver);
}

function note({ deadlines }: Submission, obstacle: string): void {
  for (const deadline of deadlines) deadline.obstacle = obstacle;
}

function commonest(verdicts: Verdict[]): string {
  const reasons = verdicts.map(({ content }) => content.toString());
  const support = (reason: string): number => reasons.filter((each) => each === reason).length;
  return reasons.reduce((best, reason) => (support(reason) > support(best) ? reason : best));
}
