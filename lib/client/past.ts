/** A uid's certified head, and the versions that hang from it. */
import type { Hex } from '../base/bytes.ts';
import type { Hasher } from '../crypto/hash.ts';
import { hashOfVersion, isProven, oldestKept, type PublicHead, type Version } from '../protocol/head.ts';
import { headCall, historyCall } from '../protocol/history.ts';
import { VERSION_QUERY } from '../protocol/request.ts';
import type { Uid } from '../ring/keys.ts';
import type { KeyVersion } from './api.ts';
import type { CallOptions, Deadline } from './quorum/deadline.ts';
import { operationOf, type Session } from './quorum/session.ts';
import { unproven, type Attempt } from './quorum/sources.ts';
import type { Survey } from './quorum/survey.ts';

const VERSION = operationOf(VERSION_QUERY);

/** A version that is known by its hash. */
export interface Anchor {
  version: number;
  hash: Hex;
}

export function anchorAt(hasher: Hasher, version: Version): Anchor {
  return { version: version.version, hash: hashOfVersion(hasher, version) };
}

export function anchorBefore({ version, parent }: Version): Anchor {
  return { version: version - 1, hash: parent };
}

/** As many of `claimed`, which is newest first, as hang from an anchor. */
export function chained(hasher: Hasher, { hash }: Anchor, claimed: Version[]): Version[] {
  const broken = claimed.findIndex((each, at) => hashOfVersion(hasher, each) !== (claimed[at - 1]?.parent ?? hash));
  return broken < 0 ? claimed : claimed.slice(0, broken);
}

export class Past {
  private readonly session: Session;
  private readonly survey: Survey;

  constructor(session: Session, survey: Survey) {
    this.session = session;
    this.survey = survey;
  }

  /** Linearizable. */
  async version(uid: Uid, deadline: Deadline): Promise<number> {
    return (await this.session.query(uid, VERSION, deadline)) as number;
  }

  /** A certificate shows that a head once was the latest, and the read that it is not an old one. */
  async head(uid: Uid, deadline: Deadline): Promise<PublicHead | undefined> {
    const version = await this.version(uid, deadline);
    return version === 0 ? undefined : this.headAtLeast(uid, version, deadline);
  }

  headAtLeast(uid: Uid, version: number, deadline: Deadline): Promise<PublicHead> {
    return this.session.sources.fetch(this.session.keyOf(uid), deadline, this.headFrom(uid, version));
  }

  async *history(uid: Uid, options: CallOptions): AsyncGenerator<KeyVersion> {
    const { deadlines, chain } = this.session;
    const head = await deadlines.within(options, (deadline) => this.head(uid, deadline));
    if (!head) return;
    yield { version: head.version, value: head.value ?? undefined };
    const oldest = oldestKept(head.version, chain.current.genesis.history);
    for await (const page of this.pages(uid, anchorBefore(head), oldest, options)) {
      for (const { version, value } of page) {
        options.signal?.throwIfAborted();
        yield { version, value: value ?? undefined };
      }
    }
  }

  /** From an anchor down to `oldest`. It ends early only where a certified head shows that the rest is not kept. */
  async *pages(uid: Uid, from: Anchor, oldest: number, options: CallOptions): AsyncGenerator<Version[]> {
    for (let anchor = from; anchor.version >= oldest;) {
      const page = await this.session.deadlines.within(options, (deadline) => this.page(uid, anchor, oldest, deadline));
      const last = page.at(-1);
      if (!last) return;
      anchor = anchorBefore(last);
      yield page;
    }
  }

  private page(uid: Uid, anchor: Anchor, oldest: number, deadline: Deadline): Promise<Version[]> {
    const { chain, peers } = this.session;
    const versions: Attempt<Version[]> = async (seat) => {
      const claimed = await peers.call(seat, historyCall, { ...uid, newest: anchor.version, oldest });
      if (claimed.length === 0) return undefined;
      const page = chained(chain.notary, anchor, claimed.slice(0, anchor.version - oldest + 1));
      if (page.length < claimed.length) throw unproven(seat, 'a version');
      return page;
    };
    const laterHead = this.headFrom(uid, anchor.version + chain.current.genesis.history);
    const compacted: Attempt<Version[]> = async (seat) => (await laterHead(seat)) && [];
    return this.session.sources.fetch(this.session.keyOf(uid), deadline, versions, compacted);
  }

  private headFrom(uid: Uid, atLeast: number): Attempt<PublicHead> {
    const { chain, peers } = this.session;
    return async (seat) => {
      const head = await peers.call(seat, headCall, { ...uid, atLeast });
      if (!head) return undefined;
      await this.survey.follow(seat, head.certificate.epoch);
      if (head.version >= atLeast && isProven(chain, this.session.keyOf(uid), head)) return head;
      throw unproven(seat, 'a head');
    };
  }
}
