/** False forms of what a seat says about a database. Each is well formed, so that only a check or a quorum can refute it. */
import { EMPTY } from '../base/bytes.ts';
import { QUERIES, type Result } from '../protocol/database.ts';
import { positionOf, revisionAt, type Telling } from '../protocol/events.ts';
import { step } from '../protocol/large.ts';
import { hashInBrief } from '../protocol/reads.ts';
import type { Age } from '../protocol/timers.ts';
import { success } from '../services/values.ts';
import { decode, encode } from '../wire/codec.ts';
import { unpack } from '../wire/msgpack.ts';

export const MADE_UP = Buffer.from('made up by a liar');
export const FAR_SLOT = 2 ** 40;
/** Every timer was set ages ago. */
export const FALSE_AGES: Age[] = [{ slot: FAR_SLOT, ms: 2 ** 40 }];

export function flipped(bytes: Buffer): Buffer {
  return Buffer.concat([bytes.subarray(0, -1), Buffer.of(~(bytes.at(-1) ?? 0))]);
}

/** Rows get other values, and a transaction takes its other branch. */
export function falseOutcome(method: string, honest: Buffer): Buffer {
  const { name, result } = QUERIES.read;
  if (method !== name || hashInBrief(honest)) return flipped(honest);
  const [code, content] = unpack(honest) as unknown[];
  return code === null ? success(result.write(falseResult(result.read(content)))) : flipped(honest);
}

function falseResult(honest: Result): Result {
  const revision = honest.revision + 1;
  if (honest.type === 'found')
    return { ...honest, revision, pairs: honest.pairs.map((pair) => ({ ...pair, value: MADE_UP })) };
  if (honest.type === 'changed') return { ...honest, revision };
  return { ...honest, revision, succeeded: !honest.succeeded, results: honest.results.map(falseResult) };
}

export function falseTellings(honest: Telling): Telling[] {
  const { events, through } = honest;
  return [
    { events: events.slice(1) },
    { events: [], through: positionOf(revisionAt(through) + 5) },
    { events: events.map(flipped) },
    { events: events.toReversed() },
    { compacted: revisionAt(through) + 1 },
  ].map((lie) => ({ ...honest, ...lie }));
}

export function falsePages(honest: Buffer[]): Buffer[][] {
  return [honest.map(flipped), honest.toReversed(), honest.slice(0, 1)];
}

/** Of one whole step: other row changes under the true head, and another head under the true certificate. */
export function falseSteps(honest: Buffer): Buffer[] {
  const { head, changes } = decode(step, honest);
  return [
    { head, changes: flipped(changes ?? EMPTY) },
    { head: { ...head, value: flipped(head.value ?? EMPTY) }, changes },
  ].map((lie) => Buffer.from(encode(step, lie)));
}
