/** Ways for a node to be faulty on purpose, so that users and tests can watch it lose. */
import type { Hex } from '../base/bytes.ts';
import { Cache } from '../base/cache.ts';
import { Domain, sha256 } from '../crypto/hash.ts';
import { isWithheld } from '../crypto/merkle.ts';
import { Sheet } from '../crypto/sheet.ts';
import { STABILIZE, STEP } from '../net/chord/messages.ts';
import { chainCall } from '../net/follower.ts';
import type { Endpoint, Transport } from '../net/link.ts';
import { ADDRESS, CLOCK, LEVEL } from '../net/messages.ts';
import { statementsNotice } from '../protocol/agreement.ts';
import { readCall } from '../protocol/reads.ts';
import { isReadyCall } from '../protocol/recovery.ts';
import { databaseReportCall, reportCall, differencesCall } from '../protocol/reports.ts';
import { outcomes, replyNotice } from '../protocol/request.ts';
import { decodeStatement, encodeStatement, type Statement } from '../ring/statement.ts';
import { success } from '../services/values.ts';
import { encode } from '../wire/codec.ts';
import type { Message } from '../wire/message.ts';
import { pack, unpack } from '../wire/msgpack.ts';
import { lieAboutDatabases, staleAboutDatabases } from './databases.ts';
import { MADE_UP } from './falsehoods.ts';
import { changeNotice, changeResult, intercept, type Asked, type Rewrite, type Tap } from './intercept.ts';
import type { Misbehaviour } from './modes.ts';

const MADE_UP_VERSION = 666;
const OLD_ANSWER_BYTES = 16 * 1024 * 1024;

/** Those that lie about data stay findable and report truly on themselves, so that the ring can still change. */
const HONEST_CALLS = new Set(
  [ADDRESS, CLOCK, STEP, STABILIZE, chainCall, reportCall, databaseReportCall, differencesCall, isReadyCall].map(
    ({ name }) => name,
  ),
);

const isAboutData = (asked: Asked | undefined): asked is Asked => asked !== undefined && !HONEST_CALLS.has(asked.name);

export function misbehaving(mode: Misbehaviour, transport: Transport): Transport {
  return intercept(transport, { silent, lie, stale, equivocate, misroute }[mode]);
}

/** Keeps its links open and its own copy fresh, and tells nobody anything but its level, lest it pass for release 1. */
function silent(): Rewrite {
  return (message) =>
    message.kind === 'call' || (message.kind === 'notice' && message.name === LEVEL.name) ? message : undefined;
}

/** Votes for states that never were, and makes up results, values, histories and listings. */
function lie(tap: Tap): Rewrite {
  const forge = forger(tap.endpoint, () => true);
  const aboutDatabases = lieAboutDatabases(tap);
  const written = encode(outcomes, [success([true, true, MADE_UP_VERSION])]);
  const read = success([MADE_UP_VERSION, MADE_UP]);
  return (message, to, asked) =>
    forge(message) ??
    aboutDatabases(message, to, asked) ??
    changeNotice(message, replyNotice, ({ request }) => ({ request, code: null, content: written })) ??
    changeResult(message, asked, readCall, ({ epoch }) => ({ epoch, outcome: read })) ??
    (message.kind === 'result' && isAboutData(asked) ? { ...message, body: distort(message.body) } : message);
}

/** Gives the first answer that it ever gave to each question, and repeats an old reply to each update. */
function stale(): Rewrite {
  const answers = new Cache<Hex, Buffer>(OLD_ANSWER_BYTES, ({ length }) => length + 256);
  const neverWritten = success([0, null]);
  const aboutDatabases = staleAboutDatabases();
  let firstReply: Buffer | undefined;
  return (message, to, asked) => {
    const changed =
      aboutDatabases(message, to, asked) ??
      changeNotice(message, replyNotice, (own) => ({ ...own, content: (firstReply ??= own.content) }));
    if (changed || message.kind !== 'result' || !isAboutData(asked)) return changed ?? message;
    const question = sha256(pack([asked.name, asked.body]));
    const old = answers.get(question);
    if (old) return { ...message, body: unpack(old) };
    answers.set(question, Buffer.from(pack(message.body)));
    return changeResult(message, asked, readCall, ({ epoch }) => ({ epoch, outcome: neverWritten })) ?? message;
  };
}

/** Signs two votes in each round: the true one for every other fellow seat, and a false one for the rest. */
function equivocate({ endpoint }: Tap): Rewrite {
  const forge = forger(endpoint, ({ kind }) => kind === 'vote');
  const isDeceived = new Map<Hex, boolean>();
  return (message, { id }) => {
    if (message.kind !== 'notice' || message.name !== statementsNotice.name) return message;
    if (!isDeceived.has(id)) isDeceived.set(id, isDeceived.size % 2 === 0);
    return (isDeceived.get(id) ? forge(message) : undefined) ?? message;
  };
}

/** Claims to be the owner of every key, the holder of every address, and everyone's only neighbour. */
function misroute({ endpoint }: Tap): Rewrite {
  return (message, _, asked) => {
    const own = endpoint.address();
    return (
      changeResult(message, asked, STEP, () => ({ owner: own, closer: [] })) ??
      changeResult(message, asked, ADDRESS, () => own) ??
      changeResult(message, asked, STABILIZE, (told) => told && { ...told, predecessor: own, successors: [] }) ??
      message
    );
  };
}

/** Gives the chosen statements of a sheet another digest, and signs it anew. One sheet often goes to several seats. */
function forger(
  endpoint: Endpoint,
  isChosen: (statement: Statement) => boolean,
): (message: Message) => Message | undefined {
  const { notary, keys } = endpoint;
  let last: { packed: Buffer; forged: Message | undefined } | undefined;
  const falsify = (leaf: Buffer): Buffer => {
    const statement = isWithheld(leaf) ? undefined : decodeStatement(leaf);
    if (!statement || statement.kind === 'roundChange' || !isChosen(statement)) return leaf;
    return encodeStatement({ ...statement, digest: statement.key });
  };
  return (message) => {
    if (message.kind !== 'notice' || message.name !== statementsNotice.name) return undefined;
    const packed = pack(message.body);
    if (last?.packed.equals(packed)) return last.forged;
    const forged = changeNotice(message, statementsNotice, (copy) => {
      const leaves = copy.leaves.map(falsify);
      if (leaves.every((leaf, at) => leaf === copy.leaves[at])) return copy;
      return { leaves, signature: Sheet.sign(notary, Domain.statement, keys, leaves).proofAt(0).signature };
    });
    last = { packed, forged };
    return forged;
  };
}

/** Keeps the shape of an answer, its hashes and its signatures, and changes its values, names and small numbers. */
function distort(raw: unknown): unknown {
  if (Array.isArray(raw)) return raw.map(distort);
  if (Buffer.isBuffer(raw)) return raw.length % 32 === 0 ? raw : MADE_UP.subarray(0, raw.length);
  if (typeof raw === 'string') return `${raw}~`;
  return typeof raw === 'number' && raw > 3 ? raw + 1 : raw;
}
