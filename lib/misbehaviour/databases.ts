/** What `lie` and `stale` say about databases. Each gives undefined for a message that it leaves to others. */
import type { Hex } from '../base/bytes.ts';
import { Cache } from '../base/cache.ts';
import { Malformed } from '../base/errors.ts';
import { sha256 } from '../crypto/hash.ts';
import { isWithheld } from '../crypto/merkle.ts';
import { statementsNotice } from '../protocol/agreement.ts';
import { UPDATES, timerOfLease, type LeaseId } from '../protocol/database.ts';
import { tellNotice } from '../protocol/events.ts';
import { pagesCall, readAtCall, stepsCall } from '../protocol/large.ts';
import { requestBody, requestsNotice, type Operation } from '../protocol/request.ts';
import { agesCall, dueNotice, timeLeftCall } from '../protocol/timers.ts';
import { naturalKey } from '../ring/keys.ts';
import { decodeStatement } from '../ring/statement.ts';
import { DATABASES } from '../services/table.ts';
import { decode } from '../wire/codec.ts';
import { encodeNotice, type Message } from '../wire/message.ts';
import { pack } from '../wire/msgpack.ts';
import { FALSE_AGES, FAR_SLOT, falseOutcome, falsePages, falseSteps, falseTellings, flipped } from './falsehoods.ts';
import { bodyOf, changeNotice, changeResult, type Rewrite, type Tap } from './intercept.ts';

const OLD_ANSWER_BYTES = 16 * 1024 * 1024;
const KNOWN_DATABASES = 1024;
const KNOWN_LEASES = 16;
/** A seat heeds a claim about a timer only once it has applied the slot that set it. */
const DUE_AFTER_MS = 100;

/** Goes through its choices, so that a test meets every lie. */
function inTurn(): <T>(choices: T[]) => T {
  let turn = 0;
  return <T>(choices: T[]) => choices[turn++ % choices.length] as T;
}

export function lieAboutDatabases(tap: Tap): Rewrite {
  const [slotOf, tellingOf, stepOf, pagesOf] = [inTurn(), inTurn(), inTurn(), inTurn()];
  callLeasesDue(tap);
  return (message, _, asked) =>
    changeResult(message, asked, readAtCall, ({ epoch, slot, outcome }, { method }) => ({
      epoch,
      slot: slotOf([slot, 0, slot + 1, FAR_SLOT]),
      outcome: falseOutcome(method, outcome),
    })) ??
    changeNotice(message, tellNotice, ({ epoch, tellings }) => ({
      epoch,
      tellings: tellings.map((honest) => tellingOf(falseTellings(honest))),
    })) ??
    // A checkpoint stays true, so that its pages are asked for.
    changeResult(message, asked, stepsCall, (honest, { offset }) => ({
      ...honest,
      steps: honest.steps.map((each) => (honest.isCut || offset > 0 ? flipped(each) : stepOf(falseSteps(each)))),
    })) ??
    changeResult(message, asked, pagesCall, (honest) => pagesOf(falsePages(honest))) ??
    changeResult(message, asked, agesCall, () => FALSE_AGES) ??
    changeResult(message, asked, timeLeftCall, ({ epoch }) => ({ epoch, ms: 1 }));
}

/** Passes its first answer off as that of the latest slot or of the first, and tells watchers that nothing happened. */
export function staleAboutDatabases(): Rewrite {
  const outcomes = new Cache<Hex, Buffer>(OLD_ANSWER_BYTES, ({ length }) => length + 256);
  const slotOf = inTurn();
  return (message, _, asked) =>
    changeResult(message, asked, readAtCall, ({ epoch, slot, outcome }, { service, name, method, args }) => {
      const question = sha256(pack([service, name, method, args]));
      const first = outcomes.get(question) ?? Buffer.from(outcome);
      outcomes.set(question, first);
      return { epoch, slot: slotOf([slot, 0]), outcome: first };
    }) ??
    changeNotice(message, tellNotice, ({ epoch, tellings }) => ({
      epoch,
      tellings: tellings.map((honest) => ({ ...honest, events: [] })),
    }));
}

/** Overhears grants and renewals, and after each commit says that the timers which it may have set have run out. */
function callLeasesDue({ scope, endpoint, heard, said }: Tap): void {
  const leases = new Cache<Hex, LeaseId[]>(KNOWN_DATABASES);

  function overhear(message: Message): void {
    for (const leaf of bodyOf(message, requestsNotice)?.leaves ?? []) {
      const request = isWithheld(leaf) ? undefined : decode(requestBody, leaf);
      if (request?.service !== DATABASES) continue;
      const key = naturalKey(endpoint.notary, request);
      const known = new Set([...request.operations.flatMap(leasesIn), ...(leases.get(key) ?? [])]);
      leases.set(key, [...known].slice(0, KNOWN_LEASES));
    }
  }

  heard.on(scope, (message) => {
    try {
      overhear(message);
    } catch (error) {
      // The node behind refuses it.
      if (!(error instanceof Malformed)) throw error;
    }
  });
  said.on(scope, (message, link) => {
    for (const leaf of bodyOf(message, statementsNotice)?.leaves ?? []) {
      if (isWithheld(leaf)) continue;
      const { kind, key, slot, epoch } = decodeStatement(leaf);
      const timers = kind === 'commit' ? leases.get(key)?.map((id) => ({ id: timerOfLease(id), slot })) : undefined;
      if (timers?.length) scope.after(DUE_AFTER_MS, () => link.send(encodeNotice(dueNotice, { key, epoch, timers })));
    }
  });
}

function leasesIn({ method, args }: Operation): LeaseId[] {
  const { grant, renew } = UPDATES;
  if (method === grant.name) return [decode(grant.args, args).id];
  return method === renew.name ? [decode(renew.args, args)] : [];
}
