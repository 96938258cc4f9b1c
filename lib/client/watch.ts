/** One watch: what is pushed, in order, with whatever the pushes left out fetched from the history. */
import { RingfortError } from '../base/errors.ts';
import { MAX_PAGE_BYTES, MAX_WATCH_BUFFER_BYTES } from '../base/limits.ts';
import type { Cancel } from '../base/ports.ts';
import { objectionTo } from '../crypto/credential.ts';
import { oldestKept, sizeOfVersion, type Version } from '../protocol/head.ts';
import type { Uid } from '../ring/keys.ts';
import type { KeyVersion, WatchOptions } from './api.ts';
import type { Feeds, Subscriber } from './feeds.ts';
import { anchorAt, type Anchor, type Past } from './past.ts';
import { checkTimeout, type CallOptions } from './quorum/deadline.ts';
import type { Session } from './quorum/session.ts';

interface WatchTools {
  session: Session;
  past: Past;
  feeds: Feeds;
}

/** A version is six bytes on the wire. */
const VERSIONS = 2 ** 48;

export async function* watch(tools: WatchTools, uid: Uid, options: WatchOptions): AsyncGenerator<KeyVersion> {
  const { signal } = options;
  let inbox: Inbox | undefined;
  const abort = (): void => inbox?.fail(signal?.reason);
  try {
    inbox = new Inbox(await startOf(tools, uid, options));
    signal?.throwIfAborted();
    signal?.addEventListener('abort', abort);
    inbox.unsubscribe = tools.feeds.subscribe(uid, inbox);
    for (;;) {
      const next = await inbox.take();
      // Once it has begun, a watch outlasts an unreachable ring.
      const versions = 'top' in next ? fill(tools, uid, next, { signal, timeout: Infinity }) : [next];
      for await (const { version, value } of versions) {
        inbox.throwIfFailed();
        // A copy, since the watches of one key share what is pushed.
        yield { version, value: value ? Buffer.from(value) : undefined };
      }
    }
  } catch (error) {
    if (!signal?.aborted) throw error;
  } finally {
    signal?.removeEventListener('abort', abort);
    inbox?.unsubscribe();
  }
}

/** The first version to deliver. */
async function startOf({ session, past }: WatchTools, uid: Uid, options: WatchOptions): Promise<number> {
  const { afterVersion, ifAhead = 'wait', timeout } = options;
  session.keyOf(uid);
  if (timeout !== undefined) checkTimeout(timeout);
  // The seats would refuse it too, but along with the renewals of this client's other watches.
  const objection = objectionTo(session.credential, 'read', uid.name);
  if (objection !== undefined) throw new RingfortError('DENIED', objection);
  if (ifAhead !== 'wait' && ifAhead !== 'fail') throw new RingfortError('INVALID_ARGUMENT', 'ifAhead is wait or fail');
  const current = (): Promise<number> => session.deadlines.within(options, (deadline) => past.version(uid, deadline));
  if (afterVersion === undefined) return 1 + (await current());
  if (!Number.isInteger(afterVersion) || afterVersion < 0 || afterVersion >= VERSIONS) {
    throw new RingfortError('INVALID_ARGUMENT', 'afterVersion is a whole number from 0');
  }
  const reached = ifAhead === 'fail' ? await current() : afterVersion;
  if (reached >= afterVersion) return afterVersion + 1;
  throw new RingfortError('VERSION_MISMATCH', `the key is at version ${reached}, and has not reached ${afterVersion}`);
}

/** Versions that have to be fetched. */
interface Gap {
  top: Anchor;
  oldest: number;
}

/** Holds what was pushed until the consumer takes it. What it has no room for becomes a gap. */
class Inbox implements Subscriber {
  wanted: number;
  unsubscribe: Cancel = () => {};
  private readonly buffered = new Set<Version>();
  private bytes = 0;
  private latest: Anchor | undefined;
  private failure: { error: unknown } | undefined;
  private wake = (): void => {};

  constructor(first: number) {
    this.wanted = first;
  }

  advance(latest: Anchor, versions: Version[]): void {
    this.latest = latest;
    for (const version of versions) {
      if (version.version !== this.wanted || this.bytes + sizeOfVersion(version) > MAX_WATCH_BUFFER_BYTES) continue;
      this.buffered.add(version);
      this.bytes += sizeOfVersion(version);
      this.wanted++;
    }
    this.wake();
  }

  /** Lets go at once, since the consumer may never come back. */
  fail(error: unknown): void {
    this.failure ??= { error };
    this.buffered.clear();
    this.unsubscribe();
    this.wake();
  }

  throwIfFailed(): void {
    if (this.failure) throw this.failure.error;
  }

  async take(): Promise<Version | Gap> {
    for (;;) {
      this.throwIfFailed();
      const [first] = this.buffered;
      if (first) {
        this.buffered.delete(first);
        this.bytes -= sizeOfVersion(first);
        return first;
      }
      if (this.latest && this.latest.version >= this.wanted) {
        const gap = { top: this.latest, oldest: this.wanted };
        this.wanted = this.latest.version + 1;
        return gap;
      }
      await new Promise<void>((resolve) => (this.wake = resolve));
    }
  }
}

/**
 * A gap's versions, oldest first. They can only be checked newest first, and may not fit in memory, so the walk back
 * keeps just the hash at the top of each stretch, and all stretches but the oldest are fetched a second time.
 */
async function* fill({ session, past }: WatchTools, uid: Uid, gap: Gap, options: CallOptions): AsyncGenerator<Version> {
  const { notary, current } = session.chain;
  const { history } = current.genesis;
  const compacted = (version: number): RingfortError =>
    new RingfortError(
      'COMPACTED',
      `version ${version} is no longer kept, only the last ${history}: get the key, and watch from its version`,
    );
  if (gap.oldest < oldestKept(gap.top.version, history)) throw compacted(gap.oldest);
  const gaps = [gap];
  for (let next = gaps.pop(); next; next = gaps.pop()) {
    let stretch: Version[] = [];
    let bytes = 0;
    for await (const page of past.pages(uid, next.top, next.oldest, options)) {
      const [newest] = stretch;
      if (newest && bytes >= MAX_PAGE_BYTES) {
        gaps.push({ top: anchorAt(notary, newest), oldest: newest.version - stretch.length + 1 });
        [stretch, bytes] = [[], 0];
      }
      stretch.push(...page);
      for (const version of page) bytes += sizeOfVersion(version);
    }
    if (stretch.at(-1)?.version !== next.oldest) throw compacted(next.oldest);
    yield* stretch.reverse();
  }
}
