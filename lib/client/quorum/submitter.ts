import { EMPTY, type Hex } from '../../base/bytes.ts';
import { RingfortError, noAnswer, type ErrorCode } from '../../base/errors.ts';
import {
  LARGE_CONTENT_BYTES,
  LEAST_CLIENT_BYTES_IN_FLIGHT,
  MAX_CLIENT_BYTES_IN_FLIGHT,
  MAX_CLIENT_REQUESTS_IN_FLIGHT,
  MAX_CLOCK_LEAD_MS,
  MAX_REQUEST_OPERATIONS,
  MAX_SMALL_REQUEST_BYTES,
  SESSION_LIFE_MS,
} from '../../base/limits.ts';
import type { Scope } from '../../base/ports.ts';
import { Domain } from '../../crypto/hash.ts';
import { Sheet, intoSheets } from '../../crypto/sheet.ts';
import { oldMember } from '../../protocol/large.ts';
import {
  isMissingService,
  mostOperations,
  remindCall,
  requestBody,
  requestsNotice,
  type Reply,
  type RequestBody,
  type Verdict,
} from '../../protocol/request.ts';
import type { Member } from '../../ring/seats.ts';
import { isLargeService } from '../../services/table.ts';
import { encode } from '../../wire/codec.ts';
import { commonest } from './commonest.ts';
import type { Deadline } from './deadline.ts';
import type { Party } from './party.ts';
import { Stamps, type Stamp } from './stamps.ts';

/** Links do not lose messages without closing, so a resend is rarely needed; it covers a seat's crashed actor. */
const FIRST_RESEND_MS = 500;
const LAST_RESEND_MS = 2000;

/** Each is a session of its own, so that a read never supersedes an update, and a lease's renewal waits behind neither. */
const LANES = ['updates', 'reads', 'renewals'] as const;
export type Lane = (typeof LANES)[number];

/** One request's worth of work. It is given up when one deadline ends before it leaves, or all of them after. */
interface Submission extends Pick<RequestBody, 'service' | 'name' | 'kind' | 'operations'> {
  /** By default, that of its kind. */
  lane?: Lane;
  /** That of an earlier request, so that only one of the two can ever run. By default, a new one. */
  stamp?: Stamp;
  key: Hex;
  deadlines: Deadline[];
  /** Called once: with the seats' agreed content, with an error, or with neither if it has not run and can be made anew, or is given up. */
  finish(content: Buffer | undefined, error?: RingfortError, stamp?: Stamp): void;
}

export type Due = 'send' | 'resend';

interface Pending {
  readonly submission: Submission;
  /** Stamped on first sending, and never again. */
  body: Buffer;
  stamp: Stamp | undefined;
  hash: Hex | undefined;
  readonly verdicts: Map<Hex, Verdict>;
  /** When it first left, and when each seat was last sent it again. */
  leftAt: number;
  hasArrived: boolean;
  resentAt: Map<Hex, number> | undefined;
  dueAt: number;
  resendMs: number;
}

/**
 * Gets requests to their seats and gathers the replies. The caller keeps to one request in each lane for a uid at a
 * time. All state is here and none in the `client` actor that drives it, so a restart loses nothing.
 */
export class Submitter {
  private readonly party: Party;
  private readonly session: number;
  private readonly stamps: Stamps;
  private readonly unsent = new Set<Pending>();
  private readonly inFlight = new Map<Hex, Pending>();
  private bytesInFlight = 0;
  /** The part of that which has reached its seats and waits there. It must not keep other uids off the line. */
  private bytesArrived = 0;
  /** It grows while requests that fill it end promptly, and shrinks when the line backs up. */
  private mostBytes = LEAST_CLIENT_BYTES_IN_FLIGHT;
  private readonly scope: Scope;
  private readonly wake: (due: Due) => void;

  /** `wake` is to bring about a call of `send`, or of `sendDue`, in a later turn. */
  constructor(scope: Scope, party: Party, wake: (due: Due) => void) {
    this.scope = scope;
    this.party = party;
    this.wake = wake;
    this.session = party.host.random.bytes(6).readUIntBE(0, 6);
    this.stamps = new Stamps(scope, party);
  }

