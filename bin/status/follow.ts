/** Asks for a ring's status again and again, and tells what changed. */
import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../../lib/base/errors.ts';
import { withoutControls } from '../../lib/base/text.ts';
import type { Status } from '../../lib/client/api.ts';
import { describeChanges, describeMargin, describeMembers, type Change } from './describe.ts';

const PAUSE_MS = 500;

export interface Sighting {
  /** The latest that is known. It is out of date while there is a `failure`. */
  status: Status | undefined;
  failure: Error | undefined;
  /** Since the sighting before. */
  changes: Change[];
}

function afterAnswer(before: Sighting, status: Status): Sighting {
  const changes: Change[] = [];
  if (before.failure !== undefined) changes.push({ text: 'The ring answers again.', tone: 'good' });
  if (before.status === undefined)
    changes.push({ text: describeMembers(status), tone: 'plain' }, describeMargin(status));
  else changes.push(...describeChanges(before.status, status));
  return { status, failure: undefined, changes };
}

function afterFailure(before: Sighting, error: unknown): Sighting {
  const failure = error instanceof Error ? error : new Error(messageOf(error));
  const change: Change = { text: `The ring does not answer. ${withoutControls(failure.message)}`, tone: 'bad' };
  return { status: before.status, failure, changes: before.failure === undefined ? [change] : [] };
}

/** Ends only when `signal` aborts or the loop is left. One question is open at a time, however slow the ring is. */
export async function* followStatus(ask: () => Promise<Status>, signal: AbortSignal): AsyncGenerator<Sighting> {
  let sighting: Sighting = { status: undefined, failure: undefined, changes: [] };
  while (!signal.aborted) {
    try {
      sighting = afterAnswer(sighting, await ask());
    } catch (error) {
      sighting = afterFailure(sighting, error);
    }
    if (signal.aborted) return;
    yield sighting;
    await sleep(PAUSE_MS, undefined, { signal }).catch(() => {});
  }
}
