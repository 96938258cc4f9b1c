/** Listing: the union over 2f+1 seats of each segment. Where they differ, a read decides. */
import { RingfortError, noAnswer } from '../base/errors.ts';
import { MAX_KEY_BYTES, MAX_SERVICE_NAME_BYTES } from '../base/limits.ts';
import { mapAhead } from '../base/map-ahead.ts';
import { namesCall, narrowed, sortKeyOf, type NamesAsked, type NamesPage } from '../protocol/names.ts';
import { STATE_QUERY } from '../protocol/request.ts';
import { EVERYTHING, firstAtOrAfter } from '../ring/keys.ts';
import { isText } from '../wire/codec.ts';
import { Cover, type Covered } from './quorum/cover.ts';
import type { CallOptions, Deadline } from './quorum/deadline.ts';
import { operationOf, type Session } from './quorum/session.ts';

const STATE = operationOf(STATE_QUERY);
export const READS_AT_ONCE = 16;
/** A window with more doubtful names than this, or fewer certain ones, may be a liar's work. */
export const FEW_NAMES = 32;
export const FIRST_GRACE_MS = 500;
/** Sorts after the sort key of any name. */
export const END = '\u0100';
/** The part of a step's time that a lenient listing gives to one read. */
const READ_SHARE = 1 / 4;

/** A lenient listing also gives the names that may have a value, so that one that cannot be read does not stop it. */
type Manner = 'exact' | 'lenient';

/** What a quorum of every segment's seats has covered. */
interface Window {
  /** In order. A name that is not certain needs a read. One that is vouched for was named by a correct seat. */
  candidates: { name: string; isCertain: boolean; isVouched: boolean }[];
  reach: string | null;
}

export async function* list(
  session: Session,
  service: string,
  prefix: string,
  options: CallOptions,
  manner: Manner = 'exact',
): AsyncGenerator<string> {
  if (!isText(prefix, MAX_KEY_BYTES) || !isText(service, MAX_SERVICE_NAME_BYTES)) {
    throw new RingfortError('INVALID_ARGUMENT', `a prefix is up to ${MAX_KEY_BYTES} bytes of UTF-8`);
  }
  const asked: NamesAsked = { service, prefix: narrowed(prefix, session.credential.prefix), after: null };
  do {
    const { names, reach } = await session.deadlines.within(options, (deadline) =>
      nextNames(session, asked, manner, deadline),
    );
    for (const name of names) {
      options.signal?.throwIfAborted();
      yield name;
    }
    asked.after = reach;
  } while (asked.after !== null);
}

/** Goes on until it has a name or is at the end, so that invented names use up the timeout and do not renew it. */
export async function nextNames(
  session: Session,
  first: NamesAsked,
  manner: Manner,
  deadline: Deadline,
): Promise<{ names: string[]; reach: string | null }> {
  const { service } = first;
  const read = async (name: string, within: Deadline): Promise<boolean> =>
    (await session.query({ service, name }, STATE, within)) !== null;
  const exists = async (name: string): Promise<boolean> => {
    if (manner === 'exact' || deadline.isOver) return read(name, deadline);
    const timeout = deadline.timeoutMs * READ_SHARE;
    return (await session.deadlines.within({ timeout }, (brief) => read(name, brief)).catch(noAnswer)) ?? true;
  };
  for (let { after } = first, grace = FIRST_GRACE_MS; ; grace *= 2) {
    const { candidates, reach } = await nextWindow(session, { ...first, after }, grace, deadline);
    const doubtful = candidates.flatMap(({ name, isCertain, isVouched }) =>
      isCertain || (isVouched && manner === 'lenient') ? [] : name,
    );
    const absent = new Set<string | undefined>();
    const reads = mapAhead(doubtful, READS_AT_ONCE, async (name) => ((await exists(name)) ? undefined : name));
    for await (const name of reads) absent.add(name);
    const names = candidates.map(({ name }) => name).filter((name) => !absent.has(name));
    if (names.length > 0 || reach === null) return { names, reach };
    after = reach;
  }
}

/** The first quorum will usually do. If a liar in it makes the window poor, the other seats outvote it. */
async function nextWindow(session: Session, asked: NamesAsked, grace: number, deadline: Deadline): Promise<Window> {
  const cover = new Cover(session, EVERYTHING, deadline, async (id) => {
    const page = await session.peers.call(id, namesCall, asked);
    if (page.reach === null || sortKeyOf(page.reach) > sortKeyOf(asked.after ?? '')) return page;
    throw new RingfortError('UNAVAILABLE', 'a page of names does not move on');
  });
  const window = windowOf(session, asked, await cover.complete());
  const certain = window.candidates.filter(({ isCertain }) => isCertain).length;
  if (window.candidates.length - certain <= FEW_NAMES && (window.reach === null || certain >= FEW_NAMES)) return window;
  await cover.stragglers(grace);
  return windowOf(session, asked, await cover.complete());
}

function windowOf(session: Session, { service, prefix, after }: NamesAsked, covered: Covered<NamesPage>[]): Window {
  const { quorum, faults } = session.chain.current;
  const pages = [...new Set(covered.flatMap(({ answers }) => answers))];
  const ends = new Map(pages.map((page) => [page, page.reach === null ? END : sortKeyOf(page.reach)]));
  const endOf = (page: NamesPage): string => ends.get(page) as string;
  const start = sortKeyOf(after ?? '');
  const end = covered
    .map(({ answers }) => answers.map(endOf).sort().at(-quorum) as string)
    .reduce((least, each) => (each < least ? each : least));

  // For each name, the pages that have it, and whether each saw it open.
  const claims = new Map<string, Map<NamesPage, boolean>>();
  for (const page of pages) {
    for (const { name, isOpen } of page.names) claims.set(name, (claims.get(name) ?? new Map()).set(page, isOpen));
  }
  const candidates = [...claims].flatMap(([name, claimants]) => {
    const order = sortKeyOf(name);
    if (order <= start || order > end || !name.startsWith(prefix)) return [];
    const segment = covered[firstAtOrAfter(covered, session.keyOf({ service, name }), ({ range }) => range.last)];
    const words = segment?.answers.filter((page) => endOf(page) >= order).map((page) => claimants.get(page)) ?? [];
    const quorumSays = (word: boolean | undefined): boolean => words.filter((each) => each === word).length >= quorum;
    const isVouched = words.filter((word) => word !== undefined).length > faults;
    return quorumSays(undefined) ? [] : { name, order, isCertain: quorumSays(false), isVouched };
  });
  return {
    candidates: candidates.sort((a, b) => (a.order < b.order ? -1 : 1)),
    reach: pages.find((page) => endOf(page) === end)?.reach ?? null,
  };
}