  get isIdle(): boolean {
    return this.unsent.size + this.inFlight.size === 0;
  }

  /** The most operations that an update of a uid may have now. */
  roomFor(key: Hex, service: string): number {
    const { chain, peers } = this.party;
    const most = mostOperations({ service, kind: 'update' });
    const isBound =
      most > MAX_REQUEST_OPERATIONS && chain.current.seatsOf(key).some(({ id }) => peers.levelOf(id) === 1);
    return isBound ? MAX_REQUEST_OPERATIONS : most;
  }

  /** Calls `action` once the callers of this turn have all had their say. */
  soon(action: () => void): void {
    this.scope.soon(action);
  }

  submit(submission: Submission): void {
    this.unsent.add({
      submission,
      body: EMPTY,
      stamp: undefined,
      hash: undefined,
      verdicts: new Map(),
      leftAt: 0,
      hasArrived: false,
      resentAt: undefined,
      dueAt: 0,
      resendMs: FIRST_RESEND_MS,
    });
    this.wake('send');
  }

  /** Sends again at once what is in flight for some keys. */
  hurry(isAffected: (key: Hex) => boolean): void {
    for (const pending of this.inFlight.values()) if (isAffected(pending.submission.key)) pending.dueAt = 0;
    if (!this.isIdle) this.wake('resend');
  }

  sendDue(): void {
    const now = this.party.host.clock.elapsed();
    const due = new Map<Pending, readonly Member[]>();
    for (const pending of this.inFlight.values()) {
      if (isAbandoned(pending)) this.finish(pending, undefined);
      else if (pending.dueAt > now) continue;
      else if (this.denialOf(pending))
        this.finish(pending, undefined, unknown('this credential was revoked meanwhile'));
      else {
        const audience = this.audienceAgain(pending, now);
        if (audience?.length) due.set(pending, audience);
      }
    }
    this.send(due);
  }

  /** Whom to send a request again. A second copy behind the first would only keep a slow line full. */
  private audienceAgain(pending: Pending, now: number): readonly Member[] | undefined {
    const { chain, peers } = this.party;
    const { submission, verdicts, body, dueAt, leftAt } = pending;
    const isHurried = dueAt === 0;
    const seats = chain.current.seatsOf(submission.key);
    const isThrough = ({ id }: Member): boolean => peers.isThrough(id, pending.resentAt?.get(id) ?? leftAt);
    const clear = isHurried && body.length <= LARGE_CONTENT_BYTES ? seats : seats.filter(isThrough);
    const heldMs = isHurried ? 0 : now - dueAt;
    if (heldMs > FIRST_RESEND_MS) this.mostBytes = LEAST_CLIENT_BYTES_IN_FLIGHT;
    if (!isHurried && clear.length < chain.current.quorum) return undefined;
    if (!isHurried && !pending.hasArrived) {
      pending.hasArrived = true;
      this.bytesArrived += body.length;
    }
    // It has only just arrived, and the seats' time begins now.
    if (heldMs > FIRST_RESEND_MS) return void (pending.dueAt = now + Math.max(pending.resendMs, heldMs / 2));
    pending.resendMs = Math.min(2 * pending.resendMs, LAST_RESEND_MS);
    pending.dueAt = now + pending.resendMs;
    // A read is asked of all seats again, since their answers move on with the state.
    const audience = clear.filter(({ id }) => submission.kind === 'read' || verdicts.get(id)?.code !== null);
    for (const { id } of audience) (pending.resentAt ??= new Map()).set(id, now);
    if (body.length <= LARGE_CONTENT_BYTES) return audience;
    const knowing = audience.filter(({ id }) => peers.levelOf(id) >= 2);
    for (const seat of knowing) this.scope.run(() => this.remind(pending, seat));
    return audience.filter((seat) => !knowing.includes(seat));
  }

