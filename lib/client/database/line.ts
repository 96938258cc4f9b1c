/** The way to one database: its methods, and ranges that go on from page to page. */
import type { Hex } from '../../base/bytes.ts';
import { RingfortError } from '../../base/errors.ts';
import { checkAction } from '../../database/rules.ts';
import {
  PRIVILEGED,
  QUERIES,
  UNPRIVILEGED,
  UPDATES,
  isOneKey,
  type Action,
  type Method,
  type Read,
  type Result,
  type Rows,
} from '../../protocol/database.ts';
import type { Operation } from '../../protocol/request.ts';
import type { Uid } from '../../ring/keys.ts';
import { DATABASES } from '../../services/table.ts';
import { encode } from '../../wire/codec.ts';
import type { Deadline } from '../quorum/deadline.ts';
import type { Session } from '../quorum/session.ts';
import { readOf } from './forms.ts';
import { Gets } from './gets.ts';

export class Line {
  readonly session: Session;
  readonly uid: Uid;
  readonly key: Hex;
  private readonly gets: Gets;

  constructor(session: Session, name: string) {
    this.session = session;
    this.uid = { service: DATABASES, name };
    this.key = session.keyOf(this.uid, "a database's name");
    this.gets = new Gets(session.scope, (action, deadline) => this.query(QUERIES.read, action, deadline));
  }

  async query<A, R>(method: Method<A, R>, args: A, deadline: Deadline): Promise<R> {
    return method.result.read(await this.session.query(this.uid, operationFor(method, args), deadline));
  }

  async update<A, R>(method: Method<A, R>, args: A, deadline: Deadline): Promise<R> {
    // The seats would refuse the whole request, with the other calls that it carries.
    if (PRIVILEGED.has(method.name) && this.session.credential.prefix !== '')
      throw new RingfortError('DENIED', UNPRIVILEGED);
    const lane = method.name === UPDATES.renew.name ? 'renewals' : 'updates';
    return method.result.read(await this.session.update(this.uid, operationFor(method, args), deadline, lane));
  }

  /** One that cannot write needs no slot. */
  perform(action: Action, deadline: Deadline): Promise<Result> {
    return checkAction(action)
      ? this.update(UPDATES.write, action, deadline)
      : this.query(QUERIES.read, action, deadline);
  }

  page(read: Read, deadline: Deadline): Promise<Rows> {
    if (isOneKey(read) && read.revision === 0) return this.gets.read(read, deadline);
    return this.query(QUERIES.read, read, deadline) as Promise<Rows>;
  }

  /** As many pages as it takes to reach the limit, or without one, to find a row. */
  async range(read: Read, deadline: Deadline, isOnePage = false): Promise<Rows> {
    const found = await this.page(read, deadline);
    for (let next; found.pairs.length < (isOnePage ? 1 : read.limit || 1) && (next = following(read, found));) {
      const page = await this.page({ ...next, limit: Math.max(0, read.limit - found.pairs.length) }, deadline);
      found.pairs.push(...page.pairs);
      found.resume = page.resume;
    }
    if (!read.counts || found.count !== null) return found;
    found.count = 0;
    const counting = readOf(read, { revision: read.revision, keysOnly: true }, false);
    for await (const { pairs } of this.pages(counting, (each) => this.page(each, deadline)))
      found.count += pairs.length;
    return found;
  }

  /** All at the revision of the first. */
  async *pages(first: Read, fetch: (read: Read) => Promise<Rows>): AsyncGenerator<Rows, undefined> {
    for (let read: Read | undefined = first; read;) {
      const page: Rows = await fetch(read);
      read = following(read, page);
      yield page;
    }
  }
}

function following(read: Read, { resume, revision }: Rows): Read | undefined {
  if (!resume?.length) return undefined;
  return { ...read, [read.reverse ? 'end' : 'start']: resume, revision: read.revision || revision, counts: false };
}

function operationFor<A>({ name, args }: Method<A, unknown>, given: A): Operation {
  return { method: name, args: encode(args, given) };
}