  /** A large request goes a second time only to a seat that says it lacks it. */
  private async remind(pending: Pending, seat: Member): Promise<void> {
    const { peers, host } = this.party;
    const asked = { key: pending.submission.key, request: pending.hash as Hex };
    const isQueued = await peers.call(seat.id, remindCall, asked).catch(noAnswer);
    if (isQueued !== false || !this.inFlight.has(asked.request) || pending.verdicts.get(seat.id)?.code === null) return;
    pending.resentAt?.set(seat.id, host.clock.elapsed());
    this.send(new Map([[pending, [seat]]]));
  }

  /** Sends `due` again, and as many new requests as there is room for, all under one signature for each sheet. */
  send(due = new Map<Pending, readonly Member[]>()): void {
    const { chain, keys, peers, host } = this.party;
    for (const pending of this.unsent) {
      if (this.inFlight.size + due.size >= MAX_CLIENT_REQUESTS_IN_FLIGHT) break;
      if (this.bytesInFlight >= Math.min(this.mostBytes + this.bytesArrived, MAX_CLIENT_BYTES_IN_FLIGHT)) break;
      // Not even one operation may leave after its caller was told that it never would.
      if (pending.submission.deadlines.some(({ isOver }) => isOver)) this.finish(pending, undefined);
      else if (this.canLeave(pending)) due.set(this.stamp(pending), chain.current.seatsOf(pending.submission.key));
    }
    const now = host.clock.elapsed();
    for (const group of intoSheets([...due.keys()], ({ body }) => body.length)) {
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
      const audiences = group.map((pending) => {
        const seats = due.get(pending) as readonly Member[];
        return isSmall(pending) ? seats : seats.filter(({ id }) => peers.reach(id) && peers.levelOf(id) > 1);
      });
      for (const { to, copy } of sheet.copiesFor(audiences)) peers.send(to, requestsNotice, copy);
    }
  }

  /** A request stays here until it can reach a quorum, so that "unavailable" can mean "certainly not applied". */
  private canLeave(pending: Pending): boolean {
    const { chain, peers } = this.party;
    const { submission } = pending;
    const { quorum, seats } = chain.current;
    let reached = 0;
    for (const { id } of chain.current.seatsOf(submission.key)) if (peers.reach(id)) reached++;
    if (reached >= quorum) return true;
    note(submission, `only ${reached} of ${seats} seats can be reached, and ${quorum} are needed`);
    const denial = this.denialOf(pending);
    if (denial) this.finish(pending, undefined, denial);
    return false;
  }

  /** Seats close the links of a revoked credential, and refuse its dials. */
  private denialOf({ submission }: Pending): RingfortError | undefined {
    const { chain, peers } = this.party;
    const failures = chain.current.seatsOf(submission.key).map(({ id }) => peers.whyDown(id));
    return failures.filter((failure) => failure?.code === 'DENIED')[chain.current.faults];
  }

  private stamp(pending: Pending): Pending {
    const { keys, host } = this.party;
    const { key, service, name, kind, operations, deadlines, lane = `${kind}s` } = pending.submission;
    const session = (this.session + LANES.indexOf(lane)) % 2 ** 48;
    const { sequence, issuedAt } = (pending.stamp = pending.submission.stamp ?? this.stamps.next(key));
    pending.body = encode(requestBody, {
      signer: keys.id,
      session,
      sequence,
      issuedAt,
      service,
      name,
      kind,
      operations,
    });
    pending.leftAt = host.clock.elapsed();
    this.unsent.delete(pending);
    this.bytesInFlight += pending.body.length;
    for (const deadline of deadlines) {
      deadline.hasLeft ||= kind === 'update';
      deadline.obstacle = undefined;
    }
    return pending;
  }

  /**
   * f+1 equal results include a correct seat's. A refusal needs 2f+1: only then are too few seats left to decide the
   * request after all.
   */
  count({ request, code, content }: Reply, from: Hex): void {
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
      if (!this.isOutOfDate(pending)) return;
    }
    const alike: Verdict[] = [];
    for (const { id } of seats) {
      const verdict = verdicts.get(id);
      if (verdict?.code === code && (code !== null || verdict.content.equals(content))) alike.push(verdict);
    }
    const isFinalRefusal = code !== null && code !== 'OUTCOME_UNKNOWN' && code !== 'UNAVAILABLE';
    if (alike.length < (isFinalRefusal ? chain.current.quorum : chain.current.faults + 1)) return;
    if (code === null) this.succeed(pending, content);
    else if (isFinalRefusal)
      this.finish(pending, undefined, new RingfortError(code, this.reasonOf(submission, code, alike)));
    else if (code === 'OUTCOME_UNKNOWN') this.scope.run(() => this.fallBelowFloor(pending, reasonIn(alike)));
    else this.finish(pending, undefined, submission.kind === 'read' ? undefined : unknown(reasonIn(alike)));
  }

  /** Seats of release 1 take a database for a service that is not loaded. */
  private reasonOf({ key, service }: Submission, code: ErrorCode, alike: Verdict[]): string {
    const { chain, peers } = this.party;
    const old = chain.current.seatsOf(key).find(({ id }) => peers.isOld(id));
    const reason = reasonIn(alike);
    return old && code === 'SERVICE_ERROR' && isLargeService(service) && isMissingService(reason)
      ? oldMember(old.id)
      : reason;
  }

  /** After a long outage, or once clocks are mended, no resend would be taken, and the uid's next request must not wait. */
  private isOutOfDate({ stamp, submission }: Pending): boolean {
    const { issuedAt } = stamp as Stamp;
    const now = this.party.peers.ringTime();
    return (
      issuedAt < now - SESSION_LIFE_MS ||
      issuedAt > Math.max(now + MAX_CLOCK_LEAD_MS, this.stamps.floorOf(submission.key) + 1)
    );
  }

  private async fallBelowFloor(pending: Pending, reason: string): Promise<void> {
    const { submission } = pending;
    const stamp = pending.stamp as Stamp;
    this.withdraw(pending);
    const isVoid = await this.stamps.learnFloor(submission, submission.key, stamp);
    const isHelped = this.stamps.floorOf(submission.key) >= stamp.issuedAt;
    submission.finish(undefined, isHelped && (isVoid || submission.kind === 'read') ? undefined : unknown(reason));
  }

  private succeed(pending: Pending, content: Buffer): void {
    if (this.bytesInFlight >= this.mostBytes && this.party.host.clock.elapsed() - pending.leftAt < LAST_RESEND_MS) {
      this.mostBytes = Math.min(this.mostBytes + pending.body.length, MAX_CLIENT_BYTES_IN_FLIGHT);
    }
    this.finish(pending, content);
  }

  private finish(pending: Pending, content: Buffer | undefined, error?: RingfortError): void {
    this.withdraw(pending);
    pending.submission.finish(content, error, pending.stamp);
  }

  private withdraw(pending: Pending): void {
    this.unsent.delete(pending);
    if (pending.hash) this.inFlight.delete(pending.hash);
    this.bytesInFlight -= pending.body.length;
    if (pending.hasArrived) this.bytesArrived -= pending.body.length;
    if (this.unsent.size > 0) this.wake('send');
  }
}

function unknown(why: string): RingfortError {
  return new RingfortError('OUTCOME_UNKNOWN', `the update may or may not have been applied: ${why}`);
}

/** Release 1 would close the link on any other. */
function isSmall({ body, submission }: Pending): boolean {
  return body.length <= MAX_SMALL_REQUEST_BYTES && submission.operations.length <= MAX_REQUEST_OPERATIONS;
}

function isAbandoned({ submission }: Pending): boolean {
  return submission.deadlines.every(({ isOver }) => isOver);
}

function note({ deadlines }: Submission, obstacle: string): void {
  for (const deadline of deadlines) deadline.obstacle = obstacle;
}

function reasonIn(verdicts: Verdict[]): string {
  return commonest(verdicts.map(({ content }) => content.toString()));
}
